"""Observations to time, and running the command on them."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from corrcal.array.groups import Groups, find_groups
from corrcal.io.offline import offline
from corrcal_validation.metrics.alignment import align
from corrcal_validation.simulation.description import SkySettings
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.observations import Simulated, catalog_text, observe
from corrcal_validation.simulation.skies import draw_field

_SKY = SkySettings(faintest_source=1.0)
COMMAND = [sys.executable, "-m", "corrcal"]
NO_DATA = "set CORRCAL_DATA to the folder of reference data"


def reference_file(name: str) -> Path | None:
    """Return the path of a file of the reference data, if the user has them."""
    folder = os.environ.get("CORRCAL_DATA")
    return Path(folder, name).resolve() if folder and Path(folder, name).exists() else None


def observation(layout_name: str, n_channels: int, n_times: int = 1) -> tuple[Simulated, Groups]:
    """Simulate a plain observation of point sources, and return it with its groups."""
    layout = load_layout(layout_name)
    rng = np.random.default_rng(0)
    frequencies = 140e6 + 25e6 / max(n_channels, 256) * np.arange(n_channels)
    simulated = observe(rng, layout, draw_field(rng.spawn(1)[0], _SKY), frequencies, n_times=n_times)
    return simulated, find_groups(layout.positions)


def gain_error(gains: np.ndarray, simulated: Simulated, groups: Groups) -> float:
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


def save(simulated: Simulated, folder: str) -> list[str]:
    """Write the inputs, and return the command that calibrates them into gains.calh5."""
    data = Path(folder, "data.uvh5")
    catalog = Path(folder, "catalog.csv")
    with offline():
        simulated.uvdata.write_uvh5(str(data), run_check=False, data_write_dtype="c8")
    catalog.write_text(catalog_text(simulated.catalog))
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
