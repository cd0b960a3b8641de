"""# 5. Metal

Behind metal, a detector only knows that `R u ≥ C`. What should the data term do with those rays?

Fitting the capped values makes streaks. Ignoring them loses the metal. Bounding them keeps both tissue and metal. The
rays through metal are called its trace, which `reduce_metal_artifacts` finds by itself.
"""

import numpy as np
from plots import array, show

from odl_tvmar import FilteredBackProjection, reconstruct, reduce_metal_artifacts
from odl_tvmar.simulation import capped_shepp_logan


def main(size: int = 192) -> dict[str, float]:
    case, cap = capped_shepp_logan(size, views=size, noise=0.02)
    radon = case.scan.operator()
    data = case.scan.data
    trace = data >= np.float32(cap)
    terms = {
        "least squares": {},
        "trace ignored": {"trace": trace},
        "R u ≥ C on the trace": {"trace": trace, "bound": cap},
        "fitted and bounded": {"trace": trace, "bound": cap, "fit": "everywhere"},
    }
    images = {"FBP": FilteredBackProjection(radon)(data)}
    images |= {name: reconstruct(radon, data, niter=150, **term).image for name, term in terms.items()}
    images["reduce_metal_artifacts"] = reduce_metal_artifacts(radon, data).image

    errors = {name: case.error(array(image)) for name, image in images.items()}
    show("5_metal", "A capped sinogram", {f"{name}: {errors[name]:.0f} HU": x for name, x in images.items()}, (0, 0.5))
    return errors


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Give a `bound` that is too high, such as `1.5 * cap`. What appears in the image, and why is a low
# bound safer?
