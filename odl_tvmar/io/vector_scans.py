"""Calibrating the counts of a scan with vectors for each view."""

from functools import partial

import numpy as np

from ..scan import VectorScan
from ..scan.calibration.counts import looks_like_counts
from ..scan.calibration.fields import beam_and_dark
from ..scan.calibration.open_panel import open_panel, shows_a_lit_field
from ..scan.calibration.preprocessing import attenuation
from ..scan.shadow import typical_row


def calibrated(
    scan: VectorScan, is_counts: bool, flat: np.ndarray | None, dark: np.ndarray | None, values: str | None
) -> VectorScan:
    """Return line integrals. Flats and darks are pictures, as ``[row, column]``."""
    if values == "integrals":
        return scan
    sample = scan.sample()[2]
    if not (is_counts or values == "counts" or flat is not None):
        if dark is not None or looks_like_counts(typical_row(sample)) or shows_a_lit_field(sample.swapaxes(1, 2)):
            raise ValueError(
                "the values look like raw counts; give `flats`, or set `values` to 'counts' or 'integrals'"
            )
        return scan
    beam, offset = beam_and_dark(flat, dark, sample.shape[:0:-1])
    note = None
    if flat is None:
        beam, note = open_panel(sample.swapaxes(1, 2) - offset)
    return scan.mapped(partial(attenuation, beam.T.astype(np.float32), offset.T), note)
