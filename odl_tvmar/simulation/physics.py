"""Tabulated X-ray spectra and attenuation. ``examples/benchmarks/make_tables.py`` writes the table."""

import functools
import json
from importlib import resources
from typing import Any

import numpy as np

from ..options import one_of

METALS = ("aluminium", "titanium", "steel", "cocr", "copper", "amalgam", "tantalum", "platinum", "gold")
VOLTAGES = (80, 100, 120, 140)
REFERENCE_ENERGY = 70.0
"""In keV. Images are in attenuation at this energy."""


@functools.cache
def _tables() -> dict[str, Any]:
    return json.loads(resources.files(__package__).joinpath("tables.json").read_text(encoding="utf-8"))


def energies() -> np.ndarray:
    """Return the energies of all tables, in keV."""
    return np.array(_tables()["energies"])


def attenuation(material: str) -> np.ndarray:
    """Return the attenuation per mm of water, bone or one of the `METALS` at each energy."""
    return np.array(_tables()["attenuation"][one_of("material", material, ("water", "bone", *METALS))])


def reference_attenuation(material: str) -> float:
    return float(np.interp(REFERENCE_ENERGY, energies(), attenuation(material)))


def spectrum(kilovolts: int) -> np.ndarray:
    """Return the share of a tungsten tube's photons at each energy."""
    if kilovolts not in VOLTAGES:
        raise ValueError(f"`kilovolts` must be one of {', '.join(map(str, VOLTAGES))}, got {kilovolts!r}")
    shares = np.array(_tables()["spectra"][str(int(kilovolts))])
    return shares / shares.sum()
