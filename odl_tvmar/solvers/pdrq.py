"""General preconditioned Douglas-Rachford, without and with linear-quadratic terms."""

from typing import Any

import odl
from odl.functionals import Functional, ZeroFunctional

from ..arrays import Element, Values
from ..options import positive
from .douglas_rachford import DouglasRachford, DualBlock, Splitting, plain_part
from .loop import Callback, Run, iterate
from .problem import (
    Functionals,
    Operators,
    PerBlock,
    PreconditionerChoice,
    Steps,
    dual_steps,
    per_block,
    primal_term,
    split_blocks,
)

RELAXATION = 1.8


def pdr(
    x: Element,
    f: Functional | None,
    g: Functionals,
    L: Operators,
    niter: int,
    *,
    tau: float | None = None,
    sigma: Steps = None,
    relaxation: float = RELAXATION,
    preconditioner: PreconditionerChoice = "dct",
    tol: float = 0.0,
    callback: Callback | None = None,
    resume: Run | None = None,
) -> Run:
    """Minimise ``f(x) + g(L x)`` by preconditioned Douglas-Rachford, updating ``x`` in place.

    It converges for all positive steps if ``M − T ⪰ 0``, where ``T = 1/tau + Σ sigmaᵢ Lᵢ*Lᵢ``. An iteration applies
    ``L``, ``L*`` and ``M⁻¹`` once. A constraint in ``f`` is met in the limit, not by each iterate.

    Parameters
    ----------
    x, f, g, L, niter, tol, callback, resume
        As in `chambolle_pock`.
    tau, sigma : float, optional
        The primal step and the dual steps, one for all blocks or a list.
    relaxation : float
        Between 0 and 2. The thesis uses 1; more is nearly always faster.
    preconditioner : str, callable or odl.Operator
        ``"dct"``, ``"inverse_norm"``, ``"impulse_response"``, ``"circulant"`` or ``"richardson"``; or a function from
        the `NormalOperator` ``T`` to ``M⁻¹``; or ``M⁻¹`` itself, which is checked against ``T``.
    """

    def start() -> Run:
        blocks = split_blocks(x, g, L)
        steps = dual_steps(sigma, blocks)
        parts = [plain_part(block, step) for block, step in zip(blocks, steps, strict=True)]
        splitting = Splitting(blocks, [*parts], steps, primal_term(x, f) or ZeroFunctional(x.space))
        return DouglasRachford(x, splitting, tau, relaxation, preconditioner)

    return iterate(DouglasRachford, start, x, niter, tol, callback, resume)


def pdrq(
    x: Element,
    f: Functional | None,
    g: Functionals,
    L: Operators,
    niter: int,
    *,
    Q: odl.Operator | None = None,
    f_linear: Values | None = None,
    S: PerBlock = None,
    g_linear: PerBlock = None,
    mu: float = 1.0,
    tau: float | None = None,
    sigma: Steps = None,
    relaxation: float = RELAXATION,
    preconditioner: PreconditionerChoice = "dct",
    tol: float = 0.0,
    callback: Callback | None = None,
    resume: Run | None = None,
) -> Run:
    """Minimise ``F(x) + G(L x)`` by Douglas-Rachford, with linear-quadratic terms taken into the linear step.

    ``F(x) = ½⟨Q x, x⟩ + ⟨f_linear, x⟩ + f(x)`` and ``G*(y) = ½⟨S y, y⟩ + ⟨g_linear, y⟩ + g*(y)``. It converges if
    ``M − T ⪰ 0``, where ``T = Q + Σ Lᵢ* sigmaᵢ / (mu + sigmaᵢ Sᵢ) Lᵢ``, plus ``1/tau`` unless ``f`` is zero.
    With ``S`` or ``g_linear``, ``G`` has no closed form, and the history's objective is NaN.

    Parameters
    ----------
    Q : odl.Operator, optional
        Self-adjoint and positive semi-definite.
    f_linear : element of ``x.space``, optional
    S : float or element, or a list with one for each block, optional
        A non-negative pointwise factor.
    g_linear : element, or a list with one for each block, optional
    mu : float
        At least 1. More damps the dual variable.
    x, f, g, L, niter, tau, sigma, relaxation, preconditioner, tol, callback, resume
        As in `pdr`.
    """

    def start() -> Run:
        if positive("mu", mu) < 1:
            raise ValueError(f"`mu` must be at least 1 for the iteration to converge, got {mu}")
        blocks = split_blocks(x, g, L)
        steps = dual_steps(sigma, blocks)
        extras = zip(steps, _per_block("S", S, L, blocks), _per_block("g_linear", g_linear, L, blocks), strict=True)
        parts = [
            DualBlock(block.functional, step, factor, None if b is None else block.operator.range.element(b), float(mu))
            for block, (step, factor, b) in zip(blocks, extras, strict=True)
        ]
        linear = None if f_linear is None else x.space.element(f_linear)
        splitting = Splitting(blocks, [*parts], steps, primal_term(x, f), Q, linear, S is None and g_linear is None)
        return DouglasRachford(x, splitting, tau, relaxation, preconditioner)

    return iterate(DouglasRachford, start, x, niter, tol, callback, resume)


def _per_block(name: str, value: Any, L: Operators, blocks: list[Any]) -> list[Any]:
    is_stacked = len(blocks) > 1 and isinstance(L, odl.Operator) and value in L.range
    return per_block(name, list(value.parts) if is_stacked else value, len(blocks))
