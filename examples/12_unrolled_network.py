"""# 12. An unrolled network

Can a few learned gradient steps beat FBP on few, noisy views?

Each step is `x ← x + N(x, R*(R x − f))` with a small network N, and all steps are trained together through the
projector. Needs `pip install torch`.
"""

import numpy as np
import odl
import torch
from plots import error, show
from torch import nn

from odl_tvmar import RadonTransform


class Unrolled(nn.Module):
    def __init__(self, radon: RadonTransform, steps: int = 3, width: int = 12) -> None:
        super().__init__()
        self.radon = radon
        self.back = radon.adjoint / float(radon.adjoint(radon(radon.domain.one())).data.max())
        self.start = radon.inverse("hann")
        self.steps = nn.ModuleList(
            nn.Sequential(nn.Conv2d(2, width, 5, padding=2), nn.PReLU(), nn.Conv2d(width, 1, 5, padding=2))
            for _ in range(steps)
        )

    def forward(self, data: torch.Tensor) -> torch.Tensor:
        x = self.start(data)
        for step in self.steps:
            x = x + 0.2 * step(torch.cat([x, 10 * self.back(self.radon(x) - data)], dim=1))
        return x


def random_discs(space: odl.DiscretizedSpace, count: int, random: np.random.Generator) -> torch.Tensor:
    x, y = space.meshgrid
    discs = random.uniform((-0.5, -0.5, 0.08), (0.5, 0.5, 0.3), (count, 5, 3))
    images = [sum((x - a) ** 2 + (y - b) ** 2 < radius**2 for a, b, radius in own) for own in discs]
    return torch.tensor(np.array(images), dtype=torch.float32)[:, None]


def main(size: int = 64, steps: int = 400) -> dict[str, float]:
    torch.manual_seed(0)
    random = np.random.default_rng(0)
    space = odl.uniform_discr([-1, -1], [1, 1], (size, size), "float32")
    radon = RadonTransform(space, odl.applications.tomo.parallel_beam_geometry(space, num_angles=16))
    network = Unrolled(radon)

    def measured(images: torch.Tensor) -> torch.Tensor:
        data = radon(images)
        return data + 0.05 * torch.randn_like(data)

    optimiser = torch.optim.Adam(network.parameters(), 3e-3)
    for _ in range(steps):
        truth = random_discs(space, 4, random)
        optimiser.zero_grad()
        nn.functional.mse_loss(network(measured(truth)), truth).backward()
        optimiser.step()

    unseen = random_discs(space, 1, random)
    data = measured(unseen)
    with torch.no_grad():
        images = {"truth": unseen[0, 0], "FBP": network.start(data)[0, 0], "unrolled": network(data)[0, 0]}
    show("12_unrolled_network", "16 noisy views of an image that was not trained on", images, (0, 2))
    return {name: error(images[name], images["truth"]) for name in ("FBP", "unrolled")}


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Take the data term's gradient out of the network's input. How much of the gain was due to it?
