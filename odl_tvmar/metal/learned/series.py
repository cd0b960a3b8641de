"""The learned method on a series, treated as a volume. Values are in HU.

A slice's mask takes votes from its neighbours, and its correction is compared with theirs. Only the slices around
those in progress are held, and a result does not depend on the order in which slices are asked for.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...limits import usable_cores
from ...operators.kernels.filters import smoothed, smoothed_within
from . import method
from .method import Correction
from .networks import FAINTEST_METAL, FAINTEST_PEAK, SURE, Networks, sure_pieces

Value = TypeVar("Value")

_VOTERS = 2
"""On either side of a slice."""
_ALIKE = 0.6
"""In HU / 1000: a neighbour votes on a pixel that it shows this similarly."""
_LOUDEST_VOTE = 6.0
"""In log-odds."""
_FLICKER_WIDTHS = 1.0, 4.0
"""In pixels, of fine and of broad differences between slices. Finer ones are noise."""
_FLICKER_PATCHES = 5.0, 10.0
"""In pixels: the energy of each is averaged over this."""
_HELD = 2 * _VOTERS + 3
"""Slices for each core."""


class Slice(NamedTuple):
    hounsfield: np.ndarray
    metal: np.ndarray | None = None
    """The user's mask."""


class _Recent(Generic[Value]):
    """The latest values of a function. Unlike `functools.lru_cache`, it has threads wait for a value in progress."""

    def __init__(self) -> None:
        self._entries: OrderedDict[int, tuple[threading.Lock, list[Value]]] = OrderedDict()
        self._lock = threading.Lock()
        self._size = _HELD * usable_cores()

    def get(self, index: int, function: Callable[[int], Value]) -> Value:
        with self._lock:
            in_progress, held = self._entries.setdefault(index, (threading.Lock(), []))
            self._entries.move_to_end(index)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        with in_progress:
            if not held:
                held.append(function(index))
            return held[0]


class _Detection(NamedTuple):
    image: np.ndarray
    """In HU / 1000."""
    log_odds: np.ndarray


def _elected(own: _Detection, others: list[_Detection]) -> np.ndarray:
    """Return a slice's metal. A piece that is sure in one slice continues in the next."""
    votes = np.clip(own.log_odds, -_LOUDEST_VOTE, _LOUDEST_VOTE)
    is_sure = own.log_odds > SURE
    for other in others:
        is_alike = (np.abs(other.image - own.image) < _ALIKE) & (other.image > FAINTEST_METAL)
        votes += is_alike * np.clip(other.log_odds, -_LOUDEST_VOTE, _LOUDEST_VOTE)
        is_sure |= (other.log_odds > SURE) & (other.image >= FAINTEST_PEAK)
    return sure_pieces(own.image, votes, is_sure)


def _added_departure(before: np.ndarray, after: np.ndarray, patch: float) -> np.ndarray:
    added = after - before
    # Where the anatomy itself changes from slice to slice, a small gain in energy is chance.
    energy = smoothed(added**2 + before**2, patch)
    share = smoothed(after**2 - before**2, patch) / (energy + 1e-6)
    return np.clip(share, 0, 1) * added


def _flicker(own: Correction, others: list[Correction]) -> np.ndarray:
    """Return the part of a slice's correction that makes it differ more from its neighbours than it did.

    Fine and broad differences are judged apart, or else the fine streaks that were taken out would hide broad flicker.
    """
    group = [own, *others]
    is_tissue = ~np.any([each.is_kept for each in group], axis=0)

    def departures(images: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        departure = images[0] - np.mean(images, axis=0)
        whole, broad = (is_tissue * smoothed_within(departure, is_tissue, width) for width in _FLICKER_WIDTHS)
        return whole - broad, broad

    before = departures([each.before for each in group])
    after = departures([each.after for each in group])
    fine, broad = map(_added_departure, before, after, _FLICKER_PATCHES)
    return fine + broad


class LearnedSeries:
    """Corrects any slice of a series on demand. Threads may share it.

    ``read`` raises `ValueError` for a slice that cannot be used. Its neighbours then do without it.
    """

    def __init__(self, read: Callable[[int], Slice], count: int, networks: Networks) -> None:
        self._read = read
        self._count = count
        self._networks = networks
        self._slices: _Recent[Slice] = _Recent()
        self._detections: _Recent[_Detection] = _Recent()
        self._corrections: _Recent[Correction] = _Recent()

    def _slice(self, index: int) -> Slice:
        return self._slices.get(index, self._read)

    def _detect(self, index: int) -> _Detection:
        image = method.scaled(self._slice(index).hounsfield)
        return _Detection(image, self._networks.log_odds(image))

    def _neighbours(self, index: int, reach: int) -> list[int]:
        """Return the usable ones, the furthest ahead first: no other thread has begun that one."""
        shape = self._slice(index).hounsfield.shape
        usable = []
        for other in range(min(index + reach, self._count - 1), max(index - reach, 0) - 1, -1):
            with suppress(ValueError):
                if other != index and self._slice(other).hounsfield.shape == shape:
                    usable.append(other)
        return usable

    def metal(self, index: int) -> np.ndarray:
        hounsfield, given = self._slice(index)
        if given is not None:
            return given
        if hounsfield.max() < 1000 * FAINTEST_PEAK:
            return np.zeros(hounsfield.shape, bool)
        own, *others = (self._detections.get(n, self._detect) for n in [index, *self._neighbours(index, _VOTERS)])
        return _elected(own, others)

    def corrected(self, index: int, after_pass: method.AfterPass | None = None) -> Correction:
        """Return a slice's final correction. ``after_pass`` sees the passes that this call sets off."""

        def alone(number: int) -> Correction:
            return method.correct(self._slice(number).hounsfield, self.metal(number), self._networks, after_pass)

        others = [self._corrections.get(other, alone) for other in self._neighbours(index, 1)]
        own = self._corrections.get(index, alone)
        others = [other for other in others if other.metal.any()]
        if not own.metal.any() or not others:
            return own
        return own.without(_flicker(own, others))
