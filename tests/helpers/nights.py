"""A small night, and ways to split it into files and to spoil them."""

from dataclasses import replace
from functools import cache

import h5py
import numpy as np

from corrcal.io.offline import offline
from corrcal.io.quality import read_quality
from corrcal.io.solutions.gains import read_uvcal
from helpers.commands import corrcal
from helpers.observing import rows_of, simulate

N_FILES = 8
NAME = "<img src=x onerror=document.title='hacked'></script>"
MARK = 7000


@cache
def observed():
    """Antenna 9, at the centre, dies after six integrations. Antenna 3 drifts."""
    truth = simulate(n_times=2 * N_FILES)
    uvdata, step = truth.uvdata, np.unique(truth.uvdata.time_array, return_inverse=True)[1]
    late = rows_of(uvdata, 9) & (step >= 6)
    noise = np.random.default_rng(1).normal(size=(*uvdata.data_array[late].shape, 2)) @ [1, 1j]
    uvdata.data_array[late] = 0.02 * np.abs(uvdata.data_array[late]).mean() * noise
    for end in (uvdata.ant_1_array, uvdata.ant_2_array):
        uvdata.data_array[end == 3] *= (1 + 0.01 * step[end == 3])[:, None, None]
    uvdata.telescope.antenna_names = [NAME if number == 3 else f"A{number}" for number in range(19)]
    uvdata.telescope.name = NAME
    return replace(truth, uvdata=uvdata)


def write_files(uvdata, folder, lengths):
    """Write consecutive files with these numbers of integrations, and return their paths."""
    paths = [folder / f"zen.{number}.uvh5" for number in range(len(lengths))]
    with offline():
        for path, times in zip(paths, np.split(np.unique(uvdata.time_array), np.cumsum(lengths)[:-1]), strict=True):
            uvdata.select(times=times, inplace=False).write_uvh5(path)
    return paths


def store_times_apart(path):
    """Move each integration of a uvh5 file into a raw file of its own, and return those.

    Without one of them that integration cannot be read, as on a failing disk, though the uvh5 file is unchanged.
    """
    with h5py.File(path, "r+") as file:
        data = file["Data/visdata"][()]
        n_times = file["Header/Ntimes"][()]
        raw_files = [path.with_suffix(f".{time}.raw") for time in range(n_times)]
        del file["Data/visdata"]
        file.create_dataset("Data/visdata", data=data, external=[(raw, 0, data.nbytes // n_times) for raw in raw_files])
    return raw_files


def mark_blocks(paths):
    """Put a mark in stored blocks, which shows in the output if they are used and not solved again."""
    for path in paths:
        arrays = dict(np.load(path))
        np.savez(path, **{**arrays, "n_evaluations": arrays["n_evaluations"] + MARK})


def n_marked(gains):
    return (read_quality(gains).n_evaluations >= MARK).sum()


def contents(folder, pattern="*"):
    return {path.name: path.read_bytes() for path in folder.glob(pattern) if path.is_file()}


def night(paths, folder, *words, status=0):
    return corrcal("calibrate", *paths, "--output", f"{folder}/", "--workers", 1, *words, status=status)


def joined(folder):
    found = [read_uvcal(path) for path in sorted(folder.glob("*.calh5"))]
    return tuple(np.concatenate([getattr(one, name) for one in found], axis=2) for name in ("gain_array", "flag_array"))


def assert_same(folder, other):
    np.testing.assert_equal(joined(folder), joined(other))
    assert sorted(path.name for path in folder.iterdir()) == sorted(path.name for path in other.iterdir())
