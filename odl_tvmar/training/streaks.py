"""The change that metal makes to a reconstructed slice.

Only the change is simulated. Added to a real slice, it leaves that slice's sharpness and noise as the ground truth,
so a network is never taught to smooth.
"""

import math
from typing import Literal

import numpy as np
import odl

from ..metal.scanner import Scanner
from ..operators import RadonTransform
from ..operators.fbp import Filter
from ..operators.kernels.filters import smoothed
from ..scan import ScanGeometry
from ..scan.scan import square_grid
from ..simulation import physics
from .anatomy import AIR, SOFT_TISSUE, Window
from .draws import Draws
from .hardware import Piece
from .outlines import add_chords

_BEAMS: tuple[Literal["parallel", "flat", "curved"], ...] = "parallel", "flat", "curved"
_SUB_BINS = 2
_ENERGIES = slice(4, None, 4)
_FILTERS: tuple[Filter, ...] = "ram-lak", "ram-lak", "shepp-logan", "cosine", "hamming", "hann"
_WATER_LENGTHS = np.linspace(-40, 2400, 612, dtype=np.float32)
"""In mm."""
_SOURCE_CLEARANCE = 1.45
"""In windows' widths: a nearer source would lie within the surroundings."""


class Gantry:
    """A random geometry for windows of one size. Lengths are in pixels.

    In a zoomed reconstruction of a small field, the pixels are far finer than the bins.
    """

    def __init__(
        self, draws: Draws, size: int, view_range: tuple[int, int] = (300, 1200), is_zoomed: bool = False
    ) -> None:
        self.is_zoomed = is_zoomed
        beam = draws.one_of(_BEAMS, [4, 4.5, 1.5])
        views = round(draws.log_uniform(*view_range) * (0.75 if beam == "parallel" else 1))
        spacing = draws.log_uniform(1.2, 3) if is_zoomed else draws.log_uniform(0.6, 1.5)
        bins = math.ceil(1.6 * size / spacing)
        centre = (bins - 1) / 2 + draws.one_of([0, 0.25])
        turn = np.pi if beam == "parallel" else 2 * np.pi
        angles = (np.arange(views) + draws.random()) * turn / views
        distance = 0.0 if beam == "parallel" else size * draws.log_uniform(_SOURCE_CLEARANCE, 4)
        self.geometry = ScanGeometry(angles, bins, spacing, centre, beam, distance, distance)
        rays = self.geometry.to_odl()
        self.scanner = Scanner(RadonTransform(square_grid(size, 1.0), rays))
        self.surroundings = RadonTransform(odl.uniform_discr([-size] * 2, [size] * 2, [size // 2] * 2, "float32"), rays)


class Beam:
    """A random spectrum, with the attenuation that the scanner's software leaves to each material."""

    def __init__(self, draws: Draws) -> None:
        shares = physics.spectrum(draws.one_of(physics.VOLTAGES, [0.6, 2, 5, 2]))
        shares = shares * np.exp(-draws.uniform(-2, 10) * physics.attenuation("aluminium"))
        if draws.chance(0.7):
            shares *= physics.energies()  # The detector integrates energy, and does not count photons.
        self._shares = (shares[_ENERGIES] / shares[_ENERGIES].sum()).astype(np.float32)
        self._water = physics.attenuation("water")[_ENERGIES].astype(np.float32)
        self._hardening = 1.0 if draws.chance(0.8) else draws.uniform(0.1, 1)
        self._density = draws.uniform(0.75, 1.1)
        self._depths = -np.log(np.exp(-_WATER_LENGTHS[:, None] * self._water) @ self._shares)

    def attenuation(self, metal: str) -> np.ndarray:
        ratios = physics.attenuation(metal)[_ENERGIES] / self._water
        ratio = physics.reference_attenuation(metal) / physics.reference_attenuation("water")
        return (self._density * self._water * ratio * (ratios / ratio) ** self._hardening).astype(np.float32)

    def through_water(self, lengths: np.ndarray) -> np.ndarray:
        return np.exp(-np.interp(lengths, _WATER_LENGTHS, self._depths).astype(np.float32))

    def water_lengths(self, signal: np.ndarray) -> np.ndarray:
        return np.interp(-np.log(signal), self._depths, _WATER_LENGTHS).astype(np.float32)

    def passed_by_metal(self, tissue: np.ndarray, paths: dict[str, np.ndarray]) -> np.ndarray:
        """Return the share of the signal behind the tissue that also passes the metals. Arrays are flat, in mm."""
        spectra = np.exp(-self._water[:, None] * tissue)
        depths = sum(self.attenuation(metal)[:, None] * path for metal, path in paths.items())
        return (self._shares @ (spectra * np.exp(-np.minimum(depths, 40)))) / (self._shares @ spectra)


def _sway(draws: Draws, angles: np.ndarray) -> np.ndarray:
    """Return the patient's motion in each view, in mm."""
    if draws.chance(0.75):
        return np.zeros(len(angles), complex)
    phases = draws.uniform(0.3, 3) * angles + draws.uniform(0, 7)
    return draws.log_uniform(0.05, 0.8) * draws.direction() * np.sin(phases)


def _layer_weights(draws: Draws, layers: int, angles: np.ndarray) -> np.ndarray:
    """Return each layer's share in each view. A helix moves the slice's profile to and fro."""
    swing = draws.uniform(0, 1) if draws.chance(0.55) else 0.0
    heights = np.arange(layers)[:, None] - (layers - 1) / 2
    phases = draws.log_uniform(1, 24) * angles + draws.uniform(0, 7)
    return ((1 + swing * heights * np.sin(phases)) / layers).astype(np.float32)


def _shadow(
    draws: Draws, gantry: Gantry, beam: Beam, layers: list[list[Piece]], tissue: np.ndarray, pixel_size: float
) -> np.ndarray:
    """Return the share of each ray's signal that the metal lets pass, with partial volume."""
    fine = gantry.geometry.with_bins(_SUB_BINS * gantry.geometry.bins)
    sway = _sway(draws, fine.angles) / pixel_size
    shadow = np.zeros_like(tissue)
    for pieces, weights in zip(layers, _layer_weights(draws, len(layers), fine.angles), strict=True):
        chords = {piece.metal: np.zeros(fine.shape, np.float32) for piece in pieces}
        for piece in pieces:
            add_chords(piece.outline / pixel_size, sway, fine, chords[piece.metal])
        passed = np.ones(math.prod(fine.shape), np.float32)
        if pieces:
            rays = np.flatnonzero(sum(chords.values()) > 1e-3)
            paths = {metal: np.maximum(chord.ravel()[rays], 0) * pixel_size for metal, chord in chords.items()}
            passed[rays] = beam.passed_by_metal(tissue.ravel()[rays // _SUB_BINS], paths)
        sub_bins = np.add.reduce([passed[n::_SUB_BINS] for n in range(_SUB_BINS)]).reshape(tissue.shape)
        shadow += weights[:, None] * sub_bins / _SUB_BINS
    if draws.chance(0.7):  # The focal spot and the gantry's turning blur intensities, not line integrals.
        shadow = smoothed(shadow, (draws.uniform(0.1, 0.5), draws.uniform(0.2, 0.8)))
    if draws.chance(0.3):  # Off-focal radiation and cross-talk.
        shadow += draws.log_uniform(1e-3, 4e-2) * (smoothed(shadow, (0, draws.log_uniform(2, 15))) - shadow)
    return shadow


def _paler_bone(draws: Draws, gantry: Gantry, window: Window, shadow: np.ndarray) -> np.ndarray:
    """Return how much thinner the tissue looks, in mm. Calcium stops less of a beam that metal has hardened."""
    calcium = gantry.scanner.project(np.maximum(window.image - SOFT_TISSUE, 0)) * window.pixel_size
    return draws.uniform(0.1, 0.55) * (1 - np.sqrt(np.clip(shadow, 0, 1))) * calcium


def _adaptively_filtered(draws: Draws, counts: np.ndarray, shadow: np.ndarray) -> np.ndarray:
    """Smooth the dimmest rays over many views and bins, as light or as line integrals, as clinical scanners do."""
    widths = draws.log_uniform(1, 8), draws.log_uniform(0.6, 5)
    dimness = -np.log(np.clip(smoothed(shadow, 1.0), 1e-9, 1))
    share = np.clip(dimness / (draws.uniform(0.3, 1) * dimness.max() + 1e-6), 0, 1) ** draws.uniform(0.7, 2)
    if draws.chance(0.5):
        return counts + share * (smoothed(counts, widths) - counts)
    depths = np.log(counts)
    return np.exp(depths + share * (smoothed(depths, widths) - depths))


def _measured(draws: Draws, plain: np.ndarray, shadow: np.ndarray) -> np.ndarray:
    """Return the signal behind the metal, with the noise that the slice does not have yet."""
    photons = max(draws.log_uniform(4e4, 2e7), 60 / float(plain.min()))
    mean = photons * plain * shadow
    dimmed = shadow < 0.98
    variance = (mean[dimmed] + draws.log_uniform(0.1, 100)) * (1 - shadow[dimmed])
    noise = np.zeros_like(mean)
    noise[dimmed] = np.sqrt(variance) * draws.standard_normal(len(variance), np.float32)
    if draws.chance(0.5):
        noise = smoothed(noise, (draws.uniform(0.1, 0.7), draws.uniform(0.2, 0.8)))
    counts = mean + noise
    if draws.chance(0.35):  # Clinical scanners smooth starved rays.
        smooth = smoothed(counts, (draws.uniform(0.5, 2), draws.uniform(0.3, 1.2)))
        counts += (smooth - counts) * np.exp(-np.maximum(smooth, 0) / draws.log_uniform(10, 300))
    floor = 1.0 if draws.chance(0.4) else draws.log_uniform(0.1, 20)
    counts = np.maximum(counts, floor)
    if draws.chance(0.35):
        counts = _adaptively_filtered(draws, counts, shadow)
    return counts / photons


def _with_kernel(draws: Draws, gantry: Gantry, sinogram: np.ndarray) -> np.ndarray:
    image = gantry.scanner.invert(sinogram, draws.one_of(_FILTERS))
    if draws.chance(0.3):
        return smoothed(image, draws.uniform(0.3, 1.1))
    if draws.chance(0.2):
        return image + draws.uniform(0, 1) * (image - smoothed(image, 1.0))
    return image


def behind_metal(
    draws: Draws, gantry: Gantry, beam: Beam, window: Window, layers: list[list[Piece]], tissue: np.ndarray
) -> np.ndarray:
    """Return the share of each ray's signal that is left with the metal in place. ``tissue`` is in mm of water."""
    shadow = _shadow(draws, gantry, beam, layers, tissue, window.pixel_size)
    thinner = tissue - _paler_bone(draws, gantry, window, shadow)
    return shadow * beam.through_water(thinner) / beam.through_water(tissue)


def metal_streaks(draws: Draws, gantry: Gantry, window: Window, layers: list[list[Piece]]) -> np.ndarray:
    """Return what the metal adds to the window, itself included."""
    beam = Beam(draws)
    tissue = gantry.scanner.project(window.image - AIR) + gantry.surroundings(window.surroundings).data
    tissue = np.clip(tissue * window.pixel_size + draws.uniform(0, 25), 0, 500)
    plain = beam.through_water(tissue)
    shadow = behind_metal(draws, gantry, beam, window, layers, tissue)
    if draws.chance(0.65):
        in_trace = np.maximum(1 - shadow, 1e-6)
        behind_tissue = np.exp(np.sum(np.log(plain) * in_trace, axis=1) / in_trace.sum(axis=1))[:, None]
        evenness = draws.random()
        scatter = draws.log_uniform(2e-4, 0.12) * plain**-evenness * behind_tissue**evenness
        shadow = (shadow + scatter) / (1 + scatter)
    change = beam.water_lengths(_measured(draws, plain, shadow)) - tissue
    return _with_kernel(draws, gantry, change / window.pixel_size)


def hardening_streaks(draws: Draws, gantry: Gantry, dense: np.ndarray) -> np.ndarray:
    """Return the mild streaks of something dense that is no metal, such as iodine or enamel."""
    paths = np.maximum(gantry.scanner.project(dense), 0)
    loss = draws.uniform(0, 0.25) * paths**2 / max(float(paths.max()), 1.0)
    return -gantry.scanner.invert(loss, "hann")
