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
    assert seen["ours"] == [black, white] and seen["theirs"] == [white, grey]
    assert seen["worst"].startswith(f"{uvdata.get_ants()[40]} (") and "dead" in seen["worst"]
    assert (seen["folded"], seen["unfolded"]) == (13, 351)
    assert seen["chosen"] in seen["shown"] and seen["ink"] > 500
    np.testing.assert_allclose(seen["megahertz"], FREQUENCIES[:12] / 1e6)


def test_the_summary_has_what_one_files_has_and_an_older_overview_is_made_again(tmp_path):
    said = night(write_files(observed().uvdata, tmp_path, [8, 8]), tmp_path / "gains", "--smooth").stdout
    assert "Dropped antenna 9 xx: dead in 62% of solves" in said and "Median errors: gains" in said
    path = tmp_path / "gains/zen.0.calh5"
    expected = read_overview(path)
    with h5py.File(companion_path(path), "r+") as file:
        del file["overview/came_flagged"]
    np.testing.assert_equal(read_overview(path)._asdict(), expected._asdict())
