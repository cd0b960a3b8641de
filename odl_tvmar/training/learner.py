"""The networks with their optimisers: one step of training, checkpoints and export."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numba.core.codegen import get_host_cpu_features
from torch import Tensor

from ..io.atomic import replacing
from ..io.errors import blaming
from ..metal.learned.inputs import CHANNELS
from ..metal.learned.networks import CORRECTOR, DETECTOR, PRIOR
from .examples import Patches
from .losses import corrector_loss, detector_loss, lesion_loss, prior_lesion_loss, prior_loss
from .models import Corrector, Detector, Prior, export
from .muon import Muon

_CHECKPOINT_VERSION = 1
_CORRECTOR_BATCH = 6
_TWINS = 3
_CORRECTOR_PATCH = 96
_DETECTOR_BATCH = 6
_BRIGHT_BONES = 2
_DETECTOR_PATCH = 72
_PRIOR_BATCH = 8
_PRIOR_TWINS = 2
_PRIOR_PATCH = 88
_PRIOR_NEAR = 0.65
_MUON_RATE = 6e-3
_ADAM_RATE = 1e-3
_IMAGE_PACE = 0.22
"""The image networks' share of those rates. At the full ones, most inner units die over so many steps."""
_DETECTOR_IN_EVERY = 2
"""The detector needs only one step in so many."""
_DECAY = 0.02
_AVERAGED_STEPS = 200
"""The exported weights are a moving average over about so many steps."""


def _tensor(patches: np.ndarray) -> Tensor:
    return torch.from_numpy(patches).float()


class _Trained:
    """A network, its optimisers, and the moving average of its weights."""

    def __init__(self, model: Corrector | Detector | Prior) -> None:
        self.model = model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.average = copy.deepcopy(self.model)
        inner: list[Tensor] = []
        outer: list[Tensor] = []
        for name, parameter in model.named_parameters():
            is_inner = parameter.ndim == 4 and "head" not in name
            (inner if is_inner else outer).append(parameter)
        self.muon = Muon(inner, _MUON_RATE, _DECAY)
        self.adam = torch.optim.Adam(outer, _ADAM_RATE, betas=(0.9, 0.99), fused=False, foreach=True)
        self.parts: list[Any] = [self.model, self.average, self.muon, self.adam]

    def with_twins(self, batch: Tensor, twins: Tensor) -> tuple[Tensor, Tensor]:
        """Return the output for a batch, and how far that of its first patches lies above that of their twins."""
        channels = torch.cat([batch[:, : self.model.inputs], twins]).contiguous(memory_format=torch.channels_last)
        output, twin_output = self.model(channels).split([len(batch), len(twins)])
        return output, output[: len(twins)] - twin_output

    def descend(self, loss: Tensor, rate: float, step: int) -> None:
        self.model.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1.0, error_if_nonfinite=True)
        for optimiser, full_rate in (self.muon, _MUON_RATE), (self.adam, _ADAM_RATE):
            optimiser.param_groups[0]["lr"] = rate * full_rate
            optimiser.step()
        share = max(1 / _AVERAGED_STEPS, 8 / (step + 8))
        for average, parameter in zip(self.average.parameters(), self.model.parameters(), strict=True):
            average.data.lerp_(parameter.data, share)


class Learner:
    """Some networks, by the names of their files."""

    def __init__(self, seed: int, threads: int, kinds: dict[str, type[Corrector | Detector | Prior]]) -> None:
        torch.manual_seed(seed)
        torch.set_num_threads(threads)
        self.networks = {name: _Trained(kind()) for name, kind in kinds.items()}
        self.steps = 0
        self.in_bfloat16 = False

    def step(self, patches: Patches, rate: float) -> tuple[float, ...]:
        """Return the output's error over the input's, and any other losses, or NaN. ``rate`` is from 0 to 1."""
        raise NotImplementedError

    @property
    def _parts(self) -> list[Any]:
        return [part for network in self.networks.values() for part in network.parts]

    def export(self, folder: Path, recipe: dict[str, Any] | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        metadata = {**(recipe or {}), "steps_done": self.steps, "bfloat16": self.in_bfloat16}
        for name, network in self.networks.items():
            export(network.average, folder / name, metadata)

    def save(self, path: Path, recipe: dict[str, Any]) -> None:
        states = [part.state_dict() for part in self._parts]
        with replacing(path) as draft:
            torch.save({"version": _CHECKPOINT_VERSION, "recipe": recipe, "steps": self.steps, "states": states}, draft)

    def load(self, path: Path, recipe: dict[str, Any]) -> None:
        """Go on from a checkpoint of the same recipe. Only tensors and plain values are read from it."""
        with blaming(path):
            saved = torch.load(path, weights_only=True)
            if saved["version"] != _CHECKPOINT_VERSION:
                raise ValueError(f"it has version {saved['version']}; this release reads {_CHECKPOINT_VERSION}")
            for name, value in recipe.items():
                if saved["recipe"].get(name) != value:
                    raise ValueError(f"it was trained with other {name}; use the same, or another output folder")
        for part, state in zip(self._parts, saved["states"], strict=True):
            part.load_state_dict(state)
        self.steps = saved["steps"]


class ImageLearner(Learner):
    inputs = len(CHANNELS)

    def __init__(self, seed: int, threads: int) -> None:
        super().__init__(seed, threads, {CORRECTOR: Corrector, DETECTOR: Detector})
        # A third faster where the processor has it, and far slower elsewhere. The exported average stays in float32.
        self.in_bfloat16 = "+avx512bf16" in get_host_cpu_features().split(",")
        for network in self.networks.values():
            network.model.body.in_bfloat16 = self.in_bfloat16

    def step(self, patches: Patches, rate: float) -> tuple[float, ...]:
        corrector, detector = self.networks.values()
        batch, twins = map(_tensor, patches.for_corrector(_CORRECTOR_BATCH, _TWINS, _CORRECTOR_PATCH))
        output, response = corrector.with_twins(batch, twins)
        loss, ratio = corrector_loss(output, batch)
        loss = loss + lesion_loss(response, batch[:_TWINS], twins)
        corrector.descend(loss, _IMAGE_PACE * rate, self.steps)

        entropy = np.nan
        if self.steps % _DETECTOR_IN_EVERY == 0:
            streaked = patches.for_detector(_DETECTOR_BATCH, _DETECTOR_PATCH)
            bones = patches.of_bright_bone(_BRIGHT_BONES, _DETECTOR_PATCH)
            batch = _tensor(np.concatenate([streaked, bones]))
            loss = detector_loss(detector.model(batch[:, :1]), batch)
            detector.descend(loss, _IMAGE_PACE * rate, self.steps // _DETECTOR_IN_EVERY)
            entropy = loss.item()
        self.steps += 1
        return ratio, entropy


class PriorLearner(Learner):
    inputs = Prior.inputs

    def __init__(self, seed: int, threads: int) -> None:
        super().__init__(seed, threads, {PRIOR: Prior})

    def step(self, patches: Patches, rate: float) -> tuple[float, ...]:
        batch, twins = map(_tensor, patches.for_corrector(_PRIOR_BATCH, _PRIOR_TWINS, _PRIOR_PATCH, _PRIOR_NEAR))
        output, response = self.networks[PRIOR].with_twins(batch, twins)
        loss, ratio = prior_loss(output, batch)
        loss = loss + prior_lesion_loss(response, batch[:_PRIOR_TWINS])
        self.networks[PRIOR].descend(loss, rate, self.steps)
        self.steps += 1
        return (ratio,)
