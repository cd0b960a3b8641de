"""The names in this package's own HDF5 layout for scans."""

FORMAT, VERSION, CONE_VERSION = "odl-tvmar scan", 1, 2
"""Only cone beams need version 2. An older release would take their rows for fans."""
CONE = "row_height", "centre_row", "tilt"
PLACES = "slice_spacing", "first_position"
NUMBERS = "bin_width", "centre", "source_origin", "source_detector"
PLANES = "heights", "gradients", "targets"
MATRIX = "data", "indices", "indptr"
