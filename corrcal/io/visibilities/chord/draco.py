"""Gains as a `GainData` container of draco, on the axes of the correlator's files. They multiply those files' data."""

from pathlib import Path
from typing import Any

import numpy as np

from corrcal.io.visibilities.chord.description import ChordFile
from corrcal.io.visibilities.chord.reader import ChordReader
from corrcal.io.visibilities.observation import Part
from corrcal.records.calibration import Solutions
from corrcal.records.matching import SAME_FREQUENCY, SAME_TIME, nearest
from corrcal.records.reasons import Reason
from corrcal.support.hdf5 import atomic_hdf5

FORMAT_VERSION = 1
_CHANNELS = 256  # written at once


def draco_path(gains: Path) -> Path:
    """Return the path of the gains for draco that go with a gain file."""
    return gains.with_name(gains.name + ".draco.h5")


def _file_of(part: Part) -> ChordFile:
    assert isinstance(part.reader, ChordReader)
    return part.reader.chord


def can_hold(parts: list[Part]) -> bool:
    """Return whether all the parts are the correlator's files, with one set of inputs and channels."""
    if not all(isinstance(part.reader, ChordReader) for part in parts):
        return False
    first, *others = map(_file_of, parts)
    return all(other.labels == first.labels and np.array_equal(other.band, first.band) for other in others)


def _factors(part: Part, solutions: Solutions, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one file's (N_freq, N_inputs, N_slots) gains and their inverse variances, which are both zero for a flag.

    `channels` holds the index in `solutions` of each of the file's channels that is wanted, or -1.
    """
    chord = _file_of(part)
    quality = solutions.quality
    gain = np.zeros((len(channels), len(chord.labels), len(chord.unix_ns)), complex)
    weight = np.zeros(gain.shape)
    times = nearest(quality.times, chord.times, SAME_TIME)
    antennas = np.searchsorted(quality.antenna_numbers, part.numbers[1])
    for feed, polarization in enumerate(quality.polarizations):
        inputs = chord.inputs[-5 - polarization]  # pyuvdata's xx is -5, and its yy is -6
        in_solutions: Any = *np.ix_(antennas[inputs >= 0], channels[channels >= 0], times[times >= 0]), feed
        in_file = np.ix_(channels >= 0, inputs[inputs >= 0], chord.slots[times >= 0])
        good = quality.reason[in_solutions] == Reason.SOLVED
        gains = solutions.gains[in_solutions]
        variance = np.maximum(
            quality.amplitude_error[in_solutions] ** 2 + quality.phase_error[in_solutions] ** 2, 1e-20
        )
        gain[in_file] = np.where(good, 1 / gains, 0).swapaxes(0, 1)
        weight[in_file] = np.where(good, np.abs(gains) ** 2 / variance, 0).swapaxes(0, 1)
    return gain.conj() if part.reader.conjugated else gain, weight


def write_gain_data(parts: list[Part], solutions: Solutions, path: Path) -> None:
    """Write the gains for these files of the correlator as one container, with the files' sign of the fringes.

    A time slot that was never filled has the time 0. draco's code of February 2026 applies the result, without MPI.
    """
    import h5py

    parts = sorted(parts, key=lambda part: _file_of(part).times[0])
    chord = _file_of(parts[0])
    times = np.concatenate([_file_of(part).unix_ns * 1e-9 for part in parts])
    wanted = 1e6 * chord.band["centre"]
    channels = nearest(solutions.quality.frequencies, wanted, SAME_FREQUENCY * wanted)
    inputs = [(number, label.encode()) for number, label in enumerate(chord.labels)]
    with atomic_hdf5(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(
            {"__memh5_subclass": "draco.core.containers.GainData", "corrcal_format_version": FORMAT_VERSION}
        )
        file.attrs["convention"] = "multiply: apply with draco's ApplyGain and inverse: false"
        file["index_map/freq"] = chord.band
        file["index_map/time"] = times
        file["index_map/input"] = np.array(inputs, [("chan_id", "u2"), ("correlator_input", "S32")])
        for name, kind in (("gain", complex), ("weight", float)):
            dataset = file.create_dataset(name, (len(channels), len(inputs), len(times)), kind)
            dataset.attrs["axis"] = np.array(["freq", "input", "time"], "S")
            dataset.attrs.update({"__memh5_distributed_dset": True, "__memh5_distributed_axis": 0})
        for start in range(0, len(channels), _CHANNELS):
            band = slice(start, start + _CHANNELS)
            gains, weights = zip(*(_factors(part, solutions, channels[band]) for part in parts), strict=True)
            file["gain"][band] = np.concatenate(gains, axis=2)
            file["weight"][band] = np.concatenate(weights, axis=2)
