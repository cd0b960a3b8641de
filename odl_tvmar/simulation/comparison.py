"""Our projectors beside ASTRA's: adjoint mismatch, error against analytic ellipses, and time."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import odl

from ..arrays import Geometry, Space, to_numpy
from ..operators import RadonTransform
from ..operators.arithmetic import inner, random_element
from ..operators.astra import AstraTransform, astra_projectors
from ..operators.backends import why_no_gpu
from ..operators.radon import Impl
from ..options import whole_number
from .ellipses import draw_ellipses, project_ellipses
from .phantoms import shepp_logan


@dataclass(frozen=True)
class Comparison:
    """One projector's figures.

    Attributes
    ----------
    mismatch : float
        ``|⟨Ru, v⟩ − ⟨u, R*v⟩| / (‖Ru‖ ‖v‖)`` for signed random ``u`` and ``v``.
    error : float
        The relative L2 error of the Shepp-Logan phantom's sinogram, against the exact integrals of its ellipses.
    forward, adjoint : float
        The median time of a call, in seconds.
    residual : array
        That sinogram's error, ray by ray.
    """

    name: str
    mismatch: float
    error: float
    forward: float
    adjoint: float
    residual: np.ndarray = field(repr=False)


def median_seconds(call: Callable[[], object], repeats: int) -> float:
    """Time a call, after one run that compiles it and warms the caches."""
    call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _candidates(space: Space, geometry: Geometry) -> dict[str, odl.Operator]:
    operators: dict[str, odl.Operator] = {}
    impls: list[Impl] = ["cpu"] if why_no_gpu() else ["cpu", "cuda"]
    for impl in impls:
        for interpolation in "joseph", "pixel":
            operators[f"tvmar {interpolation} ({impl})"] = RadonTransform(space, geometry, impl, interpolation)
    for name in astra_projectors(geometry):
        try:
            operators[f"ASTRA {name}"] = AstraTransform(space, geometry, name)
        except ValueError:
            continue  # This projector does not take this geometry.
    return operators


def compare_projectors(space: Space, geometry: Geometry, repeats: int = 3) -> list[Comparison]:
    """Measure our projectors, and each of ASTRA's that can run this geometry on this machine."""
    whole_number("repeats", repeats, least=1)
    operators = _candidates(space, geometry)
    ellipses = shepp_logan(space)
    phantom = space.element(draw_ellipses(ellipses, space))
    exact = project_ellipses(ellipses, geometry)
    rows = []
    for name, operator in operators.items():
        u = random_element(space, 1)
        v = random_element(operator.range, 2)
        image = operator(u)
        sinogram = operator(phantom)
        mismatch = abs(inner(image, v) - inner(u, operator.adjoint(v))) / np.sqrt(inner(image, image) * inner(v, v))
        residual = to_numpy(sinogram) - exact
        error = float(np.sqrt(np.sum(residual**2) / np.sum(exact**2)))
        forward = median_seconds(partial(operator, phantom), repeats)
        adjoint = median_seconds(partial(operator.adjoint, sinogram), repeats)
        rows.append(Comparison(name, float(mismatch), error, forward, adjoint, residual))
    return rows
