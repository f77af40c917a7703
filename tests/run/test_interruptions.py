"""Workers, clusters and every way for a run to stop: the result is always that of an unbroken run."""

import errno
import os
import signal
import subprocess

import numpy as np
import psutil
import pytest

from corrcal.io.gains import read_uvcal
from corrcal.io.quality import read_quality
from corrcal.model.quality import Reason
from corrcal.run import tasks
from corrcal.support import store
from helpers.cluster import cluster
from helpers.commands import corrcal, refusal, save, start, wait_until
from helpers.observing import assert_same_gains, simulate

N_CHUNKS = 96


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    words = ["calibrate", *save(simulate(n_times=N_CHUNKS // 2), folder), "--chunk-channels", 8]
    corrcal(*words, "--output", folder / "gains.calh5", "--workers", 1)
    return words, read_uvcal(folder / "gains.calh5")


class Run:
    def __init__(self, unbroken, folder):
        self.output, self._expected = folder / "gains.calh5", unbroken[1]
        self.words = [*unbroken[0], "--output", self.output]

    def pieces(self):
        return {path: path.stat().st_mtime_ns for path in self.output.parent.glob("*.partial/time*.npz")}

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

    def assert_resumes(self, monkeypatch, *more):
        n_left, solved, solve = N_CHUNKS - len(self.pieces()), [], tasks.solve_chunk
        assert 0 < n_left < N_CHUNKS
        monkeypatch.setattr(tasks, "solve_chunk", lambda plan, chunk: solved.append(chunk) or solve(plan, chunk))
        corrcal(*self.words, "--resume", "--workers", 1, *more)
        assert len(solved) == n_left
        self.assert_finished()


@pytest.fixture
def run(unbroken, tmp_path):
    return Run(unbroken, tmp_path)


@pytest.mark.parametrize("way", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_resumes(run, monkeypatch, way):
    with run.begin("--workers", 2) as process:
        workers = psutil.Process(process.pid).children()
        (os.killpg if way == signal.SIGINT else os.kill)(process.pid, way)
        message = process.stderr.read()  # ends once the workers have gone too
    assert workers and not run.output.exists()
    if way == signal.SIGINT:
        assert process.returncode == 130 and "add --resume" in message
    assert "pass --resume" in refusal(corrcal, *run.words)
    assert "--n-sources was unset, now 3" in refusal(corrcal, *run.words, "--resume", "--n-sources", 3)
    run.assert_resumes(monkeypatch)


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


def test_a_full_disk(run, monkeypatch):
    def save_until_full(path, **arrays):
        savez(path, **arrays)
        if len(run.pieces()) == 90:
            os.truncate(path, 100)
            raise OSError(errno.ENOSPC, "No space left on device")

    savez = np.savez
    with monkeypatch.context() as patch:
        patch.setattr(store.np, "savez", save_until_full)
        assert "No space left" in refusal(corrcal, *run.words, "--workers", 1)
    run.assert_resumes(monkeypatch)


def test_changed_input_is_named(tmp_path, monkeypatch):
    words = ["calibrate", *save(simulate(n_times=2), tmp_path), "--output", tmp_path / "gains.calh5", "--resume"]
    solve = tasks.solve_chunk
    monkeypatch.setattr(tasks, "solve_chunk", lambda plan, chunk: 1 / 0 if chunk.time else solve(plan, chunk))
    corrcal(*words, status=3)
    save(simulate(n_times=2, signal_to_noise=10), tmp_path)
    assert "input 1 was data.uvh5 #" in refusal(corrcal, *words)


def test_a_failing_chunk_is_recorded_and_the_rest_finish(run, monkeypatch):
    solve = tasks.solve_chunk
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "solve_chunk", lambda plan, chunk: 1 / 0 if chunk == (1, 0, 8) else solve(plan, chunk))
        result = corrcal(*run.words, "--workers", 1, status=3)
    assert "1 chunks failed" in result.stdout and "ZeroDivisionError" in result.stderr
    failed = read_quality(run.output).reason == Reason.FAILED
    assert failed[:, :8, 1].all() and failed.sum() == 19 * 8
    np.testing.assert_array_equal(read_uvcal(run.output).flag_array, failed)
    run.assert_resumes(monkeypatch)


def test_a_cluster_outlives_a_killed_client_and_a_killed_worker(run, tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("dask"), n_workers=2) as (address, workers):
        with run.begin("--scheduler", address) as process:
            process.kill()
        before = run.pieces()
        with start("corrcal", *run.words, "--scheduler", address, "--resume", stdout=subprocess.DEVNULL) as process:
            wait_until(lambda: len(run.pieces()) > len(before), process)
            workers[0].kill()
            assert before.items() < run.pieces().items() and len(run.pieces()) < N_CHUNKS
            assert process.wait() == 0, process.stderr.read()
    run.assert_finished()
