"""A reconstruction problem in plain ODL parts, and the way from it to a solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import odl
from odl.functionals import Functional, SeparableSum, ZeroFunctional

from .. import solvers
from ..arrays import Element, Space, Values, native, to_numpy
from ..functionals import DataFit, Denoiser, IsotropicTV, NonNegativity, SecondOrderTGV
from ..functionals.denoiser import scaled, with_proximal
from ..operators import Gradient
from ..operators.arithmetic import inner, random_element
from ..operators.gradient import OnImage
from ..options import one_of, positive, whole_number
from ..preconditioners.spectral import PRECONDITIONERS
from ..solvers.loop import Callback
from ..solvers.problem import PreconditionerChoice, mean_gain, split_blocks
from .field import Field
from .misfit import check_fit
from .regularizer import Penalty, check_penalty, name_or_penalty
from .result import Result
from .scales import Scales, measure, nearest_fit
from .settling import Settling, watched_pixels
from .steps import choose_steps, for_size
from .subsets import Subsets, why_no_subsets

Solver: TypeAlias = Literal["auto", "pdrq1", "pdrq2", "pdrq3", "admm", "chambolle_pock", "spdhg"]

NITER = 500
TOL = 5e-3
SOLVERS: dict[str, Callable[..., solvers.Run]] = {
    "pdrq1": solvers.pdrq1,
    "pdrq2": solvers.pdrq2,
    "pdrq3": solvers.pdrq3,
    "admm": solvers.admm,
    "chambolle_pock": solvers.chambolle_pock,
}
_BLOWN_UP = 30
_NOTED_UNMEASURED = 0.01
_WELL_COVERED = 0.5
_WELL_COVERED_IN_3D = 0.15
"""TV fills the gaps between views far sooner in 3-D."""
_USUAL_NOISE = 0.02
"""As a share of the image's contrast."""
_RISE_PER_PIXEL = 0.3
"""Of a regulariser without a value, taken as a negative log-probability, when noise is added."""
_LEAST_COVERAGE = 0.7
"""The small data step that suits TV with few views would stall a smooth regulariser."""
_STRONG = 0.3
"""In `Scales.lam_unit`. Beyond this, larger steps slow down regularisers that are preconditioned less well than TV."""


@dataclass
class Model:
    """``Σ data_terms[i](operators[i](u)) + lam · regularizer(u)``, as `build_model` states it.

    Every attribute may be changed. Then `solve` it, or hand `f`, `g` and `L` to any solver of ``f(x) + g(L x)``,
    starting from `unknown`, and get the picture by `image`.

    Attributes
    ----------
    operators : list of odl.Operator
        One for each scan. They act on `space`, which is larger than the given one if the object needs that.
    data_terms : list of odl.Functional
    regularizer : "tv", "tgv" or (functional, operator)
        It may be set to any form that `reconstruct` takes.
    lam : float
    tv_weights : array-like or None
    nonnegative : bool
    start : array-like or None
        The first image. It and ``tv_weights`` may be on `space`, or on the grid that was given.
    parameters : dict
        What was chosen on the way.

    Examples
    --------
    >>> from odl_tvmar import RadonTransform, build_model
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
    >>> radon = RadonTransform(space, odl.applications.tomo.parallel_beam_geometry(space))
    >>> model = build_model(radon, radon(odl.phantom.cuboid(space)))
    >>> model.lam *= 2
    >>> x = model.unknown()
    >>> odl.solvers.pdhg(x, model.f, model.g, model.L, niter=5, tau=0.01, sigma=0.01)
    >>> model.image(x) in space
    True
    """

    operators: list[odl.Operator]
    data_terms: list[Any]
    regularizer: Literal["tv", "tgv"] | Penalty = "tv"
    lam: float = 1.0
    tv_weights: Values | None = None
    nonnegative: bool = False
    start: np.ndarray | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    grid: Field | None = None
    """The way back to the given grid and detector."""
    measured: np.ndarray | None = None
    """Some rows of the data, if the result is to be checked against them."""
    _leniency: float = field(default=1.0, init=False, repr=False)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "regularizer":
            value = name_or_penalty(value, self.space)
        if name == "start" and value is not None:
            value = to_numpy(value)
        super().__setattr__(name, value)

    @property
    def space(self) -> Space:
        """Of the images that are solved for."""
        return self.operators[0].domain

    @property
    def scales(self) -> Scales:
        """The sizes of things in the problem, from which λ and the steps follow."""
        parts = [*self.operators, *self.data_terms]
        known, scales = vars(self).get("_scales", ((), None))
        if list(map(id, known)) != list(map(id, parts)):
            self._check_parts()
            fits = [nearest_fit(term) for term in self.data_terms]
            if not any(fit.fitted.any() for fit in fits):
                raise ValueError("no ray is left to fit: each has weight zero, is unusable or lies in the trace")
            scales = measure(self.operators, fits)
            vars(self)["_scales"] = parts, scales
        return scales

    def _check_parts(self) -> None:
        if len(self.operators) != len(self.data_terms):
            raise ValueError(f"there are {len(self.operators)} `operators`, but {len(self.data_terms)} `data_terms`")
        for operator, term in zip(self.operators, self.data_terms, strict=True):
            if not isinstance(term, Functional) or term.domain != operator.range:
                shape = operator.range.shape
                raise ValueError(f"each of `data_terms` must be a functional on its operator's range, of shape {shape}")

    @property
    def _field(self) -> Field | None:
        """`grid`, unless the operators have moved to another space."""
        return self.grid if self.grid is not None and self.grid.radon.domain == self.space else None

    def _on_space(self, values: Values, fill: float) -> np.ndarray:
        """Pad an array that is on the given grid."""
        array = to_numpy(values)
        if self._field is not None and array.shape == self._field.original.domain.shape:
            return self._field.pixels(array, fill)
        return array

    @property
    def is_exact(self) -> bool:
        return any(isinstance(fit, DataFit) and fit.is_exact for fit in self.data_terms)

    @property
    def is_well_posed(self) -> bool:
        """Whether this is a plain fit of rays that see enough of the image's spectrum."""
        if self.is_exact or any(not isinstance(fit, DataFit) or fit.trace.any() for fit in self.data_terms):
            return False
        if self.space.ndim == 3:
            return self.scales.coverage > _WELL_COVERED_IN_3D
        return self.regularizer != "tgv" and not self.nonnegative and self.scales.coverage > _WELL_COVERED

    def _penalty(self) -> tuple[Functional, odl.Operator]:
        if isinstance(self.regularizer, str):
            kind = IsotropicTV if self.regularizer == "tv" else SecondOrderTGV
            weights = None if self.tv_weights is None else self._on_space(self.tv_weights, 1)
            penalty = kind(self.space, self.lam, weights)
            return penalty, penalty.operator
        check_penalty(*self.regularizer, self.space)
        functional = with_proximal(self.regularizer[0])
        return scaled(functional, float(self.lam)), self.regularizer[1]

    def terms(self) -> tuple[Functional | None, list[Functional], list[odl.Operator]]:
        """Return ``f``, and ``g`` and ``L`` as lists of blocks. TGV's unknown is the image and a vector field."""
        penalty, inside = self._penalty()
        constraint = NonNegativity(self.space) if self.nonnegative else None
        operators = self.operators
        if self.regularizer == "tgv":
            operators = [OnImage(part, inside.domain) for part in operators]
            constraint = None if constraint is None else SeparableSum(constraint, ZeroFunctional(inside.domain[1]))
        return constraint, [*map(with_proximal, self.data_terms), penalty], [*operators, inside]

    @property
    def f(self) -> Functional:
        constraint, _, operators = self.terms()
        return ZeroFunctional(operators[0].domain) if constraint is None else constraint

    @property
    def g(self) -> Functional:
        return SeparableSum(*self.terms()[1])

    @property
    def L(self) -> odl.Operator:
        return odl.BroadcastOperator(*self.terms()[2])

    def unknown(self, image: np.ndarray | None = None) -> Element:
        """Return a first ``x``. It takes over the memory of ``image``, or else is a copy of `start`."""
        space = self.space
        if image is None and self.start is not None and (start := self._on_space(self.start, 0)).shape == space.shape:
            image = start.copy()
        x = space.zero() if image is None else space.element(np.require(image, space.dtype_identifier, ["C", "W"]))
        if self.regularizer != "tgv":
            return x
        pairs = self._penalty()[1].domain
        return pairs.element([x, pairs[1].zero()])

    def _image_in(self, x: Element) -> Element:
        return x[0] if self.regularizer == "tgv" else x

    def image(self, x: Element) -> Element:
        """Return the image in ``x``, on the grid that was given."""
        image = self._image_in(x)
        return self._field.image(image) if self._field is not None and self._field.is_larger else image

    def worth_in_tv(self, noise: float | None = None) -> float:
        """Return ``[R(u + n) − R(u)] / [TV(u + n) − TV(u)]`` for the regulariser ``R``, the start and such noise."""
        if isinstance(self.regularizer, str):
            return 1.0
        check_penalty(*self.regularizer, self.space)
        noise = noise or _USUAL_NOISE * self.scales.contrast
        clean = self.unknown()
        noisy = clean + noise * random_element(self.space)
        variation = IsotropicTV(self.space)
        rises = []
        for functional, operator in self.regularizer, (variation, variation.operator):
            try:
                rises.append(float(functional(operator(noisy))) - float(functional(operator(clean))))  # type: ignore[operator]
            except NotImplementedError:
                rises.append(math.nan)
        if not 0 < rises[0] < math.inf:
            rises[0] = _RISE_PER_PIXEL * inner(self.space.one(), self.space.one())
        return rises[0] / rises[1]

    def steps(self, solver: str = "pdrq1") -> tuple[float, float]:
        """Return the automatic dual steps of the data terms and of the regulariser."""
        if isinstance(self.regularizer, str):
            data_step, step = choose_steps(self.scales, self.lam, self.operators, solver, self.is_exact)
            if solver.startswith("pdrq") and self.space.ndim == 2 and self.is_well_posed:
                step *= for_size(self.scales)
            return data_step, step
        lam = min(self.lam * self.worth_in_tv(self.parameters.get("pixel_noise")), _STRONG * self.scales.lam_unit)
        scales = replace(self.scales, coverage=max(self.scales.coverage, _LEAST_COVERAGE))
        data_step, step = choose_steps(scales, lam, self.operators, solver, self.is_exact)
        return data_step, step * mean_gain(Gradient(self.space)) / mean_gain(self.regularizer[1])

    def _why_no_subsets(self) -> str | None:
        is_variation = self.regularizer == "tv" or isinstance(self.regularizer[0], IsotropicTV)
        if not is_variation or self.nonnegative or self.lam == 0:
            return "TV as the only regulariser, without `nonnegative`"
        return why_no_subsets(self.operators, self.data_terms)

    def best_solver(self) -> str:
        """Return ``"spdhg"`` for a volume on the CPU that it can take, and else ``"pdrq1"``."""
        is_quicker = self.space.ndim == 3 and self._why_no_subsets() is None and self.operators[0].impl == "cpu"
        return "spdhg" if is_quicker else "pdrq1"

    def _subsets(self) -> Subsets:
        if (lacking := self._why_no_subsets()) is not None:
            raise ValueError(f"`solver` spdhg needs {lacking}; pdrq1 takes any model")
        return Subsets(self.operators[0], self.data_terms[0])

    def run(
        self,
        x: Element,
        niter: int,
        steps: tuple[float, float],
        solver: str = "pdrq1",
        callback: Callback | None = None,
        **options: Any,
    ) -> solvers.Run:
        """Run ``niter`` iterations on ``min f(x) + g(L x)``, in place.

        The ``options`` go to the solver, and the callback gets images on `space`.
        """
        f, g, L = self.terms()
        if solver == "spdhg":
            if options.get("resume") is not None:
                return solvers.spdhg(x, f, g, L, niter, callback=callback, **options)
            return self._subsets().run(x, g[-1], L[-1], niter, steps, callback=callback, **options)
        sigma = [steps[0]] * len(self.operators)
        if self.regularizer == "tgv":
            sigma += [steps[1], steps[1] * (2 * g[-1].length) ** 2]
        else:
            sigma += [steps[1]] * len(split_blocks(x, g[-1], L[-1]))
        if self.nonnegative and solver != "chambolle_pock" and isinstance(self.regularizer, str):
            options["tau"] = 2 / (steps[0] * self.scales.gain + steps[1] / self.scales.pixel**2)
        if isinstance(self.regularizer[0], Denoiser) and solver.startswith("pdrq"):
            options["relaxation"] = 1.0  # More is safe only for a true proximal.
        report = None if callback is None else lambda _: callback(self._image_in(x))
        return SOLVERS[solver](x, f, g, L, niter, sigma=sigma, callback=report, **options)

    def solve(
        self,
        x: Element | None = None,
        *,
        solver: Solver = "auto",
        preconditioner: PreconditionerChoice = "dct",
        steps: tuple[float, float] | None = None,
        cg_steps: int = 2,
        niter: int = NITER,
        tol: float = TOL,
        callback: Callback | None = None,
    ) -> Result:
        """Minimise it from ``x``, which is changed, or else from `start`. The arguments are those of `reconstruct`."""
        check_solver(solver, preconditioner, steps, niter, tol, callback)
        is_automatic = steps is None and preconditioner == "dct"
        name = self.best_solver() if solver == "auto" and is_automatic and self.is_well_posed else solver
        name = "pdrq1" if name == "auto" else name
        x = self.unknown() if x is None else x
        # Where the data says little, or the steps are poor, an image can stand almost still far from the minimiser.
        may_settle = is_automatic and self.is_well_posed
        steps = self.steps(name) if steps is None else (float(steps[0]), float(steps[1]))
        options: dict[str, Any] = {} if name in ("chambolle_pock", "spdhg") else {"preconditioner": preconditioner}
        if name == "admm":
            options["cg_steps"] = cg_steps
        watched, unmeasured = watched_pixels(self.space, self._field, self._usable_rays())
        if self._field is not None:
            callback = self._field.cropping(callback)
        try:
            run = self.run(x, 0, steps, name, **options)
            watch = Settling(watched, run.history, tol, name if may_settle else None, callback)
            self.run(x, niter, steps, name, watch, resume=run)
            self._check_bounded(run)
        except FloatingPointError as error:
            if not isinstance(self.regularizer[0], Denoiser):
                raise FloatingPointError(f"`solver` {name} diverged: {error}; check `steps` and the adjoint") from error
            raise FloatingPointError(f"the denoiser made {name} diverge: {error}; it must not amplify") from error
        image = self._image_in(x)
        if self.nonnegative:
            image.data[image.data < 0] = 0

        kind = self.regularizer if isinstance(self.regularizer, str) else "given"
        parameters = {"solver": name, "regularizer": kind, "lam": self.lam, **self.parameters, "steps": steps}
        parameters |= {key: value for key, value in run.parameters.items() if key != "sigma"}
        if "preconditioner" in options:
            parameters["preconditioner"] = preconditioner if isinstance(preconditioner, str) else "given"
        elif name == "spdhg":
            parameters["preconditioner"] = "low_cut"
        parameters |= {"nonnegative": self.nonnegative, "niter": int(niter), "tol": float(tol)}
        stop_reason = "converged" if watch.has_converged else run.stop_reason
        history = run.history
        del run
        result = Result(self.image(x), history, stop_reason, parameters, list(self.notes))
        if unmeasured > _NOTED_UNMEASURED:
            result.notes.append(f"no usable ray meets {unmeasured:.0%} of the image, which is only filled in")
        self._check(result, image)
        return result

    def _usable_rays(self) -> np.ndarray | None:
        """Return the rays that a plain fit of the grid's own scan uses."""
        is_own = self._field is not None and len(self.operators) == 1 and self.operators[0] is self._field.radon
        return self.data_terms[0].fitted if is_own and self.is_well_posed else None

    def _check_bounded(self, run: solvers.Run) -> None:
        """Raise if the projection has grown far beyond the data. A subset solver reports that by its objective."""
        if not len(run.history):
            return
        fit = nearest_fit(self.data_terms[0])
        if (projection := run.image(0)) is None:
            growth = math.sqrt(run.history.objective[-1] / (run.history.objective[0] or math.inf))
        else:
            growth = float(abs(native(projection)).max()) / (float(np.abs(fit.target).max()) or math.inf)
        if growth > _BLOWN_UP:
            raise FloatingPointError(f"the image grew to {growth:.2g} times what the data allows")

    def _check(self, result: Result, image: Element) -> None:
        fit = self.data_terms[0]
        if self.grid is None or self.measured is None or not isinstance(fit, DataFit):
            return
        if self.operators[0] is not self.grid.radon.given:  # Then `measured` belongs to another scan.
            return
        residual = self.grid.crop_rays(fit.target - to_numpy(self.operators[0](image)))
        judged = self.grid.crop_rays(fit.fitted & ~fit.trace)
        check_fit(result, self.grid.original, self.measured, residual, judged, self._leniency)


def check_solver(
    solver: str, preconditioner: object, steps: tuple[float, float] | None, niter: object, tol: object, callback: object
) -> None:
    """Refuse bad options before any work."""
    whole_number("niter", niter)
    positive("tol", tol, or_zero=True)
    if isinstance(preconditioner, str):
        one_of("preconditioner", preconditioner, PRECONDITIONERS)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable, got {callback!r}")
    if steps is not None:
        if np.shape(steps) != (2,):
            raise ValueError(f"`steps` must be two numbers, for the data term and the gradient, got {steps!r}")
        for step in steps:
            positive("steps", step)
    one_of("solver", solver, get_args(Solver))
