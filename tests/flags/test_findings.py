"""The order of the warnings, and the words that they share."""

import json

import h5py
import pytest

from corrcal.flags.wording import counted, listed, percentage
from corrcal.io.quality import companion_path, read_record
from corrcal.records.findings import Finding, Severity, as_record, findings_in, most_serious_first
from helpers.commands import corrcal
from helpers.nights import write_files
from helpers.observing import FREQUENCIES, simulate

# As releases stored them, with the most serious first.
RELEASED = [
    "the calibrated data correlate with the sky model at only 0.61, so the pointing and flux scale may be wrong",
    "664 of 3595 solves are far from redundant and are flagged: look for interference or faulty antennas",
    "the model has only 3 of the data's 30 redundant groups",
    "the flux scale is unreliable, since nothing that fits the data fixes it: the gains do not claim Jy",
    "the gains of antennas 24, 25 have a step at 190.6 MHz. It is kept in the smooth gains",
]


def test_findings_are_sorted_by_severity_whatever_their_words_and_survive_a_record():
    note = Finding("step_in_frequency", Severity.NOTE, "nothing was solved.csv has a step")
    wrong = Finding("conjugated", Severity.WRONG, "started cold.csv is conjugated")
    assert most_serious_first([note, wrong, note]) == [wrong, note]
    assert findings_in(json.loads(json.dumps(as_record([note, wrong])))) == [wrong, note]


def test_an_older_records_warnings_are_of_one_kind_if_only_their_figures_differ():
    first, second, other = findings_in({"warnings": [RELEASED[1], RELEASED[1].replace("664", "12"), RELEASED[0]]})
    assert first.code == second.code != other.code


def test_lists_counts_and_shares():
    assert [listed(range(n), most=3) for n in (1, 2, 3, 5)] == ["0", "0 and 1", "0, 1 and 2", "0, 1, 2 and 2 more"]
    assert [counted(n, "file") for n in (0, 1, 2)] == ["0 files", "1 file", "2 files"]
    assert [percentage(share) for share in (0, 1e-5, 0.152)] == ["0.0%", "under 0.1%", "15.2%"]


@pytest.mark.usefixtures("quiet_libraries")
class TestTheCommand:
    """A narrow band gets a note, no catalogue leaves the pointing free, and overstated nsample raises χ²."""

    IN_ORDER = "the median chi-squared", "two phase slopes", "too narrow for --smooth"

    @pytest.fixture
    def paths(self, tmp_path):
        uvdata = simulate(frequencies=FREQUENCIES[:10], n_times=2).uvdata
        uvdata.nsample_array *= 8
        return write_files(uvdata, tmp_path, [1, 1])

    def last_warnings(self, *words):
        """Return the warnings, once it is checked that they end the output."""
        lines = corrcal("calibrate", *words, "--smooth", "--noise", "autos").output.splitlines()
        warnings = [line for line in lines if line.startswith("warning: ")]
        assert lines[-len(warnings) :] == warnings
        return [line.removeprefix("warning: ") for line in warnings]

    def assert_in_order(self, warnings):
        assert [phrase for warning in warnings for phrase in self.IN_ORDER if phrase in warning] == list(self.IN_ORDER)

    def test_one_file_ends_with_the_warnings_of_its_record(self, paths, tmp_path):
        warnings = self.last_warnings(*paths, "-o", tmp_path / "gains.calh5")
        self.assert_in_order(warnings)
        assert warnings == read_record(tmp_path / "gains.calh5")["warnings"]
        (about_the_scale,) = (warning for warning in warnings if "flux scale is unreliable" in warning)
        assert "two phase slopes" in about_the_scale

    def test_a_night_and_its_page_agree_and_take_in_older_records(self, paths, tmp_path):
        folder = tmp_path / "gains"
        warnings = self.last_warnings(*paths, "-o", f"{folder}/")
        self.assert_in_order(warnings)
        page = (folder / "night.html").read_text(encoding="utf-8")
        assert f'"warnings": {json.dumps(warnings)}' in page

        record = read_record(folder / "zen.1.calh5")
        del record["findings"]
        with h5py.File(companion_path(folder / "zen.1.calh5"), "r+") as file:
            del file["run"]
            file["run"] = json.dumps({**record, "warnings": RELEASED})
        warnings = self.last_warnings(*paths, "-o", f"{folder}/", "--resume")
        assert [one for one in warnings if one.endswith("(in zen.1)")] == [f"{one} (in zen.1)" for one in RELEASED]
