"""How long does the whole command take on a measured cone-beam scan, beside its kernels?

Usage: python command.py SCAN, such as the Helsinki walnut. Times are wall times beyond that of ``import odl``, with the
figure drawn. The empty cache is a temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial

from odl_tvmar.io import read_scan


def seconds(call: Callable[[], object], repeats: int = 2) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def python(*arguments: str, **environment: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment)


def main(path: str) -> None:
    warnings.simplefilter("ignore")
    scan = read_scan(path)
    radon = scan.operator()
    data = radon.range.element(scan.projections())
    fdk = seconds(partial(radon.inverse(), data))
    pair = seconds(lambda: radon(radon.adjoint(data)))
    odl = seconds(partial(python, "-c", "import odl"))
    print(f"import odl {odl:.2f} s, FDK {fdk:.2f} s, a pair {pair:.2f} s", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        command = partial(python, "-m", "odl_tvmar", "reconstruct", path, "-o", f"{folder}/volume.npy")
        plain = seconds(partial(command, "--method", "fbp")) - odl
        print(f"--method fbp: {plain:.1f} s, {plain / fdk:.1f} FDKs", flush=True)
        cold = seconds(partial(command, NUMBA_CACHE_DIR=folder), 1) - odl
        warm = seconds(partial(command, NUMBA_CACHE_DIR=folder), 1) - odl
        print(f"TV: {warm:.1f} s, {warm / pair:.1f} pairs")
        print(f"an empty cache adds {cold - warm:.1f} s, {(cold - warm) / odl:.1f} imports of ODL")


if __name__ == "__main__":
    main(sys.argv[1])
