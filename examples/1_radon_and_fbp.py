"""# 1. The Radon transform and FBP

How do you get an image u back from its line integrals `f = R u`?

The adjoint `R*` smears each ray back, and gives a blurred u. The Fourier slice theorem says why: a view's spectrum is
a line through the image's spectrum, and such lines crowd at low frequencies. Weighting by `|ξ|` first is filtered
back-projection (FBP).
"""

import numpy as np
import odl
from odl.applications import tomo
from plots import error, show

from odl_tvmar import FilteredBackProjection, RadonTransform


def main(size: int = 256) -> dict[str, float]:
    space = odl.uniform_discr([-1, -1], [1, 1], (size, size))
    angles = odl.nonuniform_partition(np.linspace(0, np.pi, 3 * size // 2, endpoint=False))
    radon = RadonTransform(space, tomo.Parallel2dGeometry(angles, odl.uniform_partition(-1, 1, size)))
    phantom = odl.phantom.shepp_logan(space, modified=True)
    sinogram = radon(phantom)
    blurred = radon.adjoint(sinogram)
    image = FilteredBackProjection(radon)(sinogram)

    spectrum = np.fft.fft2(phantom.data) * space.cell_volume
    first_view = np.fft.fft(sinogram.data[0]) * space.cell_sides[0]
    panels = {"u": phantom, "R u: angle across, bin up": sinogram, "R* R u": blurred}
    panels |= {
        "log spectrum of u": np.log(np.abs(np.fft.fftshift(spectrum)) + 1e-5),
        "FBP": image,
        "FBP − u": image - phantom,
    }
    show("1_radon_and_fbp", "The Radon transform, its adjoint and its inverse", panels)
    return {
        "adjoint mismatch": abs(sinogram.inner(sinogram) / phantom.inner(blurred) - 1),
        "Fourier slice error": error(first_view, spectrum[:, 0]),
        "FBP error": error(image, phantom),
    }


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Take a quarter of the views. Where do streaks appear first, and what does the Fourier slice theorem
# say about it?
