"""Filtered back-projection with the call and the result of the methods that iterate."""

import odl

from ..arrays import Values, checked_array
from ..operators import as_projector
from ..operators.fbp import Filter, FilteredInverse
from ..scan import Scan
from ..scan.gaps import fill_gaps
from ..solvers.loop import Callback
from .inputs import arranged, operator_and_data
from .misfit import check_filtered, checked_rows
from .result import Result
from .truncation import continued_and_inverted


def back_project_filtered(
    radon: odl.Operator | Scan,
    data: Values | Scan | None = None,
    *,
    filter: Filter = "ram-lak",
    extend: bool | int = True,
    callback: Callback | None = None,
) -> Result:
    """Return FBP, or FDK in 3-D, with unusable rays bridged. With ``extend``, truncated views are continued."""
    operator, values, unusable = operator_and_data(radon, data)
    projector = as_projector(operator)
    if projector.vectors is None:
        raise ValueError("`method` fbp needs angles and a detector, but the scan's geometry is only a matrix")
    sinogram = checked_array("data", arranged(values, projector), projector.range, private=False)
    notes = []
    if unusable is not None:
        sinogram = fill_gaps(sinogram, projector.arranged(unusable))
        notes.append(f"{int(unusable.sum())} unusable rays were interpolated")
    if extend:
        image = continued_and_inverted(projector, sinogram, filter)
    else:
        image = FilteredInverse(projector, filter)(sinogram)
    if callback is not None:
        callback(image)
    result = Result(image, parameters={"method": "fbp", "filter": filter}, notes=notes)
    check_filtered(result, projector, checked_rows(sinogram))
    return result
