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
from corrcal.io.quality import companion_path, dropped_counts, dropped_lines, read_quality
from corrcal.io.quick_pyuvdata import quick_sidereal_times
from corrcal.io.solutions.overview import Overview, overview
from corrcal.io.visibilities.files import ascii_only, with_encoded_names
from corrcal.io.visibilities.observation import Observation
from corrcal.records.arrays import CHANNEL
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason
from corrcal.support.atomic import atomic_path
from corrcal.support.hdf5 import atomic_hdf5
from corrcal.terms import of_every_term
from corrcal.terms.views import as_solutions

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


def _history(solutions: Solutions) -> str:
    run = solutions.record
    of_the_terms = filter(None, (kind.history(solutions) for kind in of_every_term("Solution")))
    return "\n".join(
        [
            f"Calibrated by CorrCal {run['version']}.",
            f"Command: {run['command']}",
            f"Options: {json.dumps(run['options'])}",
            f"Phase reference: antenna {run['reference_antenna']}. {' '.join(of_the_terms)}",
            f"{heights_note(run['heights'])}.",
            *geometry_notes(run),
            *(f"Dropped: {line}" for line in dropped_lines(*dropped_counts(solutions.quality), run)),
            *(f"Warning: {message}" for message in run["warnings"]),
            "",
        ]
    )


def filled_uvcal(metadata: Any, solutions: Solutions) -> Any:
    """Return a `UVCal` of a run's final gains, flags and history, from the `metadata` that `new_uvcal` gave."""
    uvcal = metadata.copy()
    quality = solutions.quality
    run = solutions.record
    telescope = metadata.telescope
    uvcal.gain_array, uvcal.flag_array = solutions.gains, quality.reason != Reason.SOLVED
    uvcal.quality_array = np.nan_to_num(quality.antenna_chi2).astype(float)
    uvcal.total_quality_array = np.nan_to_num(quality.chi2).astype(float)
    reference = list(telescope.antenna_numbers).index(run["reference_antenna"])
    uvcal.ref_antenna_name = str(telescope.antenna_names[reference])
    uvcal.history = ascii_only(_history(solutions))
    if "fringe_sign" in run:
        uvcal.extra_keywords = {SIGN_KEYWORD: run["fringe_sign"]}
    if "pointing" in run:
        uvcal.extra_keywords = {
            **uvcal.extra_keywords,
            **dict(zip(POINTING_KEYWORDS, run["pointing"], strict=True)),
        }
    for solution in solutions.terms.values():
        solution.add_to_gain_file(uvcal)
    if not run["in_jansky"]:
        uvcal.gain_scale = uvcal.pol_convention = None
    if np.isfinite(quality.sky_correlation).any():
        options = run["options"]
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
    return metadata, solutions.taken(np.arange(len(quality.frequencies))[::-1], CHANNEL)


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


def read_solutions(path: Path) -> Solutions:
    """Read the solutions of an output that is as we wrote it, from its gain file and the quality file beside that."""
    import h5py

    quality = read_quality(companion_path(path))
    if path.suffix == ".calfits":
        gains = read_uvcal(path).gain_array
    else:
        with h5py.File(path, "r") as file:  # far quicker than pyuvdata
            gains = file["Data/gains"][()]
    return as_solutions(quality, gains[..., : len(quality.polarizations)])


def read_overview(gains: Path) -> Overview:
    """Return a gain file's overview. One of an earlier format held less, and is made again from both files."""
    import h5py

    with h5py.File(companion_path(gains), "r") as file:
        if set(Overview._fields) <= set(file["overview"]):
            return Overview(*(file["overview"][name][()] for name in Overview._fields))
    return overview(read_solutions(gains))
