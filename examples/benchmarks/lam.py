"""How much PSNR does lam="auto" lose against the best λ?

Usage: python lam.py [SLICE ...], each as in ``noisy_scans.read_slice``. They get photon noise at random settings, and
are judged over the body. Without any, phantoms get white noise.
"""

import itertools
import sys
from collections.abc import Iterator

import numpy as np
import odl
from noisy_scans import photon_scan, random_setting
from steps import noisy_scan, shepp_logan

from odl_tvmar import reconstruct

FACTOR = 1.4
COUNTS = {256: 16, 512: 6, 1024: 2}
"""Scans of each size."""
FIRST_SEED = 5000
Trial = tuple[str, odl.Operator, np.ndarray, np.ndarray, np.ndarray]


def loss(radon: odl.Operator, data: np.ndarray, truth: np.ndarray, judged: np.ndarray) -> float:
    """Search downhill over λ, and return the gain in dB."""
    automatic = reconstruct(radon, data)
    images, best = {0: automatic.image}, 0

    def decibels(step: int) -> float:
        if step not in images:
            lam = automatic.parameters["lam"] * FACTOR**step
            weights = automatic.parameters.get("weights")
            images[step] = reconstruct(radon, data, lam=lam, weights=weights, start=images[best]).image
        return 10 * np.log10(np.mean((images[step].data - truth)[judged] ** 2))

    while abs(best) < 12 and (better := min((best, best - 1, best + 1), key=decibels)) != best:
        best = better
    return decibels(0) - decibels(best)


def clinical(names: list[str]) -> Iterator[Trial]:
    sizes = [size for size, count in COUNTS.items() for _ in range(count)]
    for seed, (size, name) in enumerate(zip(sizes, itertools.cycle(names)), FIRST_SEED):
        scan, truth, body = photon_scan(name, setting := random_setting(size, seed))
        label = "{} {}², {} views, {:.0e} photons, blur {}".format(name.rsplit("/", 1)[-1], *setting)
        yield label, scan.operator(), scan.data, truth, body


def phantoms() -> Iterator[Trial]:
    space = odl.uniform_discr([-1, -1], [1, 1], (128, 128))
    images = {name: getattr(odl.phantom, name)(space).data for name in ("forbild", "cuboid", "derenzo_sources")}
    for name, image in {"Shepp-Logan": shepp_logan(128), **images}.items():
        for views, noise in itertools.product((30, 180), (0.005, 0.02, 0.08)):
            yield f"{name}, {views} views, {noise:.1%}", *noisy_scan(image, views, 180, noise), image, image > -np.inf


def main() -> None:
    losses = []
    for label, *trial in clinical(sys.argv[1:]) if sys.argv[1:] else phantoms():
        losses.append(loss(*trial))
        print(f"{label:70} loses {losses[-1]:.2f} dB", flush=True)
    print(f"mean {np.mean(losses):.2f} dB, worst {np.max(losses):.2f} dB")


if __name__ == "__main__":
    main()
