"""What users wait on: a night of files, known fluxes, start-up and workers."""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np

from corrcal_experiments.benchmarks import Row
from corrcal_experiments.benchmarks.commands import (
    COMMAND,
    NO_DATA,
    measure,
    observation,
    reference_file,
    save,
    write_night,
)
from corrcal_experiments.benchmarks.timing import best_time
from corrcal_validation.methods import ours

_SOLVES_A_SECOND = 3072 / 10  # HERA's 1,536 channels in two feeds, every ten seconds


def _shortest(command: list[str], times: int = 3, **environment: str) -> float:
    return min(measure(command, **environment)[0] for _ in range(times))


def night_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths = write_night(folder, "hex:37", 128, 100)
        for name, words in (("", []), (", --smooth", ["--smooth"])):
            options = ["--output", f"{folder}/gains/", "--overwrite", "--workers", "2", *words]
            few, many = (measure([*COMMAND, "calibrate", *paths[:count], *options]) for count in (10, 100))
            yield Row(
                f"memory of 100 files of 37 antennas × 128 channels{name}", many[1], "GB", "10 files", few[1], 1.15
            )
            yield Row(f"time of those 100 files{name}", many[0], "s", "10 files", few[0], 12.5)


def reference_rows() -> Iterator[Row]:
    """On the reference data's hex37.uvh5."""
    names = "simulated/hex37.uvh5", "sky/gleam_151MHz_published.fits", "sky/gsm2008_151MHz_nside128_galactic.fits"
    path, catalog, diffuse_map = map(reference_file, names)
    if not (path and catalog and diffuse_map):
        yield Row("hex37.uvh5", np.nan, "s", note=NO_DATA)
        return
    methods = (ours.with_options(diffuse_map=diffuse_map, flux_error=error) for error in (0.1, None))
    known, plain = (best_time(partial(method, path, catalog, "airy:14"), 5) for method in methods)
    yield Row("--flux-error with a map, without start-up", known, "s", "without --flux-error", plain, 1.5)
    with tempfile.TemporaryDirectory() as folder:
        command = [*COMMAND, "calibrate", str(path), "--beam", "airy:14", "-o", f"{folder}/gains.calh5", "--overwrite"]
        command += ["--catalog", str(catalog)]
        mapped = [*command, "--diffuse-map", str(diffuse_map)]
        plain = _shortest(mapped)
        known = _shortest([*mapped, "--flux-error", "0.1"])
        yield Row("the same as a whole process", known, "s", "without --flux-error", plain, 1.5)
        seconds = _shortest([*command, "--channels", "0:4"], 5)
        importing = _shortest([sys.executable, "-c", "import pyuvdata"], 5)
    yield Row("four channels with a catalogue, as a whole process", seconds, "s", "import pyuvdata", importing)


def hera_350_rows() -> Iterator[Row]:
    """The cores that keep up with the telescope, from file to file. Start-up is included."""
    n_channels = 192
    n_files = 8
    with tempfile.TemporaryDirectory() as folder:
        command = [*COMMAND, "calibrate", *write_night(folder, "hera350", n_channels, n_files)]
        command += ["--catalog", f"{folder}/catalog.csv", "--output", f"{folder}/gains/", "--overwrite"]
        work = f"cores for HERA-350, from {n_files} files of {n_channels} channels"
        to_cores = _SOLVES_A_SECOND / (2 * n_files * n_channels)
        on_one_worker, memory = measure([*command, "--workers", "1"])
        yield Row(
            work, on_one_worker * to_cores, "cores", "the target", 8, 1, f"{on_one_worker:.0f} s, {memory:.2f} GB"
        )
        seconds, memory = measure([*command, "--workers", "2"])
        yield Row(
            "the same files on two workers", seconds, "s", "one worker", on_one_worker, 1 / 1.85, f"{memory:.2f} GB"
        )
        seconds, memory = measure([*command, "--workers", "1", "--smooth"])
        yield Row("cores with --smooth", seconds * to_cores, "cores", "the target", 8, 1, f"{memory:.2f} GB")


def mwa_rows() -> Iterator[Row]:
    work = "The MWA's 128 tiles × 64 channels, file to file"
    layout = reference_file("layouts/mwa_phase2_compact_enu.csv")
    if not layout:
        yield Row(work, np.nan, "s", note=NO_DATA)
        return
    with tempfile.TemporaryDirectory() as folder:
        seconds = measure([*save(observation(str(layout), 64)[0], folder), "--workers", "1"])[0]
    yield Row(work, seconds, "s")
