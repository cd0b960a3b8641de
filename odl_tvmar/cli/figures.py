"""Figures, drawn without a display."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..io.atomic import check_writable, replacing
from ..io.errors import FileError
from ..simulation.comparison import Comparison


def check_figure(path: Path, others: Sequence[Path] = ()) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or path.is_dir():
        raise FileError(f"{path}: a figure must be a .png, .pdf or .svg file")
    if any(path.resolve() == other.resolve() for other in others):
        raise FileError(f"{path}: the figure would overwrite the input or the output")
    check_writable(path, others)


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)


def save_panels(
    path: Path,
    panels: dict[str, np.ndarray],
    title: str,
    unit: str,
    window: tuple[float, float] | None,
    change: np.ndarray | None = None,
    metal: np.ndarray | None = None,
) -> None:
    """Show ``[x, y]`` images upright and side by side, in one grey window: by default, that of the last.

    ``change`` gets a panel of its own. The outline of ``metal`` is drawn there and on the first image.
    """
    last, count = list(panels.values())[-1], len(panels) + (change is not None)
    low, high = window or np.percentile(last, [0.2, 99.8])
    height = float(np.clip(4.6 * last.shape[1] / last.shape[0], 2, 8))
    figure = Figure(figsize=(4.8 * count + 1, height + 0.75), layout="constrained")
    axes = figure.subplots(1, count, squeeze=False)[0]
    for ax, (label, image) in zip(axes, panels.items(), strict=False):
        shown = ax.imshow(image.T, origin="lower", cmap="gray", vmin=low, vmax=high)
        ax.set_title(label)
    figure.colorbar(shown, ax=axes[: len(panels)], shrink=0.85).set_label(_plain(unit), parse_math=False)
    has_metal = metal is not None and metal.any()
    if change is not None:
        limit = (high - low) / 4 or 1.0
        figure.colorbar(axes[-1].imshow(change.T, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit), shrink=0.85)
        axes[-1].set_title("what changed; metal outlined in green" if has_metal else "what changed")
    if metal is not None and has_metal:
        for ax in axes[0], axes[-1]:
            ax.contour(metal.T, [0.5], colors="limegreen", linewidths=0.8)
    for ax in axes:
        ax.set_axis_off()
    figure.suptitle(_plain(title), parse_math=False)
    _save(figure, path)


def _plain(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)[:120]


def save_comparison(path: Path, rows: Sequence[Comparison], title: str) -> None:
    figure = Figure(figsize=(13, 6.5), layout="constrained")
    halves = figure.add_gridspec(2)
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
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
    limit, axes = float(np.percentile(np.abs(rows[0].residual), 99.5)), bottom.subplots(1, len(rows), sharey=True)
    for ax, row in zip(axes, rows, strict=True):
        shown = ax.imshow(row.residual, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        ax.set(title=row.name, xlabel="bin")
    axes[0].set_ylabel("view")
    bottom.colorbar(shown, ax=axes, label="sinogram error")
    figure.suptitle(title)
    _save(figure, path)
