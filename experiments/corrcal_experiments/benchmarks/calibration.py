"""Whole calibrations, against hera_cal and against themselves at other sizes."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.array.groups import find_groups
from corrcal.io.solutions.gains import read_uvcal
from corrcal.io.visibilities.joining import open_observation
from corrcal_experiments.benchmarks import Row
from corrcal_experiments.benchmarks.commands import COMMAND, gain_error, measure, observation, save
from corrcal_experiments.benchmarks.timing import best_time
from corrcal_validation import Truth, hera_extra
from corrcal_validation.methods import hera, ours
from corrcal_validation.methods.arrays import read_feed
from corrcal_validation.simulation.end_to_end import simulate

_QUICK: dict[str, Any] = {"max_iterations": 50, "run_logcal": False, "oc_conv_crit": 1e-5}  # its quick settings


def time_hera_cal(uvdata: Any, repeats: int = 3) -> tuple[float, np.ndarray]:
    """Return the best seconds in `redundantly_calibrate` alone, at its quick settings, for all feeds together.

    Return also the (N_freq, N_ant) gains of the last feed at the first time.
    """
    import hera_cal.redcal  # noqa: F401  (not timed)

    observation = open_observation([uvdata])
    groups = find_groups(observation.positions)
    total = 0.0
    for feed in range(len(observation.polarizations)):
        data = read_feed(observation, groups, feed)
        autos = np.nan_to_num(data.autos, nan=1.0)  # it takes no flags
        seconds = []
        for _ in range(repeats):
            arguments = hera.redcal_input(groups, data.vis, autos, data.frequencies)
            began = time.perf_counter()
            gains = hera.cold_redcal(*arguments, **_QUICK)[0]
            seconds.append(time.perf_counter() - began)
        total += min(seconds)
    return total, gains


def _calibrate(simulated: Truth, with_catalog: bool = True) -> np.ndarray:
    catalog = simulated.catalog if with_catalog else None
    return np.array(ours.with_options()(simulated.uvdata, catalog, None).gain_array[:, :, 0, 0].T)


def calibrate_rows() -> Iterator[Row]:
    simulated, groups = observation("hex:61", 256, 2)
    theirs = np.nan
    error = np.nan
    note = hera_extra.HOW_TO_INSTALL
    if hera_extra.is_installed():
        theirs, gains = time_hera_cal(simulated.uvdata)
        error = gain_error(gains, simulated, groups)
        note = "run_logcal=False, oc_maxiter=50, oc_conv_crit=1e-5"
    for name, with_catalog in (("no catalogue, as hera_cal", False), ("with a catalogue", True)):
        seconds = best_time(partial(_calibrate, simulated, with_catalog), 3)
        yield Row(f"Cold, 61 antennas × 256 channels × 2 times, {name}", seconds, "s", "hera_cal", theirs, 1, note)
    yield Row("its gain error", gain_error(_calibrate(simulated), simulated, groups), "rms", "hera_cal", error, 1)


def large_rows() -> Iterator[Row]:
    simulated, groups = observation("hera350", 256)
    with tempfile.TemporaryDirectory() as folder:
        command = save(simulated, folder)
        work = "corrcal calibrate, HERA-350 × 256 channels, two workers"
        seconds, memory = measure([*command, "--workers", "2"])
        uvcal = read_uvcal(Path(folder, "gains.calh5"))
        error = gain_error(uvcal.gain_array[:, :, 0, 0].T, simulated, groups)
        note = f"{memory:.2f} GB in all, gain error {error:.2%}, {uvcal.flag_array.mean():.1%} flagged"
        yield Row(work, seconds, "s", note=note)


def throughput_rows() -> Iterator[Row]:
    """One core's time for a channel, cold, and one process's memory, for sizing a cluster."""
    simulated = observation("hera350", 32)[0]
    hera = best_time(partial(_calibrate, simulated)) / 32
    simulated = observation("grid:32x32", 16)[0]
    seconds = best_time(partial(_calibrate, simulated)) / 16
    with tempfile.TemporaryDirectory() as folder:
        memory = measure([*save(simulated, folder), "--workers", "1"])[1]
    note = f"{memory:.2f} GB in one process"
    yield Row("calibrate, each channel, 1,024 antennas", seconds, "s", "HERA-350", hera, note=note)


def large_peer_rows() -> Iterator[Row]:
    """Apart from the rest, since hera_cal takes minutes."""
    if hera_extra.is_installed():
        simulated = observation("hera350", 4)[0]
        seconds = best_time(partial(_calibrate, simulated))
        theirs = time_hera_cal(simulated.uvdata, 1)[0]
        yield Row("calibrate, cold, HERA-350 × 4 channels", seconds, "s", "hera_cal", theirs)


def scaling_rows() -> Iterator[Row]:
    """Times are taken in this process, without start-up; memory is that of the command."""
    results = []
    sizes = {"": ("hex:61", 256), "channels": ("hex:61", 2560), "baselines": ("grid:14x14", 256)}
    for what, size in sizes.items():
        simulated = observation(*size)[0]
        with tempfile.TemporaryDirectory() as folder:
            seconds = best_time(partial(_calibrate, simulated), 3)
            results.append((what, seconds, measure([*save(simulated, folder), "--workers", "1"])[1]))
    for what, seconds, _ in results[1:]:
        yield Row(f"time with ten times the {what}", seconds, "s", "61 antennas × 256 channels", results[0][1], 12.5)
    yield Row("memory with ten times the channels", results[1][2], "GB", "256 channels", results[0][2], 1.25)


def start_up_rows() -> Iterator[Row]:
    helping = partial(subprocess.run, [*COMMAND, "--help"], capture_output=True, check=True)
    yield Row("corrcal --help", best_time(helping, 2), "s")
    with tempfile.TemporaryDirectory() as folder:
        command = save(observation("hex:19", 8)[0], folder)
        first, second = (measure(command, NUMBA_CACHE_DIR=str(Path(folder, "cache")))[0] for _ in range(2))
    yield Row("compiling all kernels", first - second, "s", note=f"a small run then takes {second:.1f} s")


def cross_hand_rows() -> Iterator[Row]:
    """Times are taken in this process, so start-up does not dilute them."""
    truth = simulate(
        layout="hex:37", products=4, channels=128, faintest_source=2.0, polarized_fraction=0.1, feed_leakage=0.02
    )
    for name, options in (("known fluxes", {"flux_error": 0.1}), ("no catalogue", {})):
        catalog = truth.catalog if options else None
        plain, with_phase, with_leakage = (
            best_time(partial(ours.with_options(**options, **more), truth.uvdata, catalog, truth.beam))
            for more in ({"cross_hands": False}, {}, {"feed_leakage": True})
        )
        for flag, seconds in (("The phase between the feeds", with_phase), ("--feed-leakage", with_leakage)):
            yield Row(f"{flag}, 37 antennas × 128 channels, {name}", seconds, "s", "--no-cross-hands", plain, 1.5)
