"""The names in this package's own HDF5 layout for scans."""

FORMAT = "odl-tvmar scan"
VERSION, CONE_VERSION, VECTOR_VERSION = 1, 2, 3
"""A scan gets the lowest version that can hold it, so that older releases open what they can."""
VECTORS = "centres", "column_steps", "row_steps", "sources", "directions", "pivot", "column_places"
CONE = "row_height", "centre_row", "tilt"
PLACES = "slice_spacing", "first_position"
NUMBERS = "bin_width", "centre", "source_origin", "source_detector"
PLANES = "heights", "gradients", "targets"
MATRIX = "data", "indices", "indptr"
