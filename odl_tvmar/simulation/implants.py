"""Implants: single pieces of metal, and surgical hardware placed in an image's anatomy."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from ..arrays import Space, to_numpy
from ..operators.grid import on_host
from ..options import one_of, positive
from . import physics
from .ellipses import Ellipse, Shape, coverage, in_disc

_THREAD_TURNS = 8
"""Over half a screw's length."""
_THREAD_DEPTH = 0.3
"""As a share of its radius."""
_SCREW_SLOPE = 10.0
"""In degrees."""
_LONG = 150.0
"""In mm: the half-length of rods and stems."""
_CUP_HOLLOW = 0.82
"""A cup's inner radius over its outer one."""


def _in_screw(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    thread = np.abs((_THREAD_TURNS * u + np.sign(v) / 4) % 1 - 0.5) * 2
    return (np.abs(v) <= 1 - _THREAD_DEPTH * thread) & (u**8 + v**2 <= 1)


def _in_cup(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return in_disc(u, v) & ~in_disc(u / _CUP_HOLLOW, v / _CUP_HOLLOW) & (u >= 0)


def _in_stem(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return u**4 + (v * (1.2 + 0.2 * u)) ** 4 <= 1


_SHAPES: dict[str, Shape] = {"ellipse": in_disc, "screw": _in_screw, "cup": _in_cup, "stem": _in_stem}


class Implant(NamedTuple):
    """A piece of a named metal. Lengths are in mm from the image's centre, and ``angle`` is in degrees.

    A ``"screw"`` is threaded along its width, a ``"cup"`` is half a ring, and a ``"stem"`` is a rounded wedge.
    In a volume, a piece is round about its width unless it has a ``half_depth``, and rises along it by ``slope``°.
    """

    metal: str
    x: float
    y: float
    half_width: float
    half_height: float | None = None
    angle: float = 0.0
    shape: Literal["ellipse", "screw", "cup", "stem"] = "ellipse"
    z: float = 0.0
    half_depth: float | None = None
    slope: float = 0.0

    def outline(self) -> Ellipse:
        """Return the ellipse that has the piece's place and half-axes."""
        one_of("metal", self.metal, physics.METALS)
        half_height = self.half_width if self.half_height is None else self.half_height
        if not all(map(math.isfinite, (self.x, self.y, self.angle))):
            raise ValueError(f"an implant's place and angle must be finite, got {self}")
        half_axes = positive("half_width", self.half_width), positive("half_height", half_height)
        return Ellipse(1.0, (self.x, self.y), half_axes, math.radians(self.angle))

    def shares(self, space: Space) -> np.ndarray:
        """Return the share of each pixel that the piece fills."""
        outline = self.outline()
        shape = _SHAPES[one_of("shape", self.shape, _SHAPES)]
        if space.ndim == 2:
            return coverage(outline, space, shape=shape)
        depth = positive("half_depth", self.half_depth or outline.half_axes[1])
        rise = math.tan(math.radians(self.slope)) * self.half_width / depth
        plane = on_host(space, 2)
        shares = np.zeros(space.shape, np.float32)
        for index, middle in enumerate(space.grid.coord_vectors[2]):
            for height in (middle + space.cell_sides[2] * np.array([-0.25, 0.25]) - self.z) / depth:
                if abs(height) < 1 + abs(rise):
                    shares[..., index] += coverage(outline, plane, shape=partial(_cut, shape, height, rise)) / 2
        return shares


def _cut(shape: Shape, height: float, rise: float, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Say which points of a level plane lie in the shape once it is spun about its first axis."""
    return shape(u, np.copysign(np.hypot(v, height - rise * u), v))


class _Anatomy:
    """Draws places in an image."""

    def __init__(self, hounsfield: np.ndarray, pixel_size: float, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self._pixel_size = pixel_size
        body = scipy.ndimage.binary_fill_holes(hounsfield > -300)
        is_deep = scipy.ndimage.distance_transform_edt(body) * pixel_size > 20
        self._tissue = is_deep & (scipy.ndimage.gaussian_filter(hounsfield, 4 / pixel_size) > -200)
        self._bone = self._tissue * scipy.ndimage.gaussian_filter(np.float32(hounsfield > 150), 8 / pixel_size) ** 4
        if not self._tissue.any():
            raise ValueError("the image holds no body to place implants in; it must be in HU")

    def place(self, in_bone: bool = True) -> tuple[float, float]:
        """Return a place, most likely amid thick bone. Later places keep away from it."""
        odds = (self._bone if in_bone and self._bone.any() else self._tissue).astype(float)
        index = np.unravel_index(self.random.choice(odds.size, p=odds.ravel() / odds.sum()), odds.shape)
        rows, columns = np.indices(odds.shape)
        self._bone = self._bone * (np.hypot(rows - index[0], columns - index[1]) * self._pixel_size > 60)
        x, y = (np.array(index) - (np.array(odds.shape) - 1) / 2) * self._pixel_size
        return float(x), float(y)

    def metal(self, *names: str) -> str:
        return names[self.random.integers(len(names))]


def _stems(body: _Anatomy) -> list[Implant]:
    metal = body.metal("steel", "titanium", "cocr")
    uniform = body.random.uniform
    count = body.random.integers(1, 3)
    return [
        Implant(metal, *body.place(), uniform(7, 13), uniform(5, 8), uniform(0, 360), "stem", half_depth=_LONG)
        for _ in range(count)
    ]


def _cup(body: _Anatomy) -> list[Implant]:
    place = body.place()
    radius = body.random.uniform(20, 26)
    head = Implant(body.metal("cocr", "steel", "titanium"), *place, 0.55 * radius)
    return [Implant("titanium", *place, radius, radius, body.random.uniform(0, 360), "cup"), head]


def _screws(body: _Anatomy) -> list[Implant]:
    x, y = body.place()
    heading = body.random.uniform(60, 120)
    uniform = body.random.uniform
    metal = body.metal("titanium", "titanium", "steel")
    rods = body.metal("titanium", "cocr")
    pieces = []
    for side in -1, 1:
        half = uniform(17, 23)
        angle = heading + side * uniform(5, 18)
        across = side * uniform(12, 16)
        middle = complex(x, y) + across * np.exp(1j * math.radians(heading - 90))
        rod = middle - (half + 2) * np.exp(1j * math.radians(angle))
        pieces.append(
            Implant(
                metal,
                float(middle.real),
                float(middle.imag),
                half,
                uniform(2.5, 3.3),
                angle,
                "screw",
                slope=_SCREW_SLOPE,
            )
        )
        pieces.append(Implant(rods, float(rod.real), float(rod.imag), 2.75, half_depth=_LONG))
    return pieces


def _fillings(body: _Anatomy) -> list[Implant]:
    x, y = body.place()
    start = body.random.uniform(0, 2 * np.pi)
    uniform = body.random.uniform
    arch = 22 * np.exp(1j * (start + 0.5 * body.random.choice(7, body.random.integers(2, 5), replace=False)))
    return [
        Implant(body.metal("amalgam", "gold"), x + z.real, y + z.imag, uniform(2, 4), uniform(1.5, 3), uniform(0, 180))
        for z in arch.tolist()
    ]


def _clips(body: _Anatomy) -> list[Implant]:
    metal = body.metal("steel", "titanium", "tantalum")
    uniform = body.random.uniform
    places = [body.place(in_bone=False) for _ in range(body.random.integers(2, 6))]
    return [Implant(metal, *place, uniform(2, 5), uniform(0.7, 1.2), uniform(0, 180)) for place in places]


HARDWARE: dict[str, Callable[[_Anatomy], list[Implant]]] = {
    "stems": _stems,
    "cup": _cup,
    "screws": _screws,
    "fillings": _fillings,
    "clips": _clips,
}


def place_hardware(kind: str, image: ArrayLike, pixel_size: float, seed: int = 0) -> list[Implant]:
    """Return implants of random size and metal, in the bone of an image in HU; clips lie in any tissue.

    In a volume, they lie around the middle slice.
    ``kind`` is ``"stems"``, ``"cup"`` (with its head), ``"screws"`` (a pair, with rods), ``"fillings"`` or ``"clips"``.
    """
    build = HARDWARE[one_of("kind", kind, HARDWARE)]
    values = np.asarray(to_numpy(image), np.float32)
    return build(
        _Anatomy(
            values if values.ndim == 2 else values[..., values.shape[2] // 2], positive("pixel_size", pixel_size), seed
        )
    )
