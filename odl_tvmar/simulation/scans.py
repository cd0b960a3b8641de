"""Simulated scans with their ground truth."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import odl
import scipy.ndimage

from ..arrays import Values, require_finite, to_numpy
from ..geometry.circle import BEAMS
from ..operators import FilteredBackProjection, RadonTransform
from ..options import one_of, positive, whole_number
from ..scan import Cone, Scan, ScanGeometry
from ..scan.scan import square_grid
from . import physics
from .ellipses import draw_ellipses
from .flaws import with_flaws
from .implants import Implant
from .phantoms import shepp_logan

_FINER = 2
_ELECTRONIC_NOISE = 3.0
"""In photons."""


@dataclass(frozen=True)
class Simulation:
    """A scan and what it should show.

    Attributes
    ----------
    scan : Scan
    reference : array
        The image to aim at, as ``[x, y]`` or ``[x, y, z]``.
    metal : array
        The share of each pixel that is metal.
    water : float
        The value of water in the image.
    """

    scan: Scan
    reference: np.ndarray
    metal: np.ndarray
    water: float

    def error(self, image: Values) -> float:
        """Return an image's RMS error in HU over the body, without the metal and two pixels around it."""
        body = scipy.ndimage.binary_fill_holes(self.reference > 0.5 * self.water, axes=(0, 1))
        region = body & ~scipy.ndimage.binary_dilation(self.metal > 0, iterations=2)
        return float(1000 / self.water * np.sqrt(np.mean((to_numpy(image) - self.reference)[region] ** 2)))


def parallel_geometry(size: int, pixel_size: float, views: int) -> ScanGeometry:
    """Return half a turn of views, with bins as wide as a pixel that cover the image's diagonal."""
    angles = (np.arange(whole_number("views", views, least=1)) + 0.5) * np.pi / views
    return ScanGeometry(angles, 2 * math.ceil(size * 23 / 32), pixel_size)


def fan_geometry(size: int, pixel_size: float, views: int, beam: str) -> ScanGeometry:
    """Return a full turn with a clinical scanner's proportions, whose field is a little wider than the image."""
    width = size * pixel_size
    magnification = 1.75
    angles = np.arange(whole_number("views", views, least=1)) * 2 * np.pi / views
    bins = 2 * math.ceil(size * 0.6)
    source_origin = 1.5 * width
    # A quarter of a bin off the middle, so that opposite rays interleave.
    centre = (bins - 1) / 2 + 0.25
    kind = one_of("beam", beam, BEAMS[1:])
    return ScanGeometry(
        angles, bins, magnification * pixel_size, centre, kind, source_origin, magnification * source_origin
    )


def capped_shepp_logan(
    size: int = 256, views: int = 180, noise: float = 0.05, seed: int = 0
) -> tuple[Simulation, float]:
    """Return the thesis's experiment and its cap: Shepp-Logan with a block of value 3, and rays cut off at the cap.

    The noise is a share of the sinogram's standard deviation. The cap is the highest ray without the block.
    """
    space = square_grid(whole_number("size", size, least=16), 1.0)
    geometry = parallel_geometry(size, 1.0, views)
    radon = RadonTransform(space, geometry.to_odl())
    phantom = draw_ellipses(shepp_logan(space), space)
    cap = float(radon(phantom).data.max())
    block = np.zeros(space.shape)
    block[round(0.62 * size) : round(0.68 * size), round(0.28 * size) : round(0.34 * size)] = 1
    phantom = np.where(block, 3.0, phantom)
    clean = radon(phantom).data
    noisy = clean + positive("noise", noise, or_zero=True) * clean.std() * np.random.default_rng(seed).normal(
        size=clean.shape
    )
    scan = Scan(np.minimum(noisy, cap), geometry, size=size, pixel_size=1.0, notes=[f"simulated, capped at {cap:.6g}"])
    return Simulation(scan, phantom, block, 0.2), cap


def _transmission(paths: dict[str, np.ndarray], spectrum: np.ndarray) -> np.ndarray:
    """Return the share of photons that pass, given each material's path length."""
    total = np.zeros(np.shape(paths["water"]), np.float32)
    tables = {material: physics.attenuation(material).tolist() for material in paths}
    for energy in np.flatnonzero(spectrum > 1e-7):
        depth = sum(tables[material][energy] * path for material, path in paths.items())
        total += np.float32(spectrum[energy]) * np.exp(-np.minimum(depth, 60))
    return total


def _water_corrected(transmission: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Return the line integrals that water of this transmission has at the reference energy."""
    lengths = np.linspace(-20, 2000, 2021)
    table = -np.log(_transmission({"water": lengths}, spectrum))
    return np.interp(-np.log(transmission), table, lengths) * physics.reference_attenuation("water")


def _block_means(array: np.ndarray, first_axis: int) -> np.ndarray:
    for axis in range(first_axis, array.ndim):
        array = array.reshape(*array.shape[:axis], -1, _FINER, *array.shape[axis + 1 :]).mean(axis=axis + 1)
    return array


def _fine_projector(rays: ScanGeometry, cone: Cone | None, shape: tuple[int, ...], pixel_size: float) -> odl.Operator:
    """Return the projector of the finer grid and bins. A volume is long enough to hold all rays."""
    space = square_grid(_FINER * shape[0], pixel_size / _FINER)
    finer = rays.with_bins(_FINER * rays.bins)
    if cone is None:
        return RadonTransform(space, finer.to_odl())
    rows = _FINER * shape[2]
    slices = shape[2] + 2 * math.ceil(shape[2] / 2 * shape[0] * pixel_size / 2 / rays.source_origin)
    along = odl.uniform_partition(-slices * pixel_size / 2, slices * pixel_size / 2, _FINER * slices)
    space = odl.uniform_discr_frompartition(space.partition.append(along), "float32")
    return RadonTransform(space, Cone(cone.row_height / _FINER, (rows - 1) / 2).to_odl(rows, finer))


def simulate_scan(
    image: Values,
    pixel_size: float,
    implants: Sequence[Implant] = (),
    *,
    views: int = 720,
    beam: Literal["parallel", "flat", "curved", "cone"] = "parallel",
    geometry: ScanGeometry | None = None,
    kilovolts: int = 120,
    photons: float = 1e6,
    scatter: float = 0.0,
    flaws: Collection[str] = (),
    seed: int = 0,
) -> Simulation:
    """Scan a square image in HU, with implants, as a polychromatic scanner would.

    Tissue is split into water and bone. The grid and the bins are twice as fine as the scan's, which gives partial
    volume effects. The counts get photon and electronic noise, and then the usual correction for water.
    The reference is the FBP of the same scan without metal, scatter, flaws or noise.

    Parameters
    ----------
    image : array
        In HU, as ``[x, y]``. For a cone beam, ``[x, y, z]`` in cubes; the object goes on beyond both ends.
    pixel_size : float
        In mm.
    implants : sequence of Implant
    views : int
    beam : {"parallel", "flat", "curved", "cone"}
        Half a turn of parallel rays, or a full turn of a fan or a cone.
    geometry : ScanGeometry, optional
        Takes the place of ``views`` and ``beam``.
    kilovolts : {80, 100, 120, 140}
    photons : float
        In each ray through air.
    scatter : float
        Added to each ray, as a share of its view's mean signal behind the object.
    flaws : collection of {"motion", "outside", "scatter", "halo", "flicker"}
        Each at a random strength: a sway of up to 1 mm; things beyond the field of view; smooth forward scatter;
        cross-talk and off-focal radiation; an unsteady tube and uneven bins.
    seed : int
    """
    hounsfield = np.asarray(to_numpy(image), dtype=np.float32)
    if hounsfield.ndim != (3 if beam == "cone" else 2) or hounsfield.shape[0] != hounsfield.shape[1]:
        needed = "a volume of square slices" if beam == "cone" else "square"
        raise ValueError(f"for `beam` {beam!r}, `image` must be {needed}, got shape {hounsfield.shape}")
    require_finite("image", hounsfield)
    size = len(hounsfield)
    spectrum = physics.spectrum(kilovolts)
    water = physics.reference_attenuation("water")
    photons = positive("photons", photons)
    scatter = positive("scatter", scatter, or_zero=True)
    grid = size, positive("pixel_size", pixel_size), views
    if geometry is None:
        geometry = parallel_geometry(*grid) if beam == "parallel" else fan_geometry(*grid, beam.replace("cone", "flat"))
    geometry = geometry.in_order()[0]
    rows = hounsfield.shape[2:]
    cone = Cone(pixel_size * geometry.bin_width / geometry.resolution, (rows[0] - 1) / 2) if rows else None
    radon = _fine_projector(geometry, cone, hounsfield.shape, pixel_size)
    fine = radon.domain
    beyond = (radon.domain.shape[-1] // _FINER - hounsfield.shape[-1]) // 2
    hounsfield = np.pad(hounsfield, [(0, 0), (0, 0), (beyond, beyond)][: hounsfield.ndim], mode="edge")
    metals: dict[str, np.ndarray] = {}
    filled = np.zeros(fine.shape, np.float32 if rows else float)
    for implant in implants:
        shares = np.minimum(implant.shares(fine), 1 - filled)
        if not shares.any():
            raise ValueError(f"{implant} lies outside the image, is too small, or is covered by another")
        metals[implant.metal] = metals.get(implant.metal, 0) + shares
        filled = filled + shares

    density = scipy.ndimage.zoom(np.maximum(1 + hounsfield / 1000, 0), _FINER, order=1, grid_mode=True, mode="nearest")
    dense_bone = physics.reference_attenuation("bone") / water
    bone = np.clip((density - 1.1) / (dense_bone - 1.1), 0, None)
    tissues = {"water": np.maximum(density - bone * dense_bone, 0), "bone": bone}

    def measure(materials: dict[str, np.ndarray]) -> np.ndarray:
        passed = _transmission({name: radon(shares).data for name, shares in materials.items()}, spectrum)
        return _block_means(passed, first_axis=1)

    signal = measure({name: shares * (1 - filled) for name, shares in tissues.items()} | metals)
    shadow = signal < 0.5
    signal += (
        scatter * np.sum(signal * shadow, axis=1, keepdims=True) / np.maximum(shadow.sum(axis=1, keepdims=True), 1)
    )
    generator = np.random.default_rng(seed)
    signal = with_flaws(signal, geometry, flaws, generator)
    counts = generator.poisson(photons * signal.astype(float)) + generator.normal(0, _ELECTRONIC_NOISE, signal.shape)
    note = f"simulated at {kilovolts} kV with {photons:g} photons a ray"
    data = _water_corrected(np.maximum(counts, 1) / photons, spectrum)
    data = np.moveaxis(data, 2, 0) if rows else data
    scan = Scan(data, geometry, "mm", size=size, pixel_size=float(pixel_size), notes=[note], cone=cone)
    reference = FilteredBackProjection(scan.operator())(_water_corrected(measure(tissues), spectrum)).data
    metal = _block_means(filled, first_axis=0)
    return Simulation(scan, reference, metal[..., beyond : metal.shape[-1] - beyond], water)
