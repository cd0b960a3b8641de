"""TV reconstruction: state the problem, choose its parameters and run a solver."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import odl

from ..arrays import Space, Values, checked_array, checked_mask, to_numpy
from ..functionals import DataFit
from ..functionals.data_fit import Fit
from ..operators import FilteredBackProjection
from ..options import one_of, positive, whole_number
from ..preconditioners.spectral import PRECONDITIONERS
from ..scan import Scan
from ..scan.gaps import fill_gaps
from ..solvers.loop import Callback
from ..solvers.problem import PreconditionerChoice
from .field import Field
from .inputs import operator_and_data, per_scan, split_scans, upright
from .misfit import check_fit
from .model import SOLVERS, Model
from .noise import noise_weights
from .result import Result
from .settling import Settling
from .tuning import choose_lam, choose_steps, lam_unit

Solver: TypeAlias = Literal["auto", "pdrq1", "pdrq2", "pdrq3", "admm", "chambolle_pock"]
PerScan: TypeAlias = Values | Sequence[Values | None] | None
"""One array, or one for each of several scans."""

NITER, TOL = 500, 5e-3
_CHECKED_LAM, _CHECKED_STRENGTH = 3.0, 4.0


def _without(
    unusable: np.ndarray | None, space: Space, weights: Values | None, trace: Values | None
) -> tuple[Values | None, Values | None]:
    """Take a scan's unusable rays out of the fit and out of the trace."""
    if unusable is None:
        return weights, trace
    weights = checked_array("weights", 1 if weights is None else weights, space, scalar=True) * ~unusable
    return weights, None if trace is None else checked_mask("trace", trace, space) & ~unusable


def _noise_weights(radon: odl.Operator, data: Values, unusable: np.ndarray | None) -> np.ndarray | None:
    if not hasattr(radon, "geometry"):
        raise TypeError('weights="auto" needs one operator with a geometry')
    sinogram = checked_array("data", upright(data, radon.range.shape), radon.range)
    gaps = np.zeros(sinogram.shape, bool) if unusable is None else unusable
    return noise_weights(sinogram if unusable is None else fill_gaps(sinogram, gaps), ~gaps)


def _first_image(radon: odl.Operator, term: DataFit) -> np.ndarray | None:
    """Return FBP where that is possible. A start from zero leaves a glow in the corners that only some views see."""
    try:
        invert = FilteredBackProjection(radon, "hann")
    except (TypeError, ValueError):
        return None
    return to_numpy(invert(fill_gaps(term.target, ~term.fitted)))


def _widened(term: DataFit, extend: bool | int, radon: odl.Operator) -> tuple[Field, DataFit]:
    """Return the grid that the object needs, and the data term on its rays."""
    is_filled = extend is False or not hasattr(radon, "geometry") or term.fitted.all()
    filled = term.target if is_filled else fill_gaps(term.target, ~term.fitted)
    if not (field := Field(radon, filled, extend)).is_larger:
        return field, term
    if term.is_exact and field.margin:
        raise ValueError("`extend` guesses rays beyond the detector, which an exact fit cannot use")
    bound = None if term.lower is None else field.rays(term.lower, -np.inf)
    weights = field.weights(term.fitted.astype(filled.dtype) if term.is_exact else term.dense_weights())
    data, trace = field.sinogram(filled), field.rays(term.trace)
    return field, DataFit(field.radon.range, data, weights=weights, trace=trace, bound=bound, fit=term.fit)


def _data_terms(radon: odl.Operator, unusable: np.ndarray | None, fit: Fit, **given: PerScan) -> list[DataFit]:
    """``given`` holds ``data``, ``weights``, ``trace`` and ``bound``, in this order."""
    if isinstance(given["weights"], str):
        one_of("weights", given["weights"], ["auto"])
        given["weights"] = _noise_weights(radon, given["data"], unusable)  # type: ignore[arg-type]
    fits = []
    for part, f, w, t, c in zip(split_scans(radon), *(per_scan(*item, radon) for item in given.items()), strict=True):
        w, t = _without(unusable, part.range, w, t)
        fits.append(DataFit(part.range, f, weights=w, trace=t, bound=c, fit=fit))
    return fits


def reconstruct(
    radon: odl.Operator | Scan,
    data: PerScan | Scan = None,
    *,
    lam: float | Literal["auto"] = "auto",
    strength: float = 1.0,
    trace: PerScan = None,
    bound: PerScan = None,
    weights: PerScan | Literal["auto"] = None,
    fit: Fit = "off_trace",
    regularizer: Literal["tv", "tgv"] = "tv",
    tv_weights: Values | None = None,
    nonnegative: bool = False,
    extend: bool | int | None = None,
    solver: Solver = "auto",
    preconditioner: PreconditionerChoice = "dct",
    steps: tuple[float, float] | None = None,
    cg_steps: int = 2,
    start: Values | None = None,
    niter: int = NITER,
    tol: float = TOL,
    callback: Callback | None = None,
) -> Result:
    """Minimise ``½‖Ru − f‖² + lam·‖∇u‖₁``, optionally subject to ``Ru ≥ bound`` on a trace.

    The norms are those of the operator's spaces, and TV is isotropic.

    Parameters
    ----------
    radon : linear odl.Operator, or Scan
        Any operator on images. For several scans of one object, pass a ``BroadcastOperator``, and lists for ``data``,
        ``trace``, ``bound`` and ``weights``.
    data : array-like or Scan
        Line integrals.
    lam : "auto" or float
        ``"auto"`` follows the noise in the data, and gives the same picture in any units.
    strength : float
        Multiplies ``lam``: above 1 is smoother, below 1 is sharper.
    trace, bound, weights, fit
        The data term, as in `DataFit`. A trace without a bound is ignored. ``weights="auto"`` trusts noisy rays
        less, which is the default with ``lam="auto"`` and no trace; ``weights=1`` turns that off.
    regularizer : {"tv", "tgv"}
    tv_weights : array-like, optional
        The regulariser's weight in each pixel.
    nonnegative : bool
    extend : bool or int, optional
        Solve on a grid with this many more pixels on each side, and cut the result back. ``True`` adds as many as the
        object needs, if any. This keeps an object wider than the image or the detector from getting a bright rim.
        A volume is also lengthened if the object goes on past its ends. With ``lam="auto"``, that alone is the default.
    solver : {"auto", "pdrq1", "pdrq2", "pdrq3", "admm", "chambolle_pock"}
        ``"auto"`` is ``"pdrq1"``, which takes every model.
    preconditioner : str, callable or odl.Operator
        As in `pdr`.
    steps : (float, float), optional
        The dual steps of the data term and the gradient. Chosen from the data by default.
    cg_steps : int
        For ADMM.
    start : array-like, optional
        The first image. By default it is FBP, or zero if that is not possible or ``tol`` is zero, improved by the
        short run from which λ is chosen.
    niter : int
        The most iterations to run.
    tol : float
        Stop once the relative residuals are this small, or the image has settled to about this share.
        Zero runs all ``niter``.
    callback : callable, optional
        Called with the image after each iteration. It can end the run by raising ``StopIteration``.

    Examples
    --------
    >>> import odl
    >>> from odl_tvmar import RadonTransform
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (64, 64), dtype="float32")
    >>> radon = RadonTransform(space, odl.applications.tomo.parallel_beam_geometry(space, num_angles=60))
    >>> phantom = odl.phantom.cuboid(space)
    >>> result = reconstruct(radon, radon(phantom))
    >>> result.stop_reason, bool((result.image - phantom).norm() < 0.02 * phantom.norm())
    ('converged', True)
    """
    radon, values, unusable = operator_and_data(radon, data)
    solver = "pdrq1" if one_of("solver", solver, ("auto", *SOLVERS)) == "auto" else solver
    one_of("regularizer", regularizer, ("tv", "tgv"))
    niter, tol = whole_number("niter", niter), positive("tol", tol, or_zero=True)
    if isinstance(preconditioner, str):
        one_of("preconditioner", preconditioner, PRECONDITIONERS)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable, got {callback!r}")
    space, has_geometry = radon.domain, hasattr(radon, "geometry")
    if weights is None and isinstance(lam, str) and has_geometry and trace is None and fit == "off_trace":
        weights = "auto"
    fits = _data_terms(radon, unusable, fit, data=values, weights=weights, trace=trace, bound=bound)
    is_weighted = isinstance(weights, str) and fits[0].weights is not None
    first = None if start is None else checked_array("start", start, space)
    if steps is not None and np.shape(steps) != (2,):
        raise ValueError(f"`steps` must be two numbers, for the data term and the gradient, got {steps!r}")
    strength = positive("strength", strength)
    used_trace = fits[0].trace if len(fits) == 1 and trace is not None else None
    if extend is None:
        extend = 0 if isinstance(lam, str) else False
    field, fits[0] = _widened(fits[0], extend, radon)
    operators = split_scans(field.radon)
    if field.is_larger:
        first = None if first is None else field.pixels(first)
        if tv_weights is not None:
            tv_weights = field.pixels(checked_array("tv_weights", tv_weights, space, scalar=True), 1)
    model = Model(operators, fits, regularizer, tv_weights, bool(nonnegative))

    if first is None and tol and has_geometry and model.is_well_posed:
        first = _first_image(operators[0], fits[0])

    chosen: dict[str, Any] = {}
    if isinstance(lam, str):
        one_of("lam", lam, ["auto"])
        lam, pilot = choose_lam(model, first if start is None else None)
        chosen["noise"], first = pilot.noise, pilot.image if start is None else first
    lam = strength * positive("lam", lam, or_zero=True)
    # Where the data says little, or the steps are poor, an image can stand almost still far from the minimiser.
    may_settle = steps is None and solver == "pdrq1" and preconditioner == "dct" and model.is_well_posed
    if steps is None:
        steps = choose_steps(model, lam, solver)
    steps = positive("steps", steps[0]), positive("steps", steps[1])
    watch = Settling(radon, tol if may_settle else 0.0, callback, field)
    options: dict[str, Any] = {} if solver == "chambolle_pock" else {"preconditioner": preconditioner}
    if solver == "admm":
        options["cg_steps"] = cg_steps
    image, run = model.solve(solver, lam, steps, niter, first, watch, tol=tol, **options)
    stop_reason, history = "converged" if watch.has_settled else run.stop_reason, run.history

    parameters = {"solver": solver, "regularizer": regularizer, "lam": lam, **chosen, "steps": steps}
    parameters |= {name: value for name, value in run.parameters.items() if name != "sigma"}
    del run
    if "preconditioner" in options:
        parameters["preconditioner"] = preconditioner if isinstance(preconditioner, str) else "given"
    parameters |= {"fit": fit, "nonnegative": bool(nonnegative), "extend": field.margin, "niter": niter, "tol": tol}
    if is_weighted:
        parameters["weights"] = "auto"
    notes = [] if unusable is None else [f"{int(unusable.sum())} unusable rays were left out"]
    result = Result(
        field.image(image) if field.is_larger else image, history, stop_reason, parameters, notes, trace=used_trace
    )
    # A λ far above the automatic one misses the data on purpose.
    is_usual = strength <= _CHECKED_STRENGTH and ("noise" in chosen or lam < _CHECKED_LAM * lam_unit(model.scales))
    if has_geometry and is_usual:
        residual = field.crop_rays(fits[0].target - to_numpy(operators[0](image)))
        measured = (
            field.crop_rays(fits[0].target) if field.margin == 0 else np.nan_to_num(upright(values, radon.range.shape))
        )
        check_fit(result, radon, measured, residual, field.crop_rays(fits[0].fitted & ~fits[0].trace))
    return result
