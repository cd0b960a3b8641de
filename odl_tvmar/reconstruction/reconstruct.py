"""TV reconstruction: state the problem, choose its parameters and run a solver."""

from typing import Literal

import odl

from ..arrays import Values
from ..functionals.data_fit import Fit
from ..scan import Scan
from ..solvers.loop import Callback
from ..solvers.problem import PreconditionerChoice
from .building import PerScan, build_model
from .model import NITER, TOL, Solver, check_solver
from .regularizer import Regularizer
from .result import Result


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
    regularizer: Regularizer = "tv",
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
        Any operator on images, which is the one that is called. For several scans of one object, pass a
        ``BroadcastOperator``, and lists for ``data``, ``trace``, ``bound`` and ``weights``.
    data : array-like or Scan
        Line integrals.
    lam : "auto" or float
        ``"auto"`` follows the noise in the data, and gives the same picture in any units.
    strength : float
        Multiplies ``lam``: above 1 is smoother, below 1 is sharper.
    trace, bound, weights, fit
        The data term, as in `DataFit`. A trace without a bound is ignored. ``weights="auto"`` trusts noisy rays
        less, which is the default with ``lam="auto"`` and no trace; ``weights=1`` turns that off.
    regularizer : "tv", "tgv" or (functional, operator)
        The last is ``lam · functional(operator(u))``, for any ODL functional with a proximal or a gradient, or a
        `Denoiser`. One without an operator acts on the image. A function from a space to either also suits ``extend``.
    tv_weights : array-like, optional
        The regulariser's weight in each pixel.
    nonnegative : bool
    extend : bool or int, optional
        Solve on a grid with this many more pixels on each side, and cut the result back. ``True`` adds as many as the
        object needs, if any. This keeps an object wider than the image or the detector from getting a bright rim.
        A volume is also lengthened if the object goes on past its ends. With ``lam="auto"``, the default is ``True``
        for a `Scan`, as in the command, and for an operator that lengthening alone.
    solver : {"auto", "pdrq1", "pdrq2", "pdrq3", "admm", "chambolle_pock", "spdhg"}
        ``"auto"`` is ``"spdhg"`` for plain TV of a circle or helix in 3-D, and else ``"pdrq1"``.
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
        Stop once the residuals are small, and the way that the image has come puts it within twice this share of
        the minimiser. Zero runs all ``niter``.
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
    check_solver(solver, preconditioner, steps, niter, tol, callback)
    if extend is None and isinstance(radon, Scan) and lam == "auto" and fit != "exact":
        extend = True
    model = build_model(
        radon,
        data,
        lam=lam,
        strength=strength,
        trace=trace,
        bound=bound,
        weights=weights,
        fit=fit,
        regularizer=regularizer,
        tv_weights=tv_weights,
        nonnegative=nonnegative,
        extend=extend,
        start=start if start is not None else "fbp" if tol else "zero",
    )
    x = model.unknown(model.start)
    result = model.solve(
        x,
        solver=solver,
        preconditioner=preconditioner,
        steps=steps,
        cg_steps=cg_steps,
        niter=niter,
        tol=tol,
        callback=callback,
    )
    if trace is not None and len(model.data_terms) == 1 and model.grid is not None:
        result.trace = model.grid.original.restored(model.grid.crop_rays(model.data_terms[0].trace))
    return result
