"""# 4. Preconditioners

Each solver step would like to invert `T = σ₁ R*R + σ₂ ∇*∇`. What is cheap to invert, and close to T?

Every ray through a point spreads it along a line, and lines thin out as `1/r`. So `R*R` is nearly the convolution
with `1/r`, wherever the point is, and a filter M nearly undoes it. The closer all eigenvalues of `M⁻¹T` are to 1, the
better.
"""

import numpy as np
import odl
from odl.applications import tomo
from plots import curves, error, show

from odl_tvmar import RadonTransform, preconditioners
from odl_tvmar.operators import Gradient


def main(size: int = 36) -> dict[str, float]:
    space = odl.uniform_discr([-size / 2] * 2, [size / 2] * 2, (size, size))
    radon = RadonTransform(space, tomo.parallel_beam_geometry(space))
    pixels = np.eye(size * size).reshape(-1, size, size)
    middle = size * (size + 1) // 2
    shift = size // 4
    centred, moved = (radon.adjoint(radon(pixels[index])).data for index in (middle, middle + shift))
    show(
        "4_convolution",
        "R*R spreads every point alike",
        {"a point in the middle": centred**0.5, "a point above it": moved**0.5},
    )

    normal = preconditioners.NormalOperator([(0.3, radon), (5.0, Gradient(space))])
    spectra = {}
    columns = [normal(pixel) for pixel in pixels]
    for name in "Richardson", "InverseNorm", "ImpulseResponse", "Circulant", "CosineTransform":
        inverse = getattr(preconditioners, name)(normal)
        eigenvalues = np.linalg.eigvals([inverse(column).data.ravel() for column in columns]).real
        spectra[name] = np.arange(1, size * size + 1), np.sort(eigenvalues)[::-1]
    curves("4_preconditioners", "The spectra of M⁻¹T", {"": spectra}, "rank", "eigenvalue")
    conditions = {name: float(values[0] / values[-1]) for name, (_, values) in spectra.items()}
    return {"shift error": error(moved[:, shift:], centred[:, :-shift]), **conditions}


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Use only a few views. Which preconditioner suffers most, and which frequencies does `R*R` no longer
# see?
