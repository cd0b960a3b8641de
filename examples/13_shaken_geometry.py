"""# 13. A shaken geometry

The stage shook during the scan. Can the data alone tell by how much?

A view that was shifted by s differs from the projection p of the image by about `s · ∂p/∂u`. So least squares give s,
and a better image gives a better p; `align` alternates the two. With a known object, as in a calibration, PyTorch's
gradients of the vectors find the same shifts. Needs `pip install torch`.
"""

from dataclasses import replace

import numpy as np
import odl
import scipy.ndimage
import torch
from plots import error, show

from odl_tvmar import RadonTransform, align
from odl_tvmar.scan import Scan, ScanGeometry


def calibrated_shifts(radon: RadonTransform, known: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Minimise the misfit over the detector's place in each view."""
    centres, steps = (torch.tensor(vectors) for vectors in (radon.vectors.centres, radon.vectors.column_steps))
    shifts = torch.zeros(len(centres), 1, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([shifts], 0.2, betas=(0.7, 0.99))
    for _ in range(60):
        optimiser.zero_grad()
        projected = radon.along(torch.from_numpy(known), centres=centres + shifts * steps)
        (projected - torch.from_numpy(data)).square().sum().backward()
        optimiser.step()
    return shifts.detach().numpy()


def main(size: int = 128) -> dict[str, float]:
    geometry = ScanGeometry(np.linspace(0, 2 * np.pi, 2 * size, endpoint=False), bins=size)
    radon = Scan(np.zeros(geometry.shape), geometry).operator()
    truth = scipy.ndimage.gaussian_filter(odl.phantom.shepp_logan(radon.domain, modified=True).data, 1)
    stated = radon.vectors
    shifts = np.random.default_rng(0).normal(0, 1.2, (len(stated), 1))
    data = RadonTransform(radon.domain, replace(stated, centres=stated.centres + shifts * stated.column_steps))(
        truth
    ).data

    aligned = align(Scan(data, geometry)).scan
    print(*aligned.notes, sep="\n")
    images = {"truth": truth, "as stated": radon.inverse()(data), "aligned": aligned.operator().inverse()(data)}
    images["had it been steady"] = radon.inverse()(radon(truth))
    show("13_shaken_geometry", "FBP of a scan that shook by a pixel", images, (0, 0.5))
    errors = {name: error(images[name], truth) for name in list(images)[1:]}
    return errors | {"shifts by gradients": error(calibrated_shifts(radon, truth, data), shifts)}


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Let the stage drift as `s = 2 cos β`, where β is the view's angle. Why can no method find that, and
# why does it not matter?
