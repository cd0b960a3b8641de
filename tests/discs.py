"""Small scans of discs with photon noise, and their true images."""

import h5py
import numpy as np

from odl_tvmar.cli import main
from odl_tvmar.scan import ScanGeometry
from odl_tvmar.scan.scan import square_grid
from odl_tvmar.simulation.ellipses import Ellipse, draw_ellipses, project_ellipses

BEAM = 3e4
HALF_TURN, TURN = np.arange(120) * 1.5, np.arange(180) * 2.0
_LAYOUT = [
    (1, 0, 0, 1),
    (0.9, -0.4, 0.3, 0.2),
    (-0.7, 0.35, 0.45, 0.17),
    (0.5, 0.3, -0.45, 0.24),
    (1, -0.15, -0.2, 0.07),
]


def discs(radius=36, density=0.018):
    return [Ellipse(value * density, (x * radius, y * radius), (r * radius,) * 2) for value, x, y, r in _LAYOUT]


def integrals(things=None, degrees=HALF_TURN, bins=96, centre=None, **fan):
    rays = ScanGeometry(np.radians(degrees), bins, centre=centre, **fan).with_bins(4 * bins)
    return project_ellipses(things or discs(), rays.to_odl()).reshape(len(degrees), bins, 4).mean(axis=2)


def counts(values, beam=BEAM):
    return np.random.default_rng(0).poisson(beam * np.exp(-values)).astype("uint16")


def noisy(values):
    return np.log(BEAM / counts(values)).astype("float32")


def wrongness(image, things=None):
    """Return the relative error within the circle that touches the image's sides."""
    space = square_grid(len(image), 1.0)
    truth, inside = draw_ellipses(things or discs(), space), np.hypot(*space.meshgrid) < len(image) / 2 - 1
    return np.linalg.norm((image - truth)[inside]) / np.linalg.norm(truth[inside])


def write_exchange(frames, degrees=HALF_TURN, **more):
    frames = frames.reshape(len(frames), -1, frames.shape[-1])
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = frames, degrees
        file["exchange/data_white"] = np.full((1, *frames.shape[1:]), BEAM)
        file.update(more)
    return "scan.h5"


def image_of(arguments):
    assert main(f"{arguments} -o out.npy --no-figure".split()) == 0
    return np.load("out.npy")
