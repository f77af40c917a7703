"""Opening one visibility file: CHORD's, or in any format that pyuvdata reads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.labels import phased_ids
from corrcal.io.limits import check_claims
from corrcal.io.offline import offline, reading
from corrcal.io.quick_pyuvdata import import_pyuvdata
from corrcal.io.visibilities.chord.reader import open_chord
from corrcal.io.visibilities.reader import Opened
from corrcal.io.visibilities.uvdata_readers import MemoryReader, Uvh5Reader
from corrcal.records.findings import Finding, Severity
from corrcal.support.hdf5 import atomic_hdf5

_SAME_UVW = 1.0  # metres, as in pyuvdata's own check
_ROWS_CHECKED = 500
_SAMPLES_CHECKED = 100_000  # at once


def _has_opposite_sign(uvdata: Any) -> bool:
    """Return whether a UVData's uvw, and so its data, have the opposite sign to pyuvdata's.

    pyuvdata repairs such a file as it reads, but only in a check that is slow on all its rows.
    """
    from pyuvdata.utils.phasing import calc_uvw

    rows = slice(None, None, 1 + uvdata.Nblts // _ROWS_CHECKED)
    telescope = uvdata.telescope
    shared = {
        "use_ant_pos": True,
        "antenna_positions": telescope.antenna_positions,
        "antenna_numbers": telescope.antenna_numbers,
        "ant_1_array": uvdata.ant_1_array[rows],
        "ant_2_array": uvdata.ant_2_array[rows],
        "telescope_lat": telescope.location.lat.rad,
        "telescope_lon": telescope.location.lon.rad,
        "lst_array": uvdata.lst_array[rows],
    }
    centre = {name: getattr(uvdata, f"phase_center_{name}")[rows] for name in ("app_ra", "app_dec", "frame_pa")}
    is_drift = ~np.isin(uvdata.phase_center_id_array[rows], phased_ids(uvdata))[:, None]
    expected = np.where(is_drift, calc_uvw(to_enu=True, **shared), calc_uvw(**centre, **shared))
    return [np.allclose(sign * expected, uvdata.uvw_array[rows], atol=_SAME_UVW) for sign in (1, -1)] == [False, True]


def _lacks_nsample(nsample: Any, flags: Any) -> bool:
    """Return whether no sample has a positive nsample, though some are not flagged. The arrays may be HDF5's."""
    step = max(_SAMPLES_CHECKED // int(np.prod(nsample.shape[1:])), 1)
    stretches = [slice(start, start + step) for start in range(0, len(nsample), step)]
    if any((nsample[rows] > 0).any() for rows in stretches):
        return False
    return not all(flags[rows].all() for rows in stretches)


def _in_memory(uvdata: Any) -> Opened:
    lacks_nsample = _lacks_nsample(uvdata.nsample_array, uvdata.flag_array)
    return Opened(uvdata, MemoryReader(uvdata=uvdata, phased_ids=phased_ids(uvdata), lacks_nsample=lacks_nsample))


def _can_be_read_in_parts(file: Any, header: Any) -> bool:
    """A phased file without apparent coordinates was phased by an old method, which pyuvdata mends as it reads."""
    has_old_phases = bool(phased_ids(header)) and "phase_center_app_ra" not in file["Header"]
    return not has_old_phases and "flex_spw_polarization_array" not in file["Header"] and "visdata" in file["Data"]


def about_missing_nsample(names: list[str]) -> list[Finding]:
    """Return a finding about the files that lack nsample, if there are any."""
    if not names:
        return []
    more = f" and {len(names) - 1} more files" if len(names) > 1 else ""
    message = (
        f"no nsample is above zero in {names[0]}{more}, so each unflagged sample is taken as one: if samples were "
        "averaged, correct nsample in the data"
    )
    return [Finding("no_nsample", Severity.DOUBTFUL_INPUT, message)]


@contextmanager
def _own_site(path: Path) -> Iterator[None]:
    """For a measurement set of a telescope that it knows, pyuvdata asks astropy's site list: answer from the set."""
    from astropy.coordinates import EarthLocation

    sites = {}
    if (path / "ANTENNA").is_dir():
        try:
            from casacore.tables import table
        except ImportError:
            raise InputError(f"{path} is a measurement set: install python-casacore to read it") from None
        with table(str(path / "ANTENNA"), ack=False) as antennas, table(str(path / "OBSERVATION"), ack=False) as about:
            centre = EarthLocation.from_geocentric(*np.median(antennas.getcol("POSITION"), axis=0), unit="m")
            sites = {spelling: centre for name in about.getcol("TELESCOPE_NAME") for spelling in (name, name.upper())}
    with offline(sites):
        yield


def read_whole(path: str | Path) -> Any:
    """Return all of a visibility file as a UVData, with pyuvdata's sign."""
    import hdf5plugin  # noqa: F401  (registers bitshuffle, which HERA's raw files use)
    from pyuvdata import UVData

    with reading(path, "visibility file"), _own_site(Path(path)):
        check_claims(path)
        kind = "uvh5" if _is_hdf5(path) else None
        uvdata = UVData.from_file(str(path), file_type=kind, run_check_acceptability=False, check_autos=False)
        if _has_opposite_sign(uvdata):
            uvdata.flip_conjugation()
        return uvdata


def _is_hdf5(path: str | Path) -> bool:
    import h5py

    return Path(path).is_file() and h5py.is_hdf5(path)


def ascii_only(text: str) -> str:
    """pyuvdata's writers take nothing else in a header."""
    return text.encode("ascii", "backslashreplace").decode()


def with_encoded_names(telescope: Any, encode: Callable[[str], Any] = str.encode) -> Any:
    """Return a copy of a pyuvdata telescope for writing. pyuvdata reads names in UTF-8, but writes only ASCII text."""
    telescope = telescope.copy()
    telescope.name = encode(telescope.name)
    telescope.instrument = telescope.instrument and encode(telescope.instrument)
    telescope.antenna_names = [encode(name) for name in telescope.antenna_names]
    return telescope


def write_uvh5(uvdata: Any, path: Path) -> None:
    """Write a UVData as uvh5, so that the file appears whole or not at all. Its history is first made ASCII."""
    uvdata.history = ascii_only(uvdata.history)
    telescope = uvdata.telescope
    uvdata.telescope = with_encoded_names(telescope)
    try:
        with offline(), atomic_hdf5(path) as temporary:
            uvdata.write_uvh5(temporary, run_check=False, check_autos=False)
    finally:
        uvdata.telescope = telescope


def _open_uvh5(file: Any, path: Path) -> Opened | None:
    import hdf5plugin  # noqa: F401  (registers bitshuffle, which HERA's raw files use)
    from pyuvdata import UVData

    header = UVData.from_file(str(path), file_type="uvh5", read_data=False, run_check_acceptability=False)
    if not _can_be_read_in_parts(file, header):
        return None
    data = file["Data"]
    lacks_nsample = "nsamples" in data and "flags" in data and _lacks_nsample(data["nsamples"], data["flags"])
    reader = Uvh5Reader(
        path=str(path.resolve()),
        phased_ids=phased_ids(header),
        conjugated=_has_opposite_sign(header),
        lacks_nsample=lacks_nsample,
    )
    return Opened(header, reader)


# The formats that are read in parts. Each is given an open HDF5 file, and returns None if that is not of its kind.
_FORMATS = open_chord, _open_uvh5


def open_visibilities(source: Any, copy_to: Path | None) -> Opened:
    """Open a path or a UVData, and read no more than its metadata if the rest can be read in parts.

    Any other file is read whole. It is then copied to uvh5 at `copy_to`, or without that is kept in memory.
    """
    import_pyuvdata()
    import h5py
    from pyuvdata import UVData

    if isinstance(source, UVData):
        if source.data_array is None:
            raise InputError("the UVData holds only metadata: read it with read_data=True")
        if source.flex_spw_polarization_array is not None:
            source = source.copy()
            source.remove_flex_pol()
        return _in_memory(source)
    if not isinstance(source, str | Path):
        raise InputError(f"visibilities must be a UVData or a path, not {type(source).__name__}")
    with reading(source, "visibility file"):
        check_claims(source, reads_the_data=False)
        if _is_hdf5(source):
            with h5py.File(source, "r") as file:
                for open_format in _FORMATS:
                    if opened := open_format(file, Path(source)):
                        return opened
    whole = _in_memory(read_whole(source))
    if copy_to is None:
        return whole
    write_uvh5(whole.header, copy_to)
    reader = Uvh5Reader(
        path=str(copy_to.resolve()), phased_ids=phased_ids(whole.header), lacks_nsample=whole.reader.lacks_nsample
    )
    return Opened(whole.header.copy(metadata_only=True), reader)
