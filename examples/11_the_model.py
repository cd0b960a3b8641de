"""# 11. The model, taken apart

`reconstruct` states the problem `min ½‖R u − f‖² + λ J(u)`. Which of its parts can you replace?

Here it is solved with ODL's own PDHG, with wavelets in place of TV, and with a denoiser. Needs `pip install
PyWavelets`.
"""

import numpy as np
import odl
import pywt
from plots import error, show

from odl_tvmar import RadonTransform, build_model, reconstruct
from odl_tvmar.functionals import Denoiser


def shrink_wavelets(image: np.ndarray, sigma: float) -> np.ndarray:
    """Denoise by shrinking the details of a wavelet transform that is the same for every shift."""
    coarse, *levels = pywt.swt2(image, "haar", level=3, trim_approx=True)
    shrunk = [[pywt.threshold(detail, 2.5 * sigma, "garrote") for detail in level] for level in levels]
    return pywt.iswt2([coarse, *shrunk], "haar")


def main(size: int = 128, niter: int = 1000) -> dict[str, float]:
    space = odl.uniform_discr([-size / 2] * 2, [size / 2] * 2, (size, size))
    radon = RadonTransform(space, odl.applications.tomo.parallel_beam_geometry(space, num_angles=size // 2))
    truth = odl.phantom.shepp_logan(space, modified=True).data
    data = radon(truth).data + np.random.default_rng(0).normal(0, size / 200, radon.range.shape)

    model = build_model(radon, data)
    images = {"FBP": radon.inverse()(data).data, "our solver": model.solve().image.data}

    x = model.unknown()
    step = 1 / (1.1 * float(model.L.norm(estimate=True)))
    odl.solvers.pdhg(x, model.f, model.g, model.L, niter, tau=step / 10, sigma=step * 10)
    images["ODL's PDHG"] = model.image(x).data

    wavelets = odl.trafos.WaveletTransform(space, "haar", nlevels=3, pad_mode="pywt_periodic")
    sparsity = odl.functionals.L1Norm(wavelets.range), wavelets
    images["wavelets"] = reconstruct(radon, data, regularizer=sparsity).image.data
    images["a denoiser"] = reconstruct(radon, data, regularizer=Denoiser(space, shrink_wavelets), niter=40).image.data

    show("11_the_model", "One model, with other solvers and regularisers", {"truth": truth, **images})
    return {name: error(image, truth) for name, image in images.items()}


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Use a median filter as the denoiser. It is no proximal: does the iteration still settle?
