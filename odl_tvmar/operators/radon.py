"""The Radon transform and its exact adjoint as ODL operators."""

import warnings
from typing import Any

import cloudpickle
import numpy as np
import odl

from ..arrays import Element, Space, inner_weights, readable, to_numpy, writing
from ..options import one_of, whole_number
from .backends import choose_impl, is_on_gpu, make_projector
from .geometry import Geometry, bare_views, check_supported, looks_like_degrees, projection_space
from .linear import LinearOperator


class RadonTransform(LinearOperator):
    """Line integrals of a 2-D image: a drop-in for ODL's ``RayTransform``.

    Images are ``[x, y]``, sinograms are ``[angle, bin]``, and integrals are in the geometry's length unit.
    `adjoint` is exact in the weighted inner products of ``domain`` and ``range``.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        A uniform 2-D grid, in float32 or float64.
    geometry : Parallel2dGeometry or FanBeamGeometry
        Any angles and offsets. A fan beam's detector may be flat or curved.
    impl : {"auto", "cpu", "cuda"}
        ``"auto"`` takes a GPU if there is one and it passes a self-check against the CPU.
    interpolation : {"joseph", "pixel"}
        ``"joseph"`` interpolates linearly between the pixels beside a ray, as ASTRA's ``linear`` projector does.
        ``"pixel"`` splits each pixel between the two nearest bins, as the thesis does.
    oversample : int
        Split each pixel into this many parts along each axis before projecting.
    proj_space : odl.DiscretizedSpace, optional
        The range, if it is not the one ``RayTransform`` would choose.

    Examples
    --------
    >>> from odl.applications import tomo
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (64, 64), dtype="float32")
    >>> geometry = tomo.Parallel2dGeometry(odl.uniform_partition(0, np.pi, 5), odl.uniform_partition(-2, 2, 129))
    >>> radon = RadonTransform(space, geometry)
    >>> round(float(radon(space.one()).data[2, 64]), 3)
    2.0
    """

    def __init__(
        self,
        space: Space,
        geometry: Geometry,
        impl: str = "auto",
        interpolation: str = "joseph",
        oversample: int = 1,
        proj_space: Space | None = None,
    ) -> None:
        check_supported(space, geometry)
        if looks_like_degrees(geometry.angles):
            last = geometry.angles[-1]
            warnings.warn(f"the angles run to {last:g} and look like degrees; ODL takes radians", stacklevel=2)
        if proj_space is None:
            proj_space = projection_space(space, geometry)
        elif not isinstance(proj_space, odl.DiscretizedSpace):
            raise TypeError(f"`proj_space` must be a DiscretizedSpace, got {type(proj_space).__name__}")
        elif proj_space.shape != geometry.partition.shape or proj_space.dtype != space.dtype:
            wanted = f"shape {geometry.partition.shape} and dtype {space.dtype}"
            raise ValueError(f"`proj_space` must have {wanted}, got {proj_space.shape} and {proj_space.dtype}")
        super().__init__(space, proj_space)
        self.geometry = geometry
        self.interpolation = one_of("interpolation", interpolation, ("joseph", "pixel"))
        self.oversample = whole_number("oversample", oversample, least=1)
        self._requested_impl = one_of("impl", impl, ("auto", "cpu", "cuda"))
        views, dtype = bare_views(space, geometry, self.oversample), space.dtype_identifier
        self.impl = choose_impl(impl, views, interpolation, dtype)
        self._projector = make_projector(self.impl, views, interpolation, dtype, self.oversample)
        before, after = inner_weights(proj_space), 1 / inner_weights(space)
        if isinstance(before, float):
            before, after = 1.0, before * after
        self._before, self._after = np.asarray(before, dtype), np.asarray(after, dtype)

    def _stays_on_gpu(self, x: Element, out: Element) -> bool:
        return self.impl == "cuda" and is_on_gpu(x) and is_on_gpu(out)

    def _call(self, x: Element, out: Element) -> None:
        if self._stays_on_gpu(x, out):
            self._projector.forward((x.copy() if x is out else x).data, out.data)
            return
        image = readable(x)
        with writing(out) as sinogram:
            self._projector.forward(image.copy() if np.may_share_memory(image, sinogram) else image, sinogram)

    def _call_adjoint(self, y: Element, out: Element) -> None:
        if self._stays_on_gpu(y, out) and self._before.ndim == self._after.ndim == 0:
            self._projector.back((y.copy() if y is out else y).data, out.data)
            out.data[...] *= float(self._after)
            return
        sinogram = readable(y) if self._before.ndim == 0 else np.multiply(to_numpy(y), self._before, order="C")
        with writing(out) as image:
            self._projector.back(sinogram.copy() if np.may_share_memory(image, sinogram) else sinogram, image)
            image *= self._after

    def __reduce__(self) -> tuple[Any, ...]:
        # ODL's fan geometries hold lambdas, which plain pickle refuses.
        options = self._requested_impl, self.interpolation, self.oversample, self.range
        return _rebuild, (cloudpickle.dumps((self.domain, self.geometry, *options)),)

    def __repr__(self) -> str:
        options = f"impl={self.impl!r}, interpolation={self.interpolation!r}, oversample={self.oversample}"
        return f"RadonTransform({self.domain!r}, {self.geometry!r}, {options})"


def _rebuild(arguments: bytes) -> RadonTransform:
    return RadonTransform(*cloudpickle.loads(arguments))
