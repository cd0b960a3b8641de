"""Figures, drawn without a display."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..io.atomic import check_writable, replacing
from ..io.errors import FileError
from ..simulation.comparison import Comparison
from .collector import without_collecting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

CHOSEN = "★"
"""A label that starts with this stands out."""


def check_figure(path: Path, others: Sequence[Path] = ()) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or path.is_dir():
        raise FileError(f"{path}: a figure must be a .png, .pdf or .svg file")
    if any(path.resolve() == other.resolve() for other in others):
        raise FileError(f"{path}: the figure would overwrite the input or the output")
    check_writable(path, others)


def _figure(width: float, height: float) -> "Figure":
    """matplotlib is slow to import, and not every run draws."""
    with without_collecting():
        from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _save(figure: "Figure", path: Path) -> None:
    with replacing(path) as draft:
        # The usual compression takes as long as the drawing, and saves little on noisy images.
        options: dict[str, Any] = {"pil_kwargs": {"compress_level": 1}} if path.suffix.lower() == ".png" else {}
        figure.savefig(draft, dpi=110, **options)


class Row(NamedTuple):
    """``[x, y]`` images by their labels. ``change`` gets a panel of its own, and ``metal`` an outline."""

    panels: dict[str, np.ndarray]
    name: str = ""
    change: np.ndarray | None = None
    metal: np.ndarray | None = None
    aspect: float = 1.0
    """A pixel's height over its width."""


def _show(ax: "Axes", image: np.ndarray, colours: str, low: float, high: float) -> "AxesImage":
    """A large image is reduced before it is coloured, which is far quicker."""
    return ax.imshow(image.T, origin="lower", cmap=colours, vmin=low, vmax=high, interpolation_stage="data")


def save_rows(
    path: Path, rows: Sequence[Row], title: str, unit: str, window: Sequence[float] | None, side: float = 4.6
) -> None:
    """Show the images upright, in one grey window: by default, that of each row's last. ``side`` is in inches."""
    lasts = [list(row.panels.values())[-1] for row in rows]
    low, high = window or np.nanpercentile(np.concatenate([last.ravel() for last in lasts]), [0.2, 99.8])
    greys = max(len(row.panels) for row in rows)
    has_change = rows[0].change is not None
    shapes = [max(row.aspect * image.shape[1] / image.shape[0] for image in row.panels.values()) for row in rows]
    heights = [float(np.clip(side * shape, 1, 8)) + 0.3 for shape in shapes]
    count = greys + has_change
    figure = _figure((side + 0.2) * count + 1.3, sum(heights) + 0.45)
    grid = figure.subplots(len(rows), count, squeeze=False, height_ratios=heights)
    for row, axes in zip(rows, grid, strict=True):
        for ax, (label, image) in zip(axes, row.panels.items(), strict=False):
            shown = _show(ax, image, "gray", low, high)
            ax.set_title(label, color="tab:red" if label.startswith(CHOSEN) else "black")
        has_metal = row.metal is not None and row.metal.any() and min(row.metal.shape) > 1
        if row.change is not None:
            limit = (high - low) / 4 or 1.0
            changed = _show(axes[-1], row.change, "RdBu_r", -limit, limit)
            axes[-1].set_title("what changed; metal outlined in green" if has_metal else "what changed")
        if row.metal is not None and has_metal:
            for ax in axes[0], axes[-1]:
                ax.contour(row.metal.T, [0.5], colors="limegreen", linewidths=0.8)
        for ax in axes:
            ax.set(xticks=[], yticks=[], frame_on=False, aspect=row.aspect)
        axes[0].set_ylabel(row.name)
    shrink = 0.85 / len(rows) ** 0.5
    figure.colorbar(shown, ax=grid[:, :greys], shrink=shrink).set_label(_plain(unit), parse_math=False)
    if has_change:
        figure.colorbar(changed, ax=grid[:, -1], shrink=shrink)
    figure.suptitle(_plain(title), parse_math=False)
    _save(figure, path)


def save_motion(path: Path, shifts: np.ndarray, turns: np.ndarray) -> None:
    curves = dict(zip(("shift along the columns, pixels", "shift along the rows, pixels"), shifts.T, strict=False))
    if len(curves) > 1:
        curves["turn, degrees"] = turns
    figure = _figure(9, 0.6 + 2.2 * len(curves))
    axes = figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0]
    for ax, (label, values) in zip(axes, curves.items(), strict=True):
        ax.plot(values, ".-", linewidth=0.6, markersize=3)
        ax.set_title(label, loc="left")
    axes[-1].set_xlabel("view")
    _save(figure, path)


def _plain(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)[:120]


def save_comparison(path: Path, rows: Sequence[Comparison], title: str) -> None:
    figure = _figure(13, 6.5)
    halves = figure.add_gridspec(2)
    top = figure.add_subfigure(halves[0])
    bottom = figure.add_subfigure(halves[1])
    columns = {
        "adjoint mismatch": [max(row.mismatch, 1e-12) for row in rows],
        "error against exact integrals (%)": [100 * row.error for row in rows],
        "forward + adjoint (ms)": [1e3 * (row.forward + row.adjoint) for row in rows],
    }
    colours = ["tab:orange" if row.name.startswith("ASTRA") else "tab:blue" for row in rows]
    for ax, (label, values) in zip(top.subplots(1, 3, sharey=True), columns.items(), strict=True):
        bars = ax.barh([row.name for row in rows], values, color=colours, log="%" not in label)
        ax.bar_label(bars, fmt="%.3g" if "ms" not in label else "%.1f", padding=2)
        ax.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5), xmargin=0.25)
    limit = float(np.percentile(np.abs(rows[0].residual), 99.5))
    axes = bottom.subplots(1, len(rows), sharey=True)
    for ax, row in zip(axes, rows, strict=True):
        shown = ax.imshow(row.residual, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        ax.set(title=row.name, xlabel="bin")
    axes[0].set_ylabel("view")
    bottom.colorbar(shown, ax=axes, label="sinogram error")
    figure.suptitle(title)
    _save(figure, path)
