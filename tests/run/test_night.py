"""Many files to a folder: the result is that of one run in memory, however it was stopped, damaged or extended."""

import json
import os
import re
import resource
import shutil
import signal
import subprocess
from dataclasses import replace
from functools import cache
from urllib.parse import unquote

import h5py
import numpy as np
import pytest
from pyuvdata import UVData

import corrcal as package
from corrcal.io.gains import read_uvcal
from corrcal.io.offline import offline
from corrcal.model.quality import Reason
from corrcal.run import tasks
from corrcal_validation.simulation.observations import catalog_text
from helpers.cluster import cluster
from helpers.commands import corrcal, refusal, start, wait_until
from helpers.observing import rows_of, simulate

pytestmark = pytest.mark.usefixtures("quiet_libraries")
N_FILES, NAME = 8, "<img src=x onerror=document.title='hacked'></script>"


@cache
def observed():
    """Antenna 9, at the centre, dies after six integrations. Antenna 3 drifts."""
    truth = simulate(n_times=2 * N_FILES)
    uvdata, step = truth.uvdata, np.unique(truth.uvdata.time_array, return_inverse=True)[1]
    late = rows_of(uvdata, 9) & (step >= 6)
    noise = np.random.default_rng(1).normal(size=(*uvdata.data_array[late].shape, 2)) @ [1, 1j]
    uvdata.data_array[late] = 0.02 * np.abs(uvdata.data_array[late]).mean() * noise
    for end in (uvdata.ant_1_array, uvdata.ant_2_array):
        uvdata.data_array[end == 3] *= (1 + 0.01 * step[end == 3])[:, None, None]
    uvdata.telescope.antenna_names = [NAME if number == 3 else f"A{number}" for number in range(19)]
    uvdata.telescope.name = NAME
    return replace(truth, uvdata=uvdata)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, uvdata = tmp_path_factory.mktemp("files"), observed().uvdata
    (folder / "sky.csv").write_text(catalog_text(observed().catalog))
    with offline():
        for number, times in enumerate(np.unique(uvdata.time_array).reshape(-1, 2)):
            uvdata.select(times=times, inplace=False).write_uvh5(folder / f"zen.{number}.uvh5")
    return sorted(folder.glob("*.uvh5"))


def night(paths, folder, *words, status=0):
    return corrcal("calibrate", *paths, "--output", f"{folder}/", "--workers", 1, *words, status=status)


def joined(folder):
    found = [read_uvcal(path) for path in sorted(folder.glob("*.calh5"))]
    return tuple(np.concatenate([getattr(one, name) for one in found], axis=2) for name in ("gain_array", "flag_array"))


def assert_same(folder, other):
    np.testing.assert_equal(joined(folder), joined(other))
    assert sorted(path.name for path in folder.iterdir()) == sorted(path.name for path in other.iterdir())


@pytest.fixture(scope="module")
def unbroken(files, tmp_path_factory):
    night(files[::-1], folder := tmp_path_factory.mktemp("gains"))
    return folder


@pytest.mark.parametrize("options", [{}, {"smooth": True}, {"solution_interval": 40.0}], ids=str)
def test_a_folder_has_the_gains_of_one_run(files, tmp_path, options):
    words = [
        word for key, value in options.items() for word in (f"--{key.replace('_', '-')}", value) if word is not True
    ]
    night(files, tmp_path, "--catalog", files[0].with_name("sky.csv"), "--reference-antenna", 4, *words)
    whole = package.calibrate(files, catalog=observed().catalog, reference_antenna=4, **options)
    gains, flags = joined(tmp_path)
    np.testing.assert_array_equal(flags, whole.flag_array)
    np.testing.assert_allclose(gains, whole.gain_array, rtol=1e-4)
    assert flags[9, :, 8:].all() and flags.mean() < 0.04


def test_phases_run_on_when_the_reference_dies(unbroken):
    gains, flags = joined(unbroken)
    qualities = [package.read_quality(path) for path in sorted(unbroken.glob("*.calh5"))]
    assert {one.run["reference_antenna"] for one in qualities} == {9}
    assert all((one.reason[9] == Reason.DEAD).all() for one in qualities[3:])
    steps = np.angle(gains[:, :, 1:] / gains[:, :, :-1])[~flags.any(axis=(1, 2, 3))]
    assert np.abs(steps).max() < 0.06  # without a catalogue, the slopes run on too


@pytest.mark.parametrize("words", [[], ["--smooth", "--time-scale", 10]], ids=["plain", "smooth"])
def test_more_files_give_what_a_fresh_run_does(files, tmp_path, monkeypatch, words):
    night(files, tmp_path / "fresh", *words)
    night(files[:6], tmp_path / "grown", *words)
    assert "pass --resume" in refusal(corrcal, "calibrate", *files, "-o", f"{tmp_path}/grown/", *words)
    assert "--n-sources was unset" in refusal(
        corrcal, "calibrate", *files, "-o", tmp_path / "grown", *words, "--resume", "--n-sources", 3
    )
    solved, solve = set(), tasks.solve_chunk
    monkeypatch.setattr(
        tasks,
        "solve_chunk",
        lambda work, chunk, *more: solved.add(work.selection.times[chunk.time]) or solve(work, chunk, *more),
    )
    assert "4 were finished already" in night(files, tmp_path / "grown", *words, "--resume").stdout
    assert_same(tmp_path / "grown", tmp_path / "fresh")
    assert min(solved) == 4
    solved.clear()
    night(files, tmp_path / "grown", *words, "--resume")
    assert not solved


def test_damaged_files_are_skipped_and_taken_up_once_mended(files, unbroken, tmp_path):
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
    assert_same(tmp_path / "gains", unbroken)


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


def test_no_stale_or_damaged_output_passes_for_a_finished_one(files, tmp_path):
    copies = [shutil.copy(path, tmp_path) for path in files[:3]]
    night(copies, folder := tmp_path / "gains")
    (folder / "zen.0.calh5").write_bytes(b"no")
    assert "2 were finished already" in night(copies, folder, "--resume").stdout and not joined(folder)[1].any()
    (tmp_path / files[1].name).write_bytes(b"no")
    night(copies, folder, "--overwrite", "--reference-antenna", 0, status=3)
    kept = [path.name for path in sorted(folder.glob("*.calh5*")) if "quality" not in path.name]
    assert kept == ["zen.0.calh5", "zen.1.calh5.earlier", "zen.2.calh5"]


def test_files_that_split_the_band_get_their_own_parts(files, tmp_path):
    for name, channels in (("low", range(10)), ("high", range(10, 16))):
        UVData.from_file(files[0], freq_chans=list(channels)).write_uvh5(tmp_path / f"{name}.uvh5")
    night([tmp_path / "low.uvh5", tmp_path / "high.uvh5"], tmp_path)
    parts = [read_uvcal(tmp_path / f"{name}.calh5").gain_array for name in ("low", "high")]
    np.testing.assert_allclose(np.concatenate(parts, axis=1), package.calibrate(files[0]).gain_array, rtol=1e-6)


def test_on_a_cluster_it_outlives_a_killed_client_and_a_killed_worker(files, unbroken, tmp_path):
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
    assert_same(folder, unbroken)


def test_apply_streams_and_a_full_disk_leaves_no_part_of_a_file(files, unbroken, tmp_path, monkeypatch):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (files[0].stat().st_size * 3 // 4,) * 2)

    with start("corrcal", "apply", *files, unbroken, "-o", f"{tmp_path}/", preexec_fn=limit) as process:
        assert "File too large" in process.stderr.read()
    assert process.returncode == 1 and not list(tmp_path.iterdir())
    monkeypatch.setattr("corrcal.io.streams._SAMPLES", 1000)
    corrcal("apply", *files[:2], unbroken, "-o", tmp_path)
    raw, found, gains = (
        UVData.from_file(files[1]),
        UVData.from_file(tmp_path / files[1].name),
        read_uvcal(unbroken / "zen.1.calh5").gain_array,
    )
    step = np.unique(raw.time_array, return_inverse=True)[1]
    np.testing.assert_allclose(
        found.data_array * gains[raw.ant_1_array, :, step] * gains[raw.ant_2_array, :, step].conj(),
        raw.data_array,
        1e-6,
    )


_PROBE = """<script>
const canvas = document.querySelector("#flags canvas"), box = canvas.getBoundingClientRect();
const drawing = id => document.querySelector(`#${id} canvas`).getContext("2d");
const pixel = (id, x, y) => [...drawing(id).getImageData(x, y, 1, 1).data];
const where = {clientX: box.left + 0.99 * box.width, clientY: box.top + box.height * 3.5 / 19};
canvas.dispatchEvent(new MouseEvent("mousemove", where));
const seen = {
  title: document.title, tip: tip.textContent, table: document.querySelector("table").innerText,
  images: document.images.length, pictures: document.querySelectorAll("canvas").length,
  requests: performance.getEntriesByType("resource").length, alive: pixel("flags", 5, 9), dead: pixel("flags", 6, 9),
  early: pixel("amplitude", 0, 3), late: pixel("amplitude", 15, 3), chi2: pixel("chi2", 2, 2),
};
document.body.textContent = "SEEN" + encodeURIComponent(JSON.stringify(seen));
</script>"""


def test_the_page_in_a_browser(unbroken, tmp_path):
    if not (browser := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("needs Chromium")
    page = tmp_path / "night.html"
    page.write_text((unbroken / "night.html").read_text(encoding="utf-8") + _PROBE, encoding="utf-8")
    quiet = [
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    words = [
        browser,
        "--headless",
        *quiet,
        *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path}/profile",
    ]
    shown = subprocess.run(
        [*words, "--dump-dom", page.as_uri()], capture_output=True, text=True, check=True, timeout=120
    ).stdout
    seen = json.loads(unquote(re.search(r"<body>SEEN([^<\s]*)", shown)[1]))
    assert seen["title"].startswith(NAME) and NAME in seen["tip"] and "zen.7" in seen["tip"]
    assert (seen["images"], seen["requests"], seen["pictures"]) == (0, 0, 5)
    assert (seen["alive"], seen["dead"]) == ([255] * 4, [0, 0, 0, 255]) and re.search(
        r"9 \(A9\)\s+xx\s+63%\s+dead", seen["table"]
    )
    assert (
        seen["early"][2] > seen["early"][0] + 50 and seen["late"][0] > seen["late"][2] + 50 and min(seen["chi2"]) > 220
    )
