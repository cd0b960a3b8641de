"""The few numbers of a cone beam's set-up that users seldom know, found as those that leave the least misfit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ..geometry.conversion import lengths, unit
from ..geometry.orbit import Orbit
from ..geometry.vectors import VectorGeometry

_GAIN, _FURTHER_GAIN = 0.04, 0.004
"""The share of the misfit that a first change and a further one must save. Less can be chance."""
_EVALUATIONS = 7


class Number(NamedTuple):
    name: str
    unit: str
    changed: Callable[[VectorGeometry, float], VectorGeometry]
    """Returns vectors of any binning with the number changed by an amount."""
    step: float
    """A change that should show."""
    reach: float


def _turned(vectors: VectorGeometry, axes: np.ndarray, degrees: float, around: np.ndarray | None) -> VectorGeometry:
    """Turn each view's panel about its own middle, or else the whole view about a point."""
    turn = scipy.spatial.transform.Rotation.from_rotvec(np.radians(degrees) * unit(axes))
    across, up = (turn.apply(step.copy()) for step in vectors.steps)
    turned = replace(vectors, column_steps=across, row_steps=up)
    if around is None:
        return turned
    beam = {"directions": turn.apply(vectors.headings)}
    if vectors.sources is not None:
        beam = {"sources": around + turn.apply(vectors.sources - around)}
    return replace(turned, centres=around + turn.apply(vectors.centres - around), **beam)  # type: ignore[arg-type]


def numbers_of(orbit: Orbit, middle: np.ndarray) -> list[Number]:
    """Return those that this scan has. ``middle`` is the volume's."""
    vectors = orbit.vectors
    rows = vectors.detector_shape[-1]
    row_step = lengths(vectors.steps[-1]).mean()

    def raised(own: VectorGeometry, amount: float) -> VectorGeometry:
        """The source moves, so that the volume stays where the rows see it."""
        assert own.sources is not None
        up = row_step * unit(own.steps[1])
        on_axis = own.locate(middle[None])[-1]
        return replace(
            own, sources=own.sources + amount * up * on_axis, centres=own.centres - amount * up * (1 - on_axis)
        )

    def slanted(own: VectorGeometry, amount: float) -> VectorGeometry:
        return _turned(own, own.steps[1], amount, None)

    def tilted(own: VectorGeometry, amount: float) -> VectorGeometry:
        return _turned(own, np.cross(own.headings, orbit.frame[2]), amount, middle)

    numbers = []
    is_flat_cone = vectors.ndim == 3 and not vectors.is_parallel and vectors.radius is None
    if is_flat_cone and orbit.is_upright and not orbit.climbs:
        numbers.append(Number("the row level with the source", " rows", raised, rows / 12, rows / 2))
    if is_flat_cone:
        numbers.append(Number("the panel's slant", "°", slanted, 2.0, 12.0))
    if vectors.ndim == 3 and orbit.is_about_z and not orbit.is_upright and vectors.radius is None:
        numbers.insert(0, Number("the beam's tilt against the axis", "°", tilted, 1.0, 10.0))
    return numbers


def best_change(
    number: Number, vectors: VectorGeometry, misfit: Callable[[VectorGeometry], float], is_wrong: bool
) -> float | None:
    """Return the change that clearly lowers the misfit: zero if none is needed, ``None`` if the data cannot tell.

    For a number that ``is_wrong`` for certain, a smaller gain is enough.
    """

    def changed_by(amount: float) -> float:
        return misfit(number.changed(vectors, amount))

    lower, unchanged, higher = map(changed_by, (-number.step, 0, number.step))
    if min(lower, higher) > (1 - _FURTHER_GAIN) * unchanged and not is_wrong:
        return 0.0 if max(lower, higher) > (1 + _GAIN) * unchanged else None
    bounds = (-number.reach, 0) if lower < higher else (0, number.reach)
    options = {"maxiter": _EVALUATIONS, "xatol": number.step / 20}
    best = scipy.optimize.minimize_scalar(changed_by, bounds=bounds, method="bounded", options=options)
    return float(best.x) if best.fun < (1 - (_FURTHER_GAIN if is_wrong else _GAIN)) * unchanged else None
