"""Gain files. Inside CorrCal a baseline measures g₁ conj(g₂) V, which is pyuvdata's "divide" convention."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.limits import check_claims
from corrcal.io.offline import offline, reading
from corrcal.io.pointing import POINTING_KEYWORDS
from corrcal.io.quick_pyuvdata import quick_sidereal_times
from corrcal.io.solutions.quality import dropped_counts, dropped_lines
from corrcal.io.visibilities.files import ascii_only, with_encoded_names
from corrcal.io.visibilities.observation import Observation
from corrcal.records.calibration import Quality, Solutions
from corrcal.records.matching import SAME_TIME, nearest
from corrcal.records.products import CROSS_HANDS, LINEAR_FEEDS, PARALLEL_HANDS
from corrcal.records.reasons import Reason
from corrcal.support.atomic import atomic_path
from corrcal.support.hdf5 import atomic_hdf5
from corrcal.terms.cross_hands.marks import MARKS_KEYWORD, encoded_marks

GAIN_SUFFIXES = ".calh5", ".calfits"
FEED_SHARE = {"sum": 0.5, "avg": 1.0}  # of Stokes I in one feed, for each pol_convention
WIDTH_KEYWORD = "CHANWID"  # calfits has one number for the channels' spacing and width, so the width goes here
SIGN_KEYWORD = "FRINGES"  # "standard" or "conjugate": the sign that CHORD's files were taken to have


def read_uvcal(source: Any) -> Any:
    """Return a `UVCal`, given one or the path of a gain file. The format is told from the file's content."""
    from pyuvdata import UVCal

    if isinstance(source, UVCal):
        return source
    if not isinstance(source, str | Path):
        raise InputError(f"gains must be a UVCal or a path, not {type(source).__name__}")
    with reading(source, "gain file"):
        check_claims(source)
        kind = None
        if Path(source).is_file():
            with Path(source).open("rb") as file:
                kind = {b"\x89HDF": "calh5", b"SIMP": "calfits"}.get(file.read(4))
        return UVCal.from_file(str(source), file_type=kind, run_check=False)


def new_uvcal(
    observation: Observation, times: np.ndarray, channels: np.ndarray, polarizations: list[int], pol_convention: str
) -> Any:
    """Return a `UVCal` of metadata alone, for the observation's `times` and `channels` that have these indices."""
    from pyuvdata import UVCal

    telescope = observation.telescope.copy()
    with offline(), quick_sidereal_times(observation.times[times]):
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
    """Return the line of a history that says what --heights did. `absorbs_heights` reads it, so it must not change."""
    fate = "absorbed into the gains" if heights == "absorb" else "kept in the calibrated data"
    return f"Heights: the phases of uneven ground are {fate}"


def usual_heights(telescope: str) -> str:
    """Return "absorb" for HERA, whose analysis averages redundant baselines with no w-term, and else "keep"."""
    return "absorb" if telescope.strip().upper() == "HERA" else "keep"


def absorbs_heights(history: str, telescope: str) -> bool:
    """Return whether gains hold the phases of uneven ground. Ours say so, and of others only HERA's do."""
    if heights_note("keep") in history:
        return False
    return heights_note("absorb") in history or usual_heights(telescope) == "absorb"


def stated_tolerance(history: str) -> float | None:
    """Return the --redundancy-tolerance with which our gains were solved, if one was given."""
    match = re.search(r'"redundancy_tolerance":([\d.e+-]+)', "".join(history.split()))  # calfits breaks long lines
    return float(match[1]) if match else None


def geometry_notes(run: dict[str, Any]) -> list[str]:
    """Return lines on the pointing and the sign of the fringes, as far as a run's record has them."""
    notes = ["Pointing: azimuth {:.1f}, elevation {:.1f} degrees".format(*run["pointing"])] if "pointing" in run else []
    if "fringe_sign" in run:
        notes.append(f"Fringe sign: {run['fringe_sign']}, {run['fringe_sign_reason']}")
    return notes


def _about_the_feeds(run: dict[str, Any]) -> str:
    if "sign_of_stokes_u" not in run:
        return "The phase between feeds is not calibrated."
    return (
        f"The phase between feeds is calibrated where the keyword {MARKS_KEYWORD} says so. "
        f"The sign of Stokes U is {run['sign_of_stokes_u']}."
    )


def _history(quality: Quality) -> str:
    run = quality.run
    return "\n".join(
        [
            f"Calibrated by CorrCal {run['version']}.",
            f"Command: {run['command']}",
            f"Options: {json.dumps(run['options'])}",
            f"Phase reference: antenna {run['reference_antenna']}. {_about_the_feeds(run)}",
            f"{heights_note(run['heights'])}.",
            *geometry_notes(run),
            *(f"Dropped: {line}" for line in dropped_lines(*dropped_counts(quality))),
            *(f"Warning: {message}" for message in run["warnings"]),
            "",
        ]
    )


def _add_leakage(uvcal: Any, leakage: np.ndarray) -> None:
    """Add the off-diagonal Jones terms g_x d_x and g_y d_y, in place. `leakage` holds d, with NaN for a flag."""
    is_flagged = np.isnan(leakage) | uvcal.flag_array.any(axis=3, keepdims=True)
    uvcal.gain_array = np.concatenate([uvcal.gain_array, np.where(is_flagged, 0, uvcal.gain_array * leakage)], axis=3)
    uvcal.flag_array = np.concatenate([uvcal.flag_array, is_flagged], axis=3)
    for name in ("quality_array", "total_quality_array"):
        chi2 = getattr(uvcal, name)
        setattr(uvcal, name, np.concatenate([chi2, np.zeros_like(chi2)], axis=-1))
    uvcal.jones_array = np.array([*LINEAR_FEEDS, *CROSS_HANDS])
    uvcal.Njones = len(uvcal.jones_array)


def filled_uvcal(metadata: Any, solutions: Solutions) -> Any:
    """Return a `UVCal` of a run's final gains, flags and history, from the `metadata` that `new_uvcal` gave."""
    uvcal = metadata.copy()
    quality = solutions.quality
    telescope = metadata.telescope
    uvcal.gain_array, uvcal.flag_array = solutions.gains, quality.reason != Reason.SOLVED
    uvcal.quality_array = np.nan_to_num(quality.antenna_chi2).astype(float)
    uvcal.total_quality_array = np.nan_to_num(quality.chi2).astype(float)
    reference = list(telescope.antenna_numbers).index(quality.run["reference_antenna"])
    uvcal.ref_antenna_name = str(telescope.antenna_names[reference])
    uvcal.history = ascii_only(_history(quality))
    if "fringe_sign" in quality.run:
        uvcal.extra_keywords = {SIGN_KEYWORD: quality.run["fringe_sign"]}
    if "pointing" in quality.run:
        uvcal.extra_keywords = {
            **uvcal.extra_keywords,
            **dict(zip(POINTING_KEYWORDS, quality.run["pointing"], strict=True)),
        }
    if quality.cross_reason.size:
        marks = encoded_marks(quality.frequencies, quality.times, quality.cross_reason == Reason.SOLVED)
        uvcal.extra_keywords = {**uvcal.extra_keywords, MARKS_KEYWORD: marks}
    if quality.feed_leakage.size:
        _add_leakage(uvcal, quality.feed_leakage)
    if not quality.run["in_jansky"]:
        uvcal.gain_scale = uvcal.pol_convention = None
    if np.isfinite(quality.sky_correlation).any():
        options = quality.run["options"]
        uvcal._set_sky()  # noqa: SLF001  (pyuvdata has no public way to change the style)
        uvcal.sky_catalog = ascii_only(
            str(options.get("model") or options.get("catalog") or options.get("diffuse_map"))
        )
    return uvcal


def in_ascending_order(metadata: Any, solutions: Solutions) -> tuple[Any, Solutions]:
    """Return the metadata and solutions with rising frequencies, since calfits needs a positive step."""
    quality = solutions.quality
    if quality.frequencies[0] <= quality.frequencies[-1]:
        return metadata, solutions
    metadata = metadata.copy()
    metadata.freq_array = metadata.freq_array[::-1]
    return metadata, solutions.taken(np.arange(len(quality.frequencies))[::-1], 0)


def check_format(uvcal: Any, path: Path) -> None:
    """Refuse a name whose format cannot hold these gains."""
    if path.suffix not in GAIN_SUFFIXES:
        raise InputError(f"the output {path} must end in .calh5 or .calfits, or in / for a folder")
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
    problems = [what for what, is_present in uneven.items() if is_present]
    if problems:
        raise InputError(f"calfits cannot hold {' or '.join(problems)}: write .calh5 instead")


def _with_encoded_names(uvcal: Any, encode: Callable[[str], Any]) -> Any:
    """Return a copy that shares the gains' arrays."""
    encoded = uvcal.copy(metadata_only=True)
    for name in ("gain_array", "delay_array", "flag_array", "quality_array", "total_quality_array"):
        setattr(encoded, name, getattr(uvcal, name))
    encoded.telescope = with_encoded_names(uvcal.telescope, encode)
    encoded.ref_antenna_name = uvcal.ref_antenna_name and encode(uvcal.ref_antenna_name)
    return encoded


def write_uvcal(uvcal: Any, path: Path) -> None:
    """Write calh5 or calfits, as the suffix says. In calfits, letters beyond ASCII become escapes such as \\xe9."""
    if path.suffix == ".calh5":
        with offline(), atomic_hdf5(path) as file:
            _with_encoded_names(uvcal, str.encode).write_calh5(file, run_check=False)
        return
    with offline(), atomic_path(path) as temporary:
        uvcal = _with_encoded_names(uvcal, ascii_only)
        if uvcal.Nfreqs > 1:
            uvcal.extra_keywords = {**uvcal.extra_keywords, WIDTH_KEYWORD: float(uvcal.channel_width[0])}
            uvcal.channel_width = np.full(uvcal.Nfreqs, abs(uvcal.freq_array[1] - uvcal.freq_array[0]))
        uvcal.write_calfits(str(temporary), run_check=False)


def _unflagged_gains(path: Path) -> tuple[np.ndarray, ...]:
    """Return a file's frequencies, times and feeds, and its gains with zero for a flag."""
    import h5py

    if path.suffix == ".calfits":
        uvcal = read_uvcal(path)
        return uvcal.freq_array, uvcal.time_array, uvcal.jones_array, np.where(uvcal.flag_array, 0, uvcal.gain_array)
    with h5py.File(path, "r") as file:  # far quicker than pyuvdata
        axes = (file["Header"][name][()] for name in ("freq_array", "time_array", "jones_array"))
        return *axes, np.where(file["Data/flags"][()], 0, file["Data/gains"][()])


def unflagged_gains_at(
    paths: list[Path], numbers: np.ndarray, frequencies: np.ndarray, times: np.ndarray, polarizations: np.ndarray
) -> np.ndarray:
    """Read the (N_ant, N_freq, N_times, N_feeds) gains at these times from files that one run of ours wrote.

    A gain that is flagged, or that no file holds, is zero.
    """
    gains = np.zeros((len(numbers), len(frequencies), len(times), len(polarizations)), complex)
    for path in paths:
        file_frequencies, file_times, file_feeds, values = _unflagged_gains(path)
        channels = nearest(frequencies, file_frequencies, np.inf)
        is_diagonal = np.isin(file_feeds, PARALLEL_HANDS)
        values = values[..., is_diagonal]
        feeds = [polarizations.tolist().index(feed) for feed in file_feeds[is_diagonal]]
        places = nearest(times, file_times, SAME_TIME)
        gains[np.ix_(np.arange(len(numbers)), channels, places[places >= 0], feeds)] = values[:, :, places >= 0]
    return gains
