"""The default method: the constrained TV model, with the metal's own attenuation split off.

1. The scatter is removed (`scatter`).
2. Starting from NMAR, the tissue is reconstructed from the rays that miss the metal (`tissue`). What no image explains
   goes into a drift that is bridged across the trace, and the more of it there is, the more it takes (`trust`).
3. The metal's pixels and a hardening curve are fitted to what the tissue leaves on the trace (`hardening`).
4. With that part taken away, the trace is fitted too, each ray as far as it was explained (`trust`). Starved rays are
   only bounded from below. Steps 3 and 4 are repeated.
5. If asked, a network guesses the tissue before the last stage (`prior`). The metal is fitted again beside that guess,
   and TV is taken of the difference from it.
6. The contrast that TV took from small things is given back (`tissue`).
7. The streaks that are left are measured from each slice, and taken out (`flattening`).
"""

from dataclasses import replace

import numpy as np

from ...geometry.orbit import axis_of_slices, planar_orbit
from ...operators.kernels.filters import smooth_in_place, smoothed
from ...operators.kernels.threads import map_in_threads
from ...reconstruction import Result
from ...reconstruction.noise import NoiseModel, fit_noise
from ...scan.gaps import fill_gaps
from ..case import Case
from ..flattening import remaining_streaks
from ..holes import Floor
from ..learned.networks import Networks
from ..scanner import dilate
from ..settings import Settings
from ..tissue import Tissue
from .hardening import MetalModel
from .prior import PriorInputs, guess_tissue, objection_to_prior
from .scatter import remove_scatter
from .trace import Trace
from .trust import TraceTrust, drift_reach

STAGES = 4
NITER = {"pdrq1": 40, "spdhg": 20}
_STRENGTH_BY_NOISE = {0.015: 0.6, 0.04: 1.0}
"""From an image's noise, in water, to the share of `Tissue`'s λ. Clean scans stay sharp."""
_BLUR_BY_NOISE = {0.06: 0.0, 0.2: 0.55}
"""From that noise to the blur, in pixels, that smooths the jagged edges which TV then leaves."""
_FOR_DISAGREEMENT = 1.0
"""Where all views disagree, TV is stronger by this share."""
_LEAST_NOISE = 1e-3
"""As a share of a typical ray. No projector is more exact."""
_BEFORE_PRIOR = 0.25
"""The leniency towards rays through metal before the prior, which tells their errors from tissue better than TV."""
_WORSE_FIT = 2.0
"""The rays refute a prior that misses them so many times as much as TV does."""
_PRIOR_ERROR = 1.5e-3
"""As a share of a typical ray: a smaller misfit refutes nothing."""
_MANY = 0.4
"""The share of the trace from which inconsistent rays are reported. Hardening in bone alone reaches 0.3."""
_THINNEST_MATTER = 0.15
"""In water: that of a lung."""
_DOUBTED_REACH = 2.5
"""In bins. The notes count a ray with less as inconsistent."""
_USED_WEIGHT = 0.02
"""The notes count a ray with more as used."""


def _looked_up(table: dict[float, float], key: float) -> float:
    return float(np.interp(key, list(table), list(table.values())))


def stage_lengths(niter: int, stages: int) -> list[int]:
    return [niter * (stage + 1) // stages - niter * stage // stages for stage in range(stages)]


def _start(case: Case, noise: NoiseModel, settings: Settings) -> tuple[Tissue, TraceTrust, list[str]]:
    """Remove the scatter, and set out from NMAR."""
    scatter = remove_scatter(case, noise)
    start = case.nmar
    notes = []
    trust = TraceTrust(case, noise, scatter)
    case.free("nmar", "nmar_projection")
    if planar_orbit(case.scanner.radon.vectors) is None:
        notes.append("scatter was not looked for, since that needs a 2-D scan or an upright circle")
    if scatter.beside:
        start = start + case.scanner.invert(fill_gaps(scatter.sinogram - case.sinogram, case.trace))
        share = scatter.beside / (1 + scatter.beside)
        notes.append(f"scatter was removed: {share:.0%} of the light in the darkest rays beside the metal")
    if settings.lam == "auto":
        share = _looked_up(_STRENGTH_BY_NOISE, case.image_noise(noise))
        settings = replace(settings, strength=share * settings.strength)
    return Tissue(case, scatter.sinogram, start, noise, settings), trust, notes


def _measure_reach(tissue: Tissue, noise: NoiseModel) -> None:
    """Set the drift's reach from the misfit of the rays that have a weight."""
    fit = tissue.fit
    misfit = np.subtract(fit.data, tissue.projection, out=fit.reach)
    fit.reach[...] = drift_reach(misfit, fit.weights > 0, max(noise.level, _LEAST_NOISE * noise.typical))


class Stages:
    """The method between its stages. The case's sinogram is given up."""

    def __init__(self, case: Case, settings: Settings) -> None:
        self._case = case
        self._settings = settings
        self.objection: str | None = None
        """Why the prior is not used, although it was asked for."""
        self._noise = fit_noise(case.sinogram, ~case.trace & (case.weights == 1))
        self.tissue, self.trust, self.notes = _start(case, self._noise, settings)
        self.blur = _looked_up(_BLUR_BY_NOISE, case.image_noise(self._noise))
        case.free("sinogram", "weights")
        self._model = None
        if case.metal.any():
            self._model = MetalModel(case.scanner, dilate(case.metal, 1), Trace(case.trace), self._noise.unit)
        self._measured = self.tissue.fit.data[case.trace]
        self.niter = settings.iterations(NITER[self.tissue.solver])
        self.used = 0.0
        """The share of the trace that is fitted."""

    @property
    def doubted(self) -> float:
        """The share of the trace around which the views disagree."""
        return float(np.mean(self.tissue.fit.reach[self._case.trace] < _DOUBTED_REACH))

    def _fit_trace(self, leniency: float = 1.0) -> None:
        """Have the tissue fit what the metal leaves of the trace."""
        if (model := self._model) is None:
            return
        case = self._case
        tissue = self.tissue
        behind = tissue.projection[case.trace]
        excess = self._measured - behind - tissue.fit.drift(tissue.projection)[case.trace]
        excess_image = case.first_within(model.box) - tissue.image[model.box]
        metal_part = model.explain(excess, behind, excess_image, self.trust.by_light**2)
        excess -= metal_part
        weights = self.trust.weights(excess, metal_part, leniency)
        tissue.fit.data[case.trace] = self._measured - metal_part
        tissue.weigh_trace(weights)
        tissue.fit.set_bounds(*self.trust.bounds(metal_part))
        self.used = float(np.mean(weights > _USED_WEIGHT))

    @property
    def takes_prior(self) -> bool:
        return self._settings.wants_prior and self.objection is None

    def up_to_the_last(self) -> int:
        """Run all stages but the last, and prepare that. Return its length."""
        tissue = self.tissue
        *earlier, last = stage_lengths(self.niter, STAGES)
        _measure_reach(tissue, self._noise)
        for stage, length in enumerate(earlier):
            tissue.advance(length)
            if stage == 0:
                self.floor = Floor(tissue.image, self._case.metal, self._case.water)
            if stage == 0 and self._settings.wants_prior:
                self.objection = objection_to_prior(self._case, tissue.image, self._settings.prior == "learned")
            if tissue.was_stopped:
                break
            tissue.weigh_trace(0)
            _measure_reach(tissue, self._noise)
            if not self.takes_prior:
                self._fit_trace()
            elif stage > 0:
                self._fit_trace(_BEFORE_PRIOR)
            tissue.spare_detail(1 + _FOR_DISAGREEMENT * self.doubted)
        return last

    def prior_inputs(self) -> PriorInputs:
        self.tissue.rest()
        return PriorInputs(self._case, self.tissue, self.trust.by_light)

    def lean_on_prior(self, networks: Networks) -> None:
        """Go on from the network's guess, unless the rays beside the metal refute it."""
        tissue = self.tissue
        prior = guess_tissue(self._case, self.prior_inputs(), networks)
        projection = self._case.scanner.project(prior)
        tissue.weigh_trace(0)
        by_tv = tissue.misfit_of(tissue.projection)
        by_prior = tissue.misfit_of(projection)
        harmless = tissue.misfit_of_noise(_PRIOR_ERROR * self._noise.typical)
        if self._settings.prior == "auto" and by_prior > max(_WORSE_FIT * by_tv, harmless):
            self.objection = f"it misses the measured rays {by_prior / by_tv:.1f} times as much as TV"
        else:
            tissue.move_to(prior, projection)
        del prior, projection
        self._fit_trace()
        if self.takes_prior:
            tissue.lean_on_image()


def _in_matter(density: np.ndarray) -> np.ndarray:
    """Return weights that fade to zero in air. TV leaves no streaks there, and a correction would only draw some."""
    return np.clip(smoothed(density, 1) / _THINNEST_MATTER, 0, 1) ** 2


def _flatten(image: np.ndarray, case: Case) -> None:
    """Take the streaks that are left out of each slice across the axis of rotation, in place."""
    if (axis := axis_of_slices(case.scanner.radon.vectors)) is None:
        axis = 2
    kept = slice(None) if image.ndim == 2 else case.kept[axis]
    slices = np.moveaxis(np.atleast_3d(image), axis, 0)[kept]
    masks = np.moveaxis(np.atleast_3d(case.metal), axis, 0)[kept]

    def flatten(index: int) -> None:
        density = slices[index] / case.water
        slices[index] -= case.water * _in_matter(density) * remaining_streaks(density - 1, masks[index])

    map_in_threads(flatten, np.flatnonzero(masks.any(axis=(1, 2))).tolist(), slices[0].size)


def reduce_by_tv(case: Case, settings: Settings) -> Result:
    stages = Stages(case, settings)
    tissue = stages.tissue
    notes = stages.notes
    last = stages.up_to_the_last()
    prior = None
    if settings.wants_prior and last and not tissue.was_stopped:
        if stages.takes_prior:
            stages.lean_on_prior(Networks(settings.model_folder))
        if stages.objection is None:
            prior = "learned"
            notes.append("a trained prior filled in what the metal hides; measured rays overrule it")
        else:
            notes.append(f"the trained prior was not used, as {stages.objection}")
    if not tissue.was_stopped:
        tissue.advance(last)

    if (doubted := stages.doubted) > _MANY:
        notes.append(
            f"the views disagree (motion, or things outside the field) around {doubted:.0%} of the trace; "
            "there the image stays close to NMAR's"
        )
    result = tissue.finish(stages.niter)
    result.image += tissue.lost_contrast() * _in_matter(result.image / case.water)
    if stages.blur:
        result.image = smooth_in_place(result.image, stages.blur)
    _flatten(result.image, case)
    result.image = case.with_metal(result.image + stages.floor.depth(result.image))
    result.parameters["prior"] = prior
    notes.append(f"{stages.used:.0%} of the rays through metal could be used; the rest were bridged, as in NMAR")
    result.notes += notes
    return result
