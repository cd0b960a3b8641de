"""Random implants, as outlines in mm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .anatomy import Window
from .draws import Draws
from .outlines import arc, blob, rounded_box, screw

_ORTHOPAEDIC = "titanium", "titanium", "steel", "cocr"
_ANY = "titanium", "titanium", "steel", "steel", "cocr", "copper", "amalgam", "tantalum", "gold"


@dataclass(frozen=True)
class Piece:
    metal: str
    outline: np.ndarray


def _spinal(draws: Draws, window: Window) -> list[Piece]:
    """Return pedicle screws with their heads, rods, hooks or a cross-link."""
    middle = window.place_in_bone(draws)
    forward = draws.direction()
    metal = draws.one_of(_ORTHOPAEDIC)
    rod_metal = metal if draws.chance(0.6) else draws.one_of(_ORTHOPAEDIC)
    half_gap = draws.uniform(7, 22)
    has_screws = draws.chance(0.7)
    pieces = []
    for side in (-1, 1) if draws.chance(0.9) else (1,):
        along = forward * np.exp(-1j * side * draws.uniform(0, 0.45))
        centre = middle + side * half_gap * 1j * forward + draws.offset(2)
        half = draws.uniform(5, 25) if has_screws else draws.uniform(0, 8)
        if has_screws and draws.chance(0.85):
            shaft = screw(half, draws.uniform(2, 3.8), draws.uniform(0, 0.4), draws.uniform(2, 4))
            pieces.append(Piece(metal, centre + along * shaft))
        radius = draws.uniform(2.4, 3.5) if draws.chance(0.55) else draws.uniform(3.5, 7)
        head = rounded_box(radius * draws.uniform(1, 1.3), radius, draws.uniform(2, 3))
        behind = half + radius + draws.one_of([-1, draws.uniform(0, 12)], [2, 1])
        if not has_screws or draws.chance(0.85):
            pieces.append(Piece(rod_metal, centre + along * (head - behind)))
    if draws.chance(0.2) or not pieces:
        link = rounded_box(draws.uniform(3, half_gap), draws.uniform(1, 3), 4)
        pieces.append(Piece(metal, middle + draws.offset(7) + link * draws.direction()))
    return pieces


def _joints(draws: Draws, window: Window) -> list[Piece]:
    """Return one or two stems, heads, cups or nails."""
    pieces = []
    metals = draws.one_of(_ORTHOPAEDIC), draws.one_of(_ORTHOPAEDIC)
    for _ in range(draws.integers(1, 3)):
        place = window.place_in_bone(draws)
        turn = draws.direction()
        radius = draws.log_uniform(4.5, 20)
        if draws.chance(0.12):
            shape = arc(radius, draws.uniform(1.5, 3.5), 2 * np.pi)
        else:
            shape = rounded_box(radius * draws.one_of([1, draws.uniform(1, 1.7)]), radius, draws.uniform(2, 3))
        pieces.append(Piece(metals[0], place + turn * shape))
        if draws.chance(0.35):
            thickness = draws.uniform(2, 6)
            cup = arc(radius + thickness + draws.uniform(1, 9), thickness, draws.uniform(2.5, 2 * np.pi))
            pieces.append(Piece(metals[1], place + turn * cup))
    return pieces


def _plate(draws: Draws, window: Window) -> list[Piece]:
    place = window.place_in_bone(draws)
    turn = draws.direction()
    metal = draws.one_of(_ORTHOPAEDIC)
    half = draws.uniform(5, 25)
    pieces = [Piece(metal, place + turn * (rounded_box(draws.uniform(1, 3), half, 5) - 12))] * draws.chance(0.7)
    for _ in range(draws.integers(0 if pieces else 1, 4)):
        length = draws.uniform(6, 30)
        shaft = (screw(length, draws.uniform(1.2, 3.5), 0.3, 2.5) + length) * np.exp(1j * draws.normal(0, 0.2))
        pieces.append(Piece(metal, place + turn * (shaft - 11 + 1j * draws.uniform(-half, half))))
    return pieces


def _small_parts(draws: Draws, window: Window) -> list[Piece]:
    """Return clips, seeds, wires, leads or a port, in the body or on it."""
    metal = draws.one_of(_ANY)
    place_of = window.place_on_skin if draws.chance(0.3) else window.place_in_tissue
    first = place_of(draws)
    is_cluster = draws.chance(0.5)
    pieces = []
    for _ in range(draws.integers(1, 7)):
        place = first + draws.offset(9) if is_cluster else place_of(draws)
        if draws.chance(0.2):
            shape = arc(draws.uniform(4, 16), draws.uniform(0.5, 1.8), draws.uniform(1, 2 * np.pi))
        else:
            shape = rounded_box(draws.log_uniform(0.6, 5), draws.log_uniform(0.4, 2))
        pieces.append(Piece(metal, place + shape * draws.direction()))
    return pieces


def _fragments(draws: Draws, window: Window) -> list[Piece]:
    """Return shapes of any size anywhere, so that no implant is unlike all that were seen."""
    metals = draws.one_of(_ANY), draws.one_of(_ANY[:5])
    first = window.place_in_bone(draws) if draws.chance(0.5) else window.place_in_tissue(draws)
    spread = draws.log_uniform(8, 60)
    largest = draws.log_uniform(3, 18)
    pieces = []
    for number in range(draws.integers(1, 6)):
        shape = blob(draws, largest * draws.uniform(0.3, 1), draws.uniform(0, 0.6))
        metal = metals[0] if largest < 9 and draws.chance(0.8) else metals[1]
        pieces.append(Piece(metal, first + min(number, 1) * draws.offset(spread) + shape))
    return pieces


def _pellets(draws: Draws, window: Window) -> list[Piece]:
    """Return a few small pieces that no ray passes, whose streaks can be as bright as they are."""
    metal = draws.one_of(["amalgam", "gold", "tantalum"])
    first = window.place_in_tissue(draws)
    spread = draws.log_uniform(5, 30)
    shapes = [blob(draws, draws.uniform(1, 4.5), draws.uniform(0, 0.4)) for _ in range(draws.integers(2, 7))]
    return [Piece(metal, first + draws.offset(spread) + shape) for shape in shapes]


def _fillings(draws: Draws, teeth: list[complex]) -> list[Piece]:
    """Return fillings, crowns and posts in some of the teeth."""
    metals = draws.one_of(["amalgam", "amalgam", "gold", "cocr", "titanium"]), draws.one_of(["amalgam", "steel"])
    pieces = []
    for tooth in draws.choice(teeth, draws.one_of([1, 2, 3, 4, 6, 9], [3, 3, 3, 2, 1, 0.5]), replace=False):
        if draws.chance(0.15):
            shape = arc(draws.uniform(3.5, 5.5), draws.uniform(0.5, 1.5), draws.uniform(4, 2 * np.pi))
        else:
            shape = blob(draws, draws.log_uniform(0.7, 4.5), draws.uniform(0.1, 0.5))
        pieces.append(Piece(draws.one_of(metals, [3, 1]), tooth + draws.offset(1) + shape * draws.direction()))
    return pieces


def _bridges(draws: Draws, teeth: list[complex]) -> list[Piece]:
    """Return one or two rows of crowns that touch. Each is solid, or cut where the stump of a tooth lies within."""
    metal = draws.one_of(["cocr", "cocr", "steel", "gold", "titanium"])
    crowned: set[int] = set()
    for first in draws.integers(len(teeth) - 1, size=draws.integers(1, 3)):
        crowned.update(range(first, min(first + draws.integers(2, 5), len(teeth))))
    hollowness = draws.uniform(-0.3, 0.8)
    pieces = []
    for index in sorted(crowned):
        radius = draws.uniform(3.5, 6)
        hollow = np.clip(hollowness + draws.normal(0, 0.15), 0, 0.85)
        shape = arc(radius, radius * (1 - hollow), 2 * np.pi) if hollow else blob(draws, radius, 0.15)
        stretched = shape.real + 1j * draws.uniform(0.75, 1) * shape.imag
        pieces.append(Piece(metal, teeth[index] + stretched * draws.direction()))
    return pieces


def dental_work(draws: Draws, teeth: list[complex]) -> list[Piece]:
    return _bridges(draws, teeth) if draws.chance(0.4) else _fillings(draws, teeth)


_ODDS: dict[Callable[[Draws, Window], list[Piece]], float] = {
    _spinal: 32,
    _joints: 24,
    _plate: 8,
    _small_parts: 12,
    _fragments: 18,
    _pellets: 8,
}


def random_hardware(draws: Draws, window: Window) -> list[Piece]:
    return draws.one_of(list(_ODDS), list(_ODDS.values()))(draws, window)


def through_the_slice(draws: Draws, pieces: list[Piece]) -> list[list[Piece]]:
    """Return the pieces as they lie in one or three layers of the slice. They slant, narrow or end within it."""
    if draws.chance(0.45):
        return [pieces]
    layers: list[list[Piece]] = [[], [], []]
    for piece in pieces:
        middle = piece.outline.mean()
        slant = draws.offset(draws.log_uniform(0.1, 1.0))
        sizes = draws.one_of([(1, 1, 1), (1, 0.9, 0.6), (1, 0.7, 0), (1, 0, 0)], [60, 20, 12, 8])
        for height, size in enumerate(sizes):
            if size:
                outline = middle + (height - 1) * slant + size * (piece.outline - middle)
                layers[height].append(Piece(piece.metal, outline))
    return layers
