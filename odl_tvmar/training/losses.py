"""What the networks minimise. Erasing anatomy costs more than leaving a streak of the same size."""

import torch
from torch import Tensor
from torch.nn import functional

from ..metal.from_sinograms import prior
from ..metal.learned.inputs import CHANNELS
from ..metal.learned.networks import FAINTEST_METAL
from .anatomy import BONE
from .examples import LESIONS, SHARE, TRUTH

_METAL = CHANNELS.index("metal")
_HIDDEN = CHANNELS.index("hidden")
_BONE_WEIGHT, _LESION_WEIGHT, _NEAR_WEIGHT = 0.8, 2.0, 2.0
"""Added to a pixel's weight of one."""
_FADED_LESION, _FADED_EDGE, _FADED_BONE = 0.6, 0.3, 0.25
"""An error that weakens a lesion, an edge or bone costs this much more, and one that strengthens it this much less."""
_FAINT = 0.012
"""In HU / 1000: lesions and errors far below this do not matter."""
_EDGES, _SQUARES = 0.6, 0.5
"""The weights of the error's differences and of its root mean square, beside its mean size."""
_RELATIVE = 0.75
"""A patch's loss is divided by this power of its input's, so that faint streaks count too."""
_MILD = 0.06
"""The loss of mild streaks, which is added to that of the input."""
_BONE_LEVEL = 0.25
_BONE_SOFTNESS = 0.05
"""In HU / 1000: where a segmentation would put the bone's edge, and how sharply."""
_OVERLAP = 0.15
"""The weight of the bone's Dice coefficient."""
_WANTED_CONTRAST = 0.9
"""The share of a lesion's contrast that should stay."""
_LOST_CONTRAST = 0.5
_LOST_BY_PRIOR = 0.15
"""The corrector's and the prior's weight of what is missing from that."""
_FALSE_METAL = 2.0
_FEW_PIXELS = 20


def _mean(values: Tensor) -> Tensor:
    return values.mean(dim=(1, 2))


def corrector_loss(output: Tensor, batch: Tensor) -> tuple[Tensor, float]:
    """Return the loss, and the mean ratio of the output's RMS error to the input's."""
    truth = batch[:, TRUTH]
    lesions = batch[:, LESIONS] / (batch[:, LESIONS].abs() + _FAINT)
    counted = (1 - batch[:, _METAL]) * torch.where(batch[:, SHARE] > 0, 0.15, 1.0)
    weights = 1 + _BONE_WEIGHT * (truth > BONE) + _LESION_WEIGHT * lesions.abs() + _NEAR_WEIGHT * batch[:, _HIDDEN]
    weights *= counted
    error = (output[:, 0] - truth) * weights
    before = (batch[:, 0] - truth) * weights

    squares = _mean(error * error).add(1e-8).sqrt()
    leaning = _FADED_LESION * lesions + _FADED_BONE * (truth > BONE) * (1 - lesions.abs())
    loss = _mean(error.abs() - leaning * error) + _SQUARES * squares
    for axis in 1, 2:
        both = torch.minimum(
            weights.narrow(axis, 1, truth.shape[axis] - 1), weights.narrow(axis, 0, truth.shape[axis] - 1)
        )
        step_error = (output[:, 0] - truth).diff(dim=axis) * both
        loss += _EDGES * _mean(step_error.abs() - _FADED_EDGE * truth.diff(dim=axis).sign() * step_error)
    squares_before = _mean(before * before).sqrt()
    scale = (_mean(before.abs()) + _SQUARES * squares_before + _MILD) ** _RELATIVE
    loss = loss / scale + _OVERLAP * _missed_bone(output[:, 0], truth, counted * batch[:, _HIDDEN])
    return loss.mean(), float((squares.detach() / (squares_before + _MILD)).mean())


def prior_loss(output: Tensor, batch: Tensor) -> tuple[Tensor, float]:
    """As `corrector_loss`, for errors that are far smaller to begin with."""
    lesions = batch[:, LESIONS] / (batch[:, LESIONS].abs() + _FAINT)
    weights = (1 - batch[:, _METAL]) * torch.where(batch[:, SHARE] > 0, 0.15, 1.0)
    error = (output[:, 0] - batch[:, TRUTH]) * weights
    before = _mean(((batch[:, 0] - batch[:, TRUTH]) * weights) ** 2).sqrt() + _FAINT / 4
    squares = _mean(error * error).add(1e-10).sqrt()
    faded = _mean(lesions.abs() * error.abs() - _FADED_LESION * lesions * error)
    loss = (squares + _mean(error.abs()) / 2 + _LESION_WEIGHT * faded) / before**_RELATIVE
    return loss.mean(), float((squares.detach() / before).mean())


def _missed_bone(output: Tensor, truth: Tensor, weights: Tensor) -> Tensor:
    """Return about one less the Dice coefficient of the bone. A least error alone lets uncertain bone fade."""
    found, bone = (torch.sigmoid((image - _BONE_LEVEL) / _BONE_SOFTNESS) for image in (output, truth))
    amount = (weights * (found + bone)).sum(dim=(1, 2))
    return (weights * (found - bone).abs()).sum(dim=(1, 2)) / (amount + _FEW_PIXELS)


def _lost_contrast(response: Tensor, contrast: Tensor, nearness: Tensor) -> Tensor:
    weights = (contrast.abs() > _FAINT) * nearness**2
    kept = response[:, 0] * contrast / (contrast * contrast + 1e-6)
    lost = (weights * (_WANTED_CONTRAST - kept).clamp(0, 2)).sum(dim=(1, 2))
    return (lost / (weights.sum(dim=(1, 2)) + 1)).mean()


def lesion_loss(response: Tensor, batch: Tensor, twins: Tensor) -> Tensor:
    """Return the share of the lesions' contrast that is lost. ``response`` is the output less that of the twin.

    Both have the same streaks, so this sees even a lesion that is far fainter than they are. The nearest count most.
    """
    nearness = (1 - batch[:, _METAL]) * batch[:, _HIDDEN]
    return _LOST_CONTRAST * _lost_contrast(response, batch[:, 0] - twins[:, 0], nearness)


def prior_lesion_loss(response: Tensor, batch: Tensor) -> Tensor:
    """As `lesion_loss`. The prior's input has already lost much of the contrast, so the true one counts."""
    nearness = (1 - batch[:, _METAL]) * batch[:, prior.CHANNELS.index("hidden")]
    return _LOST_BY_PRIOR * _lost_contrast(response, batch[:, LESIONS], nearness)


def detector_loss(log_odds: Tensor, batch: Tensor) -> Tensor:
    """Return the cross-entropy of the bright pixels. A small piece counts about as much as a large one."""
    image, metal = batch.split(1, dim=1)
    is_bright = image > FAINTEST_METAL
    is_apart = functional.max_pool2d(metal, 5, stride=1, padding=2) == 0
    weights = is_bright * torch.where(is_apart, _FALSE_METAL, 1.0)
    entropy = functional.binary_cross_entropy_with_logits(log_odds, metal, weights, reduction="none")
    return (entropy.sum(dim=(1, 2, 3)) / (is_bright.sum(dim=(1, 2, 3)) + _FEW_PIXELS) ** _RELATIVE).mean()
