"""Files in and out."""

from .errors import FileError
from .readers.dicom import read_dicom
from .readers.dicom_series import find_series
from .reading import read_scan
from .writers.native import write_scan

__all__ = ["FileError", "find_series", "read_dicom", "read_scan", "write_scan"]
