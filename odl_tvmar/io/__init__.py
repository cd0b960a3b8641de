"""Files in and out."""

from .dicom import find_series, read_dicom
from .errors import FileError
from .native import write_scan
from .reading import read_scan

__all__ = ["FileError", "find_series", "read_dicom", "read_scan", "write_scan"]
