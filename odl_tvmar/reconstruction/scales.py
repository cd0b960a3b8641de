"""The sizes of things in a problem, measured from its operator and data. All automatic choices follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import odl
from odl.functionals import Functional

from ..arrays import inner_weights, to_numpy
from ..functionals import DataFit
from ..functionals.denoiser import with_proximal
from ..operators.gradient import cell_sides
from ..operators.kernels.sums import dot
from ..preconditioners.symbols import probe, radial, sampled_views

_LONG_STEP = 1e6


@dataclass(frozen=True)
class Scales:
    """Each scales with the problem's units in the way its name suggests."""

    size: float
    """The pixels along one side."""
    pixel: float
    """The side of a pixel."""
    weight: float
    """The typical weight of a fitted ray."""
    weight_spread: float
    """The mean weight over the typical one, and at least 1."""
    gain: float
    """The mean diagonal entry of ``R*R``: how strongly the data holds one pixel."""
    contrast: float
    """The value of the constant image whose sinogram is as large as the data."""
    noise_gains: list[float]
    """For each scan, the error that unit noise would leave in one pixel if all the other pixels were known."""
    rays_per_pixel: float
    coverage: float
    """From 0 to 1: how completely the rays sample the image's spectrum."""
    in_view: float
    """The share of a volume that the views see, which is where ``coverage`` holds."""

    @property
    def lam_unit(self) -> float:
        """The λ at which TV would shrink a lone pixel by about the image's contrast."""
        return self.contrast * self.pixel * self.gain * self.weight


def importance(sinogram: np.ndarray) -> np.ndarray:
    """Return how much each ray says about the object, which is by how much of it the ray meets."""
    sizes = np.abs(sinogram)
    return sizes / (float(sizes.max()) or 1.0) + np.float32(1e-6)


def nearest_fit(term: Functional) -> DataFit:
    """Return a least-squares term with the minimiser of any other, and with the pull that it has at zero."""
    if isinstance(term, DataFit):
        return term
    space = term.domain
    proximal = with_proximal(term).proximal
    target = to_numpy(proximal(_LONG_STEP)(space.zero()))
    # The proximal of w/2 ‖y − target‖² with step 1 takes zero a share w / (1 + w) of the way.
    share = dot(to_numpy(proximal(1.0)(space.zero())), target) / (dot(target, target) or 1.0)
    return DataFit(space, target, weights=share / (1 - share) if 0 < share < 1 else None)


def _sampled(operator: odl.Operator, fit: DataFit) -> tuple[odl.Operator, DataFit]:
    """Return a plain 3-D problem for some of its views, and any other as it is."""
    views = sampled_views(operator)
    if views == slice(None) or fit.bounded.any() or fit.trace.any() or not fit.fitted[views].any():
        return operator, fit
    part = operator.for_views(views)
    return part, DataFit(part.range, fit.target[views], weights=None if fit.weights is None else fit.weights[views])


def _typical_weight(fit: DataFit, weights: np.ndarray) -> float:
    """Return the geometric mean weight of the rays through the object. Those through air may weigh far more."""
    if not (fitted := weights > 0).any():
        return 0.0
    if fit.weights is None:
        return 1.0
    logs = np.log(weights, out=np.zeros_like(weights), where=fitted)
    shares = importance(fit.target) * fitted
    return math.exp(dot(logs, shares) / float(shares.sum(dtype=float)))


def coverage_of(operators: Sequence[odl.Operator]) -> float:
    """Average the share of frequencies seen twice: evenly over octaves, and as the edges of an object weigh them."""
    fill = np.minimum(sum(probe(operator).fill for operator in operators), 1)
    squares = radial([np.arange(n) for n in fill.shape]) ** 2 + 16
    product = np.average(fill, weights=1 / squares) * np.average(fill, weights=squares**-1.5)
    # Complete scans measure 0.88, because even they see a square image unevenly.
    return float(np.clip(product / 0.88, 0.05, 1))


def noise_gain(operator: odl.Operator) -> float:
    """Return the error that unit noise would leave in one pixel if all the other pixels were known."""
    measures = np.mean(inner_weights(operator.range)) / np.mean(inner_weights(operator.domain))
    return math.sqrt(measures / probe(operator).gain)


def gains_of(operators: Sequence[odl.Operator]) -> list[float]:
    gains = [probe(operator).gain for operator in operators]
    if not sum(gains) > 0:
        raise ValueError("no ray passes through the image; check the geometry and its units")
    return gains


def measure(operators: Sequence[odl.Operator], fits: Sequence[DataFit]) -> Scales:
    """Measure one scan, or several scans of the same object."""
    space = operators[0].domain
    gains = gains_of(operators)
    parts = operators
    if len(operators) == 1:
        parts, fits = zip(_sampled(operators[0], fits[0]), strict=True)
    weights = [fit.plain_weights for fit in fits]
    typical = [_typical_weight(fit, w) for fit, w in zip(fits, weights, strict=True)]
    weight = float(np.average(typical, weights=gains)) or 1.0

    data_square = ones_square = 0.0
    noise_gains = []
    for operator, part, fit, own_weight, gain in zip(operators, parts, fits, typical, gains, strict=True):
        target = fit.target if fit.lower is None else np.where(fit.fitted | np.isinf(fit.lower), fit.target, fit.lower)
        known = fit.fitted | fit.bounded
        data_square += dot(target * known, target)
        ones_square += dot(*[to_numpy(part(space.one())) * known] * 2)
        noise_gains.append(noise_gain(operator) * math.sqrt(own_weight / weight) * gain / sum(gains) if gain else 0.0)
    return Scales(
        size=space.size ** (1 / space.ndim),
        pixel=math.prod(cell_sides(space)) ** (1 / space.ndim),
        weight=weight,
        weight_spread=max([1.0, *(float(w[w > 0].mean()) / t for w, t in zip(weights, typical, strict=True) if t)]),
        gain=sum(gains),
        contrast=math.sqrt(data_square / ones_square) if data_square > 0 and ones_square > 0 else 1.0,
        noise_gains=noise_gains,
        rays_per_pixel=sum(operator.range.size for operator in operators) / space.size,
        coverage=coverage_of(operators),
        in_view=max(probe(operator).in_view for operator in operators),
    )
