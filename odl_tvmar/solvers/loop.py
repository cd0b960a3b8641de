"""The one loop of all solvers: timing, history, callbacks and stopping."""

import math
import time
import zlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from odl.functionals import Functional

from ..arrays import Element, leaves
from ..operators.arithmetic import combine, combine_many
from ..options import positive, whole_number
from .problem import Block, value_and_violation

Callback = Callable[[Element], object]


@dataclass
class History:
    """One entry per iteration in each list.

    Attributes
    ----------
    objective : list of float
        The objective without its constraints.
    violation : list of float
        The largest violation of a constraint, as a share of the data's scale.
    primal_residual, dual_residual : list of float
        How far ``y ∈ ∂g(L x)`` and ``−L*y ∈ ∂f(x)`` are from holding, relative to their terms. Neither depends on
        the units of the problem, and neither becomes small just because the steps are.
    seconds : list of float
        The time spent iterating so far, without callbacks.
    """

    objective: list[float] = field(default_factory=list)
    violation: list[float] = field(default_factory=list)
    primal_residual: list[float] = field(default_factory=list)
    dual_residual: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.seconds)

    def extend(self, later: "History") -> None:
        """Append the history of a run that followed this one."""
        elapsed = self.seconds[-1] if self.seconds else 0.0
        for name, values in vars(later).items():
            getattr(self, name).extend([value + elapsed for value in values] if name == "seconds" else values)


class _Fingerprint:
    """Tells whether an element has changed. On the host, checksums spare a copy of it."""

    def __init__(self, x: Element) -> None:
        is_on_host = all(isinstance(leaf.data, np.ndarray) for leaf in leaves(x))
        self._copy = None if is_on_host else x.copy()
        self._sums = self._checksums(x) if is_on_host else None

    @staticmethod
    def _checksums(x: Element) -> list[int]:
        return [zlib.crc32(np.ascontiguousarray(leaf.data).data) for leaf in leaves(x)]

    def matches(self, x: Element) -> bool:
        if self._copy is None:
            return self._sums == self._checksums(x)
        return not combine(x.space.element(), (1.0, x), (-1.0, self._copy))


class Run:
    """A solver's state. Pass it back as ``resume`` to carry on exactly where it stopped.

    Attributes
    ----------
    history : History
    stop_reason : {"converged", "iteration limit", "callback"}
    parameters : dict
        The steps in use, chosen or given.
    """

    def __init__(self, x: Element, f: Functional | None, blocks: list[Block], fused: Collection[int] = ()) -> None:
        """The ``fused`` blocks take ``x`` itself, so their ``L x`` is not kept."""
        self.history = History()
        self.stop_reason = "iteration limit"
        self.parameters: dict[str, Any] = {}
        self._f, self._blocks = f, blocks
        self._images: list[Element] = [
            None if n in fused else block.operator.range.element() for n, block in enumerate(blocks)
        ]
        self._peaks: dict[int | str, float] = {}
        self._space = x.space
        self._last_x: _Fingerprint | None = None
        self._project(x)

    def image(self, block: int) -> Element:
        """Return a block's ``L x`` as the solver holds it, which must not be changed."""
        return self._images[block]

    def _project(self, x: Element) -> None:
        for block, image in zip(self._blocks, self._images, strict=True):
            if image is not None:
                block.operator(x, out=image)

    def _restart_from(self, x: Element) -> None:
        """Catch up with an ``x`` that was changed between two calls."""
        self._project(x)

    def _step(self, x: Element) -> tuple[float, float]:
        """Advance ``x``, keep ``_images`` at ``L x``, and return the primal and dual residuals."""
        raise NotImplementedError

    def _relative(self, key: int | str, residual: float, scale: float, floor: float = 1e-2) -> float:
        """Divide by ``scale``, or by a share of its highest value so far if it tends to zero with the residual."""
        self._peaks[key] = max(self._peaks.get(key, 0.0), scale)
        return residual / (max(scale, floor * self._peaks[key]) or residual or 1.0)

    def _primal_residual(self, norms: Sequence[Sequence[float]], steps: Sequence[float]) -> float:
        """Take, for each block, the distance of ``Lᵢ x`` from where ``yᵢ`` is a subgradient, and the size of ``Lᵢ x``.

        Blocks of one term are pooled, since one of them may well vanish at the optimum. The steps give them one unit.
        """
        pooled: dict[int, tuple[float, float]] = {}
        for block, (distance, size), step in zip(self._blocks, norms, steps, strict=True):
            distances, sizes = pooled.get(block.term, (0.0, 0.0))
            pooled[block.term] = math.hypot(distances, step**0.5 * distance), math.hypot(sizes, step**0.5 * size)
        return max(self._relative(term, distance, max(size, distance)) for term, (distance, size) in pooled.items())

    def _balance(self, out: Element, *terms: tuple[float, Element]) -> float:
        """Sum forces that cancel at the optimum, and return how far they are from doing so."""
        total, *sizes = combine_many([out], [terms, *([term] for term in terms)])
        return self._relative("dual", total, max(sizes), floor=1e-4)

    def _measure(self, x: Element) -> tuple[float, float]:
        pairs = [(self._f, x), *zip((block.functional for block in self._blocks), self._images, strict=True)]
        values, violations = zip(*(value_and_violation(*pair) for pair in pairs if pair[1] is not None), strict=True)
        return sum(values), max(violations)

    def _advance(self, x: Element, niter: int, tol: float, callback: Callback | None) -> None:
        if self._last_x is not None and not self._last_x.matches(x):
            self._restart_from(x)
        self._last_x = None
        try:
            self._iterate(x, niter, tol, callback)
        finally:
            self._rest()
            self._last_x = _Fingerprint(x)

    def _rest(self) -> None:
        """Free what is needed only while iterating."""

    def _iterate(self, x: Element, niter: int, tol: float, callback: Callback | None) -> None:
        history, self.stop_reason = self.history, "iteration limit"
        for _ in range(niter):
            start = time.perf_counter()
            primal, dual = self._step(x)
            if not math.isfinite(primal + dual):
                raise FloatingPointError(f"iteration {len(history) + 1} gave values that are not finite")
            objective, violation = self._measure(x)
            history.objective.append(objective)
            history.violation.append(violation)
            history.primal_residual.append(primal)
            history.dual_residual.append(dual)
            history.seconds.append((history.seconds[-1] if history.seconds else 0.0) + time.perf_counter() - start)
            if callback is not None:
                try:
                    callback(x)
                except StopIteration:
                    self.stop_reason = "callback"
                    break
            if tol and max(primal, dual, violation) <= tol:
                self.stop_reason = "converged"
                break


def iterate(
    kind: type[Run],
    start: Callable[[], Run],
    x: Element,
    niter: int,
    tol: float,
    callback: Callback | None,
    resume: Run | None,
) -> Run:
    """Start a run of this kind, or resume one, for at most ``niter`` iterations."""
    niter = whole_number("niter", niter)
    tol = positive("tol", tol, or_zero=True)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable, got {callback!r}")
    if resume is not None and not (isinstance(resume, kind) and x in resume._space):
        raise TypeError("`resume` must be what the same solver returned for an `x` of the same space")
    run = start() if resume is None else resume
    run._advance(x, niter, tol, callback)
    return run
