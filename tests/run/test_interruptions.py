"""Workers, clusters and every way for a run to stop: the result is always that of an unbroken run."""

import os
import resource
import signal
import subprocess

import numpy as np
import psutil
import pytest

from corrcal.io.quality import read_quality
from corrcal.io.solutions.gains import read_uvcal
from corrcal.records.reasons import Reason
from helpers.cluster import cluster
from helpers.commands import corrcal, refusal, save, start, wait_until
from helpers.nights import mark_blocks, n_marked, store_times_apart
from helpers.observing import assert_same_gains, simulate

pytestmark = pytest.mark.slow

N_BLOCKS = 96


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    words = ["calibrate", *save(simulate(n_times=N_BLOCKS // 2), folder), "--chunk-channels", 8]
    corrcal(*words, "--output", folder / "gains.calh5", "--workers", 1)
    return words, read_uvcal(folder / "gains.calh5")


class Run:
    def __init__(self, unbroken, folder):
        self.output, self._expected = folder / "gains.calh5", unbroken[1]
        self.words = [*unbroken[0], "--output", self.output]

    def pieces(self):
        return {path: path.stat().st_mtime_ns for path in self.output.parent.glob("*.partial/form*-channels*.npz")}

    def begin(self, *more):
        # A shell's background jobs ignore Ctrl-C, and their children would inherit that. A handler is not inherited.
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        process = start("corrcal", *self.words, *more, stdout=subprocess.DEVNULL, start_new_session=True)
        signal.signal(signal.SIGINT, handler)
        wait_until(lambda: len(self.pieces()) >= 3, process)
        return process

    def assert_finished(self):
        assert_same_gains(read_uvcal(self.output), self._expected, 0)
        assert sorted(path.name for path in self.output.parent.iterdir()) == ["gains.calh5", "gains.calh5.quality.h5"]

    def assert_resumes(self):
        stored = list(self.pieces())
        assert stored
        mark_blocks(stored)
        corrcal(*self.words, "--resume", "--workers", 1)
        assert n_marked(self.output) == 8 * len(stored)
        self.assert_finished()


@pytest.fixture
def run(unbroken, tmp_path):
    return Run(unbroken, tmp_path)


@pytest.mark.parametrize("way", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_resumes(run, way):
    with run.begin("--workers", 2) as process:
        workers = psutil.Process(process.pid).children()
        (os.killpg if way == signal.SIGINT else os.kill)(process.pid, way)
        message = process.stderr.read()  # ends once the workers have gone too
    assert workers and not run.output.exists()
    if way == signal.SIGINT:
        assert process.returncode == 130 and "add --resume" in message
    assert "pass --resume" in refusal(corrcal, *run.words)
    assert "--n-sources was unset, now 3" in refusal(corrcal, *run.words, "--resume", "--n-sources", 3)
    assert len(run.pieces()) < N_BLOCKS
    run.assert_resumes()


def test_a_dead_local_worker_and_a_second_run_do_no_harm(run):
    with run.begin("--workers", 2) as process:
        client = psutil.Process(process.pid)
        client.suspend()
        try:
            assert "another run" in refusal(corrcal, *run.words, "--resume")
            assert not any(one.net_connections() for one in (client, *client.children()))
            max(client.children(), key=lambda child: child.memory_info().rss).kill()
        finally:
            client.resume()
        assert process.wait() == 0
    run.assert_finished()
    assert "finished already" in corrcal(*run.words, "--resume").stderr


@pytest.mark.parametrize("limit", [3_000, 100_000], ids=["for a block", "for the gains"])
def test_a_full_disk(run, limit):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    with start("corrcal", *run.words, "--workers", 1, preexec_fn=limit_file_size) as process:
        assert "File too large" in process.stderr.read()
    assert process.returncode == 1
    if limit == 3_000:
        assert not any(run.output.parent.iterdir())
    else:
        assert not run.output.exists() and len(run.pieces()) == N_BLOCKS
        run.assert_resumes()


def test_a_failing_block_is_recorded_and_the_rest_finish(tmp_path):
    output = tmp_path / "gains.calh5"
    inputs = save(simulate(n_times=3), tmp_path)
    words = ["calibrate", *inputs, "--chunk-channels", 8, "--output", output]
    raw = store_times_apart(inputs[0])[1]
    hidden = raw.rename(tmp_path / "hidden")
    result = corrcal(*words, status=3)
    assert "2 blocks failed" in result.stdout and "time1-channels0-8: OSError" in result.stderr
    failed = read_quality(output).reason == Reason.FAILED
    assert failed[:, :, 1].all() and failed.sum() == 19 * 16
    np.testing.assert_array_equal(read_uvcal(output).flag_array, failed)

    original = inputs[0].read_bytes()
    save(simulate(n_times=3, signal_to_noise=10), tmp_path)
    assert "input 1 was data.uvh5 #" in refusal(corrcal, *words, "--resume")

    inputs[0].write_bytes(original)
    hidden.rename(raw)
    mark_blocks(tmp_path.glob("*.partial/form*-channels*.npz"))
    corrcal(*words, "--resume")
    assert n_marked(output) == 32 and not read_uvcal(output).flag_array.any()


def test_a_cluster_outlives_a_killed_client_and_a_killed_worker(run, tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("dask"), n_workers=2) as (address, workers):
        with run.begin("--scheduler", address) as process:
            process.kill()
        before = run.pieces()
        with start("corrcal", *run.words, "--scheduler", address, "--resume", stdout=subprocess.DEVNULL) as process:
            wait_until(lambda: len(run.pieces()) > len(before), process)
            workers[0].kill()
            assert before.items() < run.pieces().items() and len(run.pieces()) < N_BLOCKS
            assert process.wait() == 0, process.stderr.read()
    run.assert_finished()
