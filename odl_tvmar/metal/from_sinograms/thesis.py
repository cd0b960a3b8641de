"""The thesis's method as published: TV everywhere, and a bound on every ray of the trace."""

from typing import Any

import numpy as np
import scipy.ndimage

from ...arrays import Values, to_numpy
from ...reconstruction import Result, reconstruct
from ..case import Case
from ..interpolation import linear_interpolation

DILATION = 5
"""In pixels, around the metal of the first reconstruction."""
NITER = 200
_SHARE = 0.8
_MOST_GROWTH = 6
_WORTH_GROWING = 0.02


def reduce_by_bounds(case: Case, bound: Values | None, **options: Any) -> Result:
    """Solve the constrained problem, with ``C = 0.8 f`` unless a bound is given."""
    bound = _SHARE * case.sinogram if bound is None else bound
    trace = case.trace & (case.weights > 0)
    # The objective hardly changes with what the trace hides, so the start shows for thousands of iterations.
    start = case.with_metal(linear_interpolation(case.scanner, case.sinogram, trace)) if case.metal.any() else None
    return reconstruct(
        case.scanner.radon, case.sinogram, weights=case.weights, trace=trace, bound=bound, start=start, **options
    )


def reduce_by_growing(case: Case, **options: Any) -> Result:
    """Ignore the trace, and widen it a bin at a time for as long as that clears streaks from the tissue.

    Streaks are measured by the image's total variation away from the metal. ``case.trace`` ends up as the one used.
    """
    away = ~scipy.ndimage.binary_dilation(case.metal, iterations=DILATION)

    def attempt(trace: np.ndarray) -> tuple[float, Result]:
        result = reconstruct(case.scanner.radon, case.sinogram, weights=case.weights, trace=trace, **options)
        options["lam"], options["strength"] = result.parameters["lam"], 1.0
        return float(np.linalg.norm(np.gradient(to_numpy(result.image)), axis=0)[away].sum()), result

    streaks, result = attempt(case.trace)
    growth = 0
    while growth < _MOST_GROWTH and result.stop_reason != "callback":
        wider = scipy.ndimage.binary_dilation(case.trace, np.ones((1, 3, 1)[: case.trace.ndim]))
        if wider.all() or (tried := attempt(wider))[0] > (1 - _WORTH_GROWING) * streaks:
            break
        streaks, result = tried
        case.trace = wider
        growth = growth + 1
    result.image = case.with_metal(to_numpy(result.image))
    result.parameters["growth"] = growth
    return result
