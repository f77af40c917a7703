"""Flags, bad antennas, odd noise, interference and wrong metadata."""

import numpy as np
import pytest
from pyuvdata import UVFlag

from corrcal import CalibrationWarning, InputError
from corrcal.records.reasons import Reason
from corrcal_validation.simulation.instrument import draw_noise
from helpers.observing import (
    FREQUENCIES,
    assert_recovered,
    assert_same_gains,
    calibrated,
    rows_of,
    simulate,
    simulated,
    tidy_result,
)

pytestmark = pytest.mark.usefixtures("quiet_libraries")


def all_but(*antennas):
    return np.setdiff1d(np.arange(19), antennas)


def crosses(uvdata):
    return uvdata.ant_1_array != uvdata.ant_2_array


def scattered(uvdata):
    return (np.random.default_rng(0).uniform(size=uvdata.flag_array.shape) < 0.1) & crosses(uvdata)[:, None, None]


def assert_chi2_is_one(quality, tolerance):
    assert np.nanmean(quality.chi2) == pytest.approx(1, abs=tolerance)


class TestFlags:
    @pytest.mark.parametrize(
        ("value", "flag", "nsample"),
        [(np.nan, True, 1), (np.inf, True, 1), (1e30, True, 1), (np.nan, False, 1), (0, False, 1), (5, False, 0)],
    )
    def test_what_lies_under_a_flag_changes_nothing(self, truth, value, flag, nsample):
        uvdata, clean = truth.uvdata, simulated()
        where = clean.uvdata.flag_array = scattered(uvdata)
        uvdata.data_array[where], uvdata.flag_array[where], uvdata.nsample_array[where] = value, flag, nsample
        uvcal = calibrated(truth, times=0)[0]
        assert not uvcal.flag_array.any()
        assert_same_gains(uvcal, calibrated(clean, times=0)[0], 0)

    def test_a_lost_channel_and_time_leave_their_neighbours_alone(self, truth):
        uvdata, expected = truth.uvdata, tidy_result()[0].copy()
        uvdata.flag_array[:, 5] = uvdata.flag_array[uvdata.Nbls :, :, 1] = True
        uvdata.data_array[:, 9] = 0
        expected.flag_array[:, [5, 9]] = expected.flag_array[:, :, 1, 1] = True
        expected.gain_array[expected.flag_array] = 1
        uvcal, quality = calibrated(truth)
        assert_same_gains(uvcal, expected, 2e-3)
        assert (quality.reason[uvcal.flag_array] == Reason.NO_DATA).all()
        assert np.isfinite(uvcal.quality_array).all()

    def test_everything_flagged(self, truth):
        truth.uvdata.flag_array[:] = True
        with pytest.raises(InputError, match="every selected sample is flagged"):
            calibrated(truth)

    @pytest.mark.parametrize("kind", ["baseline", "waterfall", "antenna"])
    def test_a_uvflag_file_acts_as_the_datas_own_flags(self, truth, tmp_path, kind):
        own = simulated()
        source = tidy_result()[0] if kind == "antenna" else truth.uvdata
        flags = UVFlag(source, mode="flag", waterfall=kind == "waterfall")
        if kind == "baseline":
            own.uvdata.flag_array = flags.flag_array = scattered(own.uvdata)
        elif kind == "waterfall":
            flags.flag_array[1, 3:6] = own.uvdata.flag_array[own.uvdata.Nbls :, 3:6] = True
        else:
            flags.flag_array[4, 3:6] = own.uvdata.flag_array[rows_of(own.uvdata, 4), 3:6] = True
        flags.write(tmp_path / "flags.h5")
        assert_same_gains(calibrated(truth, flags=tmp_path / "flags.h5")[0], calibrated(own)[0], 0)


class TestDegeneracies:
    def test_an_array_cut_in_two_keeps_its_larger_part(self, truth):
        uvdata = truth.uvdata
        uvdata.flag_array[(uvdata.ant_1_array < 12) != (uvdata.ant_2_array < 12)] = True
        uvcal, quality = calibrated(truth)
        assert (quality.n_degeneracies[..., 1] == 4).all()
        assert any("more directions free" in warning for warning in quality.run["warnings"])
        assert (quality.reason[12:] == Reason.UNCONSTRAINED).all()
        assert_recovered(uvcal, truth, slice(12), gain_error=0.04)

    def test_a_lone_antenna(self, truth):
        truth.uvdata.flag_array[rows_of(truth.uvdata, 3)] = True
        uvcal, quality = calibrated(truth)
        assert (quality.reason[3] == Reason.NO_DATA).all()
        assert_recovered(uvcal, truth, all_but(3))

    def test_a_channel_with_one_baseline_is_flagged(self, truth):
        uvdata = truth.uvdata
        uvdata.flag_array[crosses(uvdata) & ((uvdata.ant_1_array != 0) | (uvdata.ant_2_array != 1)), 7] = True
        assert np.flatnonzero(calibrated(truth)[0].flag_array.all(axis=(0, 2, 3))).tolist() == [7]


class TestBadAntennas:
    def noise(self, uvdata, rows):
        autos = np.array([uvdata.get_data(a, a)[0].real for a in range(19)])
        variance = autos[uvdata.ant_1_array[rows]] * autos[uvdata.ant_2_array[rows]] / (10 * 0.25e6)
        return np.sqrt(variance) * draw_noise(np.random.default_rng(0), variance.shape)

    @pytest.mark.parametrize("antennas", [[9], [0], [4, 8, 13], list(range(9, 19))])
    def test_dead_with_a_normal_autocorrelation(self, truth, antennas):
        rows = np.any([rows_of(truth.uvdata, antenna) for antenna in antennas], axis=0)
        truth.uvdata.data_array[rows] = self.noise(truth.uvdata, rows)
        uvcal, quality = calibrated(truth)
        assert (quality.reason[antennas] == Reason.DEAD).all()
        assert f"antenna {antennas[0]} ee: dead" in uvcal.history
        assert_recovered(uvcal, truth, all_but(*antennas), gain_error=0.03 if len(antennas) < 9 else 0.06)

    def test_nothing_but_noise(self, truth):
        truth.uvdata.data_array[crosses(truth.uvdata)] = self.noise(truth.uvdata, crosses(truth.uvdata))
        with pytest.raises(InputError, match="too little signal"):
            calibrated(truth, times=0)

    def test_non_redundant(self, truth):
        rows = rows_of(truth.uvdata, 5)
        truth.uvdata.data_array[rows] *= 1 + 0.4 * np.tile(draw_noise(np.random.default_rng(0), (18, 1, 1)), (2, 1, 1))
        uvcal, quality = calibrated(truth)
        assert (quality.reason[5] == Reason.NON_REDUNDANT).all()
        assert_recovered(uvcal, truth, all_but(5))

    @pytest.mark.parametrize("factor", [0.1, -1.0])
    def test_weak_or_turned_by_180_degrees(self, truth, factor):
        uvdata, rows = truth.uvdata, rows_of(truth.uvdata, 9)
        uvdata.data_array[rows] = factor * uvdata.data_array[rows] + np.sqrt(1 - factor**2) * self.noise(uvdata, rows)
        gains = truth.gains.copy()
        gains[9] *= factor
        uvcal = calibrated(truth)[0]
        assert not uvcal.flag_array.any()
        assert_recovered(uvcal, truth, all_but(9))
        ratio = uvcal.gain_array / gains
        assert np.mean(ratio[9] / np.delete(ratio, 9, axis=0).mean(axis=0)) == pytest.approx(1, abs=0.05)

    def test_delays_of_a_microsecond(self):
        truth = simulate(max_delay=1e-6)
        assert_recovered(calibrated(truth)[0], truth)

    def test_excluded_by_number_or_name(self, truth):
        uvcal, quality = calibrated(truth, exclude_antennas="2,A11")
        assert (quality.reason[[2, 11]] == Reason.EXCLUDED).all()
        assert np.isnan(quality.phase_error[[2, 11]]).all()
        assert_recovered(uvcal, truth, all_but(2, 11), gain_error=0.03)


class TestNoise:
    @pytest.mark.parametrize("nsample", [0.5, 4.0])
    @pytest.mark.parametrize("width", [1.0, 0.125])
    def test_nsample_and_channel_width(self, truth, nsample, width):
        uvdata = truth.uvdata
        uvdata.nsample_array *= nsample
        uvdata.channel_width *= width
        uvdata.data_array[~crosses(uvdata)] *= np.sqrt(nsample * width)
        assert_chi2_is_one(calibrated(truth, times=0)[1], 0.07)

    def test_weights_in_place_of_nsample(self, truth):
        truth.uvdata.nsample_array *= 3e4
        quality = calibrated(truth)[1]
        assert quality.noise_from_differences.all()
        assert_chi2_is_one(quality, 0.1)

    @pytest.mark.parametrize("n_times", [1, 2])
    def test_no_autocorrelations(self, n_times):
        truth = simulate(frequencies=148e6 + 1e5 * np.arange(48), n_times=n_times)
        truth.uvdata.select(ant_str="cross")
        uvcal, quality = calibrated(truth)
        assert_chi2_is_one(quality, 0.1)
        assert_recovered(uvcal, truth)

    def test_nothing_to_estimate_it_from(self):
        truth = simulate(frequencies=FREQUENCIES[:1])
        truth.uvdata.select(ant_str="cross")
        with pytest.raises(InputError, match="noise cannot be estimated"):
            calibrated(truth)


class TestInterference:
    def test_bright_channels_are_flagged_and_spoil_no_others(self, truth):
        uvdata, hit = truth.uvdata, [0, 6, 7]
        uvdata.data_array[crosses(uvdata)[:, None] & np.isin(np.arange(16), hit)] += 3e3
        uvcal, quality = calibrated(truth)
        assert (quality.reason[:, hit] == Reason.INTERFERENCE).all()
        assert_recovered(uvcal, truth, solved=13 / 16)

    def test_a_broad_transmitter(self):
        truth = simulate(frequencies=148e6 + 1e5 * np.arange(64))
        product = truth.gains[truth.uvdata.ant_1_array] * truth.gains[truth.uvdata.ant_2_array].conj()
        truth.uvdata.data_array[:, 10:30] += 3e3 * product[:, 10:30, 0]
        uvcal, quality = calibrated(truth)
        assert (quality.reason[:, 10:30] == Reason.INTERFERENCE).all()
        assert_recovered(uvcal, truth, solved=44 / 64)

    def test_a_steep_spectrum_is_not_interference(self):
        assert not calibrated(simulate(frequencies=np.linspace(50e6, 250e6, 24)))[0].flag_array.any()

    def test_nor_is_a_step_in_the_bandpass(self, truth):
        truth.uvdata.data_array[:, 2:] *= 1e-2
        assert not calibrated(truth)[0].flag_array.any()

    def test_a_channel_that_shows_another_sky_is_flagged(self):
        truth = simulate("hex:37")
        uvdata, product = (
            truth.uvdata,
            truth.gains[truth.uvdata.ant_1_array] * truth.gains[truth.uvdata.ant_2_array].conj(),
        )
        cells = np.unique(np.rint(uvdata.uvw_array), axis=0, return_inverse=True)[1].ravel()
        other = 10 * draw_noise(np.random.default_rng(0), cells.shape)[cells]
        uvdata.data_array[crosses(uvdata), 4, 0] = (other * product[:, 4, 0, 0])[crosses(uvdata)]
        uvcal, quality = calibrated(truth)
        assert (quality.reason[:, 4] == Reason.SKY_MISMATCH).all()
        assert_recovered(uvcal, truth, solved=15 / 16)

    def test_one_wild_sample_is_left_out(self, truth):
        truth.uvdata.data_array[5, 3, 0] *= -3
        uvcal, quality = calibrated(truth)
        assert quality.n_outliers.sum() == quality.n_outliers[3, 0, 0] == 1
        assert_recovered(uvcal, truth, solved=1)


class TestWrongMetadata:
    def test_positions_that_do_not_match(self, truth):
        telescope = truth.uvdata.telescope
        telescope.antenna_positions = np.random.default_rng(0).permutation(telescope.antenna_positions)
        with pytest.raises(InputError, match="antenna positions"):
            calibrated(truth)

    def test_conjugated_data(self, truth):
        truth.uvdata.data_array = truth.uvdata.data_array.conj()
        with pytest.warns(CalibrationWarning, match="conjugated"):
            calibrated(truth)

    def test_autocorrelations_only(self, truth):
        with pytest.raises(InputError, match="only autocorrelations"):
            calibrated(truth, truth.uvdata.select(ant_str="auto", inplace=False))

    def test_no_dish_size(self, truth):
        truth.uvdata.telescope.antenna_diameters = None
        with pytest.raises(InputError, match="--beam"):
            calibrated(truth)

    def test_daytime(self, truth):
        truth.uvdata.time_array += 0.5
        truth.uvdata.set_lsts_from_time_array()
        with pytest.warns(CalibrationWarning, match="Sun is up"):
            calibrated(truth, catalog=None, channels=0)


def test_the_iteration_cap_is_reported(truth):
    with pytest.raises(InputError, match="no solve converged"):
        calibrated(truth, max_evaluations=2)
    # Uneven weights make the second feed's solves slower than any of the tidy data's.
    truth.uvdata.nsample_array[crosses(truth.uvdata), :, 1] = np.random.default_rng(0).uniform(size=(342, 1)) ** 4
    limit = int(tidy_result()[1].n_evaluations.max())
    with pytest.warns(CalibrationWarning, match="did not converge"):
        uvcal, quality = calibrated(truth, max_evaluations=limit)
    np.testing.assert_array_equal(uvcal.flag_array.all(axis=0), ~quality.converged)
