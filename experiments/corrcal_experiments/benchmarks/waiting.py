"""What users wait on: a night of files, known fluxes, start-up, workers; and the gain over a release."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np

import corrcal
from corrcal.io.visibility_files import write_uvh5
from corrcal_experiments.benchmarks import Row
from corrcal_experiments.benchmarks.commands import COMMAND, measure, observation, save
from corrcal_experiments.benchmarks.timing import best_time
from corrcal_validation.methods import ours

RELEASE = "277da29"
_NO_DATA = "set CORRCAL_DATA to the folder of reference data"


def _data(name: str) -> Path | None:
    folder = os.environ.get("CORRCAL_DATA")
    return Path(folder, name).resolve() if folder and Path(folder, name).exists() else None


def _shortest(command: list[str], times: int = 3, **environment: str) -> float:
    return min(measure(command, **environment)[0] for _ in range(times))


def night_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        uvdata = observation("hex:37", 128, 200)[0].uvdata
        paths = [Path(folder, f"zen.{number:03}.uvh5") for number in range(100)]
        for number, path in enumerate(paths):
            write_uvh5(
                uvdata.select(blt_inds=2 * uvdata.Nbls * number + np.arange(2 * uvdata.Nbls), inplace=False), path
            )
        for name, words in (("", []), (", --smooth", ["--smooth"])):
            options = ["--output", f"{folder}/gains/", "--overwrite", "--workers", "2", *words]
            few, many = (measure([*COMMAND, "calibrate", *map(str, paths[:count]), *options]) for count in (10, 100))
            yield Row(
                f"memory of 100 files of 37 antennas × 128 channels{name}", many[1], "GB", "10 files", few[1], 1.15
            )
            yield Row(f"time of those 100 files{name}", many[0], "s", "10 files", few[0], 12.5)


def reference_rows() -> Iterator[Row]:
    """On the reference data's hex37.uvh5."""
    names = "simulated/hex37.uvh5", "sky/gleam_151MHz_published.fits", "sky/gsm2008_151MHz_nside128_galactic.fits"
    path, catalog, diffuse_map = map(_data, names)
    if not (path and catalog and diffuse_map):
        yield Row("hex37.uvh5", np.nan, "s", "", np.nan, note=_NO_DATA)
        return
    methods = (ours.with_options(diffuse_map=diffuse_map, flux_error=error) for error in (0.1, None))
    known, plain = (best_time(partial(method, path, catalog, "airy:14"), 5) for method in methods)
    yield Row("--flux-error with a map, without start-up", known, "s", "without --flux-error", plain, 1.5)
    with tempfile.TemporaryDirectory() as folder:
        command = [*COMMAND, "calibrate", str(path), "--beam", "airy:14", "-o", f"{folder}/gains.calh5", "--overwrite"]
        command += ["--catalog", str(catalog)]
        plain = _shortest(mapped := [*command, "--diffuse-map", str(diffuse_map)])
        known = _shortest([*mapped, "--flux-error", "0.1"])
        yield Row("the same as a whole process", known, "s", "without --flux-error", plain, 1.5)
        seconds, importing = (
            _shortest([*command, "--channels", "0:4"], 5),
            _shortest([sys.executable, "-c", "import pyuvdata"], 5),
        )
    yield Row("four channels with a catalogue, as a whole process", seconds, "s", "import pyuvdata", importing, 1.3)


@cache
def _release() -> tempfile.TemporaryDirectory[str] | None:
    """Its source, from this checkout's history."""
    checkout = Path(corrcal.__file__).parents[1]
    found = subprocess.run(
        ["git", "-C", str(checkout), "archive", RELEASE, "corrcal"], capture_output=True, check=False
    )
    if found.returncode:
        return None
    with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
        archive.extractall((folder := tempfile.TemporaryDirectory()).name, filter="data")
    return folder


def _against_the_release(work: str, command: list[str]) -> tuple[Row, float]:
    """Also returns the present code's seconds."""
    seconds = measure(command)[0]
    if not (folder := _release()):
        return Row(work, seconds, "s", RELEASE, np.nan, note="the release is not in this checkout's history"), seconds
    old = [command[0], "-P", *command[1:]]  # or the working folder's package would be taken
    measure([*old, "--channels", "0"], PYTHONPATH=folder.name)  # compiles it
    return Row(work, seconds, "s", RELEASE, measure(old, PYTHONPATH=folder.name)[0], 1 / 3), seconds


def release_rows() -> Iterator[Row]:
    n_channels, n_times = 256, 4
    with tempfile.TemporaryDirectory() as folder:
        command = save(observation("hera350", n_channels, n_times)[0], folder)
        work = f"HERA-350 × {n_channels} channels × {n_times} times, file to file, one worker"
        row, one = _against_the_release(work, [*command, "--workers", "1"])
        yield row._replace(
            note=row.note or f"{one / n_channels / n_times * 3072 / 10:.0f} cores keep up with the telescope"
        )
        yield Row("the same on two workers", measure([*command, "--workers", "2"])[0], "s", "one worker", one, 1 / 1.85)
    if not (layout := _data("layouts/mwa_phase2_compact_enu.csv")):
        yield Row("The MWA", np.nan, "s", RELEASE, np.nan, note=_NO_DATA)
        return
    with tempfile.TemporaryDirectory() as folder:
        command = [*save(observation(str(layout), 64)[0], folder), "--workers", "1"]
        yield _against_the_release("The MWA's 128 tiles × 64 channels, file to file", command)[0]
