"""Gain files. Inside CorrCal a baseline measures g₁ conj(g₂) V, which is pyuvdata's "divide" convention."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.observation import Observation, nearest
from corrcal.io.offline import offline, reading
from corrcal.io.quality import dropped_antennas
from corrcal.model.quality import Quality, Reason, Solutions
from corrcal.support.atomic import atomic_path

FEED_SHARE = {"sum": 0.5, "avg": 1.0}  # of Stokes I in one feed, for each pol_convention


def read_uvcal(source: Any) -> Any:
    from pyuvdata import UVCal

    if isinstance(source, UVCal):
        return source
    if not isinstance(source, str | Path):
        raise InputError(f"gains must be a UVCal or a path, not {type(source).__name__}")
    with reading(source, "gain file"):
        return UVCal.from_file(str(source), run_check=False)


class GainTable:
    """The gains of a UVCal, looked up for some data's antennas and frequencies."""

    def __init__(self, source: Any, numbers: np.ndarray, names: Sequence[str], frequencies: np.ndarray) -> None:
        cal = read_uvcal(source)
        if cal.cal_type == "delay":
            cal = cal.copy()
            with offline():
                cal.convert_to_gain(freq_array=np.sort(frequencies), channel_width=np.full(len(frequencies), 1.0))
        self.pol_convention, self.gain_scale = cal.pol_convention, cal.gain_scale
        self.polarizations = [int(jones) for jones in cal.jones_array]
        self.times = cal.time_array if cal.time_array is not None else cal.time_range.mean(axis=1)
        self.durations = cal.integration_time if cal.time_range is None else np.ptp(cal.time_range, axis=1) * 86400

        # pyuvdata matches antennas by name; numbers serve where no name matches.
        own_names = dict(zip(cal.telescope.antenna_numbers, cal.telescope.antenna_names, strict=True))
        by_name = {str(own_names[number]).strip(): row for row, number in enumerate(cal.ant_array)}
        self._rows = np.array([by_name.get(name.strip(), -1) for name in names])
        if (self._rows < 0).all():
            self._rows = nearest(cal.ant_array.astype(float), numbers, 0.5)
        if cal.wide_band:
            inside = (cal.freq_range[:, :1] <= frequencies) & (frequencies <= cal.freq_range[:, 1:])
            self._channels = np.where(inside.any(axis=0), inside.argmax(axis=0), -1)
        else:
            self._channels = nearest(cal.freq_array, frequencies, 0.501 * np.abs(cal.channel_width).max())
        for what, index in (("antennas", self._rows), ("frequencies", self._channels)):
            if (index < 0).all():
                raise InputError(f"the gains and the data have no {what} in common")
        usable = ~cal.flag_array & np.isfinite(cal.gain_array) & (cal.gain_array != 0)
        self._gains = np.where(usable, cal.gain_array, 1) ** (1 if cal.gain_convention == "divide" else -1)
        self._gains[~usable] = 0

    def at(self, time: float, channels: np.ndarray, polarization: int) -> np.ndarray:
        """(N_freq, N_ant) gains at the nearest time, with zero for any that is flagged or absent."""
        if polarization not in self.polarizations:
            return np.zeros((len(channels), len(self._rows)), complex)
        plane = self._gains[:, :, np.abs(self.times - time).argmin(), self.polarizations.index(polarization)]
        columns = self._channels[channels]
        return np.ascontiguousarray(plane[np.ix_(self._rows, columns)].T * np.outer(columns >= 0, self._rows >= 0))


def new_uvcal(
    observation: Observation, times: np.ndarray, channels: np.ndarray, polarizations: list[int], pol_convention: str
) -> Any:
    """Metadata for gains on part of the observation's grid."""
    from pyuvdata import UVCal

    telescope = observation.telescope.copy()
    with offline():
        if telescope.feed_array is None:  # UVCal needs feeds; pyuvdata takes x as east when it must choose
            telescope.set_feeds_from_x_orientation("east", polarization_array=np.array(observation.polarizations))
        if telescope.mount_type is None:
            telescope.mount_type = ["fixed"] * telescope.Nants
        windows = observation.spectral_windows[channels]
        if np.count_nonzero(np.diff(windows)) >= len(np.unique(windows)):  # windows that interleave
            windows = np.zeros_like(windows)
        return UVCal.new(
            cal_style="redundant",
            gain_convention="divide",
            jones_array=np.array(polarizations),
            telescope=telescope,
            time_array=observation.times[times],
            integration_time=observation.integration_times[times],
            freq_array=observation.frequencies[channels],
            channel_width=observation.channel_widths[channels],
            flex_spw_id_array=windows,
            ant_array=observation.numbers,
            gain_scale="Jy",
            pol_convention=pol_convention,
            update_telescope_from_known=False,
        )


def heights_note(heights: str) -> str:
    fate = "absorbed into the gains" if heights == "absorb" else "kept in the calibrated data"
    return f"Heights: the phases of uneven ground are {fate}"


def _history(quality: Quality) -> str:
    run = quality.run
    return "\n".join(
        [
            f"Calibrated by CorrCal {run['version']}.",
            f"Command: {run['command']}",
            f"Options: {json.dumps(run['options'])}",
            f"Phase reference: antenna {run['reference_antenna']}. The phase between feeds is not calibrated.",
            f"{heights_note(run['heights'])}.",
            *(f"Dropped: {line}" for line in dropped_antennas(quality)),
            *(f"Warning: {message}" for message in run["warnings"]),
            "",
        ]
    )


def filled_uvcal(metadata: Any, solutions: Solutions) -> Any:
    """A UVCal of a run's final gains, from what `new_uvcal` gave."""
    uvcal, quality, telescope = metadata.copy(), solutions.quality, metadata.telescope
    uvcal.gain_array, uvcal.flag_array = solutions.gains, quality.reason != Reason.SOLVED
    uvcal.quality_array = np.nan_to_num(quality.antenna_chi2).astype(float)
    uvcal.total_quality_array = np.nan_to_num(quality.chi2).astype(float)
    reference = list(telescope.antenna_numbers).index(quality.run["reference_antenna"])
    uvcal.ref_antenna_name, uvcal.history = str(telescope.antenna_names[reference]), _history(quality)
    if np.isfinite(quality.sky_correlation).any():
        uvcal._set_sky()  # noqa: SLF001  (pyuvdata has no public way to change the style)
        uvcal.sky_catalog = str(quality.run["options"].get("catalog") or quality.run["options"].get("diffuse_map"))
    return uvcal


def check_format(uvcal: Any, path: Path) -> None:
    """Refuse a name whose format cannot hold these gains."""
    if path.suffix not in (".calh5", ".calfits"):
        raise InputError(f"the output {path} must end in .calh5 or .calfits")
    if path.suffix == ".calh5":
        return
    steps = np.diff(uvcal.freq_array)
    uneven = {
        "unevenly spaced times": uvcal.Ntimes > 2 and np.ptp(np.diff(uvcal.time_array)) * 86400 > 1e-3,
        "varying integration times": np.ptp(uvcal.integration_time) > 1e-3,
        "unevenly spaced channels": len(steps) > 1 and np.ptp(steps) > 1e-3,
        "varying channel widths": np.ptp(uvcal.channel_width) > 1e-3,
        "several spectral windows": uvcal.Nspws > 1,
        "this set of polarisations": uvcal.Njones > 2 and np.ptp(np.diff(uvcal.jones_array)) > 0,
    }
    if problems := [what for what, found in uneven.items() if found]:
        raise InputError(f"calfits cannot hold {' or '.join(problems)}: name an output that ends in .calh5")


def write_uvcal(uvcal: Any, path: Path) -> None:
    with offline(), atomic_path(path) as temporary:
        if path.suffix == ".calh5":
            uvcal.write_calh5(str(temporary), run_check=False)
            return
        uvcal = uvcal.copy()
        uvcal.history = uvcal.history.encode("ascii", "backslashreplace").decode()
        if uvcal.Nfreqs > 1:  # calfits has one number for both the spacing and the width
            uvcal.channel_width = np.full(uvcal.Nfreqs, abs(uvcal.freq_array[1] - uvcal.freq_array[0]))
        uvcal.write_calfits(str(temporary), run_check=False)
