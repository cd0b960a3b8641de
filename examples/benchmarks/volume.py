"""Do volume runs stream, and beat a loop over `reconstruct`? Does one slice of a full-size .ptr file come quickly?

Each measurement runs in a process of its own, for the sake of its peak memory. Run this from the source folder.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from odl_tvmar import reconstruct
from odl_tvmar.io import read_scan, write_scan
from odl_tvmar.scan import Scan
from odl_tvmar.simulation import pelvis, simulate_scan
from odl_tvmar.volume import reconstruct_volume


def as_volume(path: Path, count: int) -> None:
    reconstruct_volume(read_scan(path)[:count], path.with_name("volume.h5"), tol=0.02)


def as_loop(path: Path, count: int) -> None:
    scan = read_scan(path)
    radon = scan.operator()
    for index in range(count):
        reconstruct(radon, scan[index], tol=0.02)


def one_helical_slice(path: Path, count: int) -> None:
    assert np.isfinite(read_scan(path, z=0.0, rebin="assr" if count else "simple")[0].data).any()


def timed(task: Callable[[Path, int], None], path: Path, count: int) -> tuple[float, float]:
    if task is not one_helical_slice:
        task(path, 2)  # Loads the compiled code.
    start = time.perf_counter()
    task(path, count)
    status = Path("/proc/self/status")
    # Linux hands the parent's peak on to getrusage, but not to this file.
    peak = (
        int(status.read_text().split("VmHWM:")[1].split()[0])
        if status.exists()
        else resource.getrusage(0).ru_maxrss / 1024
    )
    return time.perf_counter() - start, peak / 1024


def measure(task: Callable[[Path, int], None], path: Path, count: int) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed, task, path, count).result()


def write_ptr(path: Path) -> None:
    """Write the thesis's 19,084 frames, with a flying focal spot. Only their metadata differs."""
    sys.path.append(str(Path(__file__).parents[2]))
    from tests.helices import Helix, ptr_frame, ptr_header

    helix = Helix(channels=736, per_turn=1152, frames=19084, fan_degrees=49.948, flying=True)
    images = np.random.default_rng(0).random((32, 736)), np.ones((32, 480))
    with path.open("wb") as file:
        file.write(ptr_header(helix, 480, helix.frames))
        for number, (angle, z) in enumerate(zip(helix.angles, helix.heights, strict=True)):
            file.write(ptr_frame(number, [np.degrees(angle) % 360] * 2, z, *images))


def main() -> None:
    clean = simulate_scan(pelvis(256), 1.5, views=256, photons=1e9).scan
    noisy = clean.data + 0.03 * np.random.default_rng(0).standard_normal((200, *clean.data.shape), "float32")
    with tempfile.TemporaryDirectory() as folder:
        write_scan(path := Path(folder, "scan.h5"), Scan(noisy, clean.geometry, size=256, pixel_size=1.5))
        (few, few_peak), (loop, _), (many, many_peak) = (
            measure(t, path, n) for t, n in ((as_volume, 20), (as_loop, 20), (as_volume, 200))
        )
        print(f"20 slices: {few:.1f} s and {few_peak:.0f} MB")
        print(f"200 slices: {many / few:.1f}x the time, {many_peak / few_peak:.2f}x the memory")
        print(f"a loop over reconstruct takes {loop / few:.2f}x as long as the volume run")
        write_ptr(path := Path(folder, "scan.ptr"))
        for number, name in enumerate(("simple", "ASSR")):
            seconds, peak = measure(one_helical_slice, path, number)
            print(f"one {name} sinogram from {path.stat().st_size / 1e9:.2f} GB: {seconds:.1f} s, {peak:.0f} MB")


if __name__ == "__main__":
    main()
