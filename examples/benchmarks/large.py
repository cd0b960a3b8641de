"""What does ``tvmar reconstruct`` cost on a noisy 2048² slice of 1800 views, in Joseph pairs and in memory?"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SIZE, VIEWS, PHOTONS = 2048, 1800, 2e4


def prepare(folder: Path) -> None:
    """Save the scan, and print the seconds of a Joseph pair."""
    import numpy as np
    from projector import pair_seconds

    from odl_tvmar.scan import Scan, ScanGeometry
    from odl_tvmar.simulation import pelvis

    rays = ScanGeometry(np.arange(VIEWS) * np.pi / VIEWS, SIZE)
    radon = Scan(np.zeros(rays.shape), rays).operator(interpolation="joseph")
    integrals = radon(np.maximum(1 + pelvis(SIZE) / 1000, 0)).data
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-3 * integrals / integrals.max()))
    np.save(folder / "scan.npy", np.log(PHOTONS / counts).astype("float32"))
    print(sum(pair_seconds(radon, 3)))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "odl_tvmar", "reconstruct", f"{folder}/scan.npy", "-o", f"{folder}/image.npy"]
        pair = float(subprocess.run([sys.executable, __file__, folder], check=True, capture_output=True).stdout)
        start = time.perf_counter()
        usage = os.wait4(subprocess.Popen(command).pid, 0)[2]
        seconds = time.perf_counter() - start
    print(f"{seconds:.0f} s, or {seconds / pair:.1f} pairs of {pair:.2f} s; {usage.ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    prepare(Path(sys.argv[1])) if sys.argv[1:] else main()
