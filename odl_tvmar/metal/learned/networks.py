"""Running the networks with onnxruntime."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.ndimage

from ...operators import get_num_threads
from ..scanner import box_around
from .inputs import Reprojection

FORMAT_VERSION = "1"
VERSION_KEY = "odl_tvmar_weights_version"
DETECTOR, CORRECTOR, PRIOR = "detector.onnx", "corrector.onnx", "prior.onnx"
STRIDE = 8
"""The networks take images whose sides are multiples of this."""
FAINTEST_METAL = 1.0
"""In HU / 1000. No darker pixel is part of the mask."""
FAINTEST_PEAK = 2.0
"""In HU / 1000. A piece of metal is this bright somewhere."""

_SHIPPED = Path(__file__).parent
_CONTEXT = 40
"""In pixels around the bright ones, which the detector sees too."""
_SURE = 2.0
"""The log-odds that a piece of metal must reach somewhere."""


class _Network:
    def __init__(self, path: Path, threads: int) -> None:
        import onnxruntime

        if not path.is_file():
            raise ValueError(f"there are no weights at {path}; `model_folder` is a folder that `tvmar train` wrote")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        # The projectors need the cores between two runs.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        # A plan for each size of image would be kept for good.
        options.enable_mem_pattern = False
        try:
            self._session = onnxruntime.InferenceSession(path.read_bytes(), options, ["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors share no narrower class.
            raise ValueError(f"{path} is not a readable ONNX file: {error}") from error
        version = self._session.get_modelmeta().custom_metadata_map.get(VERSION_KEY)
        if version != FORMAT_VERSION:
            raise ValueError(f"{path} holds weights of version {version}; this release reads {FORMAT_VERSION}")

    def __call__(self, channels: np.ndarray) -> np.ndarray:
        height, width = channels.shape[1:]
        if height % STRIDE or width % STRIDE:
            channels = np.pad(channels, [(0, 0), (0, -height % STRIDE), (0, -width % STRIDE)], mode="edge")
        [output] = self._session.run(None, {"channels": np.ascontiguousarray(channels[None], np.float32)})
        return output[0, 0, :height, :width]


@functools.lru_cache(maxsize=4)
def _load(path: Path, threads: int, modified: int) -> _Network:
    return _Network(path, threads)


class Networks:
    """The networks of a folder of weights, by default the shipped ones. Images are in HU / 1000."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self._folder = _SHIPPED if folder is None else Path(folder)

    def network(self, name: str) -> _Network:
        path = self._folder / name
        return _load(path, get_num_threads(), path.stat().st_mtime_ns if path.is_file() else 0)

    def find_metal(self, image: np.ndarray) -> np.ndarray:
        """Return the metal's pixels."""
        metal = np.zeros(image.shape, bool)
        bright = image >= FAINTEST_PEAK
        if not bright.any():
            return metal
        box = box_around(bright, _CONTEXT)
        log_odds = self.network(DETECTOR)(image[box][None])
        pieces = scipy.ndimage.label((log_odds > 0) & (image[box] > FAINTEST_METAL), np.ones((3, 3)))[0]
        sure = np.unique(pieces[(log_odds > _SURE) & bright[box]])
        metal[box] = np.isin(pieces, sure[sure > 0])
        return metal

    def passes(self, image: np.ndarray, metal: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the image without its streaks after each pass. The first one's result is the second one's prior."""
        corrector = self.network(CORRECTOR)
        reprojection = Reprojection(image, metal)
        first = corrector(reprojection.inputs())
        yield first
        yield corrector(reprojection.inputs(first))
