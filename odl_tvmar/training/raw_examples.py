"""Simulated scans, taken through the method for sinograms as far as the prior's inputs."""

from pathlib import Path

import numpy as np

from ..io.atomic import replacing
from ..metal.case import Case
from ..metal.from_sinograms.tv import Stages
from ..metal.scanner import dilate
from ..metal.settings import Settings
from ..operators.kernels.filters import smoothed
from ..simulation.flaws import FLAWS, with_flaws
from . import findings, hardware, outlines
from .anatomy import AIR, Slice, Window, random_window
from .cases import metal_share
from .draws import Draws
from .streaks import Beam, Gantry, behind_metal

_SIZE = 256
_VIEWS = (360, 900)
_WATER = 0.02
"""Per mm."""
_PARTS, _TEETH, _FLAWED = 0.1, 0.08, 0.5
"""The shares of objects that are no bodies, of those with teeth, and of scans with flaws."""
_NOISE = 0.002, 0.06
"""The range of an FBP's noise, in water."""
_FBP_NOISE = 0.7
"""Of a pixel, times the root of the views, for rays of unit noise and pixels of unit size."""
_LARGEST_TRACE = 0.35


def _draw_part(draws: Draws, window: Window) -> None:
    """Replace the anatomy by a few even materials."""
    window.image[...] = AIR
    width = _SIZE * window.pixel_size
    half_width, half_height = width * draws.uniform(0.2, 0.45, 2)
    shapes = [(outlines.rounded_box(half_width, half_height, draws.uniform(2, 4)), 0.0)]
    for _ in range(draws.integers(0, 9)):
        radius = width * draws.log_uniform(0.01, 0.12)
        shape = outlines.rounded_box(radius, radius * draws.one_of([1, 0.5, 0.1]), draws.one_of([2, 8]))
        value = draws.one_of([AIR, draws.normal(0, 0.1), draws.uniform(-0.7, 1.5)])
        shapes.append((draws.offset(width / 7) + shape * draws.direction(), value))
    for outline, value in shapes:
        window.image += outlines.coverage(outline / window.pixel_size, _SIZE) * (value - window.image)


def _object(draws: Draws, people: list[list[Slice]]) -> tuple[Window, list[hardware.Piece]]:
    """Return a window that lies within the field of view, and its implants."""
    window = random_window(draws, people, _SIZE)
    teeth = []
    if draws.chance(_PARTS):
        _draw_part(draws, window)
    elif draws.chance(_TEETH):
        teeth = findings.draw_teeth(draws, window)
    inside = smoothed(np.abs(window.places()) < (_SIZE / 2 - 4) * window.pixel_size, 0.7)
    window.image = AIR + inside * np.maximum(window.image - AIR, 0)
    return window, hardware.dental_work(draws, teeth) if teeth else hardware.random_hardware(draws, window)


def _sinogram(draws: Draws, gantry: Gantry, window: Window, layers: list[list[hardware.Piece]]) -> np.ndarray:
    """Return line integrals over pixels of unit size, in which water is ``_WATER · pixel_size``."""
    beam = Beam(draws)
    tissue = gantry.scanner.project(window.image - AIR) * window.pixel_size
    tissue = np.clip(smoothed(tissue, (0, draws.uniform(0.1, 0.45))), 0, 500)
    plain = beam.through_water(tissue)
    light = plain * behind_metal(draws, gantry, beam, window, layers, tissue)
    if draws.chance(_FLAWED):
        light = with_flaws(light, gantry.geometry, [name for name in FLAWS if draws.chance(0.35)], draws)
    ray_noise = draws.log_uniform(*_NOISE) * _WATER * window.pixel_size * len(light) ** 0.5 / _FBP_NOISE
    photons = max(ray_noise**-2, 300) / float(np.percentile(plain, 20))
    counts = photons * light
    counts += np.sqrt(counts + draws.log_uniform(1, 100)) * draws.standard_normal(light.shape, np.float32)
    return np.float32(_WATER) * beam.water_lengths(np.maximum(counts, 1) / photons)


def _inputs(
    draws: Draws, gantry: Gantry, window: Window, layers: list[list[hardware.Piece]], metal: np.ndarray
) -> np.ndarray:
    scanner = gantry.scanner
    sinogram = _sinogram(draws, gantry, window, layers)
    water = _WATER * window.pixel_size
    trace = scanner.trace_of(dilate(metal, 1))
    case = Case(scanner, sinogram, np.ones_like(sinogram), scanner.invert(sinogram), water, metal, trace, False)
    stages = Stages(case, Settings(strength=draws.log_uniform(0.7, 1.5), prior="learned"))
    stages.up_to_the_last()
    return stages.prior_inputs().of_slice(0)


def _example(draws: Draws, people: list[list[Slice]], gantry: Gantry, has_twin: bool) -> np.ndarray | None:
    window, pieces = _object(draws, people)
    if max(np.abs(piece.outline).max() for piece in pieces) > (_SIZE / 2 - 6) * window.pixel_size:
        return None
    layers = hardware.through_the_slice(draws, pieces) if draws.chance(0.4) else [pieces]
    share = metal_share(layers, window)
    metal = dilate(share > draws.uniform(0.05, 0.5), draws.one_of([0, 1], [3, 1]))
    if not np.any(share > 0.5) or gantry.scanner.trace_of(dilate(metal, 1)).mean() > _LARGEST_TRACE:
        return None
    lesions = findings.draw_lesions(draws, window, share > 0.2, has_gaps=has_twin)
    scan_seed = int(draws.integers(2**63))
    planes = [*_inputs(Draws(scan_seed), gantry, window, layers, metal), window.image, metal, share, lesions]
    if has_twin:
        window.image = window.image - lesions
        planes += [*_inputs(Draws(scan_seed), gantry, window, layers, metal)]
    return np.array(planes, np.float16)


def write_raw_examples(path: Path, draws: Draws, people: list[list[Slice]], count: int, has_twins: bool) -> None:
    """Write ``[example, plane, x, y]`` for one random scanner."""
    gantry = Gantry(draws, _SIZE, _VIEWS)
    examples: list[np.ndarray] = []
    while len(examples) < count:
        if (example := _example(draws, people, gantry, has_twins)) is not None:
            examples.append(example)
    with replacing(path) as draft:
        np.save(draft, examples)
