"""The networks in PyTorch, and their export."""

import io
import json
import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..io.atomic import replacing
from ..metal.from_sinograms import prior
from ..metal.learned.inputs import CHANNELS
from ..metal.learned.networks import FORMAT_VERSION, STRIDE, VERSION_KEY

RECIPE_KEY = "odl_tvmar_recipe"
_CORRECTOR_VIEWS: list[tuple[dict[str, int], float]] = [
    ({"image": 1}, 0.2),
    ({"image": 1, "estimate": 1}, 0.2),
    ({"image": 1, "nmar": 1}, 0.2),
    ({"image": 1, "fitted": 1}, 0.2),
    ({"image": 1, "fitted": 1, "deep": 1, "high_pass": 1}, 0.2),
    ({"estimate": 1}, 0.1),
    ({"nmar": 1}, 0.1),
    ({"nmar": 1, "estimate": -1}, 0.05),
    ({"nmar": 1, "fitted": -1}, 0.08),
    ({"high_pass": 1}, 0.04),
    ({"deep": 1}, 0.06),
    ({"fitted": 1}, 0.1),
    ({"metal": 1}, 0.3),
    ({"hidden": 1}, 0.3),
    ({"is_refining": 1}, 1.0),
]
"""Sums of channels that the corrector sees, each with the size above which it is compressed."""
_CHANGES = slice(CHANNELS.index("estimate"), CHANNELS.index("fitted") + 1)
_FIRST_SHARES = 0.2, 0.2, 0.3, 0.2, 0.3
"""Of those changes, before any training."""
_FREE_SCALE = 0.15
_PRIOR_VIEWS: list[tuple[dict[str, int], float]] = [
    ({"image": 1}, 0.05),
    ({"image": 1}, 0.4),
    ({"image": 1, "beside": 1}, 0.1),
    ({"image": 1, "beside": 1, "through": 1}, 0.2),
    ({"beside": 1}, 0.015),
    ({"through": 1}, 0.04),
    ({"metal": 1}, 0.3),
    ({"hidden": 1}, 0.2),
]
_THROUGH_SCALE = 0.5
_PRIOR_FREE_SCALE = 0.04


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(functional.relu(self.first(x), inplace=True))


class _UNet(nn.Module):
    """Works at a half, a quarter and an eighth of the resolution, which is what makes it quick on a processor."""

    def __init__(self, inputs: int, widths: Sequence[int], outputs: int) -> None:
        super().__init__()
        self.stem = nn.Conv2d(inputs, widths[0], 4, stride=2, padding=1)
        self.encoders = nn.ModuleList(_Residual(width) for width in widths[:-1])
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths))
        self.bottom = nn.Sequential(_Residual(widths[-1]), _Residual(widths[-1]))
        self.ups = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.decoders = nn.ModuleList(_Residual(width) for width in widths[:-1])
        self.head = nn.Conv2d(widths[0], 4 * outputs, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)
        self.in_bfloat16 = False

    def forward(self, x: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=self.in_bfloat16):
            return self._layers(x).float()

    def _layers(self, x: Tensor) -> Tensor:
        x = self.stem(x)
        skips = []
        for encoder, down in zip(self.encoders, self.downs, strict=True):
            skips.append(encoder(x))
            x = down(skips[-1])
        x = self.bottom(x)
        for up, decoder in zip(self.ups[::-1], self.decoders[::-1], strict=True):
            x = decoder(skips.pop() + functional.interpolate(up(x), scale_factor=2.0))
        return functional.pixel_shuffle(self.head(x), 2)


def _compressed(x: Tensor) -> Tensor:
    """Linear near zero and a square root beyond one, so that faint and strong streaks can both be seen."""
    return x / torch.sqrt(1 + x.abs())


class Corrector(nn.Module):
    """Returns the image, plus a share of each proposed change that is chosen pixel by pixel, plus a free term."""

    inputs = len(CHANNELS)
    mixing: Tensor
    first_shares: Tensor

    def __init__(self) -> None:
        super().__init__()
        mixing = [[signs.get(name, 0) / knee for name in CHANNELS] for signs, knee in _CORRECTOR_VIEWS]
        self.register_buffer("mixing", torch.tensor(mixing)[..., None, None])
        self.register_buffer("first_shares", torch.tensor(_FIRST_SHARES)[:, None, None])
        self.body = _UNet(len(mixing), (32, 64, 96), len(_FIRST_SHARES) + 1)

    def forward(self, channels: Tensor) -> Tensor:
        outputs = self.body(_compressed(functional.conv2d(channels, self.mixing)))
        free, shares = outputs.split([1, len(_FIRST_SHARES)], dim=1)
        change = ((shares + self.first_shares) * channels[:, _CHANGES]).sum(dim=1, keepdim=True)
        return channels[:, :1] + change + _FREE_SCALE * free


class Detector(nn.Module):
    """Returns the log-odds that each pixel shows metal, as a local threshold on its value."""

    inputs = 1

    def __init__(self) -> None:
        super().__init__()
        self.body = _UNet(3, (16, 32, 32), 2)

    def forward(self, image: Tensor) -> Tensor:
        brightness = _compressed(image - 2)
        views = torch.cat([_compressed(image / 0.2) / 2, brightness, image.clamp(1, 3.5) - 1], dim=1)
        offset, slope = self.body(views).split(1, dim=1)
        return 3 * (offset + (1 + slope) * brightness)


class Prior(nn.Module):
    """Returns the TV image, plus shares of the two misfits' images that are chosen pixel by pixel, plus a free term."""

    inputs = len(prior.CHANNELS)
    mixing: Tensor

    def __init__(self) -> None:
        super().__init__()
        mixing = [[signs.get(name, 0) / knee for name in prior.CHANNELS] for signs, knee in _PRIOR_VIEWS]
        self.register_buffer("mixing", torch.tensor(mixing)[..., None, None])
        self.body = _UNet(len(mixing), (32, 48, 64), 3)

    def forward(self, channels: Tensor) -> Tensor:
        free, beside, through = self.body(_compressed(functional.conv2d(channels, self.mixing))).split(1, dim=1)
        change = beside * channels[:, 2:3] + _THROUGH_SCALE * through * channels[:, 3:4]
        return channels[:, :1] + change + _PRIOR_FREE_SCALE * free


def export(model: Corrector | Detector | Prior, path: Path, recipe: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    sample = torch.zeros(1, model.inputs, 4 * STRIDE, 4 * STRIDE)
    axes = {name: {2: "x", 3: "y"} for name in ("channels", "output")}
    with warnings.catch_warnings():
        # The newer exporter takes ten times as long, and writes the paths of source files into the weights.
        warnings.simplefilter("ignore", DeprecationWarning)
        torch.onnx.export(
            model,
            (sample,),
            buffer,  # type: ignore[arg-type]
            input_names=["channels"],
            output_names=["output"],
            dynamic_axes=axes,
            opset_version=17,
            dynamo=False,
        )
    graph = onnx.load_from_string(buffer.getvalue())
    onnx.helper.set_model_props(graph, {VERSION_KEY: FORMAT_VERSION, RECIPE_KEY: json.dumps(recipe)})
    with replacing(path) as draft:
        onnx.save(graph, draft)
