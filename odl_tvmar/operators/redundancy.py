"""How much each view and ray counts in filtered back-projection, given that some lines are measured twice."""

import numpy as np

from .geometry import Geometry, fan_rays

# A gap between views this many times wider than any other is a missing arc, not coarse sampling.
_MISSING_ARC = 2.5


def _gaps(angles: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray, int | None]:
    """Return the views' order round the circle, the gap after each, and which gap is a missing arc."""
    order = np.argsort(angles % period, kind="stable")
    gaps = np.diff(angles[order] % period, append=angles[order[0]] % period + period)
    widest = int(np.argmax(gaps))
    others = np.delete(gaps, widest)
    is_missing = len(others) > 0 and 1e-9 < _MISSING_ARC * others.max() < gaps[widest]
    return order, gaps, widest if is_missing else None


def view_weights(angles: np.ndarray, period: float) -> np.ndarray:
    """Return the angle that each view covers, with angles one ``period`` apart counted as the same."""
    order, gaps, missing = _gaps(angles, period)
    if missing is not None:
        gaps[missing] = np.median(gaps[gaps > 1e-9 * period])
    weights = (gaps + np.roll(gaps, 1)) / 2
    # Views of the same angle share equally, which averages their noise best.
    same = np.cumsum(np.roll(gaps, 1) > 1e-6 * period / len(angles))
    same[same == 0] = same[-1]
    shared = np.empty_like(weights)
    shared[order] = np.bincount(same, weights)[same] / np.bincount(same)[same]
    return shared


def fan_weights(geometry: Geometry) -> np.ndarray:
    """Return each ray's weight: its view's angle, the Jacobian to parallel rays, and its share of its line."""
    angles = geometry.angles
    sources, rays = fan_rays(geometry, geometry.det_partition.coord_vectors[0])
    inward = (geometry.translation - sources)[:, None]
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    along, across = np.sum(inward * rays, axis=2), inward[..., 0] * rays[..., 1] - inward[..., 1] * rays[..., 0]
    covered = view_weights(angles, 2 * np.pi)
    order, _, missing = _gaps(angles, 2 * np.pi)
    if missing is None:
        return covered[:, None] * along / 2

    # A short scan: fade both ends, and split each line between its two measurements by how faded each is.
    first = order[(missing + 1) % len(order)]
    travelled = ((angles - angles[first] + covered[first] / 2) % (2 * np.pi))[:, None]
    fan_angles, arc = np.arctan2(across, along), covered.sum()
    fade = min(arc / 2, max(np.ptp(fan_angles), 8 * arc / len(angles)))

    def presence(angle: np.ndarray) -> np.ndarray:
        return np.sin(np.pi / 2 * np.clip(np.minimum(angle, arc - angle) / fade, 0, 1)) ** 2

    own, opposite = presence(travelled) + 1e-12, presence((travelled + np.pi + 2 * fan_angles) % (2 * np.pi))
    return covered[:, None] * along * own / (own + opposite)
