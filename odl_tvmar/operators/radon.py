"""The Radon transform and its exact adjoint as ODL operators."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, get_args

import cloudpickle
import numpy as np
import odl

from ..arrays import Element, Geometry, Space, inner_weights, readable, to_numpy, writing
from ..options import one_of, whole_number
from .backends import Turned, choose_impl, is_on_gpu, make_projector
from .geometry import bare_views, check_supported, looks_like_degrees, projection_space
from .kernels.fourier import FOURIER_FROM
from .linear import LinearOperator
from .panels import Layout, is_helix, layout_of, panel_views

Impl: TypeAlias = Literal["auto", "cpu", "cuda"]
OdlImpl: TypeAlias = Literal["astra_cpu", "astra_cuda", "skimage"]
Interpolation: TypeAlias = Literal["joseph", "pixel", "fourier", "line"]
_SERVED_BY = {None: "auto", "astra_cpu": "cpu", "astra_cuda": "auto", "skimage": "cpu"}

_FOURIER_VIEWS, _FOURIER_FAN_VIEWS = 240, 180


class RadonTransform(LinearOperator):
    """Line integrals of an image or a volume: a drop-in for ODL's ``RayTransform``.

    Images are ``[x, y]``, and sinograms ``[angle, bin]``; in 3-D, ``[x, y, z]`` and ``[angle, bin, row]``.
    Integrals are in the geometry's length unit.
    `adjoint` is exact in the weighted inner products of ``domain`` and ``range``.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        A uniform 2-D or 3-D grid, real or complex, in single or double precision.
    geometry : Parallel2dGeometry, FanBeamGeometry, Parallel3dAxisGeometry or ConeBeamGeometry
        Any angles and offsets. A fan beam's detector may be flat or curved. A cone's is flat, and its path may be
        a helix. 3-D is fast if the rotation axis is one of the grid's and the panel stands upright.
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
        space, other = (vol_space, None) if space is None else (space, vol_space)
        if space is None or other is not None or geometry is None:
            raise TypeError("RadonTransform needs one `space` (or `vol_space`) and a `geometry`")
        check_supported(space, geometry)
        if looks_like_degrees(geometry.angles) and not is_helix(geometry):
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
        name = impl.lower() if isinstance(impl, str) else impl
        if name is not None:
            one_of("impl", name, (*get_args(Impl), *get_args(OdlImpl)))
        if interpolation is None:
            is_fan = isinstance(geometry, odl.applications.tomo.FanBeamGeometry)
            interpolation = "line" if is_fan and name == "astra_cpu" else "joseph"
        self.geometry, self.use_cache, self._requested_impl = geometry, use_cache, _SERVED_BY.get(name, str(name))
        self.interpolation: Interpolation = one_of("interpolation", interpolation, get_args(Interpolation))
        self.oversample = whole_number("oversample", oversample, least=1)

        views = (bare_views if space.ndim == 2 else panel_views)(space, geometry, self.oversample)
        dtype = np.finfo(space.dtype_identifier).dtype.name
        self.impl: Impl = choose_impl(self._requested_impl, views, interpolation, dtype)
        self._projector = make_projector(self.impl, views, interpolation, dtype, self.oversample)
        layout = layout_of(geometry) if space.ndim == 3 else Layout()
        if layout is not None and layout != Layout():
            self._projector = Turned(self._projector, layout)
        self._takes_device_arrays = space.is_real and layout == Layout() and (space.ndim == 2 or oversample == 1)

        # The adjoint is V⁻¹ Aᵀ W, with V and W the weights of the two inner products. A constant W moves into V⁻¹.
        range_weights, per_volume = inner_weights(proj_space), 1 / inner_weights(space)
        if isinstance(range_weights, float):
            range_weights, per_volume = 1.0, range_weights * per_volume
        self._range_weights, self._per_volume = np.asarray(range_weights, dtype), np.asarray(per_volume, dtype)

    def _stays_on_gpu(self, x: Element, out: Element) -> bool:
        return self.impl == "cuda" and self._takes_device_arrays and is_on_gpu(x) and is_on_gpu(out)

    def _call(self, x: Element, out: Element) -> None:
        if self._stays_on_gpu(x, out):
            self._projector.forward((x.copy() if x is out else x).data, out.data)
            return
        image = readable(x)
        with writing(out) as sinogram:
            _apply(self._projector.forward, image, sinogram)

    def _call_adjoint(self, y: Element, out: Element) -> None:
        if self._stays_on_gpu(y, out) and self._range_weights.ndim == self._per_volume.ndim == 0:
            self._projector.back((y.copy() if y is out else y).data, out.data)
            out.data[...] *= float(self._per_volume)
            return
        sinogram = (
            readable(y) if self._range_weights.ndim == 0 else np.multiply(to_numpy(y), self._range_weights, order="C")
        )
        with writing(out) as image:
            _apply(self._projector.back, sinogram, image)
            image *= self._per_volume

    def __reduce__(self) -> tuple[Any, ...]:
        # ODL's fan geometries hold lambdas, which plain pickle refuses.
        options = self._requested_impl, self.interpolation, self.oversample, self.range
        return _rebuild, (cloudpickle.dumps((self.domain, self.geometry, *options)),)

    def __repr__(self) -> str:
        options = f"impl={self.impl!r}, interpolation={self.interpolation!r}, oversample={self.oversample}"
        return f"RadonTransform({self.domain!r}, {self.geometry!r}, {options})"


def _apply(function: Callable[[np.ndarray, np.ndarray], None], source: np.ndarray, out: np.ndarray) -> None:
    if not np.iscomplexobj(source):
        function(source.copy() if np.may_share_memory(source, out) else source, out)
        return
    part = np.empty(out.shape, out.real.dtype)
    for given, target in (source.real.copy(), out.real), (source.imag.copy(), out.imag):
        function(given, part)
        target[...] = part


def impl_of(radon: odl.Operator) -> Impl:
    """Return the ``impl`` for operators that are derived from this one. What runs on the CPU stays there."""
    if isinstance(radon, RadonTransform) and radon._requested_impl == "auto":
        return "auto"
    return "cpu" if getattr(radon, "impl", None) in ("cpu", "astra_cpu", "skimage") else "auto"


def quickest(radon: odl.Operator) -> odl.Operator:
    """Return the Fourier twin of a Joseph projector on the CPU if that is faster, and else the operator itself."""
    if not isinstance(radon, RadonTransform) or (radon.impl, radon.interpolation, radon.oversample) != (
        "cpu",
        "joseph",
        1,
    ):
        return radon
    if not is_fourier_faster(radon.domain, radon.geometry):
        return radon
    if "_twin" not in vars(radon):
        radon._twin = RadonTransform(radon.domain, radon.geometry, "cpu", "fourier", proj_space=radon.range)
    return radon._twin


def is_fourier_faster(space: Space, geometry: Geometry) -> bool:
    """Joseph's time grows with the views, while an FFT of the image is a fixed cost."""
    views, side = len(geometry.angles), min(space.shape)
    least_views = (
        _FOURIER_VIEWS if isinstance(geometry, odl.applications.tomo.Parallel2dGeometry) else _FOURIER_FAN_VIEWS
    )
    return space.ndim == 2 and side >= FOURIER_FROM and views >= least_views


def _rebuild(arguments: bytes) -> RadonTransform:
    return RadonTransform(*cloudpickle.loads(arguments))
