"""The user's own flags: UVFlag files, HERA's YAML lists, single feeds, and the rules that --keep switches off."""

import numpy as np
import pytest
from pyuvdata import UVFlag

from corrcal import CalibrationWarning, InputError, read_quality
from corrcal.io.flags.lists import read_flag_list
from corrcal.io.visibilities.joining import open_observation
from corrcal.records.reasons import Reason
from corrcal.run.selection import select_inputs
from helpers.commands import corrcal, refusal
from helpers.nights import contents, night, write_files
from helpers.observing import calibrated, rows_of, simulate, simulated

pytestmark = pytest.mark.usefixtures("quiet_libraries")


@pytest.fixture(scope="module")
def observation():
    return open_observation([simulate(n_times=4, polarizations=(-5, -6)).uvdata])


def listed(text, observation, tmp_path, encoding="utf-8"):
    (tmp_path / "flags.yaml").write_bytes(text.encode(encoding))
    return read_flag_list(tmp_path / "flags.yaml", observation)


class TestLists:
    @pytest.mark.hera
    def test_every_key_means_what_it_means_to_hera_qm(self, observation, tmp_path):
        from hera_qm import metrics_io

        times, hours = observation.times, observation.lsts * 12 / np.pi
        text = (
            f"JD_flags: [[{times[0] - 1}, {times[0]}]]\nLST_flags: [[{hours[3] - 1e-4}, {hours[0] - 1e-4}]]\n"
            "integration_flags: [[2, 2]]\nfreq_flags: [[148.5e6, 149000000.0]]\nchannel_flags: [9, [12, 13]]\n"
            "ex_ants: [[3, Jee], 8, [11, Jnn]]\n"
        )
        ours, path = listed(text, observation, tmp_path), tmp_path / "flags.yaml"
        theirs = metrics_io.read_a_priori_int_flags(path, times, hours)
        assert np.flatnonzero(ours.times).tolist() == theirs.tolist() == [0, 2, 3]
        theirs = metrics_io.read_a_priori_chan_flags(path, observation.frequencies)
        assert np.flatnonzero(ours.channels).tolist() == theirs.tolist() == [2, 3, 4, 9, 12, 13]
        theirs = metrics_io.read_a_priori_ant_flags(path, by_ant_pol=True, ant_pols=["Jee", "Jnn"])
        assert [(antenna, ["Jee", "Jnn"][feed]) for antenna, feed in np.argwhere(ours.inputs)] == theirs

    @pytest.mark.parametrize(
        "text",
        [
            "freq_flags: [[1.485e8, 1.49e8]]\nex_ants: [[3, Jee], 10]",
            "\ufeff# Bad\r\nFreq_Flags:\r\n\t- [148.5 MHz, 149MHz]\r\nEX-ANTS:\r\n\t- 3e\r\n\t- 010\r\nJD_flags:\r\n",
            "---\nfreq_flags: [148.5e6, 149e6]\nex_ants: 3x, A10\n",
            "freq_flags:\n- - 148500000\n  - 149000000\nex_ants: [['3', ee]]\nex_ants: [[10]]",
        ],
    )
    @pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
    def test_ordinary_variations_say_the_same(self, observation, tmp_path, text, encoding):
        found = listed(text.replace("A10", observation.antennas.names[10]), observation, tmp_path, encoding)
        assert np.flatnonzero(found.channels).tolist() == [2, 3, 4] and not found.times.any()
        assert np.argwhere(found.inputs).tolist() == [[3, 0], [10, 0], [10, 1]]

    @pytest.mark.parametrize(
        ("text", "cause"),
        [
            ("freq_flag: [[1e8, 2e8]]", "is 'freq_flags' meant"),
            ("freq_flags: [[137, 138]]", "in Hz, or with a unit"),
            ("freq_flags: [[2e8, 1e8]]", "runs backwards"),
            ("JD_flags: [[59861.2, 59861.3]]", "Julian dates"),
            ("ex_ants: [[3, 4]]", "feeds such as"),
            ("ex_ants: [3, Jee]", "no antenna or feed"),
            ("ex_ants: [[3, Jee]", "not valid YAML"),
            ("", "none of the keys"),
        ],
    )
    def test_a_slip_is_refused(self, observation, tmp_path, text, cause):
        with pytest.raises(InputError, match=cause):
            listed(text, observation, tmp_path)

    def test_a_range_may_start_at_zero(self, observation, tmp_path):
        found = listed(
            f"freq_flags: [[0, 148_300_000]]\nJD_flags: [[0, {observation.times[0]}]]", observation, tmp_path
        )
        assert (found.channels.sum(), found.times.sum()) == (2, 1)

    def test_the_real_list(self, data):
        observation = open_observation([data / "hera/zen.2459122.30030.sum.single_time.uvh5"])
        found = read_flag_list(data / "hera/2459861_apriori_flags.yaml", observation)
        in_fm = (observation.frequencies > 88e6) & (observation.frequencies < 108e6)
        assert found.channels[in_fm].all() and not found.channels.all()
        assert found.inputs.any() and "another night's" in found.findings[0].message


@pytest.mark.parametrize("name", ["3e", "3x", "3Jee", "3:xx", [(3, "Jee")], (3, "Jee")])
def test_a_feed_has_many_names(observation, name):
    assert np.argwhere(select_inputs(name, observation)).tolist() == [[3, 0]]


def test_an_excluded_feed_has_no_say(truth):
    expected, quality = calibrated(truth, exclude_antennas="3n")
    assert np.argwhere((quality.reason == Reason.EXCLUDED).all(axis=(1, 2))).tolist() == [[3, 1]]
    assert np.count_nonzero(quality.reason) == quality.reason[3, ..., 1].size
    truth.uvdata.data_array[rows_of(truth.uvdata, 3), :, 1] *= 1j
    np.testing.assert_array_equal(calibrated(truth, exclude_antennas="3n")[0].gain_array, expected.gain_array)


class TestFlagFiles:
    def write(self, path, folder, channel):
        flags = UVFlag(simulated().uvdata.from_file(path), mode="flag", waterfall=True)
        flags.flag_array[:] = (np.arange(16) == channel)[:, None]
        folder.mkdir(exist_ok=True)
        flags.write(str(folder / f"{path.stem}.flags.h5"), clobber=True)
        return folder / f"{path.stem}.flags.h5"

    def flagged(self, folder):
        qualities = map(read_quality, sorted(folder.glob("*.calh5")))
        return [np.flatnonzero(~quality.solved.any(axis=(1, 2))).tolist() for quality in qualities]

    def test_each_applies_to_its_own_times(self, truth, tmp_path):
        paths = write_files(truth.uvdata, tmp_path, [1, 1])
        first, second = (self.write(path, tmp_path / "flags", 5 + number) for number, path in enumerate(paths))
        ways = [first, "--flags", second], [tmp_path / "flags"], [tmp_path / "flags/zen.*.h5"]
        for number, words in enumerate(ways):
            night(paths, tmp_path / f"gains{number}", "--flags", *words)
            assert self.flagged(tmp_path / f"gains{number}") == [[5], [6]]
        assert "zen.1.uvh5" in refusal(corrcal, "calibrate", *paths, "--flags", first, "-o", tmp_path / "x.calh5")

    def test_a_pattern_that_the_shell_expanded_is_refused(self, truth, tmp_path):
        paths = write_files(truth.uvdata, tmp_path, [1, 1])
        flags = [self.write(path, tmp_path / "flags", 5) for path in paths]
        assert "pattern in quotes" in refusal(
            corrcal, "calibrate", *paths, "--flags", *flags, "-o", f"{tmp_path}/gains/"
        )

    def test_one_output_is_not_resumed_with_other_flags(self, truth, tmp_path):
        (path,) = write_files(truth.uvdata, tmp_path, [2])
        words = "calibrate", path, "--flags", self.write(path, tmp_path / "flags", 5).parent, "-o", tmp_path / "x.calh5"
        corrcal(*words)
        self.write(path, tmp_path / "flags", 6)
        assert "--flags was" in refusal(corrcal, *words, "--resume")

    def test_a_night_follows_its_flags_as_they_come_and_change(self, truth, tmp_path):
        paths = write_files(truth.uvdata, tmp_path, [1, 1])
        words = tmp_path / "gains", "--flags", tmp_path / "flags", "--resume"
        for count in (1, 2):
            self.write(paths[count - 1], tmp_path / "flags", 5)
            night(paths[:count], *words)
        before = contents(tmp_path / "gains", "*.calh5")
        assert "2 were finished already" in night(paths, *words).stdout
        assert contents(tmp_path / "gains", "*.calh5") == before
        self.write(paths[1], tmp_path / "flags", 9)
        night(paths, *words)
        assert self.flagged(tmp_path / "gains") == [[5], [9]]


class TestKeep:
    def test_interference(self, truth):
        crosses = truth.uvdata.ant_1_array != truth.uvdata.ant_2_array
        truth.uvdata.data_array[crosses, 6] *= 10
        assert (calibrated(truth)[1].reason[:, 6] == Reason.INTERFERENCE).all()
        assert (calibrated(truth, keep="interference")[1].reason[:, 6] == Reason.AMPLITUDE_JUMP).all()
        assert not calibrated(truth, keep="Interference, bad fit,amplitude-jump,sky_mismatch")[1].reason.any()

    def test_dead(self, truth):
        rows = rows_of(truth.uvdata, 4)
        noise = np.random.default_rng(0).normal(size=(*truth.uvdata.data_array[rows].shape, 2)) @ [1, 1j]
        truth.uvdata.data_array[rows] = 0.02 * np.abs(truth.uvdata.data_array[rows]).mean() * noise
        assert (calibrated(truth)[1].reason[4] == Reason.DEAD).all()
        with pytest.warns(CalibrationWarning, match="far too small"):
            reason = calibrated(truth, keep=["dead"])[1].reason
        assert Reason.DEAD not in reason and Reason.SOLVED in reason[4]

    @pytest.mark.parametrize("name", ["no data", "failed", "ded"])
    def test_what_cannot_be_kept(self, truth, name):
        with pytest.raises(InputError, match="it takes dead, non-redundant"):
            calibrated(truth, keep=name)
