"""The phase between the feeds under default settings: right, or flagged, or within its error."""

import numpy as np
import pytest
from pyuvdata.utils import uvcalibrate

import corrcal
from corrcal import CalibrationWarning, InputError
from corrcal.records.reasons import Reason
from helpers.commands import corrcal as command
from helpers.polarized import errors_over_noise, observe, phase_errors, solve, up_to_sign

pytestmark = pytest.mark.usefixtures("quiet_libraries")


def with_second_feeds_turned(truth, phases):
    """`phases` broadcasts to (N_rows, N_freq)."""
    uvdata = truth.uvdata.copy()
    uvdata.data_array[..., 2] *= np.exp(-1j * phases)
    uvdata.data_array[..., 3] *= np.exp(1j * phases)
    return uvdata


def with_shared_leakage(truth, leakage):
    """Every x feed takes this share of its y feed."""
    uvdata = truth.uvdata.copy()
    extra = leakage * truth.jones[..., 0, 0] / truth.jones[..., 1, 1]
    uvdata.data_array[..., 2] += extra[uvdata.ant_1_array] * truth.uvdata.data_array[..., 1]
    uvdata.data_array[..., 3] += extra[uvdata.ant_2_array].conj() * truth.uvdata.data_array[..., 1]
    return uvdata


class TestByDefault:
    def test_pyuvdata_gets_the_cross_hands_right(self):
        truth = observe()
        assert min(errors_over_noise(uvcalibrate(truth.uvdata, solve(truth)[0], inplace=False), truth)[1:]) < 1.15

    def test_the_command_can_leave_them_out(self, tmp_path):
        observe().uvdata.write_uvh5(tmp_path / "data.uvh5")
        for name, words in (("with", []), ("without", ["--no-cross-hands"])):
            command("calibrate", tmp_path / "data.uvh5", *words, "-o", tmp_path / f"{name}.calh5")
            assert bool(corrcal.read_quality(tmp_path / f"{name}.calh5").cross_reason.size) == (name == "with")

    @pytest.mark.parametrize("smooth", [False, True])
    @pytest.mark.parametrize("value", [0, np.nan, 1e30, "flagged"])
    def test_useless_cross_hands_change_no_gain(self, value, smooth):
        truth = observe()
        if value == "flagged":
            truth.uvdata.flag_array[..., 2:] = True
        else:
            truth.uvdata.data_array[..., 2:] = value
        (default, quality), (without, _) = (solve(truth, smooth=smooth, cross_hands=asked) for asked in (None, False))
        assert not default.flag_array.any() and (quality.cross_reason != Reason.SOLVED).all()
        np.testing.assert_array_equal(default.gain_array, without.gain_array)

    def test_one_feed_or_two_products_ask_for_nothing(self):
        truth = observe()
        assert not solve(truth, polarizations="xx")[1].cross_reason.size
        assert not solve(truth, truth.uvdata.select(polarizations=[-5, -6], inplace=False))[1].cross_reason.size


@pytest.mark.parametrize("leakage", [0.03j, -0.02 + 0.02j])
def test_leakage_that_all_antennas_share_does_not_bias_the_phase(leakage):
    truth = observe(fraction=0.02, noise=0.02)
    uvcal, quality = solve(truth, with_shared_leakage(truth, leakage))
    assert (quality.cross_reason == Reason.SOLVED).all()
    assert np.abs(up_to_sign(phase_errors(uvcal, truth))).max() < 0.05


@pytest.mark.parametrize("leakage", [0.08, -0.08])
def test_nor_does_it_reverse_the_sign_that_a_model_gives(leakage):
    truth = observe(fraction=0.02, noise=0.02)
    uvcal, quality = solve(truth, with_shared_leakage(truth, leakage), model=truth.sky)
    assert quality.sign_is_known.all() and np.abs(phase_errors(uvcal, truth)).max() < 0.05


def test_stokes_v_is_harmless_if_it_follows_stokes_i_and_is_within_the_error_if_not():
    truth = observe(circular=0.01, noise=0.01)
    assert np.abs(up_to_sign(phase_errors(solve(truth)[0], truth))).max() < 0.002
    scores = []
    for seed in range(6):
        truth = observe(circular=0.02 * np.random.default_rng(seed).normal(size=12), noise=0.01, seed=seed)
        uvcal, quality = solve(truth)
        scores.append(up_to_sign(phase_errors(uvcal, truth)) / quality.cross_phase_error)
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize("has_model", [False, True])
@pytest.mark.parametrize("fault", ["jump", "jump between windows", "jump of a delay", "step", "long delay"])
def test_stokes_u_keeps_one_sign(fault, has_model):
    truth = observe(n_times=10)
    time = np.unique(truth.uvdata.time_array, return_inverse=True)[1][:, None]
    phases = {
        "jump": 2.0 * (time > 2),
        "jump between windows": -2.4 * time,
        "jump of a delay": 0.4 * np.arange(16) * (time > 6),
        "step": 2.5 * (np.arange(16) > 12),
        "long delay": 2.2 * np.arange(16),
    }
    uvdata = with_second_feeds_turned(truth, phases[fault])
    uvcal, quality = solve(truth, uvdata, **({"model": truth.sky} if has_model else {}))
    solved = quality.cross_reason == Reason.SOLVED
    assert solved.mean() > 0.98 and (quality.sign_is_known[solved] == has_model).all()
    errors = errors_over_noise(corrcal.apply(uvdata, uvcal), truth)
    assert (errors[1] if has_model else min(errors[1:])) < 1.5


def test_faraday_rotation_through_zero_is_no_step():
    truth = observe(frequencies=100e6 + 1e6 * np.arange(64), brightest=2000.0, noise=0.01)
    uvcal, quality = solve(truth)
    errors = phase_errors(uvcal, truth)[quality.cross_reason == Reason.SOLVED]
    assert len(errors) > 50 and np.ptp(np.sign(np.cos(errors))) == 0


class TestTheFeedsAngles:
    def pointing_west(self, uvdata):
        uvdata = uvdata.copy()
        uvdata.telescope.feed_angle[:, 0] = -np.pi / 2
        uvdata.data_array[..., 2:] *= -1
        return uvdata

    def test_a_models_polarity(self):
        truth = observe()
        uvcal, quality = solve(truth, model=self.pointing_west(truth.sky))
        assert quality.sign_is_known.all() and np.abs(phase_errors(uvcal, truth)).max() < 0.02

    def test_gains_give_the_cross_hands_the_sign_of_the_datas_own_feeds(self):
        truth = observe(leakage=0.02)
        uvcal = solve(truth, model=truth.sky, feed_leakage=True)[0]
        relabelled = truth.uvdata.copy()
        relabelled.telescope.feed_angle[:, 0] = -np.pi / 2
        expected = self.pointing_west(corrcal.apply(truth.uvdata, uvcal))
        np.testing.assert_allclose(corrcal.apply(relabelled, uvcal).data_array, expected.data_array)

    def test_turned_feeds_are_excluded_and_reversed_ones_are_not(self):
        truth = observe()
        truth.uvdata.telescope.feed_angle[[2, 7, 11]] += np.radians([[30], [-8], [180]])
        with pytest.warns(CalibrationWarning, match="antennas 2 and 7 are turned"):
            uvcal = solve(truth)[0]
        assert np.flatnonzero(uvcal.flag_array.any(axis=(1, 2, 3))).tolist() == [2, 7]

    def test_an_array_whose_feeds_all_differ_is_refused(self):
        truth = observe()
        truth.uvdata.telescope.feed_angle += np.linspace(0, 3, 19)[:, None]
        with pytest.raises(InputError, match="feed angles differ"):
            solve(truth)


def test_joined_gains_say_why_they_flag_cross_hands():
    truth = observe(n_times=2)
    joined = solve(truth, times=0)[0] + solve(truth, times=1)[0]
    with pytest.warns(CalibrationWarning, match="joined from several files"):
        flags = corrcal.apply(truth.uvdata, joined).flag_array[..., 2]
    assert flags.reshape(2, -1).mean(axis=1).tolist() == [0, 1]
