"""The quality file, which is the companion of a gain file: error bars, convergence, and the reason for every flag."""

import json
from collections import Counter
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.limits import check_claims
from corrcal.io.offline import reading
from corrcal.io.solutions.overview import Overview, overview
from corrcal.io.visibilities.observation import polarization_name
from corrcal.records.calibration import Quality, empty_solutions
from corrcal.records.matching import SAME_TIME, nearest
from corrcal.records.reasons import Reason
from corrcal.support.hdf5 import atomic_hdf5

FORMAT, FORMAT_VERSION = "corrcal-quality", 7
_WORTH_A_LINE = 0.02  # share of the solves; the reasons hold the rest


def companion_path(gains: Path) -> Path:
    """Return the path of a gain file's quality file."""
    return gains.with_name(gains.name + ".quality.h5")


def write_quality(quality: Quality, path: Path, summary: Overview | None = None) -> None:
    """Write a quality file. The `summary` is stored with it, so that a night's report need not read every array."""
    import h5py

    with atomic_hdf5(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        for name, value in vars(quality).items():
            file[name] = json.dumps(value) if name == "run" else value
        file["reason"].attrs["meanings"] = json.dumps({int(reason): reason.label for reason in Reason})
        for name, value in summary._asdict().items() if summary else ():
            file[f"overview/{name}"] = value


def read_record(gains: Path) -> dict[str, Any] | None:
    """Return only the `run` of a gain file's quality file, or None if that is absent or damaged."""
    import h5py

    try:
        with h5py.File(companion_path(gains), "r") as file:
            return dict(json.loads(file["run"][()]))
    except (OSError, KeyError, ValueError):
        return None


def read_axes(gains: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the frequencies, times and polarisations of a gain file, from its companion."""
    import h5py

    with reading(companion_path(gains), "quality file"), h5py.File(companion_path(gains), "r") as file:
        return file["frequencies"][()], file["times"][()], file["polarizations"][()]


def cross_hand_marks_at(paths: list[Path], frequencies: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Read where some of our gain files calibrate the cross-hands, and where they know the sign of Stokes U.

    Both results are (N_freq, N_times), at these frequencies and Julian dates.
    """
    import h5py

    marks = np.zeros((2, len(frequencies), len(times)), bool)
    for path in paths:
        with h5py.File(companion_path(path), "r") as file:
            channels = nearest(frequencies, file["frequencies"][()], np.inf)
            places = nearest(times, file["times"][()], SAME_TIME)
            in_file = np.array([file["cross_reason"][()] == Reason.SOLVED, file["sign_is_known"][()]])
        marks[np.ix_(np.arange(2), channels, places[places >= 0])] = in_file[:, :, places >= 0]
    return marks[0], marks[1]


def read_overview(gains: Path) -> Overview:
    """Return a gain file's overview. Before version 5 that held less, so it is then made again from both files."""
    import h5py

    with h5py.File(companion_path(gains), "r") as file:
        if set(Overview._fields) <= set(file["overview"]):
            return Overview(*(file["overview"][name][()] for name in Overview._fields))
    quality = read_quality(gains)
    empty = empty_solutions(quality.antenna_numbers, quality.frequencies, quality.times, quality.polarizations)
    with h5py.File(gains, "r") as file:
        return overview(replace(empty, gains=file["Data/gains"][()], quality=quality))


def read_quality(path: str | Path) -> Quality:
    """Read the quality file of some gains, which holds their error bars and the reason for each flag.

    ``corrcal calibrate`` writes that file beside each gain file, as ``GAINS.quality.h5``.

    Parameters
    ----------
    path : str or pathlib.Path
        The quality file, or its gain file if that ends in ``.calh5`` or ``.calfits``.

    Returns
    -------
    Quality
        The file's datasets as attributes. `calibrate` returns the same record with ``return_quality=True``.
        Datasets that an earlier version of the format lacks are NaN, 0 or empty.

    Raises
    ------
    InputError
        If the file is missing or damaged, is no quality file, or has the format of a later version of CorrCal.

    Examples
    --------
    The first lines stand in for the command, and write the quality file of seven simulated antennas.

    >>> import tempfile
    >>> from pathlib import Path
    >>> import corrcal
    >>> from corrcal.io.quality import write_quality
    >>> from corrcal_validation import simulate
    >>> truth = simulate(layout="hex:7", channels=4, diffuse_peak=0.0)
    >>> _, written = corrcal.calibrate(truth.uvdata, truth.beam, truth.catalog, return_quality=True)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_quality(written, Path(folder, "gains.calh5.quality.h5"))
    ...     quality = corrcal.read_quality(Path(folder, "gains.calh5"))
    >>> quality.phase_error.shape  # antennas, channels, times and feeds
    (7, 4, 1, 1)
    >>> print((quality.reason != 0).sum(), "gains are flagged")
    0 gains are flagged
    """
    import h5py

    path = companion_path(Path(path)) if Path(path).suffix in (".calh5", ".calfits") else Path(path)
    with reading(path, "quality file"), h5py.File(path, "r") as file:
        check_claims(path)
        if file.attrs.get("format") != FORMAT:
            raise InputError(f"{path} is not a CorrCal quality file: name a gain file, or its GAINS.quality.h5")
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} has format version {file.attrs['format_version']}: upgrade CorrCal to read it")
        # Version 1 lacks the nonredundancy, versions 1 and 2 what the joint solve adds, and all before 4 its status.
        shape = file["chi2"].shape
        values: dict[str, Any] = {
            "nonredundancy": np.full(shape, np.nan, np.float32),
            "joint_status": np.zeros(shape, "u1"),
        }
        values |= {item.name: file[item.name][()] for item in fields(Quality) if item.name in file}
        return Quality(**{**values, "run": json.loads(values["run"])})


def dropped_counts(quality: Quality) -> tuple[Counter[tuple[int, int, Reason]], Counter[int]]:
    """Count the solves that dropped each antenna, by its number, polarisation and reason; and all of each feed."""
    feeds = quality.polarizations.tolist()
    dropped: Counter[tuple[int, int, Reason]] = Counter()
    for reason in (Reason.DEAD, Reason.NON_REDUNDANT, Reason.CROSS_WIRED):
        counts = (quality.reason == reason).sum(axis=(1, 2))
        for antenna, feed in zip(*np.nonzero(counts), strict=True):
            dropped[int(quality.antenna_numbers[antenna]), feeds[feed], reason] = int(counts[antenna, feed])
    return dropped, Counter(dict(zip(feeds, (quality.n_evaluations > 0).sum(axis=(0, 1)).tolist(), strict=True)))


def dropped_lines(dropped: Counter[tuple[int, int, Reason]], n_tried: Counter[int]) -> list[str]:
    """Return a line for each feed that was often dropped, worst first."""
    shares = {key: min(count / max(n_tried[key[1]], 1), 1) for key, count in dropped.items()}
    return [
        f"antenna {number} {polarization_name(feed, None)}: {reason.label} in {share:.0%} of solves"
        for (number, feed, reason), share in sorted(shares.items(), key=lambda item: -item[1])
        if share >= _WORTH_A_LINE
    ]
