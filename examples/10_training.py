"""# 10. Learning a filter

Can gradient descent find the filter of FBP?

Our operators take PyTorch tensors, and gradients flow through them exactly. Training starts from no filter at all,
and finds a ramp that is damped where the noise would win. Needs `pip install torch`.
"""

import numpy as np
import odl
import torch
from plots import error, show

from odl_tvmar import RadonTransform


def random_discs(space: odl.DiscretizedSpace, random: np.random.Generator) -> np.ndarray:
    (x, y), size = space.meshgrid, space.shape[0]
    discs = random.uniform((-0.25, -0.25, 0.04), (0.25, 0.25, 0.14), (6, 3)) * size
    return sum(np.float32((x - a) ** 2 + (y - b) ** 2 < radius**2) for a, b, radius in discs)


def main(size: int = 64, steps: int = 300) -> dict[str, float]:
    space = odl.uniform_discr([-size / 2] * 2, [size / 2] * 2, (size, size), "float32")
    random = np.random.default_rng(0)
    radon = RadonTransform(space, odl.applications.tomo.parallel_beam_geometry(space, num_angles=size))
    bins = radon.range.shape[1]
    log_gains = torch.full((bins + 1,), np.log(0.1 / size), dtype=torch.float32, requires_grad=True)

    def network(truth: np.ndarray) -> torch.Tensor:
        data = torch.from_numpy(radon(truth).data + np.float32(random.normal(0, 1, radon.range.shape)))
        filtered = torch.fft.irfft(torch.fft.rfft(data, 2 * bins) * log_gains.exp())[:, :bins]
        return radon.adjoint(filtered)

    unseen = random_discs(space, random)
    images = {"truth": unseen, "before": network(unseen).detach().numpy()}
    optimiser = torch.optim.Adam([log_gains], 0.05)
    for _ in range(steps):
        truth = random_discs(space, random)
        optimiser.zero_grad()
        torch.log(torch.mean((network(truth) - torch.from_numpy(truth)) ** 2)).backward()
        optimiser.step()
    images["after"] = network(unseen).detach().numpy()
    show("10_training", "A learnt filter on an image that it has not seen", images)
    return {name: error(image, unseen) for name, image in images.items()}


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Train with more noise and with none, and plot both filters beside `|ξ|`.
