"""The quality file, which is the companion of a gain file: error bars, convergence, and the reason for every flag."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.limits import check_claims
from corrcal.io.offline import reading
from corrcal.io.solutions.overview import Overview
from corrcal.io.visibilities.observation import polarization_name
from corrcal.records.arrays import Labels
from corrcal.records.calibration import GainQuality
from corrcal.records.quality import Quality
from corrcal.records.reasons import Reason
from corrcal.support.hdf5 import atomic_hdf5
from corrcal.terms.views import completed, stored_layouts, stored_lists

FORMAT, FORMAT_VERSION = "corrcal-quality", 9
_WORTH_A_LINE = 0.02  # share of the solves; the reasons hold the rest


def companion_path(gains: Path) -> Path:
    """Return the path of a gain file's quality file."""
    return gains.with_name(gains.name + ".quality.h5")


def write_quality(quality: Quality, path: Path, summary: Overview | None = None) -> None:
    """Write a quality file. The `summary` is stored with it, so that a night's report need not read every array."""
    import h5py

    with atomic_hdf5(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        file["run"] = json.dumps(quality.run)
        for name in Labels._fields:
            file[name] = getattr(quality, name)
        for name, layout in stored_layouts().items():
            file[name] = getattr(quality, name)
            file[name].attrs["axes"] = json.dumps(layout.axes)
        for name in stored_lists():
            for number, item in enumerate(getattr(quality, name)):
                file.create_group(f"{name}/{number}").update(vars(item))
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


def read_dataset(gains: Path, name: str) -> np.ndarray:
    """Return one array of a gain file's quality file. It is empty if that is absent or damaged."""
    import h5py

    try:
        with h5py.File(companion_path(gains), "r") as file:
            return np.asarray(file[name][()])
    except (OSError, KeyError):
        return np.zeros(0)


def read_axes(gains: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the frequencies, times and polarisations of a gain file, from its companion."""
    import h5py

    with reading(companion_path(gains), "quality file"), h5py.File(companion_path(gains), "r") as file:
        return file["frequencies"][()], file["times"][()], file["polarizations"][()]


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
        values = {name: file[name][()] for name in Labels._fields}
        values |= {name: file[name][()] for name in stored_layouts() if name in file}
        for name, kind in stored_lists().items():
            groups = [file[name][str(number)] for number in range(len(file.get(name, ())))]
            values[name] = [kind(**{key: dataset[()] for key, dataset in group.items()}) for group in groups]
        missing = [name for name in ("run", "reason", "chi2") if name not in file]
        if missing:
            raise InputError(f"{path} is damaged: it lacks {missing[0]}. Calibrate again")
        return completed({**values, "run": json.loads(file["run"][()])})


def dropped_counts(quality: GainQuality) -> tuple[Counter[tuple[int, int, Reason]], Counter[int]]:
    """Count the solves that dropped each antenna, by its number, polarisation and reason; and all of each feed."""
    feeds = quality.polarizations.tolist()
    dropped: Counter[tuple[int, int, Reason]] = Counter()
    for reason in (Reason.DEAD, Reason.NON_REDUNDANT, Reason.CROSS_WIRED):
        counts = (quality.reason == reason).sum(axis=(1, 2))
        for antenna, feed in zip(*np.nonzero(counts), strict=True):
            dropped[int(quality.antenna_numbers[antenna]), feeds[feed], reason] = int(counts[antenna, feed])
    return dropped, Counter(dict(zip(feeds, (quality.n_evaluations > 0).sum(axis=(0, 1)).tolist(), strict=True)))


def feed_name(polarization: int, record: Mapping[str, Any]) -> str:
    """Return the one name of a feed in all that is said of a run: "ee" or "nn", or else "xx" if its data do not say."""
    return polarization_name(polarization, record.get("x_orientation"))


def dropped_lines(
    dropped: Counter[tuple[int, int, Reason]], n_tried: Counter[int], record: Mapping[str, Any]
) -> list[str]:
    """Return a line for each feed that was often dropped, worst first."""
    shares = {key: min(count / max(n_tried[key[1]], 1), 1) for key, count in dropped.items()}
    return [
        f"antenna {number} {feed_name(feed, record)}: {reason.label} in {share:.0%} of solves"
        for (number, feed, reason), share in sorted(shares.items(), key=lambda item: -item[1])
        if share >= _WORTH_A_LINE
    ]
