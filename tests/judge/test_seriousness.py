"""The order of the warnings, and the words that they share."""

import ast
import json
import re
from pathlib import Path

import h5py
import pytest

from corrcal import judge, run
from corrcal.io.quality import companion_path, read_record
from corrcal.judge import seriousness
from corrcal.judge.seriousness import key_phrases, most_serious_first
from corrcal.judge.wording import counted, listed, percentage
from helpers.commands import corrcal
from helpers.nights import write_files
from helpers.observing import FREQUENCIES, simulate

JUDGE = Path(judge.__file__).parent
# As releases stored them, with the most serious first.
RELEASED = [
    "the calibrated data correlate with the sky model at only 0.61, so the pointing and flux scale may be wrong",
    "664 of 3595 solves are far from redundant and are flagged: look for interference or faulty antennas",
    "the model has only 3 of the data's 30 redundant groups",
    "the flux scale is unreliable, since nothing that fits the data fixes it: the gains do not claim Jy",
    "the gains of antennas 24, 25 have a step at 190.6 MHz. It is kept in the smooth gains",
]


def text_in(node):
    strings = (one.value for one in ast.walk(node) if isinstance(one, ast.Constant) and isinstance(one.value, str))
    return "|".join(strings)


def test_wrong_gains_come_before_doubtful_inputs_then_what_is_free_and_then_notes():
    assert most_serious_first(RELEASED[::-1]) == RELEASED


def test_every_key_phrase_is_still_in_a_message():
    paths = [
        path for path in (*JUDGE.glob("*.py"), *Path(run.__file__).parent.glob("*.py")) if path.stem != "seriousness"
    ]
    text = "|".join(text_in(ast.parse(path.read_text(encoding="utf-8"))) for path in paths)
    phrases = *seriousness.WRONG_OR_MISSING, *seriousness.UNCONSTRAINED, *seriousness.NOTES
    assert [phrase for phrase in phrases if phrase not in text] == []


@pytest.mark.parametrize("name", ["concerns", "cross_hands", "sky", "smoothness", "steadiness", "wiring"])
def test_every_warning_about_the_gains_has_a_place(name):
    """A warning may also take its key phrase from one of the shared parts named here."""
    tree = ast.parse((JUDGE / f"{name}.py").read_text(encoding="utf-8"))
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Yield)):
        has_shared_part = re.search(r"\{(_WRONG_POSITIONS|seen|cause\.evidence)\}", ast.unparse(node))
        assert has_shared_part or key_phrases(text_in(node)), ast.unparse(node)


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
        with h5py.File(companion_path(folder / "zen.1.calh5"), "r+") as file:
            del file["run"]
            file["run"] = json.dumps({**record, "warnings": RELEASED[::-1]})
        warnings = self.last_warnings(*paths, "-o", f"{folder}/", "--resume")
        assert [one for one in warnings if one.endswith("(in zen.1)")] == [f"{one} (in zen.1)" for one in RELEASED]
