"""ASTRA's 2-D projectors as ODL operators. ODL's own back-end offers only one of them, and ignores detector offsets."""

import weakref
from types import ModuleType

import numpy as np
from odl.applications import tomo

from ..arrays import Element, Geometry, Space, inner_weights, to_numpy, writing
from ..extras import require
from ..geometry.vectors import VectorGeometry
from ..options import one_of
from .grid import checked_vectors, projection_space
from .linear import LinearOperator


def _astra() -> ModuleType:
    return require("astra", "astra", "comparing with ASTRA")


def astra_projectors(geometry: Geometry) -> list[str]:
    """Return the names of ASTRA's projectors that can run this geometry here."""
    vectors = VectorGeometry.from_odl(geometry)
    if not tomo.ASTRA_AVAILABLE or vectors.ndim != 2 or vectors.radius is not None:
        return []
    names = ["line", "linear", "strip"] if vectors.is_parallel else ["line", "strip"]
    return [*names, "cuda"] if tomo.ASTRA_CUDA_AVAILABLE else names


class AstraTransform(LinearOperator):
    """One of ASTRA's projectors, in float32, with the spaces of `RadonTransform`. Its ``adjoint`` is ASTRA's."""

    def __init__(self, space: Space, geometry: Geometry, projector: str) -> None:
        astra = _astra()
        vectors = checked_vectors(space, geometry)
        one_of("projector", projector, astra_projectors(geometry))
        if not np.isclose(*space.cell_sides) or vectors.column_places is not None:
            raise ValueError("ASTRA needs square pixels and evenly spaced bins")
        super().__init__(space, projection_space(space, geometry))
        self.geometry = geometry
        self._pixel = float(space.cell_sides[0])

        # ASTRA sees a centred image of unit pixels.
        centres = vectors.centres - space.domain.mid_pt
        steps = vectors.column_steps
        if vectors.sources is None:
            kind = "parallel"
            first = -vectors.headings * self._pixel
        else:
            kind = "fanflat"
            first = vectors.sources - space.domain.mid_pt
            projector += "" if projector == "cuda" else "_fanflat"
        rays = astra.create_proj_geom(f"{kind}_vec", vectors.shape[1], np.hstack([first, centres, steps]) / self._pixel)
        if projector == "strip_fanflat":
            rays = self._plain_fan(astra, first, centres, steps, rays)
        self._id = astra.create_projector(projector, rays, astra.create_vol_geom(*space.shape[::-1]))
        weakref.finalize(self, astra.projector.delete, self._id)
        self._operator = astra.OpTomo(self._id)

    def _plain_fan(
        self, astra: ModuleType, sources: np.ndarray, centres: np.ndarray, steps: np.ndarray, rays: dict
    ) -> dict:
        """Return the fan in the only form that ASTRA's strip projector takes: centred, with no offset."""
        lengths = [float(np.linalg.norm(vectors[0])) / self._pixel for vectors in (steps, sources, centres)]
        angles = np.arctan2(sources[:, 0], -sources[:, 1])
        plain = astra.create_proj_geom("fanflat", lengths[0], self.range.shape[1], angles, *lengths[1:])
        if not np.allclose(astra.geom_2vec(plain)["Vectors"], rays["Vectors"], atol=1e-3):
            raise ValueError("ASTRA's strip projector takes no offsets in a fan beam")
        return plain

    def _call(self, x: Element, out: Element) -> None:
        upright = np.ascontiguousarray(to_numpy(x).T[::-1], dtype=np.float32)
        with writing(out) as sinogram:
            sinogram[...] = self._operator.FP(upright) * self._pixel

    def _call_adjoint(self, y: Element, out: Element) -> None:
        weighted = np.array(to_numpy(y) * inner_weights(self.range), dtype=np.float32, order="C")
        with writing(out) as image:
            image[...] = self._operator.BP(weighted)[::-1].T * self._pixel / inner_weights(self.domain)
