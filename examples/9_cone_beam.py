"""# 9. A cone beam

A cone beam sees a volume in one turn. What do 40 noisy views of it give?

FDK is the filtered back-projection for cones, and TV works in 3-D as in 2-D. Only the space and the geometry have
changed.
"""

import numpy as np
import odl
from odl.applications import tomo
from plots import error, show

from odl_tvmar import FilteredBackProjection, RadonTransform, reconstruct


def main(size: int = 96) -> dict[str, float]:
    space = odl.uniform_discr([-20] * 3, [20] * 3, (size,) * 3, dtype="float32")
    panel = odl.uniform_partition([-48, -48], [48, 48], (size, size))
    geometry = tomo.ConeBeamGeometry(odl.uniform_partition(0, 2 * np.pi, 40), panel, src_radius=100, det_radius=100)
    radon = RadonTransform(space, geometry)
    phantom = odl.phantom.shepp_logan(space, modified=True)
    data = radon(phantom).data + np.random.default_rng(0).normal(0, 0.05, radon.range.shape)

    volumes = {"truth": phantom, "FDK": FilteredBackProjection(radon)(data), "TV": reconstruct(radon, data).image}
    across = {f"{name}, x-y": volume.data[..., size // 2] for name, volume in volumes.items()}
    along = {f"{name}, x-z": volume.data[:, size // 2] for name, volume in volumes.items()}
    show("9_cone_beam", "A volume from 40 views", across | along, (0, 0.5))
    return {name: error(volume, phantom) for name, volume in volumes.items()}


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Move the source closer, and leave out the noise. Which slices get worse, and which planes through them
# miss the source's circle?
