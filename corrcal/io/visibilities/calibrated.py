"""What calibrated visibilities say of themselves: their units, and what they were made from.

The record is an attribute of the uvh5 file itself, which any program that writes the data again will drop.
"""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import corrcal
from corrcal.errors import InputError
from corrcal.io.solutions.gain_tables import GainTable
from corrcal.records.matching import SAME_FREQUENCY, SAME_TIME, nearest
from corrcal.support.digests import FileVersion, digest

if TYPE_CHECKING:
    from pyuvdata import UVData

RECORD = "corrcal_made_from"
FORMAT_VERSION = 1
AMPLITUDE_ERROR = "GAINERR"  # an extra keyword: the fractional error of the gains' overall amplitude
_OUR_LINE = re.compile(rb"CorrCal \S+ applied ")  # which every release has put in the history
AVERAGED = "CorrCal averaged each redundant group, with weights from the noise."
_SAMPLES = 2_000_000  # that are read at once


def sources_digest(versions: list[FileVersion], fringe_sign: str, average: bool) -> str:
    """Return a digest of the raw data and the gains, and of the options. --average counts only if it is on."""
    return digest([version.fingerprint for version in versions], fringe_sign, *["average"] * average)


def content_sum(*arrays: np.ndarray) -> int:
    """Return a sum that nearly any edit of these arrays changes. The sums of their parts add up to it."""
    words = (np.ascontiguousarray(array).view("u1" if array.dtype == bool else "u4") for array in arrays)
    return sum(int(array.sum(dtype=np.uint64)) for array in words)


def label_as_calibrated(header: "UVData", table: GainTable, gains_name: str, remarks: list[str]) -> None:
    """Set the units, the pointing and the history, in place. `remarks` say what the corrections did."""
    header.vis_units = table.gain_scale or "uncalib"
    header.pol_convention = table.pol_convention if table.gain_scale else None
    header.extra_keywords.update(table.pointing)  # the file's own may be stale
    header.extra_keywords.pop(AMPLITUDE_ERROR, None)
    if table.gain_scale and np.isfinite(error := table.amplitude_error()):
        header.extra_keywords[AMPLITUDE_ERROR] = error
    header.history += f"\nCorrCal {corrcal.__version__} applied {gains_name}. {' '.join(filter(None, remarks))}\n"


def read_record(path: Path) -> dict[str, Any] | None:
    """Return the record of a file that we calibrated, or None. It is empty if only the history tells of that."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            history = file["Header/history"][()]
            was_calibrated = _OUR_LINE.search(history)
            return dict(json.loads(file.attrs.get(RECORD, "{}"))) if was_calibrated else None
    except (OSError, KeyError, ValueError, TypeError):
        return None


def check_replaceable(path: Path, header: "UVData", average: bool) -> None:
    """Refuse to replace a file unless it is as we wrote it, and holds the observation that `header` describes."""
    import h5py

    remedy = "choose another output, or pass --overwrite"
    record = read_record(path)
    if not record:
        raise InputError(f"{path} exists already, and is not known to be as CorrCal wrote it: {remedy}")
    with h5py.File(path, "r") as file:
        if (AVERAGED.encode() in file["Header/history"][()]) != average:
            raise InputError(f"{path} was written {'without' if average else 'with'} --average: {remedy}")
        shared = {
            "times": nearest(file["Header/time_array"][()], header.time_array, SAME_TIME),
            "channels": nearest(file["Header/freq_array"][()], header.freq_array, SAME_FREQUENCY * header.freq_array),
            "polarisations": nearest(file["Header/polarization_array"][()], header.polarization_array, 0),
        }
        for axis, places in shared.items():
            if (places < 0).all():
                raise InputError(f"{path} holds other {axis}, so it belongs to another file of that name: {remedy}")
        datasets = [file["Data"][name] for name in ("visdata", "flags", "nsamples")]
        step = max(_SAMPLES // datasets[0][0].size, 1)
        starts = range(0, len(datasets[0]), step)
        total = sum(content_sum(*(dataset[start : start + step] for dataset in datasets)) for start in starts)
    if total != record["content"]:
        raise InputError(f"{path} is out of date, but has been changed since it was written: {remedy}")
