"""Applying gains to visibilities."""

from pathlib import Path
from typing import Any

import numpy as np

import corrcal
from corrcal.errors import InputError, warn
from corrcal.io.gain_tables import GainTable
from corrcal.io.labels import PARALLEL_HANDS, Antennas, Axes, feed_angle
from corrcal.io.visibility_files import read_whole, write_uvh5
from corrcal.judge.application import check_coverage, check_meaning
from corrcal.support.atomic import check_writable

_CROSS_HANDS = {-7: (-5, -6), -8: (-6, -5), -3: (-1, -2), -4: (-2, -1)}


def apply_gains(uvdata: Any, gains: Any) -> None:
    """Divide by g₁ conj(g₂) in place, and flag all that this leaves uncalibrated."""
    numbers = np.union1d(uvdata.ant_1_array, uvdata.ant_2_array)
    times, time_of = np.unique(uvdata.time_array, return_inverse=True)
    durations, channels = np.zeros(len(times)), np.arange(uvdata.Nfreqs)
    np.maximum.at(durations, time_of, uvdata.integration_time)
    antennas = Antennas.of(uvdata.telescope, numbers)
    table = GainTable(gains, Axes(antennas, uvdata.freq_array, times, durations, feed_angle(uvdata.telescope)))
    if not table.planes.keys() & set(uvdata.polarization_array):
        raise InputError("the gains and the data have no polarisation in common")
    first, second = np.searchsorted(numbers, uvdata.ant_1_array), np.searchsorted(numbers, uvdata.ant_2_array)
    for time, covered in enumerate(table.covered):
        rows = np.flatnonzero(time_of == time)
        for plane, polarization in enumerate(uvdata.polarization_array):
            one, other = (
                table.at(time, channels, feed).T for feed in _CROSS_HANDS.get(polarization, (polarization,) * 2)
            )
            product = one[first[rows]] * other[second[rows]].conj() * covered
            with np.errstate(all="ignore"):  # flagged samples may hold anything
                uvdata.data_array[rows, :, plane] /= np.where(product == 0, 1, product)
            uvdata.flag_array[rows, :, plane] |= (product == 0) | (polarization not in PARALLEL_HANDS)
            if polarization in PARALLEL_HANDS:
                autos = rows[first[rows] == second[rows]]
                uvdata.data_array[autos, :, plane] = uvdata.data_array[autos, :, plane].real
    has_cross_hands = not set(uvdata.polarization_array) <= set(PARALLEL_HANDS)
    survive = not uvdata.flag_array[first != second].all() if (first != second).any() else not uvdata.flag_array.all()
    warn(*check_coverage(table.covered, table.offsets, survive))
    warn(*check_meaning(has_cross_hands, uvdata.vis_units, table.gain_scale))
    uvdata.vis_units, uvdata.pol_convention = (
        (table.gain_scale, table.pol_convention) if table.gain_scale else ("uncalib", None)
    )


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
    write_uvh5(uvdata, output)
    return float(uvdata.flag_array.mean())
