"""Each rule alone, on made-up evidence: it passes all that chance gives, and marks one fault and nothing else."""

from dataclasses import replace

import numpy as np
import pytest

from corrcal.array.groups import find_groups
from corrcal.flags import antennas, interference, neighbours, noise, samples, smoothness, solves
from corrcal.flags.statistics import FALSE_ALARMS
from corrcal.records.arrays import Labels
from corrcal.records.calibration import Solutions
from corrcal.records.fits import AntennaFits, Fits, Start
from corrcal.records.reasons import Reason
from corrcal.records.samples import Samples
from corrcal_validation.simulation.instrument import draw_noise
from corrcal_validation.simulation.layouts import load_layout

N_CHANNELS, N_ANTENNAS, N_BASELINES, N_GROUPS = 512, 19, 171, 30
GROUPS = find_groups(load_layout("hex:19").positions)
FAULTY = [200, 201, 202]  # channels


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def chi2_of_noise(rng, dof, *shape):
    return rng.chisquare(dof, (N_CHANNELS, *shape)) / dof


def marked(mask, axis=0):
    return np.unique(np.nonzero(mask)[axis]).tolist()


def assert_finds(rule, values, fault, where=FAULTY):
    """The rule passes the `values`, and marks just the channels that are then set to the `fault`."""
    assert not rule().any()
    values[where] = fault
    assert marked(rule()) == list(where)


class TestNeighbours:
    @pytest.fixture
    def sound(self, rng):
        """Solves of a healthy array at eight times, with a tenth of the sky's power unknown."""
        frequencies, times = 1e8 + 1e5 * np.arange(N_CHANNELS), 2460000 + np.arange(8) / 8640
        solutions = Solutions.empty(Labels(np.arange(N_ANTENNAS), frequencies, times, np.array([-5])))
        quality, evidence, shape = solutions.quality, solutions.evidence, solutions.quality.chi2.shape
        quality.reason[:], quality.degrees_of_freedom[:], quality.n_evaluations[:] = Reason.SOLVED, 200, 10
        quality.n_degeneracies[:], evidence.n_groups[:] = (1, 3), N_GROUPS
        quality.chi2[:] = chi2_of_noise(rng, 200, 8, 1)
        quality.sky_correlation[:] = np.tanh(1.8 + rng.normal(size=shape) / np.sqrt(2 * N_GROUPS))
        evidence.power[:] = 100 * np.exp(0.03 * rng.normal(size=shape))
        evidence.system_flux[:] = 1e4 * np.exp(0.03 * rng.normal(size=shape))
        delays = rng.uniform(-2e-7, 2e-7, (N_ANTENNAS, 1, 1, 1))
        phases = 2 * np.pi * delays * frequencies[:, None, None] + 0.1 * rng.normal(size=solutions.gains.shape)
        return replace(solutions, gains=np.exp(1j * phases))

    def test_a_worse_fit_is_interference_only_if_it_is_brighter_too(self, sound):
        assert_finds(lambda: neighbours.worse_fits(sound)[0].mask, sound.quality.chi2, 10)
        assert_finds(lambda: neighbours.worse_fits(sound)[1].mask, sound.evidence.power, 200)

    def test_a_worse_fit_of_very_deep_data_is_harmless(self, sound):
        sound.evidence.power[:] *= 1e4
        sound.quality.chi2[FAULTY] = 10
        assert not neighbours.worse_fits(sound)[0].mask.any()

    def test_unlike_the_sky(self, sound):
        assert_finds(lambda: neighbours.unlike_the_sky(sound, N_GROUPS).mask, sound.quality.sky_correlation, 0.3)

    def test_a_slow_fall_of_the_correlation_is_the_diffuse_sky(self, sound):
        sound.quality.sky_correlation[:100] *= np.linspace(0.5, 1, 100)[:, None, None]
        assert not neighbours.unlike_the_sky(sound, N_GROUPS).mask.any()
        assert not neighbours.without_the_sky(sound, N_GROUPS).mask.any()

    def test_without_the_sky(self, sound):
        assert not neighbours.without_the_sky(sound, N_GROUPS).mask.any()
        sound.quality.sky_correlation[:100] = 0.1
        assert set(range(95)) <= set(marked(neighbours.without_the_sky(sound, N_GROUPS).mask)) <= set(range(100))

    def test_a_transmitter_has_sharp_edges_and_diffuse_emission_has_not(self, sound):
        wide = np.arange(200, 240)
        sound.quality.sky_correlation[wide] = 0.4
        sound.evidence.power[:] *= 1 + 9 * np.exp(-(((np.arange(N_CHANNELS) - 220) / 30) ** 2))[:, None, None]
        assert_finds(lambda: neighbours.outshone(sound).mask, sound.evidence.power, 1e4, wide)

    def test_amplitude_jumps(self, sound):
        assert_finds(lambda: neighbours.amplitude_jumps(sound, N_GROUPS).mask, sound.evidence.system_flux, 5e3)

    def test_false_pointings(self, sound):
        sound.quality.sky_correlation[:] = 0.6
        gains = sound.gains.swapaxes(0, 1)
        turned = gains[FAULTY] * np.exp(0.2j * GROUPS.positions[:, 0])[:, None, None]
        assert_finds(lambda: neighbours.false_pointings(sound).mask.swapaxes(0, 1), gains, turned)

    def test_a_solve_that_passes_among_bad_ones_must_be_beyond_chance(self, sound):
        is_worse = np.ones(sound.quality.chi2.shape, bool)
        sound.quality.chi2[:] = 1
        assert_finds(lambda: neighbours.among_bad_fits(sound, is_worse).mask, sound.evidence.power, 5)
        assert not neighbours.among_bad_fits(sound, ~is_worse).mask.any()

    def test_a_solve_that_was_trimmed_to_fit_counts_only_at_a_spoiled_time(self, sound):
        reason = sound.quality.reason
        reason[3, FAULTY] = Reason.NON_REDUNDANT
        assert not neighbours.trimmed_to_fit(reason).mask.any()
        reason[:, 203:, 2] = Reason.BAD_FIT
        mask = neighbours.trimmed_to_fit(reason).mask
        assert (marked(mask, 1), marked(mask, 2)) == (FAULTY, [2])


class TestAntennas:
    DOF = 26

    def fits(self, rng, snr, unequal=0.0):
        """Each antenna's nonredundancy is half its own, which is one Gaussian parameter, and half the array's."""
        own = unequal**2 * snr**2 * (1 + rng.normal(size=N_ANTENNAS) ** 2) / 2
        chi2 = chi2_of_noise(rng, self.DOF, N_ANTENNAS) + own * chi2_of_noise(rng, antennas.UNEQUAL_DOF, N_ANTENNAS)
        return AntennaFits(np.full(chi2.shape, self.DOF * snr**2), chi2, np.full(chi2.shape, self.DOF))

    def non_redundant(self, fits):
        typical = antennas.typical_chi2(fits)
        return antennas.non_redundant(fits, typical, antennas.suspicion(fits, typical, typical, 4.0)).mask

    @pytest.mark.parametrize("snr", [3, 100, 10_000])
    @pytest.mark.parametrize("unequal", [0, 0.01, 0.1])
    def test_healthy_dishes_pass_at_any_depth(self, rng, snr, unequal):
        assert np.mean([self.non_redundant(self.fits(rng, snr, unequal)) for _ in range(100)]) < 5 * FALSE_ALARMS

    def test_a_lasting_fault_takes_the_whole_band_and_a_local_one_its_channels(self, rng):
        fits = self.fits(rng, 100, 0.01)
        fits.chi2[:, 4] *= 30
        fits.chi2[FAULTY, 9] *= 100
        mask = self.non_redundant(fits)
        assert marked(mask, 1) == [4, 9] and mask[:, 4].all() and marked(mask[:, 9]) == FAULTY

    def test_dead(self, rng):
        signal = 100 * chi2_of_noise(rng, 100, N_ANTENNAS)
        assert not antennas.dead_in_the_band(signal).mask.any() and not antennas.dead(signal).mask.any()
        signal[:, 4] = 2 * chi2_of_noise(rng, 2)
        assert marked(antennas.dead_in_the_band(signal).mask) == marked(antennas.dead(signal).mask, 1) == [4]
        assert antennas.dead(signal).mask[:, 4].mean() > 0.99

    def test_no_antenna_is_dead_in_an_array_that_sees_only_noise(self, rng):
        signal = 2 * chi2_of_noise(rng, 2, N_ANTENNAS)
        assert not antennas.dead_in_the_band(signal).mask.any() and not antennas.dead(signal).mask.any()


class TestSolves:
    @pytest.fixture
    def fits(self, rng):
        start = Start(np.ones((N_CHANNELS, N_ANTENNAS), complex), np.zeros(N_CHANNELS, bool))
        fits = Fits.unsolved(start, np.ones(N_CHANNELS), N_BASELINES)
        found = fits.assessments
        fits.fitted[:] = fits.solves.solved[:] = True
        found.antenna_dof[:], found.power[:], found.gain_error[:], found.n_samples[:] = 26, 10, 0.05, N_BASELINES
        found.antenna_chi2[:] = 26 * chi2_of_noise(rng, 247, 1)
        found.baseline_chi2[:] = 2 * chi2_of_noise(rng, 2, N_BASELINES)
        found.n_free[:], found.n_flat[:], found.is_free[:] = (1, 3), 0, False
        return fits

    def test_bad_fit(self, fits):
        assert_finds(lambda: solves.bad_fit(replace(fits)).mask, fits.assessments.antenna_chi2, 26 * 5)

    def test_weak_signal(self, fits, rng):
        of_noise = chi2_of_noise(rng, 2 * N_BASELINES)[:200]
        assert_finds(lambda: solves.weak_signal(fits).mask, fits.assessments.power, of_noise, range(200))

    def test_unconstrained(self, fits):
        variance = np.ones((N_CHANNELS, N_BASELINES))
        assert_finds(lambda: solves.unconstrained(fits, GROUPS, variance).mask, fits.assessments.n_samples, N_ANTENNAS)

    def test_a_sample_is_an_outlier_and_a_baseline_that_never_fits_is_not(self, fits):
        fits.assessments.baseline_chi2[:, 7] *= 30
        assert_finds(lambda: samples.outliers(fits), fits.assessments.baseline_chi2[:, 50], 2000)


class TestBeforeAnySolve:
    def test_bright_channels_on_a_steep_spectrum(self, rng):
        power = np.geomspace(1e4, 10, N_CHANNELS) * chi2_of_noise(rng, 30)
        assert_finds(lambda: interference.bright_channels(power, power, False).mask, power, 30 * power[FAULTY])

    def test_corrupt_samples(self, rng):
        vis = draw_noise(rng, (N_CHANNELS, N_BASELINES))
        data = Samples(vis, np.ones(vis.shape), np.ones((N_CHANNELS, N_ANTENNAS)), False, np.zeros(N_CHANNELS))
        assert_finds(lambda: samples.corrupt(data, GROUPS, np.ones(N_CHANNELS))[0], vis[:, 50], 1e3)

    def test_a_peak_in_a_baseline_that_has_no_equal(self, rng):
        vis = 0.1 * draw_noise(rng, (N_CHANNELS, N_BASELINES)) + np.cos(np.arange(N_CHANNELS) / 30)[:, None]
        data = Samples(vis, np.ones(vis.shape), np.ones((N_CHANNELS, N_ANTENNAS)), False, np.zeros(N_CHANNELS))
        alone = GROUPS.edges[:-1][GROUPS.sizes == 1][0]
        assert_finds(lambda: samples.peaks_in_small_groups(data, GROUPS, np.ones(N_CHANNELS)), vis[:, alone], 3)

    def test_a_burst_spoils_the_differences_and_a_step_in_the_bandpass_does_not(self, rng):
        squares = chi2_of_noise(rng, 2, N_BASELINES)
        squares[300:] *= 100
        assert_finds(lambda: noise.spoiled_differences(squares), squares, 100 * squares[FAULTY])


class TestAlongTheBand:
    def test_outliers_among_residuals(self, rng):
        residuals = draw_noise(rng, (N_CHANNELS, N_BASELINES))
        assert_finds(lambda: samples.outliers_in_a_band(residuals.T).T, residuals[:, 50], 20)

    def test_a_channel_that_does_not_continue_its_neighbours(self, rng):
        chi2 = chi2_of_noise(rng, 5)
        assert_finds(lambda: smoothness.outliers(chi2), chi2, 100, [200, 400])

    def test_a_gain_that_is_not_the_models(self, rng):
        ratios = chi2_of_noise(rng, 2, 1000)
        assert_finds(lambda: smoothness.contradicts_the_model(ratios, ratios.mean(axis=0)), ratios[:, 50], 500)

    def test_a_time_at_which_a_gain_changed(self, rng):
        peak, from_the_mean = chi2_of_noise(rng, 2, N_ANTENNAS, 100).max(axis=2), chi2_of_noise(rng, 200, N_ANTENNAS)
        from_the_mean[FAULTY, 4] = 10
        assert_finds(lambda: smoothness.changed_times(peak, from_the_mean), peak[:, 4], 500)
