"""ADMM with a few steps of preconditioned conjugate gradients in place of each linear solve."""

from typing import Any

import odl
from odl.functionals import Functional

from ..arrays import Element
from ..operators.arithmetic import combine, combine_many, inner
from ..options import whole_number
from ..preconditioners import NormalOperator
from .loop import Callback, Run, iterate
from .problem import (
    Block,
    Functionals,
    Operators,
    PreconditionerChoice,
    Steps,
    dual_steps,
    identity_weight,
    make_preconditioner,
    primal_term,
    split_blocks,
)

# `L x` is updated along with `x`, and projected afresh this often so that rounding does not build up.
_REFRESH = 100


class _Admm(Run):
    def __init__(
        self,
        x: Element,
        f: Functional | None,
        blocks: list[Block],
        tau: float | None,
        sigma: Steps,
        cg_steps: int,
        preconditioner: PreconditionerChoice,
    ) -> None:
        self._cg_steps = whole_number("cg_steps", cg_steps, least=1)
        steps = dual_steps(sigma, blocks)
        parameters: dict[str, Any] = {"sigma": list(steps), "cg_steps": self._cg_steps}
        terms = [(step, block.operator) for step, block in zip(steps, blocks, strict=True)]
        if f is not None:
            steps.append(identity_weight(tau, terms))
            blocks.append(Block(f, odl.IdentityOperator(x.space)))
            terms.append((steps[-1], blocks[-1].operator))
            parameters["tau"] = 1 / steps[-1]
        super().__init__(x, None, blocks)
        self.parameters, self._sigma = parameters, steps
        self._inverse = make_preconditioner(preconditioner, NormalOperator(terms), must_dominate=False)
        self._proximals = [block.functional.proximal(1 / step) for step, block in zip(steps, blocks, strict=True)]
        self._splits = [image.copy() for image in self._images]
        self._multipliers = [image.space.zero() for image in self._images]
        self._scratch = [image.space.element() for image in self._images]
        self._vectors = [x.space.element() for _ in range(len(blocks) + 3)]

    def _pull_back(self) -> list[tuple[float, Element]]:
        """Return the terms of ``Σ σᵢ Lᵢ* scratchᵢ``."""
        for block, scratch, pull in zip(self._blocks, self._scratch, self._vectors, strict=False):
            block.operator.adjoint(scratch, out=pull)
        return list(zip(self._sigma, self._vectors, strict=False))

    def _descend(self, x: Element) -> float:
        """Take the conjugate gradient steps from the current ``x``, and return the dual residual before them."""
        gradient, smoothed, direction = self._vectors[-3:]
        for scratch, image, z, eta in zip(self._scratch, self._images, self._splits, self._multipliers, strict=True):
            combine(scratch, (1.0, image), (-1.0, z), (1.0, eta))
        dual_residual = self._balance(gradient, *self._pull_back())
        earlier = 0.0
        for step in range(self._cg_steps):
            self._inverse(gradient, out=smoothed)
            energy = inner(gradient, smoothed)
            combine(direction, (1.0, smoothed), *([(energy / earlier, direction)] if step else []))
            for block, scratch in zip(self._blocks, self._scratch, strict=True):
                block.operator(direction, out=scratch)
            curvature = sum(s * inner(scratch, scratch) for s, scratch in zip(self._sigma, self._scratch, strict=True))
            if not (energy > 0 and curvature > 0):
                break
            length = energy / curvature
            earlier = energy
            for target, change in zip([x, *self._images], [direction, *self._scratch], strict=True):
                combine(target, (1.0, target), (-length, change))
            if step + 1 < self._cg_steps:
                combine(gradient, (1.0, gradient), *((-length * s, pull) for s, pull in self._pull_back()))
        return dual_residual

    def _step(self, x: Element) -> tuple[float, float]:
        distances = []
        for n, (image, z, eta) in enumerate(zip(self._images, self._splits, self._multipliers, strict=True)):
            combine(eta, (1.0, eta), (1.0, image))
            self._proximals[n](eta, out=z)
            norms = combine_many([eta], [[(1.0, eta), (-1.0, z)], [(1.0, image), (-1.0, z)], [(1.0, image)]])
            distances.append(norms[1:])
        dual_residual = self._descend(x)
        if (len(self.history) + 1) % _REFRESH == 0:
            self._project(x)
        return self._primal_residual(distances, self._sigma), dual_residual


def admm(
    x: Element,
    f: Functional | None,
    g: Functionals,
    L: Operators,
    niter: int,
    *,
    tau: float | None = None,
    sigma: Steps = None,
    cg_steps: int = 2,
    preconditioner: PreconditionerChoice = "dct",
    tol: float = 0.0,
    callback: Callback | None = None,
    resume: Run | None = None,
) -> Run:
    """Minimise ``f(x) + g(L x)`` by ADMM, as Ramani and Fessler apply it to CT, updating ``x`` in place.

    Convergence is proven if the errors of the linear solves are summable. A fixed number of warm-started steps does
    not guarantee that, but is enough in practice. Each step applies ``L``, ``L*`` and the preconditioner once.

    Parameters
    ----------
    sigma : float or list of float, optional
        The penalty on each block's constraint ``zᵢ = Lᵢ x``: the thesis's ``μ`` and ``μτ²``.
    tau : float, optional
        A non-zero ``f`` becomes one more block, with penalty ``1/tau``.
    cg_steps : int
    x, f, g, L, niter, preconditioner, tol, callback, resume
        As in `pdr`, except that ``g`` needs ``proximal``.
    """

    def start() -> Run:
        return _Admm(x, primal_term(x, f), split_blocks(x, g, L), tau, sigma, cg_steps, preconditioner)

    return iterate(_Admm, start, x, niter, tol, callback, resume)
