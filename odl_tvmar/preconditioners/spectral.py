"""Preconditioners that are diagonal under a Fourier or cosine transform."""

import math

import numpy as np
import odl
import scipy.fft

from ..arrays import Element, Space, Tensor, beside, inner_weights, is_tensor, leaves, to_numpy, writing
from ..operators.linear import SelfAdjointOperator
from .lanczos import MARGIN, largest_eigenvalue
from .normal import NormalOperator
from .symbols import (
    Probe,
    cosine_filter,
    cosine_filter_on_device,
    fft_workers,
    known_bounds,
    laplace_symbol,
    probe,
    radial,
)


def _in_space(array: np.ndarray, space: Space) -> Tensor:
    return array if space.impl == "numpy" else beside(space.element().data, array)


class Preconditioner(SelfAdjointOperator):
    """``M⁻¹`` for a self-adjoint ``M`` with ``M − T ⪰ 0``, which is what Douglas-Rachford needs to converge.

    ``M`` is ``constant`` times a model of ``T``: the exact symbols of its differences, and measured ones for the
    other terms. The constant is the largest eigenvalue of the preconditioned system, by Lanczos, plus a margin.
    On a product space ``M`` is block diagonal.
    """

    def __init__(self, normal: NormalOperator) -> None:
        super().__init__(normal.domain)
        spaces = [leaf.space for leaf in leaves(normal.domain.element())]
        symbols = [self._symbol(normal, leaf, space) for leaf, space in enumerate(spaces)]
        self._reciprocals = [
            _in_space(np.asarray(1 / np.maximum(symbol, 1e-9 * symbol.max() or 1.0), space.dtype_identifier), space)
            for symbol, space in zip(symbols, spaces, strict=True)
        ]
        self.constant = self._safety_factor(normal)
        self._reciprocals = [reciprocal / self.constant for reciprocal in self._reciprocals]

    def _safety_factor(self, normal: NormalOperator) -> float:
        return MARGIN * largest_eigenvalue(normal, self) or 1.0

    def _symbol(self, normal: NormalOperator, leaf: int, space: Space) -> np.ndarray:
        laplacian = self._laplacian(space)
        symbol = np.full_like(laplacian, normal.shift)
        for term in normal.terms:
            if (bounds := known_bounds(term)) is None:
                symbol += term.largest_weight * self._measure(probe(term.operator, term.squared, leaf))
            else:
                symbol += term.largest_weight * (bounds[leaf][0] + bounds[leaf][1] * laplacian)
        return symbol

    def _call(self, x: Element, out: Element) -> None:
        for source, target, reciprocal in zip(leaves(x), leaves(out), self._reciprocals, strict=True):
            weights = inner_weights(source.space)
            if is_tensor(source.data):
                roots = beside(source.data, weights**0.5)
                target.data[...] = self._filter_on_device(source.data * roots, reciprocal) / roots
                continue
            values = to_numpy(source)
            with writing(target) as array:
                if isinstance(weights, float):
                    array[...] = values
                    array[...] = self._filter(array, reciprocal)
                else:
                    array[...] = self._filter(values * np.sqrt(weights), reciprocal) / np.sqrt(weights)

    def _frequencies(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        return [*map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1])]

    def _laplacian(self, space: Space) -> np.ndarray:
        return laplace_symbol(space, np.ix_(*self._frequencies(space.shape)))

    def _measure(self, probe: Probe) -> np.ndarray:
        raise NotImplementedError

    def _filter(self, values: np.ndarray, reciprocal: np.ndarray) -> np.ndarray:
        """This may overwrite ``values``."""
        spectrum = scipy.fft.rfftn(values, workers=fft_workers(values))
        spectrum *= reciprocal
        return scipy.fft.irfftn(spectrum, values.shape, workers=fft_workers(values))

    def _filter_on_device(self, values: Tensor, reciprocal: Tensor) -> Tensor:
        import torch

        return torch.fft.irfftn(torch.fft.rfftn(values) * reciprocal, values.shape)


class Richardson(Preconditioner):
    """``M = m·I`` with ``m ≥ ‖T‖``: no preconditioning beyond a safe step."""

    def _symbol(self, normal: NormalOperator, leaf: int, space: Space) -> np.ndarray:
        return np.ones(())

    def _filter(self, values: np.ndarray, reciprocal: np.ndarray) -> np.ndarray:
        return values * reciprocal

    _filter_on_device = _filter


class InverseNorm(Preconditioner):
    """The thesis's choice: ``R*R`` is modelled as ``1 / sqrt(|ξ|² + ε²)`` under the FFT."""

    def _measure(self, probe: Probe) -> np.ndarray:
        model = 1 / np.hypot(radial(self._frequencies(probe.shape)), 0.3 / max(probe.shape))
        return model * probe.gain / model.mean()


def _positive_part(spectrum: np.ndarray) -> np.ndarray:
    """Return a spectrum's real part, which is that of the kernel ``½(k(x) + k(−x))``, kept positive."""
    symbol = np.abs(spectrum.real)
    return np.maximum(symbol, np.median(symbol) / 2)


class ImpulseResponse(Preconditioner):
    """``R*R`` is modelled as the periodic convolution with its response to the middle pixel."""

    def _measure(self, probe: Probe) -> np.ndarray:
        return _positive_part(scipy.fft.rfftn(probe.impulse_response))


class Circulant(Preconditioner):
    """``T`` is modelled as a circulant matrix on the flattened image, as Ramani and Fessler do."""

    def _laplacian(self, space: Space) -> np.ndarray:
        frequencies = scipy.fft.rfftfreq(space.size)
        strides = [math.prod(space.shape[axis + 1 :]) for axis in range(space.ndim)]
        return laplace_symbol(space, [stride * frequencies for stride in strides])

    def _measure(self, probe: Probe) -> np.ndarray:
        middle = int(np.ravel_multi_index([n // 2 for n in probe.shape], probe.shape))
        return _positive_part(scipy.fft.rfft(np.roll(np.fft.fftshift(probe.impulse_response).ravel(), -middle)))

    def _filter(self, values: np.ndarray, reciprocal: np.ndarray) -> np.ndarray:
        return super()._filter(values.ravel(), reciprocal).reshape(values.shape)

    def _filter_on_device(self, values: Tensor, reciprocal: Tensor) -> Tensor:
        return super()._filter_on_device(values.ravel(), reciprocal).reshape(values.shape)


class CosineTransform(Preconditioner):
    """The default. The DCT-II diagonalises ``∇*∇`` exactly and, unlike the FFT, does not couple opposite edges.

    The symbol of ``R*R`` is measured, so it also fits sparse views, limited angles, fan beams and blurs. If
    ``T`` has just one such term, only its symbol is enlarged to dominate it, and the exact symbols stay exact.
    """

    def __init__(self, normal: NormalOperator) -> None:
        measured = [term for term in normal.terms if known_bounds(term) is None]
        self._is_termwise = len(measured) == 1 and not isinstance(normal.domain, odl.ProductSpace)
        self._is_termwise &= all(isinstance(term.weight, float) for term in normal.terms)
        self._is_termwise &= isinstance(inner_weights(leaves(normal.domain.element())[0].space), float)
        if self._is_termwise:
            # Lanczos needs room for six images, so it runs before the symbols take theirs.
            _ = probe(measured[0].operator, measured[0].squared).cosine_bound
        super().__init__(normal)

    def _safety_factor(self, normal: NormalOperator) -> float:
        return 1.0 if self._is_termwise else super()._safety_factor(normal)

    def _frequencies(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        return [np.arange(n) / (2 * n) for n in shape]

    def _measure(self, probe: Probe) -> np.ndarray:
        return (probe.cosine_bound if self._is_termwise else probe.cosine_symbol) * probe.caustic

    def _filter(self, values: np.ndarray, reciprocal: np.ndarray) -> np.ndarray:
        return cosine_filter(values, reciprocal)

    def _filter_on_device(self, values: Tensor, reciprocal: Tensor) -> Tensor:
        return cosine_filter_on_device(values, reciprocal)


PRECONDITIONERS: dict[str, type[Preconditioner]] = {
    "dct": CosineTransform,
    "inverse_norm": InverseNorm,
    "impulse_response": ImpulseResponse,
    "circulant": Circulant,
    "richardson": Richardson,
}
