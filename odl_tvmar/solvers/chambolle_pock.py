"""The primal-dual algorithm of Chambolle and Pock."""

from odl.functionals import Functional

from ..arrays import Element
from ..operators.arithmetic import combine, combine_many
from ..options import positive
from ..preconditioners import NormalOperator
from ..preconditioners.lanczos import MARGIN, largest_eigenvalue
from .loop import Callback, Run, iterate
from .problem import Functionals, Operators, Steps, dual_steps, primal_term, split_blocks


class _ChambollePock(Run):
    def __init__(
        self, x: Element, f: Functional | None, g: Functionals, L: Operators, tau: float | None, sigma: Steps
    ) -> None:
        super().__init__(x, primal_term(x, f), split_blocks(x, g, L))
        steps = dual_steps(sigma, self._blocks)
        norm = largest_eigenvalue(NormalOperator([(s, b.operator) for s, b in zip(steps, self._blocks, strict=True)]))
        safe = 1 / (MARGIN * norm or 1.0)
        self._tau = safe if tau is None else positive("tau", tau)
        if sigma is None:
            steps = [step * safe / self._tau for step in steps]
        elif self._tau * norm >= 1:
            raise ValueError(
                f"the steps break the convergence condition: tau·‖Σ sigma L*L‖ = {self._tau * norm:.3g} ≥ 1"
            )
        self._sigma = steps
        self.parameters = {"tau": self._tau, "sigma": steps}
        self._dual_proximals = [b.functional.convex_conj.proximal(s) for s, b in zip(steps, self._blocks, strict=True)]
        self._proximal = None if self._f is None else self._f.proximal(self._tau)
        self._duals = [image.space.zero() for image in self._images]
        self._earlier = [image.copy() for image in self._images]
        self._forces = [x.space.element() for _ in range(len(steps) + 2)]

    def _step(self, x: Element) -> tuple[float, float]:
        *pulls, moved, scratch = self._forces
        for n, (sigma, dual, earlier) in enumerate(zip(self._sigma, self._duals, self._earlier, strict=True)):
            # L is linear, so the extrapolated point needs no projection of its own.
            combine(earlier, (1.0, dual), (2 * sigma, self._images[n]), (-sigma, earlier))
            self._dual_proximals[n](earlier, out=dual)
            self._blocks[n].operator.adjoint(dual, out=pulls[n])

        terms = [(1.0, pull) for pull in pulls]
        if self._proximal is None:
            dual_residual = self._balance(scratch, *terms)
            combine(x, (1.0, x), (-self._tau, scratch))
        else:
            combine(moved, (1.0, x), *((-self._tau, pull) for pull in pulls))
            self._proximal(moved, out=x)
            combine(moved, (1.0, moved), (-1.0, x))
            dual_residual = self._balance(scratch, (1 / self._tau, moved), *terms)

        distances = [
            combine_many([], [[(1 / sigma, earlier), (-1 / sigma, dual), (-1.0, image)], [(1.0, image)]])
            for sigma, dual, earlier, image in zip(self._sigma, self._duals, self._earlier, self._images, strict=True)
        ]
        primal_residual = self._primal_residual(distances, self._sigma)
        self._earlier, self._images = self._images, self._earlier
        self._project(x)
        return primal_residual, dual_residual


def chambolle_pock(
    x: Element,
    f: Functional | None,
    g: Functionals,
    L: Operators,
    niter: int,
    *,
    tau: float | None = None,
    sigma: Steps = None,
    tol: float = 0.0,
    callback: Callback | None = None,
    resume: Run | None = None,
) -> Run:
    """Minimise ``f(x) + g(L x)`` by Chambolle-Pock, updating ``x`` in place.

    It converges if ``tau · ‖Σ sigmaᵢ Lᵢ*Lᵢ‖ < 1``, and refuses other steps. An iteration applies ``L`` and ``L*`` once.

    Parameters
    ----------
    x : element of ``L.domain``
        The start, and then the result.
    f : Functional or None
        Needs ``proximal``.
    g, L : Functional and linear operator
        ``g`` needs ``convex_conj.proximal``. Two lists, or a ``SeparableSum`` and a ``BroadcastOperator``, are taken
        as blocks, each with its own step.
    niter : int
    tau : float, optional
        The primal step. By default, nearly the largest that converges.
    sigma : float or list of float, optional
        The dual steps. By default they balance the blocks.
    tol : float
        Stop once both residuals and the violation in `History` are this small. Zero runs all iterations.
    callback : callable, optional
        Called with ``x`` after each iteration. It can end the run by raising ``StopIteration``.
    resume : Run, optional
        An earlier call's result. The problem and the steps are then those of that call.

    Examples
    --------
    >>> import odl
    >>> space = odl.rn(2)
    >>> x = space.zero()
    >>> fit = odl.functionals.L2NormSquared(space).translated(space.element([3, 0.2]))
    >>> run = chambolle_pock(x, odl.functionals.L1Norm(space), fit, odl.IdentityOperator(space), 200, tol=1e-6)
    >>> run.stop_reason, x.data.round(3).tolist()
    ('converged', [2.5, 0.0])
    """
    return iterate(_ChambollePock, lambda: _ChambollePock(x, f, g, L, tau, sigma), x, niter, tol, callback, resume)
