"""Angular power spectra of the diffuse sky."""

from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.columns import hertz
from corrcal.io.sky.tables import read_table
from corrcal.sky.diffuse import AngularSpectrum

_ELL, _POWER = "ell|l|multipole", "cell|cl|power"


def load_spectrum(path: Any, frequency: float) -> AngularSpectrum:
    """Read a table of `ell` and `C_ell` in K² sr. It holds at the frequency that it states, or else at `frequency`."""
    if isinstance(path, AngularSpectrum):
        return path
    table = read_table(path, "diffuse spectrum", (_ELL, _POWER), "ell and C_ell")
    ell = table.require(_ELL, "ell").numbers()
    column = table.require(_POWER, "C_ell")
    power = column.converted("K2 sr" if "sr" in column.unit else "K2")
    stated = table.find("freq(uency)?")
    keyword = table.header.get("FREQ", table.header.get("FREQUENCY"))
    if stated:
        values = np.unique(stated.converted("Hz"))
        if len(values) > 1 or not values[0] >= 1e6:
            raise InputError(f"{path} must give one frequency, with its unit, as in 'frequency [MHz]'")
        frequency = values[0]
    elif keyword:
        frequency = hertz(keyword)
        if not frequency > 0:
            raise InputError(f"{path} must give its frequency with a unit, such as 151 MHz, not '{keyword}'")
    unusable = (ell != 0) & ~((ell > 0) & (power > 0) & np.isfinite(ell + power))
    if unusable.any():
        raise InputError(
            f"{path}: data row {unusable.argmax() + 1} lacks a positive ell or a positive C_ell: correct or remove it"
        )
    ell, power = ell[ell != 0], power[ell != 0]
    if len(np.unique(ell)) < max(len(ell), 2):
        raise InputError(f"{path} needs at least two rows, each with its own ell")
    return AngularSpectrum(np.sort(ell), power[np.argsort(ell)], frequency)
