"""Write ``odl_tvmar/simulation/tables.json`` from XrayDB and SpekPy, so that simulating needs neither installed."""

import json
from pathlib import Path

import numpy as np
import spekpy
import xraydb

ENERGIES = np.arange(16.0, 141.0, 2.0)
# Density in g/cm³, and mass fractions.
MATERIALS = {
    "water": (1.0, {"H": 0.1119, "O": 0.8881}),
    "bone": (1.92, {"H": 0.034, "C": 0.155, "N": 0.042, "O": 0.435, "Mg": 0.003, "P": 0.103, "S": 0.003, "Ca": 0.225}),
    "aluminium": (2.70, {"Al": 1.0}),
    "titanium": (4.43, {"Ti": 0.90, "Al": 0.06, "V": 0.04}),
    "steel": (8.0, {"Fe": 0.655, "Cr": 0.17, "Ni": 0.13, "Mo": 0.025, "Mn": 0.02}),
    "cocr": (8.3, {"Co": 0.66, "Cr": 0.28, "Mo": 0.06}),
    "copper": (8.96, {"Cu": 1.0}),
    "amalgam": (11.6, {"Hg": 0.50, "Ag": 0.30, "Sn": 0.14, "Cu": 0.06}),
    "tantalum": (16.65, {"Ta": 1.0}),
    "platinum": (21.45, {"Pt": 1.0}),
    "gold": (19.3, {"Au": 1.0}),
}


def rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def attenuation(density: float, fractions: dict[str, float]) -> list[float]:
    return rounded(
        sum(share * xraydb.mu_elam(element, 1e3 * ENERGIES) for element, share in fractions.items()) * density / 10
    )


def spectrum(kilovolts: int) -> list[float]:
    tube = spekpy.Spek(kvp=kilovolts, th=7, dk=0.5)
    tube.filter("Al", 6.0)
    energies, photons = tube.get_spectrum()
    return rounded(
        np.histogram(energies, np.append(ENERGIES - 1, ENERGIES[-1] + 1), weights=photons / photons.sum())[0]
    )


def tables() -> dict[str, object]:
    return {
        "source": "Attenuation per mm: XrayDB (Elam, Ravel and Sieber). Spectra: SpekPy, 7 degree anode, 6 mm Al.",
        "energies": ENERGIES.tolist(),
        "attenuation": {name: attenuation(*material) for name, material in MATERIALS.items()},
        "spectra": {str(kilovolts): spectrum(kilovolts) for kilovolts in (80, 100, 120, 140)},
    }


if __name__ == "__main__":
    text = json.dumps(tables()).replace('], "', '],\n "').replace('}, "', '},\n "')
    (Path(__file__).parents[2] / "odl_tvmar/simulation/tables.json").write_text(text + "\n")
