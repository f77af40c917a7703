"""Results that would look good and are not: the flux scale, the clock, χ², the noise, and unequal dishes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j1

from corrcal import InputError
from corrcal_validation.simulation import site
from corrcal_validation.simulation.layouts import hexagon
from corrcal_validation.simulation.skies import Sky, draw_diffuse
from helpers import documented
from helpers.observing import FREQUENCIES, calibrated, errors, layout_of, simulate, sources, tidy_result
from helpers.spoiling import Spoiler, relative_errors

pytestmark = pytest.mark.usefixtures("quiet_libraries")


def said(quality):
    return " ".join(quality.run["warnings"])


class TestTheFluxScale:
    def test_without_a_sky_it_is_not_claimed(self, truth):
        uvcal, quality = calibrated(truth, catalog=None)
        assert (uvcal.gain_scale, uvcal.pol_convention) == (None, None) and uvcal.check()
        assert np.isinf(quality.overall_amplitude_error).all() and "flux scale is unreliable" in said(quality)

    @pytest.mark.parametrize("scale", ["Jy", None])
    def test_initial_gains_pass_on_theirs(self, scale):
        truth = simulate(sky=replace(sources(), flux=300 * sources().flux), n_times=2, polarizations=(-5, -6))
        given = tidy_result()[0].copy()
        given.gain_array, given.gain_scale = truth.gains.copy(), scale
        uvcal = calibrated(truth, catalog=None, initial_gains=given)[0]
        assert uvcal.gain_scale == scale
        np.testing.assert_allclose(errors(uvcal, truth.gains)[1], 1, atol=0.01)

    @pytest.mark.parametrize("flux_error", [None, 0.1])
    @pytest.mark.parametrize("peak", [100, 1000, 30_000])
    def test_its_error_covers_a_sky_that_the_model_lacks(self, peak, flux_error):
        sky = Sky(sources(), *draw_diffuse(np.random.default_rng(1), 64, peak=peak, radius=0.4))
        truth = simulate(frequencies=FREQUENCIES[:4], sky=sky)
        uvcal, quality = calibrated(truth, flux_error=flux_error)
        error, stated = np.abs(np.log(errors(uvcal, truth.gains)[1])).max(), quality.overall_amplitude_error.max()
        assert error < 3 * stated and (peak > 100 or stated < 0.2)
        assert (uvcal.gain_scale == "Jy") == np.isfinite(stated)


class TestTheClock:
    def observed(self, dominant):
        """An observation, and a catalogue that goes on around the sky."""
        sky = sources(faintest=1.0)
        if dominant:
            sky.flux[sky.directions[:, 2].argmax()] = 500.0
        truth, parts = simulate(frequencies=FREQUENCIES[:6], sky=sky), []
        for seed, days in enumerate([2 / 24, -2 / 24, 4 / 24], 1):
            other = sources(seed, faintest=1.0)
            parts.append(replace(other, directions=site.to_icrs(other.directions, site.TIME + days)))
        names = "directions", "flux", "frequency", "spectral_index"
        joined = {name: np.concatenate([getattr(one, name) for one in (truth.catalog, *parts)]) for name in names}
        return replace(truth, catalog=replace(truth.catalog, **joined))

    @pytest.mark.parametrize("dominant", [False, True])
    @pytest.mark.parametrize("hours", [0, 0.25, 1, -2, 4])
    def test_a_wrong_one_is_named(self, dominant, hours):
        truth = self.observed(dominant)
        truth.uvdata.time_array += hours / 24
        truth.uvdata.set_lsts_from_time_array()
        text = said(calibrated(truth, flux_error=0.1)[1])
        assert ("clock" in text) == (hours != 0) and "conjugat" not in text

    @pytest.mark.parametrize("minutes", [-3, 5])
    def test_a_few_minutes_are_noticed_and_leave_the_pointing_unbounded(self, minutes):
        truth = simulate(frequencies=FREQUENCIES[:6])
        truth.uvdata.time_array += minutes / 1440
        truth.uvdata.set_lsts_from_time_array()
        quality = calibrated(truth, flux_error=0.1)[1]
        assert "clock" in said(quality) and np.isinf(quality.pointing_error).all()

    @pytest.mark.parametrize("hours", [0.25, 1])
    def test_one_wrong_time_is_flagged(self, hours):
        truth = simulate(frequencies=FREQUENCIES[:6], n_times=3)
        truth.uvdata.time_array[truth.uvdata.time_array == truth.uvdata.time_array.max()] += hours / 24
        truth.uvdata.set_lsts_from_time_array()
        uvcal, quality = calibrated(truth)
        assert uvcal.flag_array.mean(axis=(0, 1, 3)).tolist() == [0, 0, 1]
        assert "clock" in said(quality) and uvcal.gain_scale == "Jy"

    def test_a_small_array_says_that_it_cannot_tell(self):
        assert "a wrong clock" in said(calibrated(simulate(layout_of(hexagon(7)), frequencies=FREQUENCIES[:6]))[1])

    @pytest.mark.parametrize("dominant", [False, True])
    def test_conjugation_is_told_from_it(self, dominant):
        truth = self.observed(dominant)
        truth.uvdata.data_array = truth.uvdata.data_array.conj()
        uvcal, quality = calibrated(truth)
        assert "conjugated" in said(quality) and "clock" not in said(quality) and uvcal.gain_scale is None

    def test_a_transmitter_that_is_always_everywhere_refutes_the_sky(self):
        spoiler = Spoiler(simulate()).transmitter(10, distance=1e5)
        uvcal, quality = calibrated(spoiler.truth, spoiler.uvdata())
        assert "interference" in said(quality) and uvcal.gain_scale is None


def test_baselines_that_match_by_chance_solve_nothing():
    offsets = np.random.default_rng(4).uniform(-2.5, 2.5, (19, 3)) * [1, 1, 0]
    truth = simulate(layout_of(1.3 * hexagon(19) + offsets))
    with pytest.raises(InputError, match="redundan"):
        calibrated(truth, catalog=None)
    uvcal, quality = calibrated(truth, flux_error=0.1)
    assert not uvcal.flag_array.any() and np.isfinite(quality.chi2).all()


@pytest.mark.parametrize("signal_to_noise", [5, 300])
def test_noise_from_one_time_and_coarse_channels(signal_to_noise):
    truth = simulate(frequencies=120e6 + 3e6 * np.arange(16), signal_to_noise=signal_to_noise)
    expected = calibrated(truth)[1]
    uvcal, quality = calibrated(truth, truth.uvdata.select(ant_str="cross", inplace=False))
    assert uvcal.flag_array.mean() < 0.005 and np.mean(quality.chi2) == pytest.approx(1, abs=0.15)
    assert np.nanmedian(quality.phase_error / expected.phase_error) == pytest.approx(1, abs=0.15)


def with_unequal_beams(seed, width, degrees):
    """Each antenna's Airy voltage pattern has its own diameter and centre."""
    rng, sky = np.random.default_rng(seed), sources(seed, faintest=0.5)
    truth, (first, second) = (
        simulate(frequencies=FREQUENCIES[:8], seed=seed, sky=sky, signal_to_noise=200),
        np.triu_indices(19),
    )
    offsets = np.linalg.norm(sky.directions[:, :2] - np.radians(rng.normal(0, degrees, (19, 1, 2))), axis=2)
    diameters = rng.normal(14, 14 * width, (19, 1))
    for channel, frequency in enumerate(truth.uvdata.freq_array):
        x = np.pi * frequency / 299792458 * diameters * offsets
        field = 2 * j1(x) / x * np.exp(-2j * np.pi * frequency / 299792458 * hexagon(19) @ sky.directions.T)
        change = (0.5 * field * sky.spectra(np.array([frequency]))) @ field.conj().T - truth.true_vis[0, channel]
        gains = truth.gains[:, channel, 0, 0]
        truth.uvdata.data_array[:, channel, 0] += (np.outer(gains, gains.conj()) * change)[first, second] * (
            first != second
        )
    return truth


@pytest.mark.parametrize(("width", "degrees"), [(0.01, 0.0), (0.01, 0.15), (0.03, 0.3)])
def test_healthy_but_unequal_dishes_are_kept_and_their_errors_stated(width, degrees):
    ratios = []
    for seed in range(4):
        truth = with_unequal_beams(seed, width, degrees)
        uvcal, quality = calibrated(truth, flux_error=0.1)
        assert not uvcal.flag_array.any() and quality.nonredundancy.min() > 0.3 * width
        stated = np.hypot(quality.amplitude_error, quality.phase_error)
        ratios.append(np.linalg.norm(relative_errors(uvcal, truth)) / np.linalg.norm(stated))
    documented.assert_near([np.median(ratios)], documented.row(f"{width:.0%}, {degrees:g}°"), [0.1])


def test_a_faulty_dish_stands_out_among_unequal_ones():
    spoiler = Spoiler(with_unequal_beams(0, 0.01, 0.15)).conjugated(5)
    np.testing.assert_array_equal(calibrated(spoiler.truth, spoiler.uvdata())[0].flag_array, spoiler.spoiled)
