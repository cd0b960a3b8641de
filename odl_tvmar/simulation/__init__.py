"""Phantoms, X-ray physics, and projectors measured against analytic integrals."""

from .comparison import compare_projectors
from .implants import Implant, place_hardware
from .phantoms import pelvis
from .scans import Simulation, capped_shepp_logan, simulate_scan

__all__ = [
    "Implant",
    "Simulation",
    "capped_shepp_logan",
    "compare_projectors",
    "pelvis",
    "place_hardware",
    "simulate_scan",
]
