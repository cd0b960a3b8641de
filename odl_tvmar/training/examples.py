"""Simulated cases with the corrector's inputs, kept in files from which training cuts its patches."""

from functools import cached_property
from pathlib import Path

import numpy as np

from ..io.atomic import replacing
from ..metal.learned.inputs import Reprojection
from ..metal.learned.networks import CORRECTOR, FAINTEST_METAL, Networks
from ..metal.scanner import dilate
from .anatomy import Slice, with_brighter_bone
from .cases import Case, as_exported, random_case
from .draws import Draws
from .streaks import Gantry

TRUTH, TRUE_METAL, SHARE, LESIONS = range(-4, 0)
"""The planes of an example that follow its inputs. In the files, some go on with the inputs without the lesions."""
_SIZES = (192, 256, 320, 416)
_SIZE_ODDS = (4, 10, 3, 1)
_WITHOUT_METAL = 0.14
_ZOOMED = 0.17
_FALSE_ALARM = 0.15
"""The odds that the corrector is shown a case without metal, against one with it."""
_NEAR_THE_METAL = 0.75
_REFINING = 0.6
"""The share of examples that are for the second pass."""
_BRIGHTEST_BONE = 2.2, 6.0
_MOST_GAIN = 3.0
"""The detector sees bone and teeth with their peak raised into that range of HU / 1000, by at most this factor."""
_BELOW_THE_PEAK = 0.3
"""As a share of that peak: those patches lie around the pixels that come so near it."""


def _mask_in_use(draws: Draws, case: Case, networks: Networks | None) -> np.ndarray:
    """Return the detector's mask, or one as a user might give it. It is never empty."""
    if networks is not None and draws.chance(0.7):
        mask = networks.find_metal(case.image)
    elif draws.chance(0.5):
        mask = case.metal
    elif draws.chance(0.7):
        mask = case.image > min(draws.uniform(2, 3), 0.95 * case.image.max())
    else:
        mask = dilate(case.share > 0.5, draws.one_of([0, 1, 1.5]))
    if mask.any():
        return mask
    return case.metal if case.metal.any() else case.image >= case.image.max() - 0.2


def _inputs(image: np.ndarray, mask: np.ndarray, first_pass: Networks | None) -> np.ndarray:
    reprojection = Reprojection(image, mask)
    if first_pass is None:
        return reprojection.inputs()
    return reprojection.inputs(first_pass.network(CORRECTOR)(reprojection.inputs()))


def _example(draws: Draws, case: Case, networks: Networks | None, has_twin: bool) -> np.ndarray:
    mask = _mask_in_use(draws, case, networks)
    first_pass = networks if draws.chance(_REFINING) else None
    planes = [*_inputs(case.image, mask, first_pass), case.truth, case.metal, case.share, case.lesions]
    if has_twin:
        planes += [*_inputs(case.twin, mask, first_pass)]
    return np.array(planes, np.float16)


def write_examples(
    path: Path, draws: Draws, people: list[list[Slice]], count: int, weights: Path | None, has_twins: bool
) -> None:
    """Write ``[example, plane, x, y]`` for one random scanner. Without ``weights``, all are for the first pass."""
    gantry = Gantry(draws, draws.one_of(_SIZES, _SIZE_ODDS), is_zoomed=draws.chance(_ZOOMED))
    networks = None if weights is None else Networks(weights)
    cases = (random_case(draws, people, gantry, has_twins or not draws.chance(_WITHOUT_METAL)) for _ in range(count))
    with replacing(path) as draft:
        np.save(draft, [_example(draws, case, networks, has_twins) for case in cases])


def _anatomy(example: np.ndarray) -> np.ndarray:
    """Return the slice without streaks, with water in the metal's place."""
    return np.where(example[SHARE].view(np.int16), 0, example[TRUTH].astype(np.float32))


class Patches:
    """Random patches of the examples in some files, turned and mirrored."""

    def __init__(self, paths: list[Path], draws: Draws, inputs: int) -> None:
        self._draws = draws
        self._twin = inputs - TRUTH
        self._examples = [example for path in paths for example in np.load(path, mmap_mode="r")]
        plain = [example[: self._twin] for example in self._examples]
        self._metal = [np.argwhere(example[1]) for example in plain]
        self._odds = np.array([1.0 if e[TRUE_METAL].view(np.int16).any() else _FALSE_ALARM for e in plain])
        self._twinned = [index for index, example in enumerate(self._examples) if len(example) > self._twin]

    @cached_property
    def _bright(self) -> list[list[np.ndarray]]:
        return [self._brightest(example[: self._twin]) for example in self._examples]

    @cached_property
    def _bone(self) -> list[np.ndarray]:
        """The places of each example's densest anatomy."""
        anatomies = (_anatomy(example[: self._twin]) for example in self._examples)
        return [np.argwhere(image >= image.max() - _BELOW_THE_PEAK * abs(image.max())) for image in anatomies]

    @staticmethod
    def _brightest(example: np.ndarray) -> list[np.ndarray]:
        """Return the places of the metal, and of what is most easily taken for it."""
        image = example[0].astype(np.float32)
        metal = example[TRUE_METAL] > 0
        others = np.where(dilate(metal, 2), -1, image)
        groups = np.argwhere(metal), np.argwhere(others >= max(0.8 * others.max(), FAINTEST_METAL))
        return [places for places in groups if len(places)] or [np.zeros((1, 2))]

    def _cut(self, example: np.ndarray, middle: np.ndarray, size: int) -> np.ndarray:
        x, y = np.clip(middle - size / 2, 0, example.shape[-1] - size).astype(int)
        patch = np.rot90(example[:, x : x + size, y : y + size], int(self._draws.integers(4)), (1, 2))
        return patch[:, ::-1] if self._draws.chance(0.5) else patch

    def _near_the_metal(self, index: int, size: int) -> np.ndarray:
        middle = self._draws.one_of(self._metal[index]) + self._draws.normal(0, size / 5, 2)
        return self._cut(self._examples[index], middle, size)

    def for_corrector(
        self, count: int, twins: int, size: int, near: float = _NEAR_THE_METAL
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return whole patches, most of them near the metal, and the inputs of the first few ones' twins."""
        paired = [self._near_the_metal(index, size) for index in self._draws.choice(self._twinned or [0], twins)]
        patches = [patch[: self._twin] for patch in paired]
        for index in self._draws.choice(len(self._examples), count - twins, p=self._odds / self._odds.sum()):
            example = self._examples[index]
            if self._draws.chance(near):
                patch = self._near_the_metal(index, size)
            else:
                patch = self._cut(example, self._draws.uniform(0, example.shape[-1], 2), size)
            patches.append(patch[: self._twin])
        return np.array(patches), np.array([patch[self._twin :] for patch in paired])

    def for_detector(self, count: int, size: int) -> np.ndarray:
        """Return patches of the image and its true metal, around bright pixels."""
        patches = []
        for index in self._draws.integers(len(self._examples), size=count):
            middle = self._draws.one_of(self._draws.one_of(self._bright[index])) + self._draws.normal(0, size / 6, 2)
            patches.append(self._cut(self._examples[index], middle, size)[[0, self._twin + TRUE_METAL]])
        return np.array(patches)

    def of_bright_bone(self, count: int, size: int) -> np.ndarray:
        """Return patches like `for_detector`'s of bone and teeth alone, as bright as metal."""
        patches = np.zeros((count, 2, size, size), np.float16)
        for patch, index in zip(patches, self._draws.integers(len(self._examples), size=count), strict=True):
            middle = self._draws.one_of(self._bone[index]) + self._draws.normal(0, size / 6, 2)
            image = _anatomy(self._cut(self._examples[index][: self._twin], middle, size))
            peak = self._draws.log_uniform(*_BRIGHTEST_BONE)
            gain = peak / np.clip(image.max(), peak / _MOST_GAIN, peak)
            patch[:1] = as_exported(self._draws, with_brighter_bone(image, gain)[None])
        return patches
