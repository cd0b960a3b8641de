"""From an operator and its data to a `Model`: the data terms, the grid that the object needs, the start and λ."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import odl

from ..arrays import Values, checked_array, checked_mask, to_numpy
from ..functionals import DataFit
from ..functionals.data_fit import Fit
from ..operators import Projector, as_projector
from ..operators.fbp import inverse_if_any
from ..options import one_of, positive
from ..scan import Scan
from ..scan.gaps import fill_gaps
from .coarse import improve_start
from .field import Field
from .inputs import arranged, operator_and_data, per_scan, split_scans
from .misfit import checked_rows
from .model import Model
from .noise import noise_weights
from .regularizer import Regularizer, is_bound_to_a_space, name_or_penalty
from .tuning import choose_lam

PerScan: TypeAlias = Values | Sequence[Values | None] | None
"""One array, or one for each of several scans."""

_CHECKED_LAM = 3.0
_CHECKED_STRENGTH = 4.0
"""A λ further above `Scales.lam_unit`, or above the automatic one, misses the data on purpose."""
_LEAST_NOISE = 0.003
"""As a share of the object's value."""


def _data_term(
    unusable: np.ndarray | None, fit: Fit, radon: Projector, data: Any, weights: Any, trace: Any, bound: Any
) -> DataFit:
    """A scan's unusable rays are taken out of the fit and out of the trace."""
    space = radon.range
    data, unusable, weights, trace, bound = (arranged(each, radon) for each in (data, unusable, weights, trace, bound))
    if isinstance(weights, str):
        sinogram = checked_array("data", data, space, private=False)
        gaps = np.zeros(sinogram.shape, bool) if unusable is None else unusable
        weights = noise_weights(sinogram if unusable is None else fill_gaps(sinogram, gaps), ~gaps)
    if unusable is not None:
        weights = checked_array("weights", 1 if weights is None else weights, space, scalar=True) * ~unusable
        trace = None if trace is None else checked_mask("trace", trace, space) & ~unusable
    if isinstance(data, np.ndarray) and data.ndim == 3:
        # Projections are too large to copy.
        data = data.view()
        data.flags.writeable = False
    return DataFit(space, data, weights=weights, trace=trace, bound=bound, fit=fit)


def _on_wider_grid(term: DataFit, field: Field, filled: np.ndarray) -> DataFit:
    if term.is_exact and field.margin:
        raise ValueError("`extend` guesses rays beyond the detector, which an exact fit cannot use")
    bound = None if term.lower is None else field.rays(term.lower, -np.inf)
    weights = field.weights(term.fitted.astype(filled.dtype) if term.is_exact else term.dense_weights())
    trace = field.rays(term.trace)
    return DataFit(field.radon.range, field.sinogram(filled), weights=weights, trace=trace, bound=bound, fit=term.fit)


def _first_image(radon: Projector, term: DataFit) -> np.ndarray | None:
    """Return FBP where that is possible. A start from zero leaves a glow in the corners that only some views see."""
    invert = inverse_if_any(radon, "hann" if radon.domain.ndim == 2 else "shepp-logan")
    if invert is None:
        return None
    return to_numpy(invert(term.target if term.fitted.all() else fill_gaps(term.target, ~term.fitted)))


def _field_for(radon: Projector, filled: np.ndarray, extend: bool | int, regularizer: Regularizer) -> Field:
    field = Field.extending(radon, filled, extend)
    if not field.is_larger or not is_bound_to_a_space(regularizer):
        return field
    field = Field.extending(radon, filled, False)
    field.notes.append(
        "the object reaches beyond the image, but `regularizer` acts on that grid alone; "
        "to solve on a wider one, give a function from a space to (functional, operator)"
    )
    return field


def _extension(extend: bool | int | None, scans: int, is_auto: bool) -> bool | int:
    """Complete ``extend``. With an automatic λ, a volume is lengthened but not widened, which is a margin of 0."""
    if scans > 1:
        if extend is not True and extend not in (None, 0):
            raise TypeError("`extend` needs one ray transform, not several scans")
        return False
    if extend is None:
        return 0 if is_auto else False
    return extend


def _automatic_lam(model: Model, field: Field, is_own_start: bool) -> float:
    """Return λ. The short run that it is chosen from becomes the start, unless the user gave one."""
    lam, pilot = choose_lam(model, model.start if is_own_start else None)
    if is_own_start:
        if model.start is None and pilot.image is not None:
            field.continue_along_z(pilot.image)
        model.start = pilot.image
    model.parameters["noise"] = pilot.noise
    if isinstance(model.regularizer, str):
        return lam
    model.parameters["pixel_noise"] = (pilot.pixel_noise + _LEAST_NOISE) * pilot.level * model.scales.contrast
    return lam / model.worth_in_tv(model.parameters["pixel_noise"])


def build_model(
    radon: odl.Operator | Scan,
    data: PerScan | Scan = None,
    *,
    lam: float | Literal["auto"] = "auto",
    strength: float = 1.0,
    trace: PerScan = None,
    bound: PerScan = None,
    weights: PerScan | Literal["auto"] = None,
    fit: Fit = "off_trace",
    regularizer: Regularizer = "tv",
    tv_weights: Values | None = None,
    nonnegative: bool = False,
    extend: bool | int | None = None,
    start: Values | Literal["fbp", "zero"] = "fbp",
) -> Model:
    """Return the `Model` that `reconstruct` would solve, whose arguments these are. Only ``extend`` widens its grid."""
    operator, values, unusable = operator_and_data(radon, data)
    space = operator.domain
    is_auto = isinstance(lam, str) and bool(one_of("lam", lam, ["auto"]))
    strength = positive("strength", strength)
    if tv_weights is not None and not isinstance(regularizer, str):
        raise ValueError("`tv_weights` applies to 'tv' and 'tgv'; weight your own `regularizer` itself")
    projectors = [as_projector(part) for part in split_scans(operator)]
    has_geometry = len(projectors) == 1 and projectors[0].vectors is not None
    if weights is None and is_auto and has_geometry and trace is None and fit == "off_trace":
        weights = "auto"
    if isinstance(weights, str) and one_of("weights", weights, ["auto"]) and not has_geometry:
        raise TypeError('weights="auto" needs one operator with a geometry')
    given = {"data": values, "weights": weights, "trace": trace, "bound": bound}
    by_scan = zip(projectors, *(per_scan(name, value, operator) for name, value in given.items()), strict=True)
    terms = [_data_term(unusable, fit, *own) for own in by_scan]
    parameters: dict[str, Any] = {"fit": fit}
    if isinstance(weights, str) and terms[0].weights is not None:
        parameters["weights"] = "auto"

    extend = _extension(extend, len(projectors), is_auto)
    is_whole = extend is False or not has_geometry or terms[0].fitted.all()
    filled = terms[0].target if is_whole else fill_gaps(terms[0].target, ~terms[0].fitted)
    field = _field_for(projectors[0], filled, extend, regularizer)
    measured = checked_rows(filled) if has_geometry else None
    first = None if isinstance(start, str) else field.pixels(checked_array("start", start, space))
    if field.is_larger:
        projectors = [field.radon]
        terms = [_on_wider_grid(terms[0], field, filled)]
        if tv_weights is not None:
            tv_weights = field.pixels(checked_array("tv_weights", tv_weights, space, scalar=True), 1)
    del filled

    notes = field.notes + ([] if unusable is None else [f"{int(unusable.sum())} unusable rays were left out"])
    penalty = name_or_penalty(regularizer, projectors[0].domain)
    model = Model([part.given for part in projectors], terms, penalty, 1.0, tv_weights, bool(nonnegative), first)
    model.parameters = parameters | {"extend": field.margin}
    model.notes = notes
    model.grid = field
    lam_unit = model.scales.lam_unit
    wants_fbp = first is None and one_of("start", start, ("fbp", "zero")) == "fbp" and model.is_well_posed
    if wants_fbp and has_geometry:
        model.start = _first_image(projectors[0], terms[0])
    if is_auto:
        lam = _automatic_lam(model, field, is_own_start=first is None)
    model.lam = strength * positive("lam", lam, or_zero=True)
    model.measured = measured
    if strength > _CHECKED_STRENGTH or not (is_auto or model.lam * model.worth_in_tv() < _CHECKED_LAM * lam_unit):
        model._leniency = np.inf
    if wants_fbp and model.best_solver() == "spdhg":
        improve_start(model)
    return model
