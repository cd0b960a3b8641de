"""The one stage that looks at a scan before it is solved. What is safe is repaired, and all goes into the notes."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...geometry.circle import MatrixGeometry, ScanGeometry
from ...geometry.coverage import covered_arc, is_offset, joins_sides
from ...options import one_of
from ..gaps import fill_gaps
from ..samples import sampled_slices, typical_of, typical_slice
from ..scan import Scan
from ..shadow import covered_ends, nearest_full, rim_of, variance_of_rows
from .alignment import Axis, aligned, best_centre, confirmed_centre, with_tilt
from .centre import centre_by, why_no_centre
from .cone_alignment import bands_of, with_found_axis
from .direction import turns_the_other_way
from .repairs import repair
from .symmetry import find_turn

REPAIRS = "frames", "zingers", "drift", "arc", "centre", "tilt", "direction", "shifts"
_DIRECTION_ROWS = 7
_MOST_AIR, _SAME_AIR = 0.6, 0.1
"""As shares of the deepest rays: how high air may read without flats, and how far the two ends may then differ."""


@dataclass(frozen=True)
class Unknowns:
    """What a file and its user leave open."""

    centre: str = "given"
    """``"given"``; ``"wanted"`` by the user; ``"expected"`` to be off the middle; or ``"unstated"``."""
    is_arc_unknown: bool = False
    is_clockwise: bool = False
    has_flats: bool = False
    is_tilt_given: bool = False


def parse_repairs(text: str) -> frozenset[str]:
    """Read ``"all"``, ``"none"``, or some of `REPAIRS` with commas between them."""
    names = [one_of("mend", name.strip().lower(), ("all", "none", *REPAIRS)) for name in text.split(",")]
    return frozenset(REPAIRS if "all" in names else set(names) - {"none"})


def _repaired(repairs: Collection[str], has_flats: bool, sinogram: np.ndarray) -> np.ndarray:
    return repair(sinogram, repairs, has_flats).sinogram


def _repair_notes(part: Scan, repairs: Collection[str], has_flats: bool) -> list[str]:
    found = repair(part._middle_sinogram(), repairs, has_flats)
    notes = []
    if found.frames:
        notes.append(f"{found.frames} frames without the beam or the object were left out")
    if found.zingers:
        notes.append(f"{found.zingers} zingers were replaced from their neighbours")
    if found.drift:
        notes.append(f"an unsteady beam moved the views' level by up to {found.drift:.3g}, which was evened out")
    where = "in the middle slice, " if len(part) > 1 else ""
    notes = [f"{where}{note}; `mend` none turns this off" for note in notes]
    if found.fringes:
        notes.append(
            f"{where}{found.fringes} bright rays beside edges may be phase contrast, and were left as they are"
        )
    return notes


def _with_arc(scan: Scan, unknowns: Unknowns, may_change: bool) -> Scan:
    """Spread the views over a full turn if they show one."""
    rays = scan.rays
    degrees = round(np.degrees(covered_arc(scan.rays.angles)) / 180) * 180
    note = f"no angles were given, so the views were spread evenly over {degrees}°"
    turn = find_turn(fill_gaps(typical_slice(scan).data)) if rays.beam == "parallel" and may_change else None
    if turn is not None and turn.is_full and turn.is_half:
        warnings.warn("the views fit half a turn and a full one alike; half was assumed, so check `arc`", stacklevel=2)
    elif turn is not None and turn.is_full:
        angles = np.linspace(0, 2 * np.pi, len(rays.angles), endpoint=turn.has_endpoint)
        angles = rays.angles[-1] - angles[::-1] if unknowns.is_clockwise else rays.angles[0] + angles
        note = "no angles were given, and opposite views show a full turn; `arc` overrides this"
        return scan.changed(scan.data, replace(rays, angles=angles), note)
    return scan._noted(note)


def _find_axis(scan: Scan, how: str, repairs: Collection[str]) -> Axis | None:
    if how == "given" or (how == "unstated" and "centre" not in repairs):
        return None
    samples = dict(sampled_slices(scan))
    _, one = typical_of(samples)
    if how == "expected" and (problem := why_no_centre(one)):
        warnings.warn(f"{problem}; the middle is assumed, so give `centre`", stacklevel=2)
        return None
    centre = confirmed_centre(one) if how == "unstated" else best_centre(one)
    axis = Axis(one.rays.axis_bin if centre is None else centre)
    if "tilt" in repairs:
        axis = with_tilt(samples, axis.centre)
    return None if centre is None and not axis.tilt else axis


def _axis_notes(axis: Axis, part: Scan) -> list[str]:
    notes = [f"rotation centre found at bin {part.rays.axis_bin:.2f}; `centre` overrides this"]
    if axis.tilt:
        notes.append(f"the axis is tilted by {axis.tilt:.3g} bins a slice, so each slice got its own centre")
    if (rows := abs(axis.tilt) * part.rays.bins / 2) > 1:
        notes.append(f"the pictures are not turned, so at their sides the slices mix over {rows:.0f} rows")
    return notes


def _field_notes(one: Scan) -> list[str]:
    rays = one.rays
    sinogram = fill_gaps(one.data)
    notes = []
    depth = float(np.percentile(sinogram[:: len(sinogram) // 100 + 1], 95))
    is_covered = covered_ends(sinogram)
    reaches = rays.axis_bin + 0.5, rays.bins - 0.5 - rays.axis_bin
    short = int(np.argmin(reaches))
    if joins_sides(reaches, rays.angles):
        notes.append("the detector is offset, so the two sides of the turn are joined into a wider field")
        is_covered[short] = False
    elif is_offset(*reaches) and is_covered[short]:
        notes.append("the detector is offset, but the turn is not full, so only the middle is seen from all sides")
    rim = rim_of(sinogram)
    levels = [float(np.median(end)) for end in (sinogram[:, :rim], sinogram[:, -rim:])]
    if all(is_covered) and max(levels) < _MOST_AIR * depth and np.ptp(levels) < _SAME_AIR * depth:
        notes.append(f"both ends of the detector read about {np.mean(levels):.3g}; if that is air, use `subtract_air`")
    if any(is_covered):
        notes.append("the rays at the detector's end meet something, so the views are continued past it (`extend`)")
    return notes


def _turned_back(scan: Scan) -> Scan:
    note = (
        "opposite rays show that the scan turns the other way, so the angles were negated; "
        "if the detector is reversed instead, the image is mirrored, so give `flip_detector`"
    )
    return scan.changed(scan.data, replace(scan.rays, angles=-scan.rays.angles), note)


def _nearest_the_source(bands: dict[float, np.ndarray], scan: Scan) -> list[np.ndarray]:
    """Away from the source's plane, opposite rays differ anyway, and most of all where they graze the object."""
    variances = variance_of_rows(np.dstack(list(bands.values())))
    rows = nearest_full(np.array(list(bands)), variances, scan.panel.centre_row)
    return [bands[row] for row in rows[:_DIRECTION_ROWS]]


def _steadied(scan: Scan, sinogram: np.ndarray, repairs: Collection[str], unknowns: Unknowns) -> Scan:
    """Take the drift that one sinogram shows out of all rows."""
    if not (found := repair(sinogram, {"drift"} & set(repairs), unknowns.has_flats)).drift:
        return scan
    note = f"an unsteady beam moved the views' level by up to {found.drift:.3g}, which was evened out"
    levels = scan._order.restored((sinogram - found.sinogram).mean(axis=1).reshape(-1, 1, 1))
    return scan._with_values(scan._values.less_levels(levels), note)


def _examined_vectors(scan: Scan, repairs: Collection[str], unknowns: Unknowns) -> Scan:
    """Vectors state the direction and the tilt, which leaves the drift, and the centre if it is wanted."""
    if len(repairs) < len(REPAIRS) and (stated := sorted({"tilt", "direction", "arc"} & set(repairs))):
        scan = scan._noted(f"`mend` leaves the {' and the '.join(stated)} as the vectors state; `align` refines those")
    if "drift" in repairs and scan.is_volume:
        sinogram = scan._middle_sinogram()
        scan = _steadied(scan, fill_gaps(sinogram), repairs, unknowns)
    if unknowns.centre != "wanted":
        return scan
    column = centre_by(best_centre, scan)
    return scan._with_centre(column, f"rotation centre found at bin {column:.2f}; `centre` overrides this")


def _examined_cone(scan: Scan, repairs: Collection[str], unknowns: Unknowns) -> Scan:
    """All rows share one beam and one axis, so both are found from several bands of them together."""
    wanted = {"tilt"} & set(repairs) if not unknowns.is_tilt_given else set()
    if unknowns.centre in ("wanted", "expected") or (unknowns.centre == "unstated" and "centre" in repairs):
        wanted.add("centre")
    if not (wanted or {"drift", "direction"} & set(repairs)) or not (bands := bands_of(scan)):
        return scan
    scan = _steadied(scan, np.mean(list(bands.values()), axis=0), repairs, unknowns)
    if "direction" in repairs and turns_the_other_way(_nearest_the_source(bands, scan), scan.rays):
        bands = {row: _turned_back(Scan(band, scan.rays)).data for row, band in bands.items()}
        scan = _turned_back(scan)
    return with_found_axis(scan, bands, wanted) if wanted else scan


def _chosen(scan: Scan, slices: slice) -> Scan:
    """Return what these slices of the result need. A volume's are counted as its rows see them on the axis."""
    if not scan.is_volume:
        return scan[slices]
    spacing, heights = scan._slices_by_rows()
    if not (chosen := range(len(heights))[slices]):
        raise ValueError(f"no slice lies in that range; the scan has slices 0 to {len(heights) - 1}")
    if chosen.step != 1:
        raise ValueError("a volume's `slices` cannot be skipped; `binning` makes them fewer")
    if len(chosen) == len(heights):
        return scan
    return scan._slab(heights[chosen[0]] - spacing / 2, heights[chosen[-1]] + spacing / 2)


def examine_slices(
    scan: Scan, rows: slice, repairs: Collection[str], unknowns: Unknowns, is_described: bool = True
) -> Scan:
    """Return the chosen slices, repaired. The arc and the axis are found from the whole scan."""
    if isinstance(scan.geometry, MatrixGeometry) and unknowns.centre != "wanted":
        return scan[rows]
    # A volume's rows share one drift.
    if by_row := {"frames", "zingers", *([] if scan.is_volume else ["drift"])} & set(repairs):
        notes = _repair_notes(_chosen(scan, rows), by_row, unknowns.has_flats)
        scan = scan._each_sinogram(partial(_repaired, by_row, unknowns.has_flats))._noted(*notes)
    if not isinstance(scan.geometry, ScanGeometry):
        return _chosen(_examined_vectors(scan, repairs, unknowns), rows)
    if unknowns.is_arc_unknown:
        scan = _with_arc(scan, unknowns, "arc" in repairs)
    sinograms = (fill_gaps(one.data) for _, one in sampled_slices(scan))
    if scan.cone is None and "direction" in repairs and turns_the_other_way(sinograms, scan.rays):
        scan = _turned_back(scan)
    part = scan[rows]
    if scan.cone is not None:
        part = _chosen(_examined_cone(scan, repairs, unknowns), rows)
    elif (axis := _find_axis(scan, unknowns.centre, repairs)) is not None:
        part = aligned(part, range(len(scan))[rows], axis)
        part = part._noted(*_axis_notes(axis, part))
    return part._noted(*_field_notes(part[len(part) // 2])) if is_described else part


def examine(scan: Scan, mend: str = "all") -> Scan:
    """Return the scan with its flaws repaired, and with what was found in its notes. A sound scan keeps its values.

    `read_scan` does this for every file that is not of our own layout.

    Parameters
    ----------
    scan : Scan
    mend : str
        ``"all"``, ``"none"``, or some of these with commas between them: ``"frames"`` without a beam, ``"zingers"``,
        the beam's ``"drift"``, and, if the geometry gives no centre, the ``"centre"`` and its ``"tilt"``.
        For a fan or a cone also the ``"direction"`` in which it turns.
    """
    is_stated = not isinstance(scan.geometry, ScanGeometry) or scan.geometry.centre is not None
    unknowns = Unknowns("given" if is_stated else "unstated", is_tilt_given=bool(scan.cone and scan.cone.tilt))
    return examine_slices(scan, slice(None), parse_repairs(mend), unknowns)
