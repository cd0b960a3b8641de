"""The options that apply to a scan with vectors for each view."""

from functools import partial

import numpy as np

from ..scan import VectorScan
from ..scan.calibration.counts import looks_like_counts
from ..scan.calibration.cupping import straightened
from ..scan.calibration.fields import without_unlit
from .read_options import ReadOptions
from .reframing import open_panel

USABLE = {"hand", "binning", "view_step", "z", "scale", "hardening", "system", "trajectory", "values", "flats", "darks"}


def _line_integrals(dark: np.ndarray, beam: np.ndarray, counts: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(counts > dark, np.log(beam / (counts - dark)), np.nan)


def calibrated(
    scan: VectorScan, is_counts: bool, flat: np.ndarray | None, dark: np.ndarray | None, values: str | None
) -> VectorScan:
    """Return line integrals. Flats and darks are pictures, as ``[row, column]``."""
    if values == "integrals":
        return scan
    sample = scan.sample()[2]
    if not (is_counts or values == "counts" or flat is not None):
        if dark is not None or looks_like_counts(sample[..., sample.shape[2] // 2]):
            raise ValueError(
                "the values look like raw counts; give `flats`, or set `values` to 'counts' or 'integrals'"
            )
        return scan
    shape = sample.shape[:0:-1]
    for name, field in ("flats", flat), ("darks", dark):
        if field is not None and field.shape not in ((), shape):
            raise ValueError(f"the {name} have shape {field.shape}, but the pictures have {shape}")
    offset = np.zeros(shape, np.float32) + (0 if dark is None else dark)
    note = None
    if flat is None:
        beam = open_panel(sample.swapaxes(1, 2) - offset)
        note = f"counts without flats: each row's open beam, about {np.nanmean(beam):.5g}, is from its ends"
    else:
        beam = without_unlit(flat + 0 * offset, offset) - offset
    return scan.mapped(partial(_line_integrals, offset.T.astype(np.float32), beam.T.astype(np.float32)), note)


def _span(z: str | float, thickness: float) -> tuple[float, float]:
    try:
        ends = sorted(float(part) for part in str(z).split(":"))
    except ValueError:
        ends = []
    if len(ends) not in (1, 2) or not np.isfinite(ends).all():
        raise ValueError(f"`z` must be a position or FROM:TO in mm, got {z!r}")
    return (ends[0], ends[-1]) if ends[0] < ends[-1] else (ends[0] - thickness / 2, ends[0] + thickness / 2)


def with_options(scan: VectorScan, options: ReadOptions) -> VectorScan:
    if options.scale is not None:
        scan = scan.mapped(partial(np.multiply, np.float32(options.scale)))
    if options.hardening == "auto":
        raise ValueError("for a scan with vectors for each view, give `hardening` as a number")
    if options.hardening is not None:
        scan = scan.mapped(
            partial(straightened, float(options.hardening)),
            f"hardening corrected with strength {options.hardening:.4g}",
        )
    if (options.binning, options.view_step) != (1, 1):
        if options.view_step % 1:
            raise ValueError(f"for this scan, `view_step` must be a whole number, got {options.view_step:g}")
        scan = scan.binned(options.binning, int(options.view_step))
    if options.z is not None:
        scan = scan.between(*_span(options.z, scan.grid()[1]))
    scan.hand = options.hand or scan.hand
    return scan
