"""The default method: the constrained TV model, with the metal's own attenuation split off.

1. The scatter is removed (`scatter`).
2. Starting from NMAR, the tissue is reconstructed from the rays that miss the metal (`tissue`). What no image explains
   goes into a drift that is bridged across the trace, and the more of it there is, the more it takes (`trust`).
3. The metal's pixels and a hardening curve are fitted to what the tissue leaves on the trace (`hardening`).
4. With that part taken away, the trace is fitted too, each ray as far as it was explained (`trust`). Starved rays are
   only bounded from below. Steps 3 and 4 are repeated.
"""

import numpy as np

from ...reconstruction import Result
from ...reconstruction.noise import NoiseModel, fit_noise
from ...scan.gaps import fill_gaps
from ..case import Case
from ..holes import Floor
from ..scanner import dilate
from ..settings import Settings
from ..tissue import Tissue
from .hardening import MetalModel
from .scatter import remove_scatter
from .trace import Trace
from .trust import TraceTrust, drift_reach

STAGES, NITER = 4, 40
_LEAST_NOISE = 1e-3
"""As a share of a typical ray. No projector is more exact."""
_MANY = 0.4
"""The share of the trace from which inconsistent rays are reported. Hardening in bone alone reaches 0.3."""
_DOUBTED_REACH, _USED = 2.5, 0.02
"""For the notes: the reach in bins below which a ray counts as inconsistent, and the weight from which it is used."""


def stage_lengths(niter: int, stages: int) -> list[int]:
    return [niter * (stage + 1) // stages - niter * stage // stages for stage in range(stages)]


def _start(case: Case, noise: NoiseModel, settings: Settings) -> tuple[Tissue, TraceTrust, list[str]]:
    """Remove the scatter, and set out from NMAR."""
    scatter = remove_scatter(case, noise)
    start = case.nmar
    notes = []
    trust = TraceTrust(case, noise, scatter)
    case.free("nmar", "nmar_projection")
    if case.scanner.radon.orbit is None or not case.scanner.radon.orbit.is_planar:
        notes.append("scatter was not looked for, since that needs a 2-D scan or an upright circle")
    if scatter.beside:
        start = start + case.scanner.invert(fill_gaps(scatter.sinogram - case.sinogram, case.trace))
        share = scatter.beside / (1 + scatter.beside)
        notes.append(f"scatter was removed: {share:.0%} of the light in the darkest rays beside the metal")
    return Tissue(case, scatter.sinogram, start, noise, settings), trust, notes


def _measure_reach(tissue: Tissue, noise: NoiseModel) -> None:
    """Set the drift's reach from the misfit of the rays that have a weight."""
    fit = tissue.fit
    misfit = np.subtract(fit.data, tissue.projection, out=fit.reach)
    fit.reach[...] = drift_reach(misfit, fit.weights > 0, max(noise.level, _LEAST_NOISE * noise.typical))


def _fit_trace(case: Case, tissue: Tissue, model: MetalModel, trust: TraceTrust, measured: np.ndarray) -> float:
    """Have the tissue fit what the metal leaves of the ``measured`` trace. Return the share of it that is used."""
    behind = tissue.projection[case.trace]
    excess = measured - behind - tissue.fit.drift(tissue.projection)[case.trace]
    metal_part = model.explain(
        excess, behind, case.first_within(model.box) - tissue.image[model.box], trust.by_light**2
    )
    excess -= metal_part
    weights = trust.weights(excess, metal_part)
    tissue.fit.data[case.trace] = measured - metal_part
    tissue.weigh_trace(weights)
    tissue.fit.set_bounds(*trust.bounds(metal_part))
    return float(np.mean(weights > _USED))


def reduce_by_tv(case: Case, settings: Settings) -> Result:
    noise = fit_noise(case.sinogram, ~case.trace & (case.weights == 1))
    tissue, trust, notes = _start(case, noise, settings)
    case.free("sinogram", "weights")
    model = MetalModel(case.scanner, dilate(case.metal, 1), Trace(case.trace), noise.unit) if case.metal.any() else None
    niter = settings.iterations(NITER)
    measured = tissue.fit.data[case.trace]
    used = 0.0
    first, *later = stage_lengths(niter, STAGES)

    _measure_reach(tissue, noise)
    tissue.advance(first)
    floor = Floor(tissue.image, case.metal, case.water)
    for length in later:
        if tissue.was_stopped:
            break
        tissue.weigh_trace(0)
        _measure_reach(tissue, noise)
        tissue.spare_edges()
        if model is not None:
            used = _fit_trace(case, tissue, model, trust, measured)
        tissue.advance(length)

    if (doubted := np.mean(tissue.fit.reach[case.trace] < _DOUBTED_REACH)) > _MANY:
        notes.append(
            f"the views disagree (motion, or things outside the field) around {doubted:.0%} of the trace; "
            "there the image stays close to NMAR's"
        )
    result = tissue.finish(niter)
    result.image = case.with_metal(result.image + floor.depth(result.image))
    result.notes += [*notes, f"{used:.0%} of the rays through metal could be used; the rest were bridged, as in NMAR"]
    return result
