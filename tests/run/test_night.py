"""Many files to a folder: the result is that of one run in memory, however it was stopped, damaged or extended."""

import re
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyuvdata import UVData

import corrcal as package
from corrcal.io.solutions.gains import read_uvcal
from corrcal.records.reasons import Reason
from helpers.browser import seen_in_a_browser
from helpers.cluster import cluster
from helpers.commands import corrcal, refusal, start, wait_until
from helpers.nights import N_FILES, NAME, assert_same, contents, joined, night, store_times_apart
from helpers.observing import rows_of, simulate

pytestmark = pytest.mark.usefixtures("quiet_libraries")


def test_phases_run_on_when_the_reference_dies(files, tmp_path):
    night(files, tmp_path, "--reference-antenna", 9)
    gains, flags = joined(tmp_path)
    qualities = [package.read_quality(path) for path in sorted(tmp_path.glob("*.calh5"))]
    assert {one.run["reference_antenna"] for one in qualities} == {9}
    assert all((one.reason[9] == Reason.DEAD).all() for one in qualities[3:])
    steps = np.angle(gains[:, :, 1:] / gains[:, :, :-1])[~flags.any(axis=(1, 2, 3))]
    assert np.abs(steps).max() < 0.06  # without a catalogue, the slopes run on too


@pytest.mark.parametrize("words", [[], ["--smooth", "--time-scale", 10]], ids=["plain", "smooth"])
@pytest.mark.slow
def test_more_files_give_what_a_fresh_run_does(files, tmp_path, words):
    night(files, tmp_path / "fresh", *words)
    night(files[:6], tmp_path / "grown", *words)
    assert "pass --resume" in refusal(corrcal, "calibrate", *files, "-o", f"{tmp_path}/grown/", *words)
    assert "--n-sources was unset" in refusal(
        corrcal, "calibrate", *files, "-o", tmp_path / "grown", *words, "--resume", "--n-sources", 3
    )
    result = night(files, tmp_path / "grown", *words, "--resume", "--verbose")
    assert "4 were finished already" in result.stdout
    assert re.findall(r"^Solving times (\d+) to \d+: [\d.]+ s$", result.stderr, re.MULTILINE)[0] == "8"
    assert_same(tmp_path / "grown", tmp_path / "fresh")
    before = contents(tmp_path / "grown", "*.calh5*")
    assert "Solving" not in night(files, tmp_path / "grown", *words, "--resume", "--verbose").stderr
    assert contents(tmp_path / "grown", "*.calh5*") == before


def test_an_integration_that_could_not_be_read_is_made_up_for(files, night_of_gains, tmp_path):
    copies = [Path(shutil.copy(path, tmp_path)) for path in files]
    raw = store_times_apart(copies[6])[1]
    hidden = raw.rename(tmp_path / "hidden")
    assert "unfinished: zen.6.uvh5" in night(copies, tmp_path / "gains", status=3).stdout
    failed = package.read_quality(tmp_path / "gains/zen.6.calh5").reason == Reason.FAILED
    assert failed.all(axis=(0, 1, 3)).tolist() == [False, True]
    hidden.rename(raw)
    assert "4 were finished already" in night(copies, tmp_path / "gains", "--resume").stdout
    assert_same(tmp_path / "gains", night_of_gains)


def test_damaged_files_are_skipped_and_taken_up_once_mended(files, night_of_gains, tmp_path):
    copies = [shutil.copy(path, tmp_path) for path in files]
    (tmp_path / files[0].name).write_bytes(files[0].read_bytes()[:20_000])
    with h5py.File(copies[4], "r+") as file:
        del file["Data/nsamples"]
    said = night(copies, tmp_path / "gains", status=3).stdout
    assert "zen.0.uvh5: cannot read" in said and "unfinished: zen.4.uvh5" in said
    assert [path.stem for path in sorted(tmp_path.glob("gains/*.calh5"))] == [f"zen.{n}" for n in (1, 2, 3, 5, 6, 7)]
    result = corrcal("apply", *copies, tmp_path / "gains", "--output", f"{tmp_path}/calibrated/", status=3)
    assert "Wrote 6 files" in result.stdout and len(list(tmp_path.glob("calibrated/*"))) == 6
    for number in (0, 4):
        shutil.copy(files[number], tmp_path)
    night(copies, tmp_path / "gains", "--resume")
    assert_same(tmp_path / "gains", night_of_gains)


@pytest.mark.parametrize("words", [[], ["--smooth"]], ids=["plain", "smooth"])
def test_phases_run_on_across_a_file_that_lacks_a_feed(tmp_path, words):
    uvdata = simulate(n_times=4, polarizations=(-5, -6)).uvdata
    step = np.unique(uvdata.time_array, return_inverse=True)[1]
    uvdata.flag_array[rows_of(uvdata, 9) & (step > 0)] = uvdata.flag_array[step == 2, :, 1] = True
    for number in range(4):
        uvdata.select(blt_inds=np.flatnonzero(step == number), inplace=False).write_uvh5(tmp_path / f"{number}.uvh5")
    night(tmp_path.glob("*.uvh5"), tmp_path, "--reference-antenna", 9, *words)
    gains, flags = joined(tmp_path)
    assert flags[:, :, 2, 1].all() and np.abs(np.angle(gains[:9, :, 3] / gains[:9, :, 1])).max() < 0.06


def test_files_that_split_the_band_get_their_own_parts(files, tmp_path):
    for name, channels in (("low", range(10)), ("high", range(10, 16))):
        UVData.from_file(files[0], freq_chans=list(channels)).write_uvh5(tmp_path / f"{name}.uvh5")
    night([tmp_path / "low.uvh5", tmp_path / "high.uvh5"], tmp_path)
    parts = [read_uvcal(tmp_path / f"{name}.calh5").gain_array for name in ("low", "high")]
    np.testing.assert_allclose(np.concatenate(parts, axis=1), package.calibrate(files[0]).gain_array, rtol=1e-6)


@pytest.mark.slow
def test_on_a_cluster_it_outlives_a_killed_client_and_a_killed_worker(files, night_of_gains, tmp_path):
    folder = tmp_path / "gains"
    with cluster(tmp_path, n_workers=2) as (address, workers):
        words = "corrcal", "calibrate", *files, "--output", f"{folder}/", "--scheduler", address, "--resume"
        with start(*words, stdout=subprocess.DEVNULL) as process:
            wait_until(lambda: any(folder.glob("zen*.calh5")), process)
            process.kill()
        n_before = len(list(folder.glob("zen*.calh5")))
        assert n_before < N_FILES - 2
        with start(*words, stdout=subprocess.DEVNULL) as process:
            wait_until(lambda: len(list(folder.glob("zen*.calh5"))) > n_before + 1, process)
            workers[0].kill()
            assert len(list(folder.glob("zen*.calh5"))) < N_FILES
            assert process.wait() == 0, process.stderr.read()
    assert_same(folder, night_of_gains)


@pytest.mark.slow
def test_apply_streams_and_a_full_disk_leaves_no_part_of_a_file(files, night_of_gains, tmp_path, monkeypatch):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (files[0].stat().st_size * 3 // 4,) * 2)

    with start("corrcal", "apply", *files, night_of_gains, "-o", f"{tmp_path}/", preexec_fn=limit) as process:
        assert "File too large" in process.stderr.read()
    assert process.returncode == 1 and not list(tmp_path.iterdir())
    monkeypatch.setattr("corrcal.io.visibilities.uvdata_readers._SAMPLES", 1000)
    corrcal("apply", *files[:2], night_of_gains, "-o", tmp_path)
    raw, found, gains = (
        UVData.from_file(files[1]),
        UVData.from_file(tmp_path / files[1].name),
        read_uvcal(night_of_gains / "zen.1.calh5").gain_array,
    )
    step = np.unique(raw.time_array, return_inverse=True)[1]
    np.testing.assert_allclose(
        found.data_array * gains[raw.ant_1_array, :, step] * gains[raw.ant_2_array, :, step].conj(),
        raw.data_array,
        1e-6,
    )


_PROBE = """
const canvas = document.querySelector("#flags canvas"), box = canvas.getBoundingClientRect();
const drawing = id => document.querySelector(`#${id} canvas`).getContext("2d");
const pixel = (id, x, y) => [...drawing(id).getImageData(x, y, 1, 1).data];
const where = {clientX: box.left + 0.99 * box.width, clientY: box.top + box.height * 3.5 / 19};
canvas.dispatchEvent(new MouseEvent("mousemove", where));
const seen = {
  title: document.title, tip: tip.textContent, table: document.querySelector("table").innerText,
  images: document.images.length, pictures: document.querySelectorAll("canvas").length,
  requests: performance.getEntriesByType("resource").length, alive: pixel("flags", 5, 9), dead: pixel("flags", 6, 9),
  early: pixel("amplitude", 0, 3), late: pixel("amplitude", 15, 3),
  verdict: document.getElementById("verdict").textContent,
};
"""


@pytest.mark.slow
def test_the_page_in_a_browser(night_of_gains, tmp_path):
    seen = seen_in_a_browser(night_of_gains / "night.html", _PROBE, tmp_path)
    assert seen["title"].startswith(NAME) and NAME in seen["tip"] and "zen.7" in seen["tip"]
    assert (seen["images"], seen["requests"], seen["pictures"]) == (0, 0, 11)
    assert "calibrated well" in seen["verdict"] and "LST" in seen["tip"]
    assert (seen["alive"], seen["dead"]) == ([255] * 4, [0, 0, 0, 255])
    assert re.search(r"9 \(A9\)\s+ee\s+62.5%\s+dead", seen["table"])
    assert seen["early"][2] > seen["early"][0] + 50 and seen["late"][0] > seen["late"][2] + 50
