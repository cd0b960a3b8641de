"""Measured data with its geometry; preprocessing and rebinning."""

from .centre import find_centre
from .cone import Cone
from .cupping import correct_hardening
from .examination import examine
from .geometry import ScanGeometry
from .helical import HelicalScan, interleave_focal_spots
from .preprocessing import line_integrals, remove_rings
from .rebinning import FanToParallel, downsample, to_parallel
from .scan import Scan
from .slicing import extract_slices, rebin_assr

__all__ = [
    "Cone",
    "FanToParallel",
    "HelicalScan",
    "Scan",
    "ScanGeometry",
    "correct_hardening",
    "downsample",
    "examine",
    "extract_slices",
    "find_centre",
    "interleave_focal_spots",
    "line_integrals",
    "rebin_assr",
    "remove_rings",
    "to_parallel",
]
