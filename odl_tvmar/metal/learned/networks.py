"""Running the networks with onnxruntime."""

import functools
import os
from pathlib import Path
from types import ModuleType

import numpy as np
import scipy.ndimage

from ...operators import get_num_threads
from ..scanner import box_around

FORMAT_VERSION = "1"
VERSION_KEY = "odl_tvmar_weights_version"
DETECTOR = "detector.onnx"
CORRECTOR = "corrector.onnx"
PRIOR = "prior.onnx"
STRIDE = 8
"""The networks take images whose sides are multiples of this."""
FAINTEST_METAL = 1.0
"""In HU / 1000. No darker pixel is part of the mask."""
FAINTEST_PEAK = 2.0
"""In HU / 1000. A piece of metal is this bright somewhere."""
SURE = 2.0
"""The log-odds that the metal of a slice must reach somewhere."""

_SHIPPED = Path(__file__).parent
_PIECE = 5
"""In pixels: the width of a small piece."""
_NEARLY = 1.0
"""In log-odds."""
_CONTEXT = 40
"""In pixels around the bright ones, which the detector sees too."""


def _silent_onnxruntime() -> ModuleType:
    """Import onnxruntime without its telemetry, which only this variable stops, and only before it starts."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    # The user's program may have started it already.
    onnxruntime.disable_telemetry_events()
    return onnxruntime


class _Network:
    def __init__(self, path: Path, threads: int) -> None:
        onnxruntime = _silent_onnxruntime()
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


# A child that inherits a network without its threads hangs when it frees that network.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_load.cache_clear)


class Networks:
    """The networks of a folder of weights, by default the shipped ones. Images are in HU / 1000."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self._folder = _SHIPPED if folder is None else Path(folder)

    def network(self, name: str) -> _Network:
        path = self._folder / name
        return _load(path, get_num_threads(), path.stat().st_mtime_ns if path.is_file() else 0)

    def log_odds(self, image: np.ndarray) -> np.ndarray:
        """Return those of metal for each pixel. They are zero far from any bright one."""
        log_odds = np.zeros(image.shape, np.float32)
        bright = image >= FAINTEST_PEAK
        if bright.any():
            box = box_around(bright, _CONTEXT)
            log_odds[box] = self.network(DETECTOR)(image[box][None])
        return log_odds

    def find_metal(self, image: np.ndarray) -> np.ndarray:
        """Return the metal's pixels in a lone slice."""
        log_odds = self.log_odds(image)
        return sure_pieces(image, log_odds, log_odds > SURE)


def sure_pieces(image: np.ndarray, log_odds: np.ndarray, is_sure: np.ndarray) -> np.ndarray:
    """Return the connected pieces of likely metal that have a bright pixel, if one such pixel is sure.

    Sureness keeps slices without metal unchanged. Beside other metal, a missed piece does more harm than a false one,
    and so does half a piece: one that is barely likely takes in the pixels that are nearly as likely.
    """
    metal = np.zeros(image.shape, bool)
    box = box_around(log_odds > 0, _PIECE)
    image = image[box]
    best = scipy.ndimage.maximum_filter(log_odds[box], _PIECE)
    is_likely = (best > 0) & (log_odds[box] > np.minimum(best - _NEARLY, 0))
    pieces = scipy.ndimage.label(is_likely & (image > FAINTEST_METAL), np.ones((3, 3)))[0]
    is_bright = image >= FAINTEST_PEAK
    is_peak = (pieces > 0) & is_bright
    found = np.isin(pieces, pieces[is_peak]) & np.any(is_sure[box] & is_peak)
    # The middle of a wide piece shows no streaks, so the detector doubts it.
    metal[box] = found | (scipy.ndimage.binary_fill_holes(found) & is_bright)
    return metal
