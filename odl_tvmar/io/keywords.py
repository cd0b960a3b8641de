"""The keywords of `read_scan`, for editors and type checkers. They are the fields of `ReadOptions`."""

from pathlib import Path
from typing import Literal, TypedDict

from numpy.typing import ArrayLike


class ReadKeywords(TypedDict, total=False):
    beam: Literal["parallel", "flat", "curved", "cone"]
    angles: ArrayLike | Path
    angle_unit: Literal["deg", "rad"]
    views: int
    arc: float
    first_angle: float
    endpoint: bool
    clockwise: bool
    bin_width: float
    centre: float | Literal["auto"]
    source_origin: float
    source_detector: float
    flip_detector: bool
    row_height: float
    hand: Literal["right", "left"]
    trajectory: str | Path
    centre_row: float
    axis: Literal["upright", "horizontal"]
    tilt: float
    binning: int
    variable: str
    layout: Literal["sinograms", "projections"]
    transpose: bool
    bins: int
    dtype: str
    decimal: Literal[".", ","]
    values: Literal["integrals", "counts"]
    flats: str | Path
    darks: str | Path
    scale: float
    subtract_air: bool
    mend: str
    hardening: float | Literal["auto"]
    rings: bool
    view_step: float
    bin_step: float
    slices: str
    middle: str
    system: Literal["A", "B"]
    rebin: Literal["simple", "assr"]
    z: str | float
    z_unit: float
    row_width: float
    flip_rows: bool
    first_spot: Literal["high", "low"]
    radial_step: float
