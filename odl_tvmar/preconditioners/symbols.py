"""What an operator's square does to each frequency, measured by applying it."""

import functools
from collections.abc import Sequence
from typing import SupportsIndex

import numpy as np
import odl
import scipy.fft
import scipy.ndimage

from ..arrays import Element, Space, Tensor, inner_weights, leaves, to_numpy, writing
from ..geometry.completeness import share_in_view
from ..geometry.orbit import axis_of_slices
from ..operators import RadonTransform, as_projector
from ..operators.gradient import OnImage, cell_sides
from ..operators.kernels.filters import smoothed
from ..operators.kernels.threads import get_num_threads
from ..operators.linear import SelfAdjointOperator
from ..operators.middle_plane import middle_plane
from .lanczos import MARGIN, largest_eigenvalue
from .normal import NormalOperator, Term

_PROBES = 2
_ALIASING = 1.3
_PEAK = 0.9
_LEAST_STEPS = 6
"""Of Lanczos. Once the symbol is divided out, the largest eigenvalues lie close together and are found soon."""
_SAMPLED_VIEWS = 23
_OF_HELIX = 199
_SMOOTHING = 4.0
"""In frequency samples."""
_POORLY_SEEN = 0.25
"""As a share of the mean diagonal."""
_NEAR_THE_MIDDLE = 16
"""A pixel half-way to the edge must be seen twice as well as one in the middle."""
_FLOOR = 0.02
"""Keeps the symbol away from zero where the operator sees nothing."""


def known_bounds(term: Term) -> list[tuple[float, float]] | None:
    """Return ``(a, b)`` with ``L*L ⪯ a + b ∇*∇`` for each tensor of the domain, if the operator's form is known."""
    operator, factor = term.operator, 1.0
    while isinstance(operator, odl.OperatorLeftScalarMult | odl.OperatorRightScalarMult):
        operator, factor = operator.operator, factor * float(operator.scalar) ** 2
    if term.squared:
        return None
    if isinstance(operator, odl.Gradient) and operator.pad_mode == "symmetric" and operator.method != "central":
        return [(0.0, factor)]
    if isinstance(operator, odl.ScalingOperator):
        return [(factor * float(operator.scalar) ** 2, 0.0)] * len(leaves(operator.domain.element()))
    bounds = getattr(operator, "normal_bound", None)
    return None if bounds is None else [(factor * a, factor * b) for a, b in bounds]


def radial(frequencies: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(sum(axis**2 for axis in np.ix_(*frequencies)))


def laplace_symbol(space: Space, frequencies: Sequence[np.ndarray]) -> np.ndarray:
    """Return the symbol of ``∇*∇`` at frequencies in cycles per pixel, one array for each axis."""
    axes = zip(frequencies, cell_sides(space), strict=True)
    return np.asarray(
        sum(((2 * np.sin(np.pi * axis) / side) ** 2).astype(space.dtype_identifier) for axis, side in axes)
    )


def _random_signs(generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return 2 * generator.integers(0, 2, shape, np.int8) - 1


def fft_workers(array: np.ndarray) -> int:
    return get_num_threads() if array.size > 100_000 else 1


def cosine_filter(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """This overwrites ``values``, and most often returns that same memory."""
    spectrum = scipy.fft.dctn(values, overwrite_x=True, workers=fft_workers(values))
    spectrum *= factors
    return scipy.fft.idctn(spectrum, overwrite_x=True, workers=fft_workers(values))


def cosine_filter_on_device(values: Tensor, factors: Tensor) -> Tensor:
    """PyTorch has no DCT. That of an array is the Fourier transform of the array and its mirror images."""
    import torch

    spectrum = values
    for axis, count in enumerate(values.shape):
        turns = torch.exp(-0.5j * np.pi * torch.arange(count, dtype=values.dtype, device=values.device) / count)
        lines = spectrum.movedim(axis, -1)
        spectrum = (torch.fft.rfft(lines, 2 * count)[..., :count] * turns).real.movedim(-1, axis)
    spectrum = spectrum * factors
    for axis, count in enumerate(values.shape):
        turns = torch.exp(0.5j * np.pi * torch.arange(count, dtype=values.dtype, device=values.device) / count)
        lines = spectrum.movedim(axis, -1)
        spectrum = 2 * torch.fft.irfft(lines * turns, 2 * count)[..., :count].movedim(-1, axis)
    return spectrum


def sampled_views(operator: odl.Operator) -> slice:
    """Return the views that are enough for a mean over all rays. Only our own 3-D scans are sampled."""
    if type(operator) is not RadonTransform or operator.range.shape != operator.vectors.shape:
        return slice(None)
    step = len(operator.vectors) // (
        _SAMPLED_VIEWS if operator.orbit is None or not operator.orbit.climbs else _OF_HELIX
    )
    if operator.domain.ndim == 2 or step < 2 or not isinstance(inner_weights(operator.range), float):
        return slice(None)
    return slice(step // 2, None, step)


class _CosineFilter(SelfAdjointOperator):
    def __init__(self, space: Space, factors: np.ndarray) -> None:
        super().__init__(space)
        self._factors = factors.astype(space.dtype_identifier, copy=False)

    def _call(self, x: Element, out: Element) -> None:
        with writing(out) as array:
            array[...] = to_numpy(x)
            array[...] = cosine_filter(array, self._factors)


class Probe:
    """Measurements of ``L*L`` on one tensor of its domain, each made once."""

    def __init__(self, operator: odl.Operator, squared: bool, leaf: int) -> None:
        self._term = Term(1.0, operator, squared)
        self._leaf = leaf
        self.shape: tuple[int, ...] = leaves(operator.domain.element())[leaf].shape
        is_volume = len(self.shape) == 3 and not isinstance(operator.domain, odl.ProductSpace)
        self._volume_scan = as_projector(operator) if is_volume else None
        self._axis = None if self._volume_scan is None else axis_of_slices(self._volume_scan.vectors)
        """Along it, the spectrum hardly changes."""
        self._plane = middle_plane(operator)

    def respond(self, image: np.ndarray) -> np.ndarray:
        x = self._term.operator.domain.zero()
        out = self._term.operator.domain.element()
        with writing(leaves(x)[self._leaf]) as array:
            array[...] = image
        self._term.apply(x, out)
        return to_numpy(leaves(out)[self._leaf])

    @property
    def impulse_response(self) -> np.ndarray:
        """The response to the middle pixel, or to the best-seen one nearby if the rays pass that by."""
        middle = tuple(n // 2 for n in self.shape)
        response = self._response_to(middle)
        if response.flat[0] >= _POORLY_SEEN * self.gain:
            return response
        seen = np.abs(self.respond(np.ones(self.shape, np.float32)))
        squares = radial([np.arange(n) / n - 0.5 for n in self.shape]) ** 2
        return self._response_to(np.unravel_index(np.argmax(seen / (1 + _NEAR_THE_MIDDLE * squares)), self.shape))

    def _response_to(self, pixel: Sequence[SupportsIndex]) -> np.ndarray:
        """Return it rolled, so that this pixel is the first."""
        impulse = np.zeros(self.shape, np.float32)
        impulse[tuple(pixel)] = 1
        return np.roll(self.respond(impulse), [-int(index) for index in pixel], range(impulse.ndim))

    @functools.cached_property
    def gain(self) -> float:
        """The mean of the diagonal of ``L*L``, estimated from random signs."""
        operator = self._term.operator
        if (views := sampled_views(operator)) != slice(None):
            part = operator.for_views(views)
            return len(operator.vectors) / len(part.vectors) * Probe(part, False, 0).gain
        signs = _random_signs(np.random.default_rng(0), self.shape)
        return float(np.mean(signs * self.respond(signs), dtype=float))

    @property
    def cosine_symbol(self) -> np.ndarray:
        """A smooth envelope of ``L*L`` over the DCT-II frequencies."""
        return self._ridges[0]

    @functools.cached_property
    def cosine_bound(self) -> np.ndarray:
        """A symbol that dominates ``L*L``, on one tensor with a constant weighting.

        The worst frequencies are high ones that alias. Raising the high end first keeps the bound tight at the low end,
        where no regulariser helps.
        """
        if self._plane is not None:
            return self._plane.gain * probe(self._plane.operator).cosine_bound[..., None]
        if not (symbol := self.cosine_symbol).any():
            symbol = symbol + self.gain
        if not symbol.any():
            return symbol
        symbol = symbol * (1 + _ALIASING * radial([np.arange(n) / n for n in symbol.shape])).astype(symbol.dtype)
        normal = NormalOperator([self._term])
        return symbol * (MARGIN * largest_eigenvalue(normal, _CosineFilter(normal.domain, 1 / symbol), _LEAST_STEPS))

    @property
    def fill(self) -> np.ndarray:
        """The share of the spectrum near each DCT-II frequency that is measured; one slice across a 3-D scan's axis."""
        return self._ridges[1]

    @functools.cached_property
    def in_view(self) -> float:
        """The share of a volume that is seen. The rest lowers the spectrum's mean as missing frequencies would."""
        radon = self._volume_scan
        if self._plane is not None or radon is None or radon.vectors is None:
            return 1.0
        return share_in_view(radon.vectors, radon.domain)

    @functools.cached_property
    def _ridges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the height of the spectrum's ridges, and the share of frequencies that they fill.

        With few views, ``R*R`` is large on a few ridges and zero between them, and a preconditioner has to cover
        the ridges. For random signs ``z``, local means of ``(Tz)²`` over those of ``z·Tz`` give their height,
        whatever share of the frequencies they fill. ``T`` is first flattened by a rough symbol, so that the strong
        low frequencies do not leak into the weak high ones.
        """
        if self._plane is not None:
            own = probe(self._plane.operator)
            return self._plane.gain * own.cosine_symbol[..., None], own.fill[..., None]
        generator = np.random.default_rng(0)
        symbol = self._rough_cosine_symbol()
        if not symbol.max() > 0:
            return np.zeros_like(symbol), self._across_axis(np.zeros(self.shape))
        root = np.sqrt(symbol).astype(np.float32)
        energy = np.zeros(self.shape, np.float32)
        diagonal = np.zeros(self.shape, np.float32)
        options = {"norm": "ortho", "workers": fft_workers(energy), "overwrite_x": True}
        for _ in range(_PROBES):
            signs = _random_signs(generator, self.shape)
            response = scipy.fft.dctn(self.respond(scipy.fft.idctn(signs / root, **options)), **options) / root
            energy += response**2
            diagonal += response * signs
        energy = smoothed(energy, _SMOOTHING)
        diagonal = smoothed(diagonal, _SMOOTHING)
        height = np.maximum(energy / np.maximum(diagonal, _FLOOR * diagonal.max()), _FLOOR)
        fill = np.clip(self._across_axis(diagonal) / _PROBES / self._across_axis(height) / self.in_view, 0, 1)
        return symbol * (height if self._axis is None else height.max(axis=self._axis, keepdims=True)), fill

    @property
    def caustic(self) -> np.ndarray | float:
        """How much a cone's ``R*R`` can exceed that of its middle plane, at each DCT-II frequency.

        At a height where rays climb by ``slope``, frequencies with ``|ξ_xy| = slope · ξ_z`` are seen by many views at
        once. The peak is as high as a wave can be narrow while that slope still changes little across it.
        """
        if self._plane is None:
            return 1.0
        x, y, z = (np.arange(n, dtype=np.float32) / (2 * n) for n in self.shape)
        sides = cell_sides(self._term.operator.domain)
        peaks = np.maximum(_PEAK * (z * self._plane.height) ** 0.25, 1)
        across = np.maximum(radial([x / sides[0], y / sides[1]]), 1e-3 / max(self.shape) / sides[0])
        return np.maximum(1 - (self._plane.slope * z / sides[2] / across[..., None]) ** 2, peaks**-2) ** -0.5

    def _across_axis(self, spectrum: np.ndarray) -> np.ndarray:
        return spectrum if self._axis is None else spectrum.take([0], self._axis)

    def _rough_cosine_symbol(self) -> np.ndarray:
        """Return the spectrum of the impulse response, averaged over directions and kept positive."""
        response = self.impulse_response
        response = response if self._axis is None else response.sum(axis=self._axis)
        spectrum = np.abs(scipy.fft.fftn(response, workers=fft_workers(response)))
        size = max(response.shape)
        rings = np.rint(radial([scipy.fft.fftfreq(n) for n in response.shape]) * size).astype(int).ravel()
        counts = np.bincount(rings)
        present = np.flatnonzero(counts)
        profile = np.bincount(rings, spectrum.ravel())[present] / counts[present]
        # A derivative sees nothing of the lowest frequencies, except at the boundary, which this response misses.
        profile = np.maximum(profile, _FLOOR * np.maximum.accumulate(profile[::-1])[::-1])
        wanted = radial([np.arange(n) / (2 * n) for n in response.shape]) * size
        symbol = np.maximum(np.interp(wanted, present, profile), 1e-6 * profile.max()).astype(response.dtype)
        return symbol if self._axis is None else np.expand_dims(symbol, self._axis)


def probe(operator: odl.Operator, squared: bool = False, leaf: int = 0) -> Probe:
    """Return the operator's `Probe`. It is kept with the operator, so that later reconstructions reuse it."""
    if isinstance(operator, OnImage) and leaf == 0:
        operator = operator.operator
    probes = vars(operator).setdefault("_odl_tvmar_probes", {})
    if (squared, leaf) not in probes:
        is_on_device = type(operator) is RadonTransform and operator.domain.impl != "numpy"
        probes[squared, leaf] = Probe(operator.on_host() if is_on_device else operator, squared, leaf)
    return probes[squared, leaf]
