"""Applying gains to visibilities."""

from pathlib import Path
from typing import Any

import numpy as np

import corrcal
from corrcal.errors import InputError, warn
from corrcal.io.gains import GainTable
from corrcal.io.observation import PARALLEL_HANDS, SAME_TIME, read_whole
from corrcal.io.offline import offline
from corrcal.judge.application import check_application
from corrcal.support.atomic import atomic_path, check_writable

_CROSS_HANDS = {-7: (-5, -6), -8: (-6, -5), -3: (-1, -2), -4: (-2, -1)}


def apply_gains(uvdata: Any, gains: Any) -> None:
    """Divide by g₁ conj(g₂) in place, and flag all that this leaves uncalibrated."""
    telescope = uvdata.telescope
    order = np.argsort(telescope.antenna_numbers)
    numbers = telescope.antenna_numbers[order]
    table = GainTable(gains, numbers, [str(telescope.antenna_names[i]) for i in order], uvdata.freq_array)
    if not set(table.polarizations) & set(uvdata.polarization_array):
        raise InputError("the gains and the data have no polarisation in common")
    first, second = np.searchsorted(numbers, uvdata.ant_1_array), np.searchsorted(numbers, uvdata.ant_2_array)
    times, time_of = np.unique(uvdata.time_array, return_inverse=True)
    channels, covered = np.arange(uvdata.Nfreqs), np.zeros(len(times), bool)
    for index, time in enumerate(times):
        rows = np.flatnonzero(time_of == index)
        reach = np.maximum(table.durations, uvdata.integration_time[rows].max()) / 2 / 86400 + SAME_TIME
        covered[index] = (np.abs(table.times - time) <= reach).any()
        for plane, polarization in enumerate(uvdata.polarization_array):
            one, other = (
                table.at(time, channels, feed).T for feed in _CROSS_HANDS.get(polarization, (polarization,) * 2)
            )
            product = one[first[rows]] * other[second[rows]].conj() * covered[index]
            with np.errstate(all="ignore"):  # flagged samples may hold anything
                uvdata.data_array[rows, :, plane] /= np.where(product == 0, 1, product)
            uvdata.flag_array[rows, :, plane] |= (product == 0) | (polarization not in PARALLEL_HANDS)
            if polarization in PARALLEL_HANDS:
                autos = rows[first[rows] == second[rows]]
                uvdata.data_array[autos, :, plane] = uvdata.data_array[autos, :, plane].real
    has_cross_hands = not set(uvdata.polarization_array) <= set(PARALLEL_HANDS)
    warn(*check_application(covered, has_cross_hands, uvdata.vis_units, table.gain_scale))
    if table.gain_scale:
        uvdata.vis_units, uvdata.pol_convention = table.gain_scale, table.pol_convention


def apply_to_file(path: Path, gains: Path, output: Path, overwrite: bool) -> float:
    """Write calibrated visibilities as uvh5, and return the share of them that is flagged."""
    if output.suffix != ".uvh5":
        raise InputError(f"the output {output} must end in .uvh5")
    if output.resolve() == path.resolve():
        raise InputError(f"the output {output} is also the input")
    check_writable(output, overwrite)
    uvdata = read_whole(path)
    apply_gains(uvdata, gains)
    uvdata.history += f"\nCorrCal {corrcal.__version__} applied {gains}. The phase between feeds is not calibrated.\n"
    with offline(), atomic_path(output) as temporary:
        uvdata.write_uvh5(str(temporary), run_check=False, check_autos=False)
    return float(uvdata.flag_array.mean())
