"""The names in this package's own HDF5 layout for scans."""

FORMAT, VERSION = "odl-tvmar scan", 1
NUMBERS = "bin_width", "centre", "source_origin", "source_detector"
PLANES = "heights", "gradients", "targets"
MATRIX = "data", "indices", "indptr"
