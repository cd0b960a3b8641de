"""Closed polygons as arrays of complex numbers: their shapes, their pixels and their exact line integrals."""

import math
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from ..operators.kernels.compiler import kernel
from ..scan import ScanGeometry
from .draws import Draws

_CORNERS = 40
_SUBPIXELS = 5


def _turn(corners: int = _CORNERS) -> np.ndarray:
    return np.linspace(0, 2 * np.pi, corners, endpoint=False)


def rounded_box(half_length: float, half_width: float, squareness: float = 2) -> np.ndarray:
    """Return a superellipse. A ``squareness`` of 2 is an ellipse."""
    cos = np.cos(_turn())
    sin = np.sin(_turn())
    radii = (np.abs(cos) ** squareness + np.abs(sin) ** squareness) ** (-1 / squareness)
    return radii * (half_length * cos + 1j * half_width * sin)


def blob(draws: Draws, radius: float, roughness: float) -> np.ndarray:
    """Return an irregular shape, stretched and turned at random."""
    angles = _turn()
    waves = sum(draws.normal(0, roughness / n) * np.cos(n * angles + draws.uniform(0, 7)) for n in range(2, 9))
    points = radius * np.exp(waves + 1j * angles)
    stretch = draws.log_uniform(1, 1.5)
    return (points.real * stretch + 1j * points.imag / stretch) * draws.direction()


def arc(radius: float, thickness: float, span: float) -> np.ndarray:
    """Return ``span`` radians of a ring with this outer radius."""
    directions = np.exp(1j * np.linspace(-span / 2, span / 2, _CORNERS))
    return np.concatenate([radius * directions, (radius - thickness) * directions[::-1]])


def screw(half_length: float, radius: float, thread_depth: float, pitch: float) -> np.ndarray:
    """Return a cut along a screw whose tip points along the real axis."""
    along = np.arange(-half_length, half_length, pitch / 2)
    taper = np.sqrt(np.clip((half_length - along) / (2 * radius), 0.05, 1))
    is_crest = np.arange(len(along)) % 2
    below = along - 1j * radius * taper * (1 - thread_depth * is_crest)
    above = along + 1j * radius * taper * (1 - thread_depth * (1 - is_crest))
    return np.concatenate([below, above[::-1]])


def coverage(outline: np.ndarray, size: int) -> np.ndarray:
    """Return the share of each pixel inside an outline, which is in pixels from the image's middle."""
    points = outline + (1 + 1j) * size / 2
    shares = np.zeros((size, size), np.float32)
    low = [min(max(math.floor(axis.min()), 0), size) for axis in (points.real, points.imag)]
    high = [min(max(math.ceil(axis.max()), 0), size) for axis in (points.real, points.imag)]
    height, width = np.subtract(high, low).tolist()
    if height and width:
        fine = (points - complex(*low)) * _SUBPIXELS
        picture = Image.new("F", (width * _SUBPIXELS, height * _SUBPIXELS))
        ImageDraw.Draw(picture).polygon(list(zip(fine.imag, fine.real, strict=True)), fill=1)
        shares[low[0] : high[0], low[1] : high[1]] = np.asarray(picture.reduce(_SUBPIXELS))
    return shares


@kernel
def _add_crossings(bins: Any, depths: Any, out: Any) -> None:
    """A chord is the depth at which its ray leaves the polygon, less the depth at which it enters."""
    for view in range(len(bins)):
        for end in range(bins.shape[1]):
            first = bins[view, end - 1]
            last = bins[view, end]
            sign = 1 if last < first else -1
            lowest = max(math.ceil(min(first, last)), 0)
            highest = min(math.ceil(max(first, last)), out.shape[1])
            for n in range(lowest, highest):
                share = (n - first) / (last - first)
                out[view, n] += sign * (depths[view, end - 1] * (1 - share) + depths[view, end] * share)


def add_chords(outline: np.ndarray, sway: np.ndarray, geometry: ScanGeometry, out: np.ndarray) -> None:
    """Add each ray's path through a counter-clockwise outline, which is moved by ``sway`` in each view."""
    turned = ((outline + sway[:, None]) * np.exp(-1j * geometry.angles)[:, None]).astype(np.complex64)
    if geometry.beam == "parallel":
        bins = geometry.axis_bin + turned.real / geometry.bin_width
        depths = turned.imag
    else:
        from_source = turned + np.complex64(1j * geometry.source_origin)
        bins = geometry.bins_at(np.arctan(from_source.real / from_source.imag))
        depths = np.abs(from_source) - geometry.source_origin
    _add_crossings(np.array(bins, np.float32), np.array(depths, np.float32), out)
