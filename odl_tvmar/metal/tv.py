"""The default method: the constrained TV model, with the metal's own attenuation split off.

1. The scatter is removed (`scatter`).
2. Starting from NMAR, the tissue is reconstructed from the rays that miss the metal (`tissue`). What no image explains
   goes into a drift that is bridged across the trace, and the more of it there is, the more it takes (`trust`).
3. The metal's pixels and a hardening curve are fitted to what the tissue leaves on the trace (`hardening`).
4. With that part taken away, the trace is fitted too, each ray as far as it was explained (`trust`). Starved rays are
   only bounded from below. Steps 3 and 4 are repeated.
"""

import numpy as np

from ..reconstruction import Result
from ..reconstruction.noise import fit_noise
from ..scan.gaps import fill_gaps
from .case import Case
from .hardening import MetalModel
from .holes import Floor
from .scanner import dilate
from .scatter import Scatter, remove_scatter
from .settings import Settings
from .tissue import Tissue
from .trust import TraceTrust, drift_reach

STAGES, NITER = 4, 40
_LEAST_NOISE = 1e-3
"""As a share of a typical ray. No projector is more exact."""
_MANY = 0.4
"""The share of the trace from which inconsistent rays are reported. Hardening in bone alone reaches 0.3."""
_DOUBTED_REACH, _BELIEVED = 2.5, 0.02
"""For the notes: the reach in bins below which a ray counts as inconsistent, and the weight from which it is used."""


def stage_lengths(niter: int, stages: int) -> list[int]:
    return [niter * (stage + 1) // stages - niter * stage // stages for stage in range(stages)]


def _notes(case: Case, scatter: Scatter, reach: np.ndarray, belief: np.ndarray) -> list[str]:
    notes = []
    if scatter.found.any():
        found = np.percentile(scatter.found[~case.trace], 99)
        notes.append(
            f"scatter was removed: {found / (1 + found):.0%} of the light in the darkest rays beside the metal"
        )
    if (doubted := np.mean(reach[case.trace] < _DOUBTED_REACH)) > _MANY:
        notes.append(
            f"the views disagree (motion, or things outside the field) around {doubted:.0%} of the trace; "
            "there the image stays close to NMAR's"
        )
    used = np.mean(belief[case.trace] > _BELIEVED)
    notes.append(f"{used:.0%} of the rays through metal could be used; the rest were bridged, as in NMAR")
    return notes


def reduce_by_tv(case: Case, settings: Settings) -> Result:
    scanner, trace, support = case.scanner, case.trace, dilate(case.metal, 1)
    usable = ~trace & (case.weights > 0)
    noise = fit_noise(case.sinogram, ~trace & (case.weights == 1))
    scatter = remove_scatter(case, noise)
    sinogram, start = scatter.sinogram, case.nmar
    if scatter.found.any():
        start = start + scanner.invert(fill_gaps(sinogram - case.sinogram, trace))
    tissue, trust = Tissue(case, start, noise, settings), TraceTrust(case, noise, scatter)
    model = MetalModel(scanner, support, trace, noise.unit) if support.any() else None

    niter, belief, metal_part, bound = (
        settings.iterations(NITER),
        np.zeros_like(sinogram),
        np.zeros_like(sinogram),
        None,
    )
    floor = Floor(start, case.metal, case.water)
    for stage, length in enumerate(stage_lengths(niter, STAGES)):
        projection = scanner.project(tissue.image)
        reach = drift_reach(sinogram - projection, usable, max(noise.level, _LEAST_NOISE * noise.typical))
        if stage > 0:
            tissue.spare_edges()
        if stage > 0 and model is not None:
            tissue.fit.replace(sinogram, tissue.weights * ~trace, reach)
            excess = sinogram - projection - tissue.fit.drift(projection)
            metal_part = model.explain(excess, projection, case.first - tissue.image, trust.by_light**2)
            belief, bound = trust.weights(excess - metal_part, metal_part), trust.bounds(metal_part)
        tissue.fit.replace(sinogram - metal_part, tissue.weights * np.where(trace, belief, 1), reach, bound)
        run = tissue.advance(length)
        if stage == 0:
            floor = Floor(tissue.image, case.metal, case.water)
        if run.stop_reason == "callback":
            break

    image = tissue.finished(support)
    image = case.with_metal(image + floor.depth(image))
    return Result(
        image, run.history, tissue.stop_reason, tissue.parameters(niter), _notes(case, scatter, reach, belief)
    )
