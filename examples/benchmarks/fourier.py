"""Our Fourier projector against a plain one on finufft, and against Joseph's. Needs ``pip install finufft``.

The peer is planned, in single precision, with a tolerance of 10⁻³, 1.25-fold oversampling and half lines.
"""

import finufft
import numpy as np
import scipy.fft

import odl_tvmar
from odl_tvmar.scan import Scan, ScanGeometry
from odl_tvmar.simulation.comparison import median_seconds
from odl_tvmar.simulation.ellipses import Ellipse, draw_ellipses, project_ellipses

THREADS = 2


class FinufftRadon:
    def __init__(self, size: int, rays: ScanGeometry) -> None:
        self._bins = rays.bins
        frequencies = 2 * np.pi * scipy.fft.rfftfreq(rays.bins)
        x, y = (np.outer(axis(rays.angles), frequencies).astype("float32") for axis in (np.cos, np.sin))
        self._phases = np.exp(-1j * ((x + y) / 2 + rays.axis_bin * frequencies)).astype("complex64")
        options = {"eps": 1e-3, "dtype": "complex64", "upsampfac": 1.25, "nthreads": THREADS}
        self._plans = [finufft.Plan(kind, (size, size), isign=sign, **options) for kind, sign in ((2, -1), (1, 1))]
        for plan in self._plans:
            plan.setpts(x.ravel(), y.ravel())
        counts = np.where((frequencies == 0) | (frequencies == np.pi), 1, 2) / rays.bins
        self._back_phases = (self._phases.conj() * counts).astype("complex64")

    def forward(self, image: np.ndarray) -> np.ndarray:
        lines = self._plans[0].execute(image.astype("complex64")).reshape(self._phases.shape)
        return scipy.fft.irfft(lines * self._phases, self._bins, workers=THREADS)

    def back(self, sinogram: np.ndarray) -> np.ndarray:
        return self._plans[1].execute((scipy.fft.rfft(sinogram, workers=THREADS) * self._back_phases).ravel()).real


def compare(size: int, views: int, bins: int) -> None:
    rays = ScanGeometry(np.arange(views) * np.pi / views, bins)
    scan = Scan(np.zeros(rays.shape), rays)
    peer = FinufftRadon(size, rays)
    fourier, joseph = (scan.operator(size, 1.0, "cpu", name) for name in ("fourier", "joseph"))
    discs = [Ellipse(1, (0, 0), (0.45 * size,) * 2), Ellipse(1, (0.2 * size, 0.1 * size), (0.1 * size,) * 2)]
    image = draw_ellipses(discs, fourier.domain).astype("float32")
    exact = project_ellipses(discs, fourier.geometry)
    pairs = {
        "finufft": (peer.forward, peer.back),
        "fourier": (lambda x: fourier(x).data, fourier.adjoint),
        "joseph": (lambda x: joseph(x).data, joseph.adjoint),
    }
    seconds = {}
    for name, (forward, back) in pairs.items():
        seconds[name] = median_seconds(lambda f=forward, b=back: b(f(image)), 3 if size > 1000 else 25)
        wrong = np.linalg.norm(forward(image) - exact) / np.linalg.norm(exact)
        speed = seconds["finufft"] / seconds[name]
        print(
            f"{size}² {name:8} {1e3 * seconds[name]:6.0f} ms, {speed:.2f} times finufft; error {wrong:.2%}", flush=True
        )


if __name__ == "__main__":
    odl_tvmar.set_num_threads(THREADS)
    compare(512, 720, 736)
    compare(2048, 1800, 2048)
