"""Cold starts on many kinds of array, given gains, the phase reference, and the sky's options."""

from dataclasses import replace

import numpy as np
import pytest

import corrcal
from corrcal import CalibrationWarning, InputError
from corrcal.array.units import ARCMINUTE
from corrcal_validation.simulation import site
from corrcal_validation.simulation.layouts import grid, hexagon, load_layout
from corrcal_validation.simulation.skies import Sky, draw_diffuse, draw_sources
from helpers.observing import (
    FREQUENCIES,
    assert_recovered,
    assert_same_gains,
    calibrated,
    errors,
    layout_of,
    rows_of,
    simulate,
    sources,
    tidy_result,
)

pytestmark = pytest.mark.usefixtures("quiet_libraries")


def roughness(uvcal, truth):
    """The largest second difference of the gains' error along frequency, and first difference along time."""
    ratio = uvcal.gain_array / truth.gains
    along_frequency = ratio[:, 2:] * ratio[:, :-2] / ratio[:, 1:-1] ** 2
    return max(np.abs(np.angle(turn)).max() for turn in (along_frequency, ratio[:, :, 1:] / ratio[:, :, :-1]))


class TestArrays:
    def test_a_single_channel(self):
        truth = simulate(frequencies=FREQUENCIES[:1], n_times=3)
        assert_recovered(calibrated(truth)[0], truth)

    def test_a_grid_of_6_m_dishes(self):
        truth = simulate(layout_of(grid(8, 6, 7.0)), 450e6 + 0.4e6 * np.arange(8), diameter=6.0)
        assert_recovered(calibrated(truth)[0], truth)

    @pytest.mark.parametrize(("scatter", "slope"), [(0.08, 0.0), (0.02, 0.05)])
    def test_scatter_and_a_sloping_site(self, scatter, slope):
        positions = hexagon(37) + np.random.default_rng(0).normal(0, scatter, (37, 3))
        truth = simulate(layout_of(positions + slope * positions[:, :1] * [0, 0, 1]), FREQUENCIES[:8])
        uvcal, quality = calibrated(truth)
        assert_recovered(uvcal, truth)
        assert quality.chi2.mean() == pytest.approx(1, abs=0.06)

    def test_hera_350(self):
        truth = simulate("hera350", FREQUENCIES[:3])
        assert_recovered(calibrated(truth)[0], truth, gain_error=0.02)

    def test_mwa(self, data):
        layout = load_layout(str(next((data / "layouts").glob("mwa*"))))
        truth = simulate(layout, FREQUENCIES[:2], diameter=4.0)
        assert_recovered(calibrated(truth)[0], truth, gain_error=0.06)

    def test_without_redundancy_the_sources_carry_the_solve(self):
        positions = np.random.default_rng(0).uniform(0, 300, (24, 3)) * [1, 1, 0]
        truth = simulate(layout_of(positions), FREQUENCIES[:8])
        with pytest.raises(InputError, match="too little redundancy"):
            calibrated(truth, catalog=None)
        with pytest.warns(CalibrationWarning, match="catalogue must carry"):
            uvcal = calibrated(truth)[0]
        assert_recovered(uvcal, truth, gain_error=0.1)

    def test_baseline_cuts(self, truth):
        quality = calibrated(truth, min_baseline=20, max_baseline=40, times=0)[1]
        # 30 + 27 + 36 baselines in 3 + 3 + 6 groups
        np.testing.assert_allclose(quality.degrees_of_freedom, 2 * 93 - 2 * 12 - (2 * 19 - 4), atol=1)

    def test_absorbing_heights_moves_only_their_phases(self):
        positions = hexagon(19) + np.outer(np.arange(19) == 9, [0, 0, 0.1])
        truth = simulate(layout_of(positions))
        kept, absorbed = (calibrated(truth, heights=way, reference_antenna=0)[0] for way in ("keep", "absorb"))
        assert_recovered(kept, truth)
        assert_same_gains(calibrated(truth, reference_antenna=0)[0], kept, 0)
        truth.uvdata.telescope.name = "HERA"
        assert_same_gains(calibrated(truth, beam="airy:14", reference_antenna=0)[0], absorbed, 0)
        turn = np.angle(kept.gain_array / absorbed.gain_array)[:, :, 0, 0]
        np.testing.assert_allclose(turn, np.outer(positions[:, 2], 2 * np.pi * FREQUENCIES / 299792458), atol=1e-6)


class TestPhaseReference:
    def test_it_is_the_central_antenna_unless_named(self, truth):
        for antenna, uvcal in ((9, tidy_result()[0]), (2, calibrated(truth, reference_antenna="A2")[0])):
            assert uvcal.ref_antenna_name == f"A{antenna}"
            assert np.abs(np.angle(uvcal.gain_array[antenna])).max() < 1e-9

    def test_it_survives_its_antenna_being_flagged(self, truth):
        uvdata = truth.uvdata
        uvdata.flag_array[rows_of(uvdata, 9), 6:9] = uvdata.flag_array[
            rows_of(uvdata, 9) & (np.arange(380) >= 190), 12:
        ] = True
        uvcal, expected = calibrated(truth, reference_antenna=9)[0], tidy_result()[0]
        assert uvcal.flag_array[9].any()
        assert np.abs(np.angle(uvcal.gain_array / expected.gain_array))[~uvcal.flag_array].max() < 0.1

    @pytest.mark.parametrize("chunk_channels", [None, 6, 1])
    def test_free_slopes_run_smoothly(self, truth, chunk_channels):
        with pytest.warns(CalibrationWarning, match="two phase slopes .* are free"):
            uvcal, quality = calibrated(truth, catalog=None, chunk_channels=chunk_channels)
        assert (quality.n_free_directions == 3).all()
        assert np.isinf(quality.pointing_error).all()
        assert errors(uvcal, truth.gains)[0].max() < 0.025
        assert roughness(uvcal, truth) < 0.2
        # The true delays are under 200 ns, so no two differ by more than 0.63 rad in a channel.
        assert np.abs(np.angle(uvcal.gain_array[:, 1:] / uvcal.gain_array[:, :-1]).mean(axis=1)).max() < 0.8

    def test_fixed_slopes_run_smoothly(self, truth):
        assert roughness(tidy_result()[0], truth) < 0.2


class TestInitialGains:
    def given(self, truth):
        uvcal = tidy_result()[0].copy()
        uvcal.gain_array = truth.gains.copy()
        return uvcal

    def test_they_hold_the_pointing_without_a_catalogue(self, truth):
        uvcal = calibrated(truth, catalog=None, initial_gains=self.given(truth))[0]
        assert_recovered(uvcal, truth)
        assert errors(uvcal, truth.gains)[2].max() < 0.5

    @pytest.mark.parametrize("suffix", ["calh5", "calfits"])
    def test_gains_that_multiply_and_another_convention(self, truth, tmp_path, suffix):
        other, path = self.given(truth), tmp_path / f"gains.{suffix}"
        other.gain_array, other.gain_convention, other.pol_convention = np.sqrt(2) / truth.gains, "multiply", "avg"
        getattr(other, f"write_{suffix}")(str(path))
        found, expected = (calibrated(truth, initial_gains=gains)[0] for gains in (path, self.given(truth)))
        assert_same_gains(found, expected)

    @pytest.mark.parametrize(("scale", "slope"), [(15, 0), (1, 0.1)])
    def test_gains_that_the_sky_refutes_give_way_to_a_cold_start(self, truth, scale, slope):
        given = self.given(truth)
        given.gain_array *= scale * np.exp(1j * slope * hexagon(19)[:, 0, None, None, None])
        with pytest.warns(CalibrationWarning, match="64 solves started cold"):
            assert_same_gains(calibrated(truth, initial_gains=given)[0])

    def test_gaps_in_them_are_filled(self, truth):
        given = self.given(truth)
        given.flag_array[3] = given.flag_array[:, 5] = given.flag_array[7, 8:] = True
        given.gain_array[given.flag_array] = np.nan
        assert_recovered(calibrated(truth, initial_gains=given)[0], truth, solved=1)


class TestSky:
    def test_known_fluxes_fix_the_scale_and_pointing(self):
        rng = np.random.default_rng(3)
        sky = Sky(sources(3, faintest=0.3), *draw_diffuse(rng, 128, peak=150, radius=np.radians(23)))
        truth = simulate("grid:6x6", FREQUENCIES[:8], sky=sky)
        rough = replace(truth.catalog, flux=truth.catalog.flux * rng.normal(1, 0.1, len(truth.catalog)))
        (_, _, plain), (_, scale, pointing) = (
            errors(calibrated(truth, catalog=rough, flux_error=trust)[0], truth.gains) for trust in (None, 0.1)
        )
        assert abs(np.median(scale) - 1) < 0.05
        assert np.median(pointing) < min(2, np.median(plain))

    def test_a_map_sets_the_diffuse_power(self):
        sky = Sky(sources(faintest=0.3), *draw_diffuse(np.random.default_rng(0), 128, peak=2000))
        truth = simulate("hex:37", FREQUENCIES[:2], sky=sky, signal_to_noise=300)
        scales = [
            np.median(errors(calibrated(truth, **options)[0], truth.gains)[1])
            for options in ({"diffuse_map": replace(sky.diffuse, directions=site.to_icrs(sky.diffuse.directions))}, {})
        ]
        assert abs(scales[0] - 1) < 0.15 < 0.5 < scales[1] - 1

    def test_a_quiet_field_warns_of_the_pointing(self):
        sky = Sky(
            draw_sources(np.random.default_rng(0), "quiet"), *draw_diffuse(np.random.default_rng(0), 64, peak=150)
        )
        truth = simulate(frequencies=FREQUENCIES[:4], sky=sky)
        with pytest.warns(CalibrationWarning, match="pointing poorly constrained"):
            quality = calibrated(truth)[1]
        assert not tidy_result()[1].run["warnings"]
        assert np.median(quality.pointing_error) > 10 * ARCMINUTE > np.median(tidy_result()[1].pointing_error)

    def test_stated_gain_errors_match_the_real_ones(self, truth):
        uvcal, quality = tidy_result()
        stated = np.sqrt(np.mean(quality.amplitude_error**2 + quality.phase_error**2))
        assert np.sqrt(np.mean(errors(uvcal, truth.gains)[0] ** 2)) == pytest.approx(stated, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": "99"}, "channels 0 to 15"),
        ({"times": "first"}, "indices and ranges"),
        ({"polarizations": "xy"}, "parallel hands"),
        ({"exclude_antennas": [77]}, "antenna '77'"),
        ({"reference_antenna": 3, "exclude_antennas": 3}, "must not be excluded"),
        ({"min_baseline": 500}, "no baselines are left"),
        ({"beam": "airy:-3"}, "positive number of metres"),
        ({"beam": "bessel:3"}, "neither airy"),
        ({"n_sources": 2.5}, "--n-sources cannot be 2.5"),
        ({"flux_error": 10}, "fraction"),
        ({"flux_error": 0.1, "catalog": None}, "needs fluxes"),
        ({"noise": "guess"}, "should be 'auto', 'autos' or 'differences'"),
        ({"catalog": "absent.csv"}, "does not exist"),
        ({"workers": 0}, "at least 1"),
    ],
)
def test_bad_options_are_refused(truth, options, message):
    with pytest.raises(InputError, match=message):
        calibrated(truth, **options)


def test_a_misspelt_option_names_the_nearest(truth):
    with pytest.raises(TypeError, match="nearest is 'flux_error'"):
        corrcal.calibrate(truth.uvdata, flux_errors=0.1)
