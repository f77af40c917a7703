"""What a night tells its reader."""

import h5py
import numpy as np
import pytest

from corrcal.io.quality import companion_path
from corrcal.io.solutions.gains import read_overview
from helpers.browser import seen_in_a_browser
from helpers.nights import night, observed, write_files
from helpers.observing import FREQUENCIES, rows_of, simulate

pytestmark = pytest.mark.usefixtures("quiet_libraries")

_PROBE = """
const pixel = (id, y) => [...document.querySelector(`#${id} canvas`).getContext("2d").getImageData(0, y, 1, 1).data];
const visible = () => [...document.querySelector("table").rows].filter(row => !row.hidden).length;
const seen = { worst: document.querySelector("table").rows[1].innerText, folded: visible(), megahertz: data.megahertz };
[...document.querySelectorAll("button")].at(-1).click();
document.querySelectorAll("td button")[200].click();
const curve = document.querySelector("#one-feed canvas").getContext("2d").getImageData(0, 0, 1000, 360).data;
Object.assign(seen, {
  unfolded: visible(), chosen: document.querySelectorAll("td button")[200].textContent,
  shown: document.querySelector("#one-feed h2").textContent, ink: curve.filter(Boolean).length,
  ours: [pixel("flags", 40), pixel("flags", 41)], theirs: [pixel("came-flagged", 40), pixel("came-flagged", 41)],
});
"""


@pytest.mark.slow
def test_the_page_of_350_antennas_in_a_browser(tmp_path):
    """The user excludes antenna 41 and a gap in the band. Antenna 40 is dead."""
    uvdata = simulate("hera350", FREQUENCIES[:12], n_times=2).uvdata
    rows = rows_of(uvdata, uvdata.get_ants()[40])
    noise = np.random.default_rng(0).normal(size=(*uvdata.data_array[rows].shape, 2)) @ [1, 1j]
    uvdata.data_array[rows] = 0.03 * np.abs(uvdata.data_array[rows]).mean() * noise
    paths = write_files(uvdata, tmp_path, [1, 1])
    night(paths, tmp_path / "gains", "--exclude-antennas", uvdata.get_ants()[41], "--channels", "0:5,8:12")
    seen = seen_in_a_browser(tmp_path / "gains/night.html", _PROBE, tmp_path)
    white, black, grey = [255] * 4, [0, 0, 0, 255], [90, 90, 90, 255]
    assert seen["ours"] == [black, [205, 205, 205, 255]] and seen["theirs"] == [white, grey]
    assert seen["worst"].startswith(f"{uvdata.get_ants()[40]} (") and "dead" in seen["worst"]
    assert (seen["folded"], seen["unfolded"]) == (13, 351)
    assert seen["chosen"] in seen["shown"] and seen["ink"] > 500
    np.testing.assert_allclose(seen["megahertz"], FREQUENCIES[:12] / 1e6)


def test_the_summary_has_what_one_files_has_and_an_older_overview_is_made_again(tmp_path):
    said = night(write_files(observed().uvdata, tmp_path, [8, 8]), tmp_path / "gains", "--smooth").stdout
    assert "Dropped antenna 9 ee: dead in 62% of solves" in said and "Median errors: gains" in said
    path = tmp_path / "gains/zen.0.calh5"
    expected = read_overview(path)
    with h5py.File(companion_path(path), "r+") as file:
        del file["overview/came_flagged"]
    np.testing.assert_equal(read_overview(path)._asdict(), expected._asdict())


_OF_A_BAD_NIGHT = """
const row = number => [...document.querySelector("table").rows].find(line => line.innerText.startsWith(`${number} (`));
const shown = number => (row(number).querySelector("button").click(), document.getElementById("one-feed"));
const texts = axis => [...axis.children].map(one => one.textContent);
const labels = (holder, kind) => [...holder.querySelectorAll(kind)].map(texts);
const ink = canvas => canvas.getContext("2d").getImageData(0, 0, 1000, 360).data.filter(Boolean).length;
const bar = (id, x) => [...document.querySelector(`#${id} canvas`).getContext("2d").getImageData(x, 355, 1, 1).data];
const verdict = document.getElementById("verdict");
const seen = {
  verdict: verdict.textContent, colour: getComputedStyle(verdict).backgroundColor, feeds: data.feeds,
  dead: [row(9).innerText, shown(9).querySelectorAll("canvas").length, shown(9).innerText], excluded: row(4).innerText,
  jump: labels(shown(2), ".across")[3], ink: [...shown(2).querySelectorAll("canvas")].map(ink),
  reference: labels(shown(0), ".across")[3], ticks: labels(document, ".along"),
  theirs: bar("came-by-frequency", 1), ours: bar("flags-by-frequency", 999),
};
"""


@pytest.mark.slow
def test_a_bad_night_looks_bad_and_says_what_to_exclude(tmp_path):
    uvdata = simulate(n_times=48).uvdata
    step = np.unique(uvdata.time_array, return_inverse=True)[1]
    is_cross = uvdata.ant_1_array != uvdata.ant_2_array
    noise = (
        np.abs(uvdata.data_array[is_cross]).mean()
        * np.random.default_rng(0).normal(size=(*uvdata.data_array.shape, 2))
        @ [1, 1j]
    )
    uvdata.data_array[rows_of(uvdata, 9) & is_cross] = 0.02 * noise[rows_of(uvdata, 9) & is_cross]
    uvdata.data_array[(step >= 40) & is_cross] += 0.1 * noise[(step >= 40) & is_cross]  # all of the last file
    jump = np.exp(1j * np.radians(100) * (step == 12) * (1 * (uvdata.ant_1_array == 2) - (uvdata.ant_2_array == 2)))
    uvdata.data_array *= jump[:, None, None]  # in one integration of three that share a column
    uvdata.flag_array[(step % 3 == 1) & (step < 24)] = True  # the middle one of each
    uvdata.flag_array[:, 0] = True
    paths = write_files(uvdata, tmp_path, [24, 8, 8, 8])
    night(paths, tmp_path / "gains", "--exclude-antennas", 4, "--reference-antenna", 0)
    seen = seen_in_a_browser(tmp_path / "gains/night.html", _OF_A_BAD_NIGHT, tmp_path)
    assert seen["verdict"].startswith("This night needs a look") and seen["colour"] == "rgb(253, 231, 226)"
    assert "many flags: zen.3." in seen["verdict"] and f"the time: 9 {seen['feeds'][0]}." in seen["verdict"]
    assert "100.0%\tdead" in seen["dead"][0] and not seen["dead"][1] and "no gains at any time" in seen["dead"][2]
    assert "excluded" in seen["excluded"] and min(seen["ink"]) > 100
    assert np.ptp(list(map(float, seen["jump"]))) > 90 and seen["reference"] == ["-1", "0", "1"]
    assert all(len(set(filter(None, labels))) == len(list(filter(None, labels))) for labels in seen["ticks"])
    assert seen["theirs"] == [90, 90, 90, 255] and seen["ours"] == [0, 0, 0, 255]


def test_a_night_that_came_flagged_is_not_called_good(tmp_path):
    uvdata = simulate(n_times=2).uvdata
    uvdata.flag_array[:, 1:] = True
    said = night(write_files(uvdata, tmp_path, [1, 1]), tmp_path / "gains").stdout
    assert f"This night needs a look. {1 / uvdata.Nfreqs:.0%} of its gains are usable" in said
