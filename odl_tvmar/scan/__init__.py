"""Measured data with its geometry; preprocessing and rebinning."""

from ..geometry.circle import ScanGeometry
from .calibration.cupping import correct_hardening
from .calibration.preprocessing import line_integrals, remove_rings
from .cone import Cone
from .examining.centre import find_centre
from .examining.examination import examine
from .resampling.downsampling import downsample
from .resampling.helical import HelicalScan, interleave_focal_spots
from .resampling.rebinning import FanToParallel, to_parallel
from .resampling.slicing import extract_slices, rebin_assr
from .scan import Scan
from .vector_scan import VectorScan

__all__ = [
    "Cone",
    "FanToParallel",
    "HelicalScan",
    "Scan",
    "ScanGeometry",
    "VectorScan",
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
