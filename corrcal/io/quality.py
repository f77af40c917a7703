"""The companion of a gain file: error bars, convergence, and the reason for every flag."""

import json
from dataclasses import dataclass, field, fields
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.atomic import atomic_path
from corrcal.io.offline import reading

FORMAT, FORMAT_VERSION = "corrcal-quality", 1


class Reason(IntEnum):
    """Why a gain is flagged. The numbers are part of the file format."""

    SOLVED = 0
    NO_DATA = 1
    EXCLUDED = 2
    DEAD = 3
    NON_REDUNDANT = 4
    WEAK_SIGNAL = 5
    UNCONSTRAINED = 6
    UNCONVERGED = 7
    INTERFERENCE = 8
    BAD_FIT = 9
    FAILED = 10
    SKY_MISMATCH = 11

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


def _per_gain(dtype: type, empty: float) -> Any:
    return field(metadata={"dtype": dtype, "empty": empty, "per_gain": True, "extra": ()})


def _per_solve(dtype: type, empty: float, *extra: int) -> Any:
    return field(metadata={"dtype": dtype, "empty": empty, "per_gain": False, "extra": extra})


@dataclass(eq=False)
class Quality:
    """Arrays by gain are (N_ant, N_freq, N_times, N_feeds), like a UVCal's; those by solve lack the first axis.

    docs/outputs.md defines each one.
    """

    antenna_numbers: np.ndarray
    frequencies: np.ndarray
    times: np.ndarray
    polarizations: np.ndarray
    reason: np.ndarray = _per_gain(np.uint8, Reason.NO_DATA)
    antenna_chi2: np.ndarray = _per_gain(np.float32, np.nan)
    amplitude_error: np.ndarray = _per_gain(np.float32, np.nan)
    phase_error: np.ndarray = _per_gain(np.float32, np.nan)
    chi2: np.ndarray = _per_solve(np.float32, np.nan)
    degrees_of_freedom: np.ndarray = _per_solve(np.float32, 0)
    overall_amplitude_error: np.ndarray = _per_solve(np.float32, np.nan)
    pointing_covariance: np.ndarray = _per_solve(np.float32, np.nan, 2, 2)
    n_degeneracies: np.ndarray = _per_solve(np.int32, 0, 2)
    n_free_directions: np.ndarray = _per_solve(np.int32, 0)
    sky_correlation: np.ndarray = _per_solve(np.float32, np.nan)
    n_outliers: np.ndarray = _per_solve(np.int32, 0)
    noise_from_differences: np.ndarray = _per_solve(np.bool_, False)
    converged: np.ndarray = _per_solve(np.bool_, False)
    n_evaluations: np.ndarray = _per_solve(np.int32, 0)
    run: dict[str, Any] = field(default_factory=dict)  # version, settings, reference antenna, warnings, failures

    @property
    def pointing_error(self) -> np.ndarray:
        """Radians: the rms shift of the sky that the slopes' errors allow."""
        return np.sqrt(np.trace(self.pointing_covariance, axis1=-2, axis2=-1))


PER_GAIN = [item.name for item in fields(Quality) if item.metadata.get("per_gain")]


def empty_arrays(n_antennas: int, *grid: int) -> dict[str, np.ndarray]:
    """Quality's arrays for solves on `grid`, as they stand where there are no data."""
    return {
        item.name: np.full((n_antennas,) * kind["per_gain"] + grid + kind["extra"], kind["empty"], kind["dtype"])
        for item in fields(Quality)
        if (kind := item.metadata)
    }


def companion_path(gains: Path) -> Path:
    return gains.with_name(gains.name + ".quality.h5")


def write_quality(quality: Quality, path: Path) -> None:
    import h5py

    with atomic_path(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        for name, value in vars(quality).items():
            file[name] = json.dumps(value) if name == "run" else value
        file["reason"].attrs["meanings"] = json.dumps({int(reason): reason.label for reason in Reason})


def read_quality(path: str | Path) -> Quality:
    """Read a companion file, given its own name or that of its gain file."""
    import h5py

    path = companion_path(Path(path)) if Path(path).suffix in (".calh5", ".calfits") else Path(path)
    with reading(path, "quality file"), h5py.File(path, "r") as file:
        if file.attrs.get("format") != FORMAT:
            raise InputError(f"{path} is not a CorrCal quality file")
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} has format version {file.attrs['format_version']}: upgrade CorrCal to read it")
        values = {item.name: file[item.name][()] for item in fields(Quality)}
        return Quality(**{**values, "run": json.loads(values["run"])})
