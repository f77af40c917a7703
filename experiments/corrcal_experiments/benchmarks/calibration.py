"""Whole calibrations, against hera_cal and against themselves at other sizes."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from corrcal.io.gains import read_uvcal
from corrcal.io.observation import open_observation
from corrcal.io.offline import offline
from corrcal.model.groups import Groups, find_groups
from corrcal_experiments.benchmarks import Row
from corrcal_experiments.benchmarks.timing import best_time
from corrcal_validation import hera_extra
from corrcal_validation.methods import hera, ours
from corrcal_validation.methods.arrays import read_feed
from corrcal_validation.metrics.alignment import align
from corrcal_validation.simulation.description import Simulation, SkySettings
from corrcal_validation.simulation.end_to_end import simulate
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.observations import Simulated, catalog_text, observe
from corrcal_validation.simulation.skies import draw_field

_SKY = SkySettings(faintest_source=1.0)
_HERA_CAL_ITERATIONS = 500  # its default
_COMMAND = [sys.executable, "-m", "corrcal"]


def _observation(layout_name: str, n_channels: int, n_times: int = 1) -> tuple[Simulated, Groups]:
    layout, rng = load_layout(layout_name), np.random.default_rng(0)
    frequencies = 140e6 + 25e6 / max(n_channels, 256) * np.arange(n_channels)
    simulated = observe(rng, layout, draw_field(rng.spawn(1)[0], _SKY), frequencies, n_times=n_times)
    return simulated, find_groups(layout.positions)


def _error(gains: np.ndarray, simulated: Simulated, groups: Groups) -> float:
    """Median rms error of gains (N_freq, N_ant) in the first channels, apart from amplitude and slope."""
    truth, frequencies = simulated.gains[:, : len(gains), 0, 0].T, simulated.uvdata.freq_array[: len(gains), None]
    return float(
        np.median(np.sqrt((np.abs(align(gains, truth, groups, frequencies).gains / truth - 1) ** 2).mean(axis=1)))
    )


def _hera_cal(simulated: Simulated, groups: Groups) -> tuple[float, np.ndarray]:
    """Seconds in `redundantly_calibrate` alone, and its gains."""
    data = read_feed(open_observation([simulated.uvdata]), groups)
    arguments = hera.redcal_input(groups, data.vis, data.autos, data.frequencies)
    import hera_cal.redcal  # noqa: F401  (not timed)

    began = time.perf_counter()
    gains = hera.cold_redcal(*arguments, _HERA_CAL_ITERATIONS)[0]
    return time.perf_counter() - began, gains


def _calibrate(simulated: Simulated) -> np.ndarray:
    return np.array(ours.with_options()(simulated.uvdata, simulated.catalog, None).gain_array[:, :, 0, 0].T)


def _run(command: list[str], **environment: str) -> tuple[float, float]:
    """A command's seconds, and the peak of its processes' summed resident memory in GB."""
    began, peak = time.perf_counter(), 0
    with psutil.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env={**os.environ, **environment}
    ) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(one.memory_info().rss for one in (process, *process.children(recursive=True))))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.1)
        if process.returncode:
            raise RuntimeError(f"{' '.join(command)} failed: {process.stderr.read().decode()}")
    return time.perf_counter() - began, peak / 1e9


def _save(simulated: Simulated, folder: str) -> list[str]:
    """Write the inputs, and return the command that calibrates them into gains.calh5."""
    data, catalog = Path(folder, "data.uvh5"), Path(folder, "catalog.csv")
    with offline():
        simulated.uvdata.write_uvh5(str(data), run_check=False, data_write_dtype="c8")
    catalog.write_text(catalog_text(simulated.catalog))
    return [
        *_COMMAND,
        "calibrate",
        str(data),
        "--catalog",
        str(catalog),
        "--output",
        str(Path(folder, "gains.calh5")),
        "--overwrite",
    ]


def calibrate_rows() -> Iterator[Row]:
    simulated, groups = _observation("hex:61", 256)
    work, seconds = "calibrate, cold, 61 antennas × 256 channels", best_time(partial(_calibrate, simulated), 3)
    if not hera_extra.is_installed():
        yield Row(work, seconds, "s", "hera_cal", np.nan, note=hera_extra.HOW_TO_INSTALL)
        return
    theirs, gains = min((_hera_cal(simulated, groups) for _ in range(2)), key=lambda result: result[0])
    yield Row(work, seconds, "s", "hera_cal", theirs, 0.1)
    yield Row(
        "its gain error",
        _error(_calibrate(simulated), simulated, groups),
        "rms",
        "hera_cal",
        _error(gains, simulated, groups),
        1,
    )


def large_rows() -> Iterator[Row]:
    simulated, groups = _observation("hera350", 256, n_times=2)
    with tempfile.TemporaryDirectory() as folder:
        command, work = _save(simulated, folder), "corrcal calibrate, HERA-350 × 256 channels, two workers"
        seconds, memory = _run([*command, "--times", "0", "--workers", "2"])
        uvcal = read_uvcal(Path(folder, "gains.calh5"))
        error = _error(uvcal.gain_array[:, :, 0, 0].T, simulated, groups)
        note = f"gain error {error:.2%}, {uvcal.flag_array.mean():.1%} flagged"
        yield Row(work, seconds, "s", "the target", 30, 1, note)
        yield Row("its memory, all processes", memory, "GB", "the target", 2, 1)
        two, one = (_run([*command, "--workers", count])[0] for count in "21")
        yield Row("the same for two times, start-up included", two, "s", "one worker", one, 1 / 1.8)


def throughput_rows() -> Iterator[Row]:
    """One core's time for a channel, cold, and one process's memory, for sizing a cluster."""
    simulated = _observation("hera350", 32)[0]
    hera = best_time(partial(_calibrate, simulated)) / 32
    simulated = _observation("grid:32x32", 16)[0]
    seconds = best_time(partial(_calibrate, simulated)) / 16
    with tempfile.TemporaryDirectory() as folder:
        memory = _run([*_save(simulated, folder), "--workers", "1"])[1]
    note = f"{memory:.2f} GB in one process"
    yield Row("calibrate, each channel, 1,024 antennas", seconds, "s", "HERA-350", hera, note=note)


def large_peer_rows() -> Iterator[Row]:
    """Apart from the rest, since hera_cal takes many minutes."""
    if hera_extra.is_installed():
        simulated, groups = _observation("hera350", 4)
        seconds, theirs = best_time(partial(_calibrate, simulated)), _hera_cal(simulated, groups)[0]
        yield Row("calibrate, cold, HERA-350 × 4 channels", seconds, "s", "hera_cal", theirs)


def scaling_rows() -> Iterator[Row]:
    """Times are taken in this process, without start-up; memory is that of the command."""
    results = []
    for n_channels, n_times in ((256, 1), (2560, 1), (256, 10)):
        simulated = _observation("hex:61", n_channels, n_times)[0]
        with tempfile.TemporaryDirectory() as folder:
            results.append(
                (best_time(partial(_calibrate, simulated), 3), _run([*_save(simulated, folder), "--workers", "1"])[1])
            )
    for what, (seconds, memory) in zip(("channels", "times"), results[1:], strict=True):
        yield Row(f"time with ten times the {what}", seconds, "s", "61 antennas × 256 channels", results[0][0], 12.5)
        yield Row(f"memory with ten times the {what}", memory, "GB", "61 antennas × 256 channels", results[0][1], 1.25)


def start_up_rows() -> Iterator[Row]:
    helping = partial(subprocess.run, [*_COMMAND, "--help"], capture_output=True, check=True)
    yield Row("corrcal --help", best_time(helping, 2), "s", "the target", 0.5, 1)
    with tempfile.TemporaryDirectory() as folder:
        command = _save(_observation("hex:19", 8)[0], folder)
        first, second = (_run(command, NUMBA_CACHE_DIR=str(Path(folder, "cache")))[0] for _ in range(2))
    yield Row(
        "compiling all kernels", first - second, "s", "the target", 60, 1, f"a small run then takes {second:.1f} s"
    )


def smooth_rows() -> Iterator[Row]:
    """On unequal dishes with echoes. Times are taken in this process; memory is that of the command."""
    band = Simulation(layout="hex:37", channels=192, bandwidth_mhz=50.0, frequency_mhz=125.0, snr=170.0)
    truth = simulate(band, times=4, cadence_s=600.0, echo=0.02, beam_width_scatter=0.01, catalog_depth=1.0)
    for name, options in (("known fluxes", {"flux_error": 0.1}), ("no catalogue", {})):
        catalog = truth.catalog if options else None
        joint, alone = (
            best_time(partial(ours.with_options(**options, smooth=smooth), truth.uvdata, catalog, truth.beam), 0)
            for smooth in (True, False)
        )
        yield Row(f"--smooth, 37 antennas × 192 channels × 4 times, {name}", joint, "s", "per channel", alone, 2)
    memory = []
    for n_times in (4, 40):
        with tempfile.TemporaryDirectory() as folder:
            command = _save(_observation("hex:37", 192, n_times)[0], folder)
            memory.append(_run([*command, "--smooth", "--workers", "1"])[1])
    yield Row("its memory with ten times the times", memory[1], "GB", "4 times", memory[0], 1.15)
