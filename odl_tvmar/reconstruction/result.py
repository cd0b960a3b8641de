"""What a reconstruction returns."""

import base64
import html
import io
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Element, to_numpy
from ..solvers import History


@dataclass
class Result:
    """An image, and how it came about. Printing it gives a short account.

    Attributes
    ----------
    image : element of the operator's domain
    history : History
    stop_reason : str
        ``"converged"``, ``"iteration limit"`` or ``"callback"``; ``"completed"`` for a method with a fixed plan,
        and ``"direct"`` for one that does not iterate.
    parameters : dict
        Every parameter in use, whether chosen or given.
    notes : list of str
    metal, trace : boolean array or None
        The pixels taken as metal, and the rays through them.
    uncertainty : array or None
        From the learned method for images: each pixel's standard deviation in HU, and 0 where nothing changed.
    """

    image: Element
    history: History = field(default_factory=History)
    stop_reason: str = "direct"
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    metal: np.ndarray | None = None
    trace: np.ndarray | None = None
    uncertainty: np.ndarray | None = None

    @property
    def niter(self) -> int:
        """The number of iterations that ran."""
        return len(self.history)

    def __str__(self) -> str:
        lines = [", ".join(f"{name} {_short(value)}" for name, value in self.parameters.items() if value is not None)]
        if self.niter:
            residual = max(self.history.primal_residual[-1], self.history.dual_residual[-1])
            has_settled = self.stop_reason == "converged" and residual > self.parameters.get("tol", math.inf)
            why = "the image no longer changes" if has_settled else f"residual {residual:.2g}"
            lines.append(f"stopped after {self.niter} iterations: {self.stop_reason} ({why})")
        return "\n".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        """For notebooks: the picture or the middle slice, the residuals, and the account."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9 if self.niter else 5, 4), layout="constrained")
        axes = figure.subplots(1, 2 if self.niter else 1, squeeze=False)[0]
        if self.image is not None:
            image = np.atleast_3d(to_numpy(self.image))
            image = image[..., image.shape[2] // 2]
            window = np.nanpercentile(image, [0.5, 99.5])
            figure.colorbar(axes[0].imshow(image.T, origin="lower", cmap="gray", clim=window))
        axes[0].set_axis_off()
        if self.niter:
            axes[1].semilogy(self.history.primal_residual, label="primal")
            axes[1].semilogy(self.history.dual_residual, label="dual")
            axes[1].set(xlabel="iteration", ylabel="relative residual")
            axes[1].legend()
        figure.savefig(png := io.BytesIO(), format="png")
        source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        return f'<img src="{source}" alt="The image and its convergence"><pre>{html.escape(str(self))}</pre>'


def _short(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_short, value))})"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
