"""The thesis's three ways to hand a least-squares term to PDRQ."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import odl
from odl.functionals import Functional

from ..arrays import Element, to_numpy
from ..functionals.quadratic import BoundedQuadratic
from ..operators.arithmetic import random_element
from .douglas_rachford import DouglasRachford, DualBlock, Part, QuadraticBlock, Splitting, plain_part
from .loop import Callback, Run, iterate
from .pdrq import RELAXATION
from .problem import (
    Functionals,
    Operators,
    PreconditionerChoice,
    Steps,
    dual_steps,
    primal_term,
    split_blocks,
)


def _as_quadratic(functional: Functional) -> BoundedQuadratic | None:
    """Return a functional as a weighted square, which one of ODL's is if its gradient is pointwise affine."""
    if isinstance(functional, BoundedQuadratic):
        return functional
    space = functional.domain
    if isinstance(space, odl.ProductSpace):
        return None
    try:
        at_zero = to_numpy(functional.gradient(space.zero()))
        probes = [(float(np.abs(at_zero).max()) or 1.0) * x for x in (space.one(), 1e3 * random_element(space))]
        slopes = [to_numpy(functional.gradient(x)) - at_zero for x in probes]
    except NotImplementedError:
        return None
    weights = slopes[0] / to_numpy(probes[0])
    mismatch = np.abs(weights * to_numpy(probes[1]) - slopes[1]).max()
    if not (weights.min() > 0 and mismatch <= 1e-3 * np.abs(slopes[1]).max()):
        return None
    return BoundedQuadratic(space, -at_zero / weights, weights)


def _into_primal(term: BoundedQuadratic, sigma: float) -> Part:
    if term.bounded.any():
        raise ValueError(
            "pdrq2 needs a purely quadratic data term, so it cannot bound a trace or fit exactly; "
            "use pdrq1 (or pdrq3, admm or chambolle_pock)"
        )
    return QuadraticBlock(
        1.0 if term.weights is None else term.domain.element(term.weights), term.domain.element(term.target)
    )


def _into_dual(term: BoundedQuadratic, sigma: float) -> Part:
    space = term.domain
    weights = term.dense_weights()
    zeros = np.zeros_like(term.target)
    plain = (weights > 0) & ~term.bounded
    # On plain entries nothing is left of the conjugate, and zero is the conjugate of the constraint z = 0.
    lower = np.where(plain, zeros, -np.inf if term.lower is None else term.lower)
    upper = np.where(plain, zeros, np.inf if term.upper is None else term.upper)
    rest = BoundedQuadratic(space, term.target, weights * ~plain, lower, upper)
    S = space.element(np.divide(1, weights, out=zeros.copy(), where=plain))
    return DualBlock(rest, sigma, S, space.element(term.target * plain))


class Solver(Protocol):
    def __call__(
        self,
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
    ) -> Run: ...


def _solver(name: str, summary: str, split: Callable[[BoundedQuadratic, float], Part] | None) -> Solver:
    def solver(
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
        def start() -> Run:
            blocks = split_blocks(x, g, L)
            steps = dual_steps(sigma, blocks)
            squares = [None if split is None else _as_quadratic(block.functional) for block in blocks]
            if split is not None and all(square is None for square in squares):
                raise ValueError(f"{name} needs a least-squares term among the blocks of `g`; pdrq1 takes any")
            parts = [
                plain_part(block, step) if split is None or square is None else split(square, step)
                for block, square, step in zip(blocks, squares, steps, strict=True)
            ]
            splitting = Splitting(blocks, parts, steps, primal_term(x, f))
            return DouglasRachford(x, splitting, tau, relaxation, preconditioner)

        return iterate(DouglasRachford, start, x, niter, tol, callback, resume)

    solver.__name__ = solver.__qualname__ = name
    solver.__doc__ = f"""Minimise ``f(x) + g(L x)`` by {summary}

    The arguments and the convergence condition are those of `pdrq`. With ``f=NonNegativity(space)`` this is the
    thesis's non-negative variant; with ``f=None`` there is no primal step, and ``tau`` is not used.
    """
    return solver


pdrq1 = _solver("pdrq1", "PDRQ with every block left to its proximal. This takes any ``g``.", None)
pdrq2 = _solver("pdrq2", "PDRQ with least squares in the primal: ``Q = R*R``. This takes no bounds.", _into_primal)
pdrq3 = _solver("pdrq3", "PDRQ with least squares in the dual: ``S`` is 1 off the trace and 0 on it.", _into_dual)
