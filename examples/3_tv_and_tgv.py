"""# 3. TV and TGV

What can be saved from few, noisy views?

FBP shows the noise and streaks. Total variation (TV) solves `min ½‖R u − f‖² + λ ‖∇u‖₁`. Too small a λ keeps the
streaks, too large a λ loses detail, and any λ turns slopes into stairs. Total generalised variation (TGV) also allows
slopes, at the price of softer edges.
"""

import numpy as np
import odl
from odl.applications import tomo
from plots import error, show

from odl_tvmar import FilteredBackProjection, RadonTransform, reconstruct


def main(size: int = 192) -> dict[str, float]:
    space = odl.uniform_discr([-1, -1], [1, 1], (size, size), dtype="float32")
    x, y = space.meshgrid
    truth = (x**2 + y**2 < 0.7) * (0.7 + 0.6 * x) + 0.4 * ((abs(x + 0.2) < 0.15) & (abs(y - 0.3) < 0.15))
    radon = RadonTransform(space, tomo.parallel_beam_geometry(space, num_angles=40))
    data = radon(truth).data + np.random.default_rng(0).normal(0, 0.03, radon.range.shape)

    images = {"FBP": FilteredBackProjection(radon)(data)}
    for name, strength in ("TV, λ/10", 0.1), ("TV", 1), ("TV, 30 λ", 30):
        images[name] = reconstruct(radon, data, strength=strength, niter=150).image
    images["TGV"] = reconstruct(radon, data, regularizer="tgv", niter=250).image

    errors = {name: error(image, truth) for name, image in images.items()}
    panels = {"truth": truth} | {f"{name}: error {errors[name]:.1%}": image for name, image in images.items()}
    show("3_tv_and_tgv", "40 noisy views", panels, window=(0, 1.3))
    slope = (x**2 + y**2 < 0.5) & (y < 0)
    return errors | {f"{name} on the slope": error(images[name].data[slope], truth[slope]) for name in ("TV", "TGV")}


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Add a faint disc to the phantom. From which λ on does it vanish, and how does that depend on its
# radius?
