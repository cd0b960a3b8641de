"""Metal artifact reduction from a sinogram."""

import os
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import odl

from ...arrays import Values, checked_array, checked_mask, to_numpy
from ...operators import Projector, as_projector
from ...options import one_of, positive
from ...reconstruction import Result, reconstruct
from ...reconstruction.field import Field
from ...reconstruction.inputs import arranged, operator_and_data
from ...reconstruction.misfit import check_filtered, check_fit, checked_rows
from ...reconstruction.model import NITER, TOL
from ...scan import Scan
from ...scan.gaps import fill_gaps
from ...solvers.loop import Callback
from ..case import Case
from ..interpolation import linear_interpolation
from ..scanner import Scanner, dilate
from ..segmentation import estimate_water, find_metal, metal_within
from ..settings import Prior, Settings
from . import thesis, tv

Method: TypeAlias = Literal["tv", "thesis", "nmar", "li"]
METHODS = get_args(Method)
NO_METAL = "no metal was found"
_LENIENCY = 2.0
"""Of the check after solving. Scatter and drift are left out of the image on purpose."""


def _projector_for_metal(operator: odl.Operator) -> Projector:
    if not isinstance(operator.range, odl.ProductSpace):
        projector = as_projector(operator)
        if projector.range.ndim == projector.domain.ndim in (2, 3):
            return projector
    raise TypeError(
        "reducing metal artifacts needs an operator from images to [view, bin], or from volumes to "
        "[view, bin, row]; MatrixTransform gives a matrix those shapes"
    )


class _FirstLook(NamedTuple):
    scanner: Scanner
    sinogram: np.ndarray
    image: np.ndarray
    water: float


def _first_look(field: Field, measured: np.ndarray, water: float | None, trace: np.ndarray | None = None) -> _FirstLook:
    """Take a scan to the wide grid. Metal spoils the guess at what lies beyond, so that leaves out the ``trace``."""
    tissue = measured if trace is None else fill_gaps(measured, field.crop_rays(trace))
    sinogram = field.sinogram(tissue)
    scanner = Scanner(field.radon, field.backdrop(tissue, sinogram), field.explained, field.has_open_views)
    if trace is not None:
        sinogram = sinogram + field.rays(measured - tissue)
    image = scanner.image_of(sinogram)
    return _FirstLook(scanner, sinogram, image, estimate_water(field.measured_part(image)) if water is None else water)


def _locate(
    field: Field,
    measured: np.ndarray,
    weights: np.ndarray,
    given_water: float | None,
    metal: np.ndarray | None,
    trace: np.ndarray | None,
    threshold: float | None,
    margin: int,
) -> Case:
    """Complete the metal and its trace from whichever of them is given."""
    scanner, sinogram, first, water = _first_look(field, measured, given_water)
    is_detected = metal is None and trace is None and threshold is None
    if metal is None and trace is not None and threshold is None:
        metal = metal_within(scanner, trace)
    elif metal is None:
        metal = find_metal(scanner, sinogram, water, threshold) if water > 0 else np.zeros(first.shape, bool)
    trace = scanner.trace_of(dilate(metal, margin)) if trace is None else trace
    if field.margin and trace.any():
        del scanner, sinogram, first
        scanner, sinogram, first, water = _first_look(field, measured, given_water, trace)
    return Case(scanner, sinogram, weights, first, water, metal, trace, is_detected, field.given_box)


def solve(case: Case, method: str, settings: Settings, bound: Values | None = None, grow: bool = False) -> Result:
    """Run a method. Those that iterate need a trace. The result's image may be an element or a bare array."""
    has_metal = case.trace.any()
    if method == "nmar" and has_metal:
        return Result(case.with_metal(case.nmar))
    if method in ("nmar", "li"):
        return Result(case.with_metal(linear_interpolation(case.scanner, case.sinogram, case.trace)))
    if method == "tv":
        return tv.reduce_by_tv(case, settings)
    options = settings.keywords(thesis.NITER)
    return thesis.reduce_by_growing(case, **options) if grow else thesis.reduce_by_bounds(case, bound, **options)


def _solved_and_checked(
    case: Case, field: Field, measured: np.ndarray, method: str, settings: Settings, bound: Values | None, grow: bool
) -> Result:
    """Return the result on the given grid, with a warning if it does not explain the ``measured`` rows."""
    fitted = checked_rows(field.crop_rays(case.sinogram))
    judged = checked_rows(field.crop_rays((case.weights > 0) & ~case.trace))
    if method == "tv" and case.scanner.filtered_inverse is None:
        field.continue_along_z(case.nmar)
    result = solve(case, method, replace(settings, callback=field.cropping(settings.callback)), bound, grow)
    result.parameters["extend"] = field.margin
    wide = to_numpy(result.image)
    result.image = field.image(wide)
    if result.niter:
        projection = case.scanner.project(np.where(case.metal, case.water, wide))
        residual = fitted - checked_rows(field.crop_rays(projection))
        check_fit(result, field.original, measured, residual, judged, _LENIENCY)
    else:
        check_filtered(result, field.original, measured)
    if case.scanner.filtered_inverse is None:
        result.notes.append("the operator has no filtered inverse, so conjugate gradients took the place of FBP")
    return result


def _what_was_found(case: Case) -> str:
    if not case.trace.any():
        return f"{NO_METAL}, so this is the plain reconstruction"
    things = "pixels" if case.metal.ndim == 2 else "voxels"
    return f"{int(case.metal.sum())} {things} of metal, whose trace holds {case.trace.mean():.1%} of the rays"


def reduce_metal_artifacts(
    radon: odl.Operator | Scan,
    data: Values | Scan | None = None,
    *,
    method: Method = "tv",
    metal: Values | None = None,
    trace: Values | None = None,
    threshold: float | None = None,
    sinogram_threshold: float | None = None,
    water: float | None = None,
    bound: Values | None = None,
    grow: bool = False,
    extend: bool | int = True,
    lam: float | Literal["auto"] = "auto",
    lam_without_metal: float | Literal["auto"] | None = None,
    strength: float = 1.0,
    niter: int | None = None,
    tol: float = TOL,
    callback: Callback | None = None,
    prior: Prior = "auto",
    model_folder: str | os.PathLike[str] | None = None,
) -> Result:
    """Reconstruct a scan with metal in it. The metal stays in the image, and the result has its mask and trace.

    Without metal, the result is the method's plain reconstruction, and its notes say so.

    Parameters
    ----------
    radon : linear odl.Operator, or Scan
        From images to ``[view, bin]``, or from volumes to ``[view, bin, row]``. It is the one that is called.
    data : array-like or Scan
        Line integrals.
    method : {"tv", "thesis", "nmar", "li"}
        ``"tv"`` is this package's best and needs no parameter. ``"thesis"`` is the constrained problem as published.
        ``"nmar"`` and ``"li"`` are the usual interpolations of the trace, followed by FBP.
    metal : boolean array-like, optional
        The metal's pixels. By default they are found from their density relative to water.
    trace : boolean array-like, optional
        The rays through metal. By default the metal is dilated and projected.
    threshold : float, optional
        Take the pixels of a first reconstruction above this value as metal.
    sinogram_threshold : float, optional
        Take the rays at or above this value as the trace.
    water : float, optional
        The value of water in the image. By default, that of the material with the most mass.
    bound : float or array-like, optional
        For ``"thesis"``: the least value of the trace's rays; 0.8 times the data by default.
    grow : bool
        For ``"thesis"``: ignore the trace instead, and widen it until the streaks are gone.
    extend : bool or int
        As in `reconstruct`.
    lam, strength, niter, tol, callback
        As in `reconstruct`, for the two methods that iterate.
    lam_without_metal : "auto" or float, optional
        Takes the place of ``lam`` if no metal is found, with the weights that ``lam="auto"`` would have.
    prior : {"auto", "learned", None}
        For ``"tv"``: a trained guess of the tissue, which measured rays overrule. ``"auto"`` uses it only with
        a ``model_folder``, if the object looks like a body and the rays agree with it. Without it, nothing that was
        trained touches the result.
    model_folder : folder, optional
        Weights from ``tvmar train --network prior``, in place of the shipped ones.

    Examples
    --------
    >>> from odl_tvmar.simulation import Implant, pelvis, simulate_scan
    >>> case = simulate_scan(pelvis(256), 1.5, [Implant("steel", x=92, y=4, half_width=12)], views=360)
    >>> ours, baseline = (reduce_metal_artifacts(case.scan, method=name) for name in ("tv", "li"))
    >>> case.error(ours.image) < case.error(baseline.image)
    True
    """
    operator, values, unusable = operator_and_data(radon, data)
    projector = _projector_for_metal(operator)
    if one_of("method", method, METHODS) != "thesis" and (bound is not None or grow):
        raise ValueError("`bound` and `grow` belong to method='thesis'")
    if bound is not None and grow:
        raise ValueError("`grow` ignores the trace, so it cannot be used with `bound`")
    if (metal is not None and threshold is not None) or (trace is not None and sinogram_threshold is not None):
        raise ValueError("give a mask or the threshold that would make it, not both")
    threshold = None if threshold is None else positive("threshold", threshold)
    water = None if water is None else positive("water", water)
    settings = Settings(lam, strength, niter, tol, callback, prior, model_folder)
    if water is None:
        water = next((each.water for each in (radon, data) if isinstance(each, Scan)), None)

    sinogram = checked_array("data", arranged(values, projector), projector.range)
    notes = [] if unusable is None else [f"{int(unusable.sum())} unusable rays were left out"]
    # Half precision holds the few values that these weights take.
    weights = np.ones(sinogram.shape, np.float16)
    if unusable is not None:
        weights[projector.arranged(unusable)] = 0
        sinogram = fill_gaps(sinogram, weights == 0)
    del values, unusable
    if sinogram_threshold is not None:
        trace = projector.restored(sinogram >= positive("sinogram_threshold", sinogram_threshold))
    field = Field.extending(projector, sinogram, extend)
    pixels = None if metal is None else field.pixels(checked_mask("metal", metal, projector.domain))
    rays = None if trace is None else field.rays(checked_mask("trace", arranged(trace, projector), projector.range))
    if bound is not None:
        bound = field.rays(
            checked_array("bound", arranged(bound, projector), projector.range, scalar=True, finite=False)
        )
    measured = checked_rows(sinogram)
    margin = thesis.DILATION if method == "thesis" and not grow else 1
    case = _locate(field, sinogram, field.weights(weights), water, pixels, rays, threshold, margin)
    del sinogram, weights

    if case.trace.any() or method in ("nmar", "li"):
        result = _solved_and_checked(case, field, measured, method, settings, bound, grow)
        result.notes += field.notes + notes
    else:
        case.free("sinogram", "weights")
        is_weighted = projector.vectors is not None and (lam == "auto" or lam_without_metal is not None)
        options = replace(settings, lam=lam if lam_without_metal is None else lam_without_metal).keywords(NITER)
        source: Any = radon if isinstance(radon, Scan) else data
        extend = field.margin if extend is True else extend
        result = reconstruct(operator, source, weights="auto" if is_weighted else None, extend=extend, **options)
    result.metal = field.crop_pixels(case.metal)
    result.trace = projector.restored(field.crop_rays(case.trace))
    result.parameters = {"method": method, "water": case.water, **result.parameters, "extend": field.margin}
    result.notes.insert(0, _what_was_found(case))
    return result
