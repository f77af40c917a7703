"""What the header of calibrated visibilities says of them: their units, and what they were made from."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import corrcal
from corrcal.io.gain_tables import GainTable
from corrcal.support.digests import FileVersion, digest

if TYPE_CHECKING:
    from pyuvdata import UVData

_SOURCES_KEYWORD = "CORRCAL1"  # a digest of the raw data and the gains; the digit is the version of this record
_LAST_WORDS = "The phase between feeds is not calibrated."
_PYUVDATA_SIGNATURE = "Read/written with pyuvdata"


def sources_digest(versions: list[FileVersion], fringe_sign: str) -> str:
    """Return a digest of the raw data and the gains, and of the value of --fringe-sign."""
    return digest([version.fingerprint for version in versions], fringe_sign)


def label_as_calibrated(header: "UVData", table: GainTable, gains_name: str, sources: str | None = None) -> None:
    """Set the units, the pointing and the history, in place. `sources` comes from `sources_digest`."""
    header.vis_units = table.gain_scale or "uncalib"
    header.pol_convention = table.pol_convention if table.gain_scale else None
    header.extra_keywords.update(table.pointing)  # the file's own may be stale
    header.extra_keywords.pop(_SOURCES_KEYWORD, None)
    if sources:
        header.extra_keywords[_SOURCES_KEYWORD] = sources
    header.history += f"\nCorrCal {corrcal.__version__} applied {gains_name}. {_LAST_WORDS}\n"


class Origin(NamedTuple):
    """What a uvh5 file says of how it was made."""

    is_ours: bool  # whether applying gains is the last thing that its history tells of
    sources: str | None  # releases did not record them


def read_origin(path: Path) -> Origin:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            history = file["Header/history"][()].decode()
            keyword = file.get(f"Header/extra_keywords/{_SOURCES_KEYWORD}")
            sources = None if keyword is None else keyword[()].decode()
    except (OSError, KeyError, ValueError, AttributeError):
        return Origin(False, None)
    _, marker, later = history.rpartition(_LAST_WORDS)
    later_lines = [line.strip() for line in later.splitlines() if line.strip()]
    is_last = all(line.startswith(_PYUVDATA_SIGNATURE) and line.count(". ") == 0 for line in later_lines)
    return Origin(bool(marker) and is_last, sources)
