"""How much faster is forward plus adjoint than ODL's ``astra_cpu``? 512², 720 views, 736 bins, float32, 2 threads."""

import warnings

import numpy as np
import odl
from odl.applications import tomo

import odl_tvmar
from odl_tvmar.simulation.comparison import median_seconds

SPACE = odl.uniform_discr([-256, -256], [256, 256], (512, 512), dtype="float32")


def pair_seconds(radon: odl.Operator, repeats: int) -> tuple[float, float]:
    image = odl.phantom.shepp_logan(radon.domain, modified=True)
    sinogram = radon(image)
    back = radon.domain.element()
    return (
        median_seconds(lambda: radon(image, out=sinogram), repeats),
        median_seconds(lambda: radon.adjoint(sinogram, out=back), repeats),
    )


def geometries() -> dict[str, tomo.Geometry]:
    half_turn = odl.uniform_partition(0, np.pi, 720)
    turn = odl.uniform_partition(0, 2 * np.pi, 720)
    irregular = odl.nonuniform_partition(np.sort(np.random.default_rng(0).uniform(0, np.pi, 720)))
    return {
        "parallel": tomo.Parallel2dGeometry(half_turn, odl.uniform_partition(-368, 368, 736)),
        "parallel, irregular, offset": tomo.Parallel2dGeometry(irregular, odl.uniform_partition(-344.7, 391.3, 736)),
        "fan, flat": tomo.FanBeamGeometry(turn, odl.uniform_partition(-736, 736, 736), 1000, 800),
        "fan, curved": tomo.FanBeamGeometry(turn, odl.uniform_partition(-0.388, 0.388, 736), 1000, 800, 1800),
    }


def main() -> None:
    warnings.filterwarnings("ignore", "The 'astra_cpu' backend")
    odl_tvmar.set_num_threads(2)
    print(f"{'geometry':30}{'forward':>10}{'adjoint':>10}{'astra_cpu':>12}{'ratio':>8}")
    for name, geometry in geometries().items():
        forward, back = pair_seconds(odl_tvmar.RadonTransform(SPACE, geometry, impl="cpu"), 25)
        # ODL's ASTRA back-end has no curved detector, so that row is set against the flat one before it.
        if "curved" not in name:
            peer = sum(pair_seconds(tomo.RayTransform(SPACE, geometry, impl="astra_cpu"), 3))
        ratio = peer / (forward + back)
        print(f"{name:30}{1e3 * forward:7.1f} ms{1e3 * back:7.1f} ms{1e3 * peer:9.0f} ms{ratio:7.0f}x", flush=True)


if __name__ == "__main__":
    main()
