"""Filtered back-projection with the call and the result of the methods that iterate."""

import odl

from ..arrays import Values, checked_array
from ..operators import FilteredBackProjection, RadonTransform
from ..operators.fbp import Filter
from ..scan import Scan
from ..scan.gaps import fill_gaps
from ..solvers.loop import Callback
from .inputs import operator_and_data, upright
from .misfit import check_direction
from .result import Result
from .truncation import past_the_detector


def back_project_filtered(
    radon: odl.Operator | Scan,
    data: Values | Scan | None = None,
    *,
    filter: Filter = "ram-lak",
    extend: bool | int = True,
    callback: Callback | None = None,
) -> Result:
    """Return FBP, or FDK in 3-D, with unusable rays bridged. With ``extend``, truncated views are continued."""
    radon, values, unusable = operator_and_data(radon, data)
    if not hasattr(radon, "geometry"):
        raise ValueError("`method` fbp needs angles and a detector, but the scan's geometry is only a matrix")
    sinogram, notes = checked_array("data", upright(values, radon.range.shape), radon.range), []
    if unusable is not None:
        sinogram, notes = fill_gaps(sinogram, unusable), [f"{int(unusable.sum())} unusable rays were interpolated"]
    geometry, wide = past_the_detector(radon.geometry, sinogram) if extend else (radon.geometry, sinogram)
    seen = radon if geometry is radon.geometry else RadonTransform(radon.domain, geometry, "cpu")
    image = FilteredBackProjection(seen, filter)(wide)
    if callback is not None:
        callback(image)
    result = Result(image, parameters={"method": "fbp", "filter": filter}, notes=notes)
    check_direction(result, radon, sinogram)
    return result
