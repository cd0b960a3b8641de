import contextlib
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from odl_tvmar.cli import main
from odl_tvmar.io import FileError, read_scan
from odl_tvmar.io.readers.ptr import read_helical
from odl_tvmar.read_options import ReadOptions
from tests.helices import BODY, Helix, cross_section, ptr_file
from tests.helpers import error

TINY = Helix(channels=12, per_turn=16, frames=28, flying=True)
TINY_FILE = ptr_file(TINY, BODY, invalid=2, channels_b=8)
FRAME_BYTES = 640 + 512 + 32 + 64 * 12 + 3968 + 32 + 64 * 8 + 1920
FRAMES_START = len(TINY_FILE) - 30 * FRAME_BYTES


@pytest.mark.parametrize(("system", "channels"), [("A", slice(None)), ("B", slice(24, 72))])
def test_frames_and_geometry_are_read_back(tmp_path, system, channels):
    helix, path = Helix(frames=200), tmp_path / "scan.ptr"
    path.write_bytes(ptr_file(helix, BODY, invalid=5))
    scan, notes = read_helical(path, ReadOptions(system=system))
    np.testing.assert_allclose(scan.read(0, 200), helix.measure(BODY)[..., channels], atol=2e-4)
    np.testing.assert_allclose(scan.fan.angles, helix.angles, atol=1e-6)
    assert scan.feed == pytest.approx(19.15, rel=1e-4) and "5 invalid" in notes[0]


@pytest.mark.parametrize(("rebin", "feed"), [("simple", 19.15), ("assr", -19.15)])
@pytest.mark.slow
def test_from_the_container_to_a_slice_with_metal(tmp_path, rebin, feed):
    rod, path = (0.4, (10, -30, 0), (9, 9, 500)), tmp_path / "scan.ptr"
    path.write_bytes(ptr_file(Helix(flying=True, frames=240, feed=feed), [*BODY, rod], cap=8.5))
    flags = [
        str(path),
        "--z",
        "2",
        "--rebin",
        rebin,
        "--size",
        "84",
        "--pixel-size",
        "4",
        "--no-figure",
        "--niter",
        "21",
    ]
    assert main(["mar", *flags, "-o", str(tmp_path / "mar.npy")]) == 0
    assert main(["reconstruct", *flags, "-o", str(tmp_path / "plain.npy")]) == 0
    truth, away = cross_section(BODY, 84, 4, 2), cross_section([(1, rod[1], (18, 18, 500))], 84, 4, 2) == 0
    mar, plain = np.load(tmp_path / "mar.npy"), np.load(tmp_path / "plain.npy")
    assert error(mar[away], truth[away]) < min(0.09, error(plain[away], truth[away]))
    assert mar[44, 34] > 0.1


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"XABC1999" + data[8:], "XABC2000"),
        (lambda data: data[:-1000], "truncated"),
        (lambda data: data[:100], "truncated"),
        (lambda data: data[:8] + struct.pack(">Q", 2**60) + data[16:], "entries"),
        (lambda data: data.replace(b"FanBeamGrid", b"FanBeamGrod"), "lack FanBeamGrid"),
        (lambda data: data.replace(b"<Scan>", b"<Scan "), "not valid XML"),
        (lambda data: data.replace(b"LineA>12<", b"LineA>13<"), "whole frames"),
    ],
)
def test_damage_is_named(tmp_path, damage, message):
    (path := tmp_path / "scan.ptr").write_bytes(damage(TINY_FILE))
    with pytest.raises(FileError, match=message):
        read_scan(path)


PLACES = st.one_of(
    st.integers(0, FRAMES_START),
    st.builds(
        lambda frame, offset: FRAMES_START + frame * FRAME_BYTES + offset, st.integers(0, 29), st.integers(32, 92)
    ),
)
BYTES = st.one_of(
    st.binary(min_size=1, max_size=8), st.sampled_from([b"\xff" * 8, b"\x7f\x80\0\0", b"\x7f\x7f\xff\xff", bytes(8)])
)


@settings(max_examples=250, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck))
@given(
    changes=st.lists(st.tuples(PLACES, BYTES), min_size=1, max_size=5),
    cut=st.sampled_from([0] * 9 + [1, 9000]),
    rebin=st.sampled_from(["simple", "assr"]),
)
def test_mutated_files_are_read_or_refused(tmp_path, changes, cut, rebin):
    data = bytearray(TINY_FILE)
    for place, replacement in changes:
        data[place : place + len(replacement)] = replacement
    (path := tmp_path / "scan.ptr").write_bytes(data[: len(data) - cut])
    tracemalloc.start()
    try:
        with contextlib.suppress(FileError):
            scan = read_scan(path, rebin=rebin)
            assert not np.isinf(scan[len(scan) // 2].data).any()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
