"""A real dask scheduler and workers, as separate processes on loopback."""

import json
import subprocess
from contextlib import contextmanager

from distributed import Client

from helpers.commands import BIN, wait_until

_LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@contextmanager
def cluster(folder, n_workers):
    """Yields the scheduler's address and the workers' processes."""
    record, processes = folder / "scheduler.json", []

    def launch(*words):
        processes.append(subprocess.Popen([BIN / "dask", *words, *_LOCAL], cwd=folder, stderr=subprocess.DEVNULL))

    try:
        launch("scheduler", "--port", "0", "--scheduler-file", record)
        wait_until(lambda: record.exists() and record.read_text().rstrip().endswith("}"), *processes)
        address = json.loads(record.read_text())["address"]
        for _ in range(n_workers):
            launch("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", folder)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(n_workers, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()
