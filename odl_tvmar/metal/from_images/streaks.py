"""The streaks that hardening and scatter draw, predicted from the metal's outline and fitted to an image.

A ray's error is a smooth function of its path through metal, ``q``, and through tissue. FBP is linear, so the streaks
are a sum of the FBPs of a few such functions. The sum that leaves the flattest image is taken. It has almost no
freedom to follow the anatomy.
"""

import numpy as np
import scipy.ndimage

from ...operators.kernels.filters import smoothed, smoothed_within
from ..scanner import Scanner, Window, dilate

_MOST_PIECES = 4
"""The largest pieces of metal get streaks of their own, since each may be of another density."""
_REACH = 0.12
"""As a share of the image's width: how far from the metal the fit looks."""
_SCALES = 0.0, 1.0, 3.0
"""In pixels, at which flatness is judged."""
_FLAT = 0.005
"""In water: differences below this count as squares, and larger ones, such as edges, by their size."""
_ROUNDS = 12
_MOST_SAMPLES = 40_000


def _paths(scanner: Scanner, metal: np.ndarray) -> list[np.ndarray]:
    """Return the projection of each of the largest pieces, and of all the others together."""
    labels = scipy.ndimage.label(metal, np.ones((3, 3)))[0]
    largest = 1 + np.argsort(-np.bincount(labels.ravel())[1:], kind="stable")[: _MOST_PIECES - 1]
    pieces = [labels == label for label in largest] + [metal & ~np.isin(labels, largest)]
    # Clipping makes metal look a little wider than it is, and its edge harder.
    window = Window(scanner, dilate(metal, 2))
    return [window.project(smoothed(p[window.box].astype(np.float32), 0.5)) for p in pieces if p.any()]


def _ray_errors(paths: list[np.ndarray], tissue: np.ndarray) -> list[np.ndarray]:
    longest = max(float(sum(paths).max()), 1e-30)  # type: ignore[union-attr]
    paths = [np.maximum(path / longest, 0) for path in paths]
    q = np.sum(paths, axis=0)
    t = tissue / max(float(tissue.max()), 1e-30)
    shared = [q, q**2, q**3, np.sqrt(q + 0.01) - 0.1, q * t, q**2 * t]
    return shared + [path * q for path in paths[1:]] + [path**2 for path in paths if len(paths) > 1]


def _differences(image: np.ndarray, usable: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return the image's steps at each scale and along both axes, without the pixels that are not usable."""
    steps = []
    for scale in _SCALES:
        steps += [
            max(scale, 1) * slope.ravel()[samples] for slope in np.gradient(smoothed_within(image, usable, scale))
        ]
    return np.array(steps, dtype=float).reshape(len(_SCALES), 2, -1)


def _roughness(differences: np.ndarray) -> np.ndarray:
    return np.sqrt(np.sum(differences**2, axis=1, keepdims=True) + _FLAT**2)


def _flattening(wanted: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the factors of the terms whose sum, subtracted, leaves the least roughness."""
    flat_terms = terms.reshape(len(terms), -1)
    left = wanted
    for _ in range(_ROUNDS):
        weighted = flat_terms / np.broadcast_to(_roughness(left), wanted.shape).ravel()
        factors = np.linalg.lstsq(weighted @ flat_terms.T, weighted @ wanted.ravel(), rcond=1e-9)[0]
        left = wanted - np.tensordot(factors, terms, 1)
    return factors


def _judged(metal: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the usable pixels off the metal's rim, and a sample of those near the metal."""
    distance = scipy.ndimage.distance_transform_edt(~metal)
    usable = usable & (distance > 1.5)
    samples = np.flatnonzero(scipy.ndimage.binary_erosion(usable) & (distance < _REACH * max(metal.shape)))
    return usable, samples[:: len(samples) // _MOST_SAMPLES + 1]


def gain_in_flatness(before: np.ndarray, after: np.ndarray, metal: np.ndarray, usable: np.ndarray) -> float:
    """Return the share of the roughness near the metal that is gone. The finest scale, mostly noise, does not count."""
    usable, samples = _judged(metal, usable)
    old, new = ((_roughness(_differences(x, usable, samples)[1:]) - _FLAT).sum(axis=(1, 2)) for x in (before, after))
    return float(np.mean(1 - new / old)) if old.all() else 1.0


def fitted_streaks(scanner: Scanner, density: np.ndarray, metal: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the streaks in an image in multiples of water. Only its ``usable`` pixels are looked at."""
    usable, samples = _judged(metal, usable)
    tissue = scanner.project(np.where(metal, 1, np.clip(density, 0, 3)))
    images = np.array([scanner.invert(errors, "shepp-logan") for errors in _ray_errors(_paths(scanner, metal), tissue)])
    if len(samples) < 20 * len(images):
        return np.zeros_like(density)
    wanted = _differences(density, usable, samples)
    terms = np.array([_differences(image, usable, samples) for image in images])
    # Noise hides streaks from the finest scale, so that scale joins in only if the fit without it does harm there.
    factors = _flattening(wanted[1:], terms[:, 1:])
    if _roughness(wanted[:1] - np.tensordot(factors, terms[:, :1], 1)).sum() > _roughness(wanted[:1]).sum():
        factors = _flattening(wanted, terms)
    return np.tensordot(factors, images, 1).astype(density.dtype)
