"""Draw the manual's diagram of the geometry, its axes and its hand. Usage: python geometry.py OUTPUT.png"""

import sys

import numpy as np
from matplotlib.figure import Figure

ANGLE = np.radians(25)
SOURCE = 3.0
DETECTOR = 2.2
HALF_WIDTH = 1.3
HALF_HEIGHT = 0.9


def main(path: str) -> None:
    figure = Figure(figsize=(7.5, 4))
    ax = figure.add_axes((0, -0.35, 1, 1.7), projection="3d", proj_type="ortho", elev=22, azim=-25)
    across = np.array([np.cos(ANGLE), np.sin(ANGLE), 0])
    up = np.array([0, 0, 1.0])
    inward = np.cross(up, across)
    source = -SOURCE * inward

    def arrow(start: np.ndarray, step: np.ndarray, label: str, colour: str) -> None:
        ax.quiver(*start, *step, color=colour, arrow_length_ratio=0.1)
        ax.text(*(start + 1.08 * step), label, color=colour)

    for axis, label in zip(np.eye(3), "xyz", strict=True):
        arrow(np.zeros(3), 1.3 * axis, label, "black")
    signs = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
    corners = DETECTOR * inward + signs @ [HALF_WIDTH * across, HALF_HEIGHT * up]
    ax.plot(*corners.T, color="tab:blue")
    for corner in corners[:4]:
        ax.plot(*np.array([source, corner]).T, color="0.8", linewidth=0.7)
    arrow(corners[0], 1.4 * across, " bins: (cos β, sin β, 0)", "tab:blue")
    arrow(corners[0], 1.1 * up, " rows: z", "tab:blue")

    turn = np.linspace(0, ANGLE, 20)
    ax.plot(*np.array([(0, -SOURCE, 0), (0, 0, 0), source]).T, color="tab:red", linestyle=":")
    ax.plot(2 * np.sin(turn), -2 * np.cos(turn), 0, color="tab:red")
    ax.text(0.55, -2.25, 0, "β", color="tab:red")
    ax.scatter(*source, color="tab:red")
    ax.text(*(source - (0, 0.3, 0.35)), "source: d·(sin β, −cos β, 0)", color="tab:red")
    figure.text(0.02, 0.93, "Right-handed: seen from the source, the first pixel is at the bottom left.")
    ax.set(xlim=(-3, 3), ylim=(-3, 3), zlim=(-3, 3), box_aspect=(1, 1, 1))
    ax.set_axis_off()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
