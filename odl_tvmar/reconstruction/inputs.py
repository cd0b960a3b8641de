"""Bringing the forms that operators and data come in to one."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import odl

from ..operators import Projector, as_projector
from ..scan import Scan
from ..scan.calibration.counts import looks_like_counts
from ..scan.shadow import typical_row


class Rays(NamedTuple):
    """Line integrals that were read from a `Scan`, in which NaN marks a ray that cannot be used."""

    values: np.ndarray

    @classmethod
    def of(cls, scan: Scan) -> "Rays":
        if scan.is_volume:
            return cls(scan.projections())
        if scan.is_stack:
            raise ValueError(f"this scan has {len(scan)} slices; choose one with scan[index]")
        return cls(scan.data)


def operator_and_data(radon: odl.Operator | Scan, data: object) -> tuple[odl.Operator, Any, np.ndarray | None]:
    """Return the operator, the data, and the rays that a `Scan` marks as unusable."""
    if isinstance(radon, Scan):
        if data is not None:
            raise TypeError("a Scan brings its own data; pass it alone, or after an operator")
        radon, data = radon.operator(), radon
    if not isinstance(radon, odl.Operator) or not radon.is_linear:
        raise TypeError(f"`radon` must be a linear ODL operator or a Scan, got {type(radon).__name__}")
    if isinstance(radon.domain, odl.ProductSpace) or radon.domain.dtype_identifier not in ("float32", "float64"):
        raise TypeError(f"the operator's domain must be a space of float32 or float64 images, got {radon.domain!r}")
    if data is None:
        raise TypeError("`data` is missing")
    if isinstance(data, Scan):
        data = Rays.of(data)
    if isinstance(data, Rays):
        unusable = np.isnan(values := data.values)
        if unusable.all():
            raise ValueError("there is no usable ray: all are NaN, starved or dead")
        return (radon, np.where(unusable, 0, values), unusable) if unusable.any() else (radon, values, None)
    if isinstance(radon.range, odl.ProductSpace) or (projector := as_projector(radon)).vectors is None:
        return radon, data, None
    sinogram = arranged(data, projector)
    if sinogram.dtype.kind in "iuf" and sinogram.size and looks_like_counts(typical_row(sinogram)):
        message = "the data looks like raw counts (brightest where there is air); pass -log(counts / flat) instead"
        warnings.warn(message, stacklevel=3)
    return radon, data, None


def arranged(value: Any, radon: Projector) -> Any:
    """Return an array for each ray in the projector's order. A sinogram as ``[bin, angle]`` is known by its shape."""
    if value is None or isinstance(value, str):
        return value
    array = radon.arranged(value)
    shape = radon.range.shape
    return array.T if array.ndim == 2 and array.shape != shape and array.shape[::-1] == shape else array


def split_scans(radon: odl.Operator) -> list[odl.Operator]:
    """Return the operators of stacked scans, or the one operator."""
    if not isinstance(radon.range, odl.ProductSpace):
        return [radon]
    if isinstance(radon, odl.BroadcastOperator):
        parts = list(radon.operators)
    else:
        parts = [odl.ComponentProjection(radon.range, n) @ radon for n in range(len(radon.range))]
    if any(isinstance(part.range, odl.ProductSpace) for part in parts):
        raise TypeError("stacked scans must not be stacks themselves")
    return parts


def per_scan(name: str, value: Any, radon: odl.Operator) -> list[Any]:
    """Return one value for each of the stacked scans. A number or ``None`` serves all."""
    if not isinstance(radon.range, odl.ProductSpace):
        return [value]
    values = [value] * len(radon.range) if value is None or np.isscalar(value) else list(value)
    if len(values) != len(radon.range):
        raise ValueError(f"`{name}` must have one entry for each of the {len(radon.range)} stacked scans")
    return values
