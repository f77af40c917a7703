"""Observations to time, and running the command on them."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from corrcal.array.groups import Groups
from corrcal.io.offline import offline
from corrcal.io.sky.catalogs import load_catalog
from corrcal_validation import Simulation, Truth, simulate
from corrcal_validation.metrics.alignment import align
from corrcal_validation.simulation import site
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.observations import catalog_text
from corrcal_validation.simulation.scene import make_scene

COMMAND = [sys.executable, "-m", "corrcal"]
NO_DATA = "set CORRCAL_DATA to the folder of reference data"


def reference_file(name: str) -> Path | None:
    """Return the path of a file of the reference data, if the user has them."""
    folder = os.environ.get("CORRCAL_DATA")
    return Path(folder, name).resolve() if folder and Path(folder, name).exists() else None


def _plain(layout_name: str, n_channels: int, n_times: int) -> Simulation:
    return Simulation(
        layout=layout_name,
        frequency_mhz=140.0,
        channels=n_channels,
        channel_width_mhz=25 / max(n_channels, 256),
        times=n_times,
        snr=30.0,
        diffuse_peak=0.0,
        faintest_source=1.0,
    )


def observation(layout_name: str, n_channels: int, n_times: int = 1) -> tuple[Truth, Groups]:
    """Simulate a plain observation of point sources, and return it with its groups."""
    simulated = simulate(_plain(layout_name, n_channels, n_times))
    return simulated, simulated.groups


def _write(simulated: Truth, path: Path) -> None:
    with offline():
        simulated.uvdata.write_uvh5(str(path), run_check=False, data_write_dtype="c8")


def write_night(folder: str, layout_name: str, n_channels: int, n_files: int) -> list[str]:
    """Write such an observation as files of two integrations, as HERA's are, and return their paths.

    Its catalogue is catalog.csv. Each file is simulated by itself, since a large array's night would not fit in memory.
    """
    whole = _plain(layout_name, n_channels, 2 * n_files)
    scene = make_scene(whole)
    paths = [Path(folder, f"zen.{number:03}.uvh5") for number in range(n_files)]
    for number, path in enumerate(paths):
        pair = slice(2 * number, 2 * number + 2)
        # Another night has the same instrument and new noise. It is then given this pair's times.
        simulated = observe_scene(whole.but(times=2), replace(scene, vis=scene.vis[pair]), night=number)
        simulated.uvdata.time_array = np.repeat(site.times_of(whole)[pair], simulated.uvdata.Nbls)
        with offline():
            simulated.uvdata.set_lsts_from_time_array()
        _write(simulated, path)
    write_catalog(simulated, Path(folder, "catalog.csv"))
    return list(map(str, paths))


def write_catalog(simulated: Truth, path: Path) -> None:
    path.write_text(catalog_text(load_catalog(simulated.catalog, float(simulated.frequencies.mean()))))


def gain_error(gains: np.ndarray, simulated: Truth, groups: Groups) -> float:
    """Return the median rms error of (N_freq, N_ant) gains of the first channels, apart from amplitude and slopes."""
    truth = simulated.gains[:, : len(gains), 0, 0].T
    frequencies = simulated.uvdata.freq_array[: len(gains), None]
    return float(
        np.median(np.sqrt((np.abs(align(gains, truth, groups, frequencies).gains / truth - 1) ** 2).mean(axis=1)))
    )


def measure(command: list[str], **environment: str) -> tuple[float, float]:
    """Run a command, and return its seconds and the peak of its processes' summed resident memory in GB."""
    began = time.perf_counter()
    peak = 0
    with psutil.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env={**os.environ, **environment}
    ) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(
                    peak, sum(running.memory_info().rss for running in (process, *process.children(recursive=True)))
                )
            with suppress(psutil.TimeoutExpired):
                process.wait(0.1)
        if process.returncode:
            raise RuntimeError(f"{' '.join(command)} failed: {process.stderr.read().decode()}")
    return time.perf_counter() - began, peak / 1e9


def save(simulated: Truth, folder: str) -> list[str]:
    """Write the inputs, and return the command that calibrates them into gains.calh5."""
    data = Path(folder, "data.uvh5")
    catalog = Path(folder, "catalog.csv")
    _write(simulated, data)
    write_catalog(simulated, catalog)
    return [
        *COMMAND,
        "calibrate",
        str(data),
        "--catalog",
        str(catalog),
        "--output",
        str(Path(folder, "gains.calh5")),
        "--overwrite",
    ]
