"""The Radon transform and its exact adjoint as ODL operators."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, get_args

import cloudpickle
import numpy as np
import odl

from ..arrays import Element, Geometry, Space, Tensor, inner_weights, readable, to_numpy, writing
from ..geometry.conversion import looks_like_degrees
from ..geometry.vectors import PER_VIEW, VectorGeometry, Views
from ..options import one_of, whole_number
from .backends import fastest_kernel, is_on_gpu, takes_device_arrays
from .grid import Grid, checked_vectors, data_space, on_host, padded_space, projection_space
from .kernels.fourier import FOURIER_FROM
from .projector import Projector

Impl: TypeAlias = Literal["auto", "cpu", "cuda"]
OdlImpl: TypeAlias = Literal["astra_cpu", "astra_cuda", "skimage"]
Interpolation: TypeAlias = Literal["joseph", "pixel", "fourier", "line"]
_SERVED_BY = {None: "auto", "astra_cpu": "cpu", "astra_cuda": "auto", "skimage": "cpu"}

_FOURIER_VIEWS = 240
_FOURIER_FAN_VIEWS = 180
_FEW_RAYS = 4
"""With so many pixels for each ray, the adjoint's constant goes on a copy of the data, which spares a pass."""


class RadonTransform(Projector):
    """Line integrals of an image or a volume: a drop-in for ODL's ``RayTransform``.

    Images are ``[x, y]``, and sinograms ``[angle, bin]``; in 3-D, ``[x, y, z]`` and ``[angle, bin, row]``.
    Integrals are in the geometry's length unit.
    `adjoint` is exact in the weighted inner products of ``domain`` and ``range``.
    Both also take batches, as arrays or PyTorch tensors with further leading axes, and pass gradients on.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        A uniform 2-D or 3-D grid, real or complex, in single or double precision.
    geometry : VectorGeometry, or any of ODL's
        Any views and offsets, on a flat or a cylindrical detector.
    impl : {"auto", "cpu", "cuda"}
        ``"auto"`` takes a GPU if there is one and it passes a self-check against the CPU. ODL's names are served by
        these: ``None`` and ``"astra_cuda"`` by ``"auto"``, and ``"astra_cpu"`` and ``"skimage"`` by ``"cpu"``.
    interpolation : {"joseph", "pixel", "fourier", "line"}
        By default ``"joseph"``, but ``"line"`` for a fan with ``impl="astra_cpu"``, as that back-end has it.
        ``"joseph"`` interpolates linearly between the pixels beside a ray, as ASTRA's ``linear`` projector does.
        ``"pixel"`` splits each pixel between the two nearest bins, as the thesis does.
        ``"fourier"`` is ``"joseph"`` without the frequencies that the grid cannot hold, by the Fourier slice theorem.
        It runs on the CPU, is several times faster with many views, and rings slightly at sharp edges.
        A fan's rays are interpolated between parallel ones.
        ``"line"``, for fans, takes the exact length of a ray in each square pixel.
    oversample : int
        Split each pixel into this many parts along each axis before projecting.
    proj_space : odl.DiscretizedSpace, optional
        The range, if it is not the one ``RayTransform`` would choose.
    vol_space, use_cache
        As ``RayTransform`` takes them: another name for ``space``, and a flag that has no effect here.

    Examples
    --------
    >>> from odl.applications import tomo
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (64, 64), dtype="float32")
    >>> geometry = tomo.Parallel2dGeometry(odl.uniform_partition(0, np.pi, 5), odl.uniform_partition(-2, 2, 129))
    >>> radon = RadonTransform(space, geometry)
    >>> round(float(radon(space.one()).data[2, 64]), 3)
    2.0
    """

    vectors: VectorGeometry

    def __init__(
        self,
        space: Space | None = None,
        geometry: Geometry | None = None,
        impl: Impl | OdlImpl | None = "auto",
        interpolation: Interpolation | None = None,
        oversample: int = 1,
        proj_space: Space | None = None,
        *,
        vol_space: Space | None = None,
        use_cache: bool = True,
    ) -> None:
        if (space is None) == (vol_space is None) or geometry is None:
            raise TypeError("RadonTransform needs one `space` (or `vol_space`) and a `geometry`")
        space = vol_space if space is None else space
        self.vectors = vectors = checked_vectors(space, geometry)
        angles = getattr(geometry, "angles", np.zeros(1))
        if angles.ndim == 1 and looks_like_degrees(angles) and not getattr(geometry, "pitch", 0):
            warnings.warn(f"the angles run to {angles[-1]:g} and look like degrees; ODL takes radians", stacklevel=2)
        super().__init__(space, _checked_range(space, geometry, proj_space))
        name = impl.lower() if isinstance(impl, str) else impl
        if name is not None:
            one_of("impl", name, (*get_args(Impl), *get_args(OdlImpl)))
        if interpolation is None:
            is_fan = vectors.ndim == 2 and not vectors.is_parallel
            interpolation = "line" if is_fan and name == "astra_cpu" else "joseph"
        self.geometry = geometry
        self.use_cache = use_cache
        self._requested_impl: Any = _SERVED_BY.get(name, str(name))
        self.interpolation: Interpolation = one_of("interpolation", interpolation, get_args(Interpolation))
        self.oversample = whole_number("oversample", oversample, least=1)

        grid = Grid.of(space, self.oversample)
        dtype = np.finfo(self.domain.dtype_identifier).dtype.name
        self.impl: Impl
        self._projector, self.impl = fastest_kernel(
            grid, vectors, self._requested_impl, interpolation, dtype, self.oversample
        )

        # The adjoint is V⁻¹ Aᵀ W, with V and W the weights of the two inner products. A constant W moves into V⁻¹.
        range_weights = inner_weights(self.range)
        per_volume = 1 / inner_weights(space)
        if isinstance(range_weights, float):
            per_volume = range_weights * per_volume
            range_weights = 1.0
        self._range_weights = np.asarray(range_weights, dtype)
        self._per_volume = np.asarray(per_volume, dtype)

    def _stays_on_gpu(self, x: Element, out: Element) -> bool:
        return takes_device_arrays(self._projector) and self.domain.is_real and is_on_gpu(x) and is_on_gpu(out)

    def _call(self, x: Element, out: Element) -> None:
        if self._stays_on_gpu(x, out):
            self._projector.forward((x.copy() if x is out else x).data, out.data.reshape(self.vectors.shape))
            return
        image = readable(x)
        with writing(out) as sinogram:
            _apply(self._projector.forward, image, sinogram.reshape(self.vectors.shape))

    def _call_adjoint(self, y: Element, out: Element) -> None:
        if self._stays_on_gpu(y, out) and self._range_weights.ndim == self._per_volume.ndim == 0:
            self._projector.back((y.copy() if y is out else y).data.reshape(self.vectors.shape), out.data)
            out.data[...] *= float(self._per_volume)
            return
        sinogram = (
            readable(y) if self._range_weights.ndim == 0 else np.multiply(to_numpy(y), self._range_weights, order="C")
        )
        scales_data = self._per_volume.ndim == 0 and _FEW_RAYS * sinogram.size < out.size
        if scales_data:
            sinogram = sinogram * self._per_volume
        with writing(out) as image:
            _apply(self._projector.back, sinogram.reshape(self.vectors.shape), image)
            if not scales_data:
                image *= self._per_volume

    def _variant(self, space: Space, geometry: Geometry, data: Space) -> "RadonTransform":
        return RadonTransform(space, geometry, self._requested_impl, self.interpolation, self.oversample, data)

    def on_grid(self, pads: np.ndarray) -> "RadonTransform":
        space = padded_space(self.domain, pads)
        if self.interpolation == "fourier" and pads.min() < 0:
            # Its ringing would spread a few pixels over all rays.
            return RadonTransform(space, self.geometry, "cpu", proj_space=self.range)
        return self._variant(space, self.geometry, self.range)

    def _with_vectors(self, vectors: VectorGeometry) -> "RadonTransform":
        return self._variant(self.domain, vectors, data_space(vectors.shape, self.range))

    def with_columns(self, before: int, after: int) -> "RadonTransform":
        return self._with_vectors(self.vectors.padded((before, after))) if before or after else self

    def for_views(self, views: Views) -> "RadonTransform":
        return self._with_vectors(self.vectors[views])

    def with_range(self, space: Space) -> "RadonTransform":
        return self._variant(self.domain, self.geometry, space)

    def along(self, images: Tensor, **vectors: Tensor) -> Tensor:
        """Project tensors with some of the geometry's vectors replaced by tensors, which get gradients too.

        ``vectors`` are named as in `VectorGeometry`: ``centres``, ``column_steps``, ``row_steps``, and ``sources``
        or ``directions``. Their gradients are those of the continuous transform, so the image should be smooth.
        """
        from .moving import AlongVectors

        known = [name for name in PER_VIEW if getattr(self.vectors, name) is not None]
        for name in vectors:
            one_of("vectors", name, known if self.vectors.radius is None else ("centres", "sources"))
        return AlongVectors.apply(self, tuple(vectors), images, *vectors.values())

    def on_host(self) -> "RadonTransform":
        """Return the same matrix between spaces of NumPy arrays, with constant weights."""
        space = on_host(self.domain, self.domain.ndim)
        weight = float(np.mean(inner_weights(self.range)))
        data = data_space(self.vectors.shape, odl.rn(1, space.dtype_identifier, weighting=weight))
        return self._variant(space, self.vectors, data)

    def quickest(self) -> "RadonTransform":
        is_plain = self.impl == "cpu" and self.interpolation == "joseph" and self.oversample == 1
        if not is_plain or not is_fourier_faster(self.domain, self.vectors):
            return self
        if "_twin" not in vars(self):
            self._twin = RadonTransform(self.domain, self.geometry, "cpu", "fourier", proj_space=self.range)
        return self._twin

    def __reduce__(self) -> tuple[Any, ...]:
        # ODL's fan geometries hold lambdas, which plain pickle refuses.
        options = self._requested_impl, self.interpolation, self.oversample, self.range
        return _rebuild, (cloudpickle.dumps((self.domain, self.geometry, *options)),)

    def __repr__(self) -> str:
        options = f"impl={self.impl!r}, interpolation={self.interpolation!r}, oversample={self.oversample}"
        return f"RadonTransform({self.domain!r}, {self.geometry!r}, {options})"


def _checked_range(space: Space, geometry: Geometry, given: Space | None) -> Space:
    if given is None:
        return projection_space(space, geometry)
    if not isinstance(given, odl.DiscretizedSpace):
        raise TypeError(f"`proj_space` must be a DiscretizedSpace, got {type(given).__name__}")
    if given.shape != geometry.partition.shape or given.dtype != space.dtype:
        wanted = f"shape {geometry.partition.shape} and dtype {space.dtype}"
        raise ValueError(f"`proj_space` must have {wanted}, got {given.shape} and {given.dtype}")
    return given


def _apply(function: Callable[[np.ndarray, np.ndarray], None], source: np.ndarray, out: np.ndarray) -> None:
    if not np.iscomplexobj(source):
        function(source.copy() if np.may_share_memory(source, out) else source, out)
        return
    part = np.empty(out.shape, out.real.dtype)
    for given, target in (source.real.copy(), out.real), (source.imag.copy(), out.imag):
        function(given, part)
        target[...] = part


def is_fourier_faster(space: Space, vectors: VectorGeometry) -> bool:
    """Joseph's time grows with the views, while an FFT of the image is a fixed cost."""
    least_views = _FOURIER_VIEWS if vectors.is_parallel else _FOURIER_FAN_VIEWS
    return space.ndim == 2 and min(space.shape) >= FOURIER_FROM and len(vectors) >= least_views


def _rebuild(arguments: bytes) -> RadonTransform:
    return RadonTransform(*cloudpickle.loads(arguments))
