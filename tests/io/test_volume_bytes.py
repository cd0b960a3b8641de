"""Volumes whose bytes do not lie as NumPy would have them."""

import gzip
import tracemalloc

import numpy as np
import pytest

from odl_tvmar.io.masks import mask_on_slice
from odl_tvmar.io.readers.volumes import read_volume


def header(sizes, endian, encoding):
    layout = f"sizes: {sizes}\nspacings: 1 1 1\nendian: {endian}\nencoding: {encoding}"
    return f"NRRD0004\ntype: short\ndimension: 3\n{layout}\n"


@pytest.mark.parametrize("skip", [10, -1])
def test_nrrds_byte_skip_counts_unpacked_bytes(tmp_path, skip):
    values = np.arange(24, dtype="<i2")
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0123456789" + values.tobytes()))
    (tmp_path / "a.nhdr").write_text(f"{header('4 3 2', 'little', 'gzip')}byte skip: {skip}\ndata file: a.gz\n")
    np.testing.assert_array_equal(read_volume(tmp_path / "a.nhdr").voxels.stored.ravel("F"), values)


def test_one_slice_of_a_big_endian_mask_does_not_copy_the_rest(tmp_path):
    values = np.zeros((1000, 32, 32), ">i2")
    values[700, 5, 9] = 1
    (tmp_path / "a.nrrd").write_bytes(f"{header('32 32 1000', 'big', 'raw')}\n".encode() + values.tobytes())
    mask = read_volume(tmp_path / "a.nrrd")
    on_slice = mask.affine.copy()
    on_slice[:, 3] = mask.affine @ (0, 0, 700, 1)
    tracemalloc.start()
    marked = mask_on_slice(mask, on_slice, (32, 32))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert marked.sum() == 1 and peak < values.nbytes / 10
