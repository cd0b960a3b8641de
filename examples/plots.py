"""Figures for the examples. They go into the folder ``figures``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure


def array(x: Any) -> np.ndarray:
    return np.asarray(x.data if hasattr(x, "space") else x)


def error(x: Any, truth: Any) -> float:
    """Return the relative L2 error."""
    return float(np.linalg.norm(array(x) - array(truth)) / np.linalg.norm(array(truth)))


def _save(figure: Figure, name: str, title: str) -> None:
    Path("figures").mkdir(exist_ok=True)
    figure.suptitle(title)
    figure.savefig(Path("figures", f"{name}.png"))


def show(name: str, title: str, images: Mapping[str, Any], window: tuple[float, float] | None = None) -> None:
    """Draw ``[x, y]`` images upright, in one grey window if it is given."""
    columns = len(images) if len(images) <= 4 else 3
    rows = -(-len(images) // columns)
    figure = pyplot.figure(figsize=(3.8 * columns, 3.7 * rows), layout="constrained")
    for number, (label, image) in enumerate(images.items(), 1):
        ax = figure.add_subplot(rows, columns, number, title=label, xticks=[], yticks=[])
        shown = ax.imshow(array(image).T, origin="lower", cmap="gray", clim=window)
        figure.colorbar(shown, shrink=0.7)
    _save(figure, name, title)


def curves(
    name: str, title: str, panels: Mapping[str, Mapping[str, tuple[Sequence, Sequence]]], x: str, y: str
) -> None:
    """Draw panels of named (x, y) curves on logarithmic axes."""
    figure = pyplot.figure(figsize=(6 * len(panels), 4.5), layout="constrained")
    for ax, (label, lines) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        for line, points in lines.items():
            ax.loglog(*points, label=line)
        ax.set(title=label, xlabel=x, ylabel=y)
        ax.legend()
    _save(figure, name, title)
