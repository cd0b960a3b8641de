"""What does a projector pair cost on each kind of geometry, against the upright flat panel in the same run?

All take 128³ voxels to 180 views of 192², with bins as wide as a voxel at the axis. Times are the processor's.
"""

import time
from dataclasses import replace

import numpy as np
import odl
from scipy.spatial.transform import Rotation

from odl_tvmar import RadonTransform
from odl_tvmar.operators import VectorGeometry

SIZE = 128
VIEWS = 180
SOURCE = 4.0 * SIZE
ROUNDS = 5


def turned(rotations: Rotation) -> VectorGeometry:
    across, inward, up = (rotations.apply(axis) for axis in np.eye(3))
    return VectorGeometry((SIZE * 3 // 2,) * 2, SOURCE * inward, 2 * across, 2 * up, -SOURCE * inward)


def geometries() -> dict[str, VectorGeometry]:
    random = np.random.default_rng(0)
    circle = Rotation.from_euler("z", np.arange(VIEWS)[:, None] * 2 * np.pi / VIEWS)
    upright = turned(circle)
    rise = np.linspace(-SIZE / 4, SIZE / 4, VIEWS)[:, None] * (0, 0, 1)
    slanted = turned(circle * Rotation.from_euler("x", 40, degrees=True))
    return {
        "upright flat panel": upright,
        "measured offsets": replace(upright, centres=upright.centres + random.normal(0, 2, (VIEWS, 3))),
        "curved panel": replace(upright, radius=2 * SOURCE),
        "curved helix": replace(
            upright, centres=upright.centres + rise, sources=upright.sources + rise, radius=2 * SOURCE
        ),
        "measured tilts": turned(circle * Rotation.from_rotvec(random.normal(0, 0.02, (VIEWS, 3)))),
        "laminography": slanted,
        "parallel laminography": replace(
            slanted,
            sources=None,
            directions=slanted.headings,
            column_steps=slanted.column_steps / 2,
            row_steps=slanted.row_steps / 2,
        ),
        "random directions": turned(Rotation.random(VIEWS, rng=0)),
    }


def main() -> None:
    space = odl.uniform_discr([-SIZE / 2] * 3, [SIZE / 2] * 3, (SIZE,) * 3, "float32")
    operators = {name: RadonTransform(space, geometry, "cpu") for name, geometry in geometries().items()}
    seconds: dict[str, list[float]] = {name: [] for name in operators}
    for _ in range(ROUNDS + 1):
        for name, radon in operators.items():
            start = time.process_time()
            radon.adjoint(radon(space.one()))
            seconds[name].append(time.process_time() - start)
    medians = {name: np.median(times[1:]) for name, times in seconds.items()}
    for name, median in medians.items():
        print(f"{name:25}{median:6.2f} s{median / medians['upright flat panel']:6.2f}x")


if __name__ == "__main__":
    main()
