"""Training in rounds. While the networks learn from the latest examples, a second process simulates the next."""

import hashlib
import multiprocessing
import os
import shutil
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..extras import require
from ..operators import set_num_threads
from ..options import one_of, positive, whole_number
from .anatomy import Slice, read_people
from .draws import Draws
from .examples import Patches, write_examples
from .raw_examples import write_raw_examples

Network: TypeAlias = Literal["images", "prior"]
ROUNDS = {"images": 100, "prior": 16}
CASES = {"images": 108, "prior": 72}
STEPS = {"images": 640, "prior": 900}
_CASES_PER_SCANNER = {"images": 12, "prior": 24}
_TWINS_IN_EVERY = 3
"""One in so many scanners simulates each case with and without its lesions."""
_KEPT_ROUNDS = 20
"""Patches are cut from the examples of so many rounds."""
_LAG = 3
"""A round's examples are made with the weights from so many rounds before, so that they are ready in time."""
_WARM_UP_STEPS = 100
_COOLING_SHARE = 0.5
_LAST_RATE = 0.02
_EXAMPLES, _PATCHES = range(2)
"""Two streams of random numbers."""

_people: list[list[Slice]] = []


class Progress(NamedTuple):
    rounds_done: int
    error_ratio: float
    """On the training patches: the RMS error of the output over that of its input."""
    detector_loss: float | None = None


def _start_simulator(folders: list[Path], leave_out: Collection[str]) -> None:
    set_num_threads(1)
    _people[:] = read_people(folders, leave_out)


def _simulate(path: Path, seeds: tuple[int, ...], count: int, weights: Path | None, network: Network) -> Path:
    if path.exists():
        return path
    has_twins = seeds[-1] % _TWINS_IN_EVERY == 0
    if network == "prior":
        write_raw_examples(path, Draws(*seeds), _people, count, has_twins)
    else:
        write_examples(path, Draws(*seeds), _people, count, weights, has_twins)
    return path


class _Workshop:
    """The examples and the earlier weights in the work folder."""

    def __init__(self, folder: Path, pool: ProcessPoolExecutor, seed: int, cases: int, network: Network) -> None:
        self._network = network
        self._folder = folder
        self._pool = pool
        self._seed = seed
        self._counts = np.diff([*range(0, cases, _CASES_PER_SCANNER[network]), cases]).tolist()
        self._orders: dict[int, list[Future[Path]]] = {}

    def weights_after(self, round_: int) -> Path:
        return self._folder / f"round-{round_}" / "weights"

    def order(self, round_: int) -> list[Future[Path]]:
        if round_ not in self._orders:
            folder = self.weights_after(round_).parent
            folder.mkdir(parents=True, exist_ok=True)
            weights = self.weights_after(round_ - _LAG) if round_ >= _LAG else None
            self._orders[round_] = [
                self._pool.submit(
                    _simulate, folder / f"{n}.npy", (self._seed, _EXAMPLES, round_, n), count, weights, self._network
                )
                for n, count in enumerate(self._counts)
            ]
        return self._orders[round_]

    def patches(self, round_: int, inputs: int) -> Patches:
        kept = range(max(round_ - _KEPT_ROUNDS + 1, 0), round_ + 1)
        paths = [order.result() for earlier in kept for order in self.order(earlier)]
        return Patches(paths, Draws(self._seed, _PATCHES, round_), inputs)

    def clear_before(self, round_: int) -> None:
        shutil.rmtree(self.weights_after(round_ - _KEPT_ROUNDS).parent, ignore_errors=True)


def _rate(step: int, total: int) -> float:
    """Return the share of the full learning rate: it rises, stays, and falls to almost nothing."""
    cooling = (total - step) / (_COOLING_SHARE * total)
    return min((step + 1) / _WARM_UP_STEPS, 1.0, max(cooling, _LAST_RATE))


def _fingerprint(people: list[list[Slice]]) -> str:
    digest = hashlib.sha256()
    for slices in people:
        for one in slices:
            digest.update(one.image.tobytes())
    return digest.hexdigest()


def train(
    slices: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    *,
    network: Network = "images",
    leave_out: Collection[str] = (),
    seed: int = 0,
    rounds: int | None = None,
    steps: int | None = None,
    cases: int | None = None,
    minutes: float | None = None,
    threads: int = 1,
    report: Callable[[Progress], None] | None = None,
) -> bool:
    """Train new weights, and return whether all rounds are done.

    Called again with the same arguments, it goes on from the last finished round.

    Parameters
    ----------
    slices : folder, or several
        CT slices without metal. Each person is a subfolder of DICOM files, or an ``.npz`` file with ``hounsfield``
        as ``[slice, row, column]`` and ``spacing``, whose last entry is the pixel size in mm. The same name in
        several folders is one person.
    output : folder
        Gets the weights after each round, with their recipe in the metadata. Its subfolder ``work`` holds the
        checkpoint and up to 6 GB of examples.
    network : {"images", "prior"}
        Those of ``method="learned"``, or the prior of the method for sinograms.
    leave_out : collection of str
        Names of people, without ``.npz``, who are kept for testing.
    seed : int
    rounds, steps, cases : int
        Each round simulates so many new cases, and takes so many steps. The defaults suit two cores.
    minutes : float, optional
        Stop after the first round that ends later than this.
    threads : int
        For the steps. The simulation takes one more core.
    report : callable, optional
        Called after each round.
    """
    one_of("network", network, ROUNDS)
    rounds = ROUNDS[network] if rounds is None else rounds
    steps = STEPS[network] if steps is None else steps
    cases = CASES[network] if cases is None else cases
    for name, value in ("rounds", rounds), ("steps", steps), ("cases", cases), ("threads", threads):
        whole_number(name, value, least=1)
    deadline = np.inf if minutes is None else time.monotonic() + 60 * positive("minutes", minutes)
    for module in "torch", "onnx":
        require(module, "train", "training")
    from .learner import ImageLearner, PriorLearner

    source = [Path(slices)] if isinstance(slices, str | os.PathLike) else [Path(folder) for folder in slices]
    work = Path(output) / "work" / network
    recipe = {"slices": _fingerprint(read_people(source, leave_out)), "seed": seed, "steps": steps, "cases": cases}
    learner = (PriorLearner if network == "prior" else ImageLearner)(whole_number("seed", seed), threads)
    checkpoint = work / "checkpoint.pt"
    if checkpoint.exists():
        learner.load(checkpoint, recipe)
    else:
        work.mkdir(parents=True, exist_ok=True)
        learner.save(checkpoint, recipe)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_simulator, (source, leave_out))
    workshop = _Workshop(work, pool, seed, cases, network)
    try:
        for round_ in range(learner.steps // steps, rounds):
            for coming in range(round_, min(round_ + _LAG, rounds)):
                workshop.order(coming)
            patches = workshop.patches(round_, learner.inputs)
            losses = [learner.step(patches, _rate(learner.steps, rounds * steps)) for _ in range(steps)]
            learner.export(workshop.weights_after(round_))
            learner.export(Path(output), {**recipe, "rounds": rounds, "threads": threads})
            learner.save(checkpoint, recipe)
            workshop.clear_before(round_)
            if report is not None:
                report(Progress(round_ + 1, *np.nanmean(losses, axis=0).tolist()))
            if time.monotonic() > deadline:
                break
    finally:
        pool.shutdown(cancel_futures=True)
    return learner.steps >= rounds * steps
