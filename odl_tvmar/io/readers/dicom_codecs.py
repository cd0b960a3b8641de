"""A decoder for pydicom that takes lossless JPEG and JPEG-LS through imagecodecs, which needs no GPL library."""

import functools

import imagecodecs
import numpy as np
import pydicom.pixels
from pydicom import uid
from pydicom.pixels.decoders.base import DecodeRunner

_DECODERS = {
    uid.JPEGLossless: "jpeg8_decode",
    uid.JPEGLosslessSV1: "jpeg8_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
}


def is_available(syntax: str) -> bool:
    """pydicom asks each plugin this."""
    return syntax in _DECODERS


def decode_frame(encoded: bytes, runner: DecodeRunner) -> bytes:
    """Return a frame's unsigned values. pydicom extends their sign from ``BitsStored``."""
    if runner.samples_per_pixel != 1:
        raise NotImplementedError("only grey pictures are decoded")
    shape = runner.rows, runner.columns
    frame = getattr(imagecodecs, _DECODERS[runner.transfer_syntax])(encoded)
    if frame.shape != shape:
        raise ValueError(f"the compressed picture has shape {frame.shape}, not the header's {shape}")
    return frame.astype(np.dtype(f"<u{runner.bits_allocated // 8}")).tobytes()


@functools.cache
def register() -> None:
    for syntax in _DECODERS:
        pydicom.pixels.get_decoder(syntax).add_plugin("odl-tvmar", (__name__, decode_frame.__name__))
