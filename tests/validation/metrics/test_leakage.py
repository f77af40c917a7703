"""Leakage, the signal that is kept, and power spectra, on cases whose answers are known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy import units
from astropy.cosmology import Planck18

from corrcal import InputError
from corrcal_validation import Simulation, band_metrics, leakage, power_spectrum, signal_kept, simulate
from corrcal_validation.metrics.power_spectra import cylindrical_power
from corrcal_validation.metrics.statistics import geometric_interval
from corrcal_validation.simulation.files import true_uvcal
from corrcal_validation.simulation.perturbed import airy_power
from corrcal_validation.simulation.truth import all_visibilities
from helpers.plain import direct_sum

pytestmark = pytest.mark.usefixtures("quiet_libraries")

SMALL = Simulation(layout="hex:7", channels=100, bandwidth_mhz=50.0, times=2, faintest_source=3.0, diffuse_peak=0.0)


@cache
def truth():
    return simulate(SMALL, echo=0.02)


def with_gains(factor):
    uvcal = true_uvcal(truth())
    uvcal.gain_array = uvcal.gain_array * factor
    return uvcal


def ripple(amplitude, delay):
    return 1 + amplitude * np.cos(2 * np.pi * delay * truth().frequencies)[:, None, None]


def test_true_gains_leak_nothing_whatever_their_scale_phase_or_convention():
    uvcal = with_gains(3 * np.exp(1j * np.arange(100)[:, None, None]))
    for _ in range(2):
        row = band_metrics(uvcal, truth())
        assert max(row["leakage_near"], row["leakage_far"]) < 1e-28 and row["gain_error"] < 1e-12
        assert row["flux_scale"] == pytest.approx(3) and row["chi2_per_dof"] == pytest.approx(42 / 33, rel=0.05)
        uvcal.gain_array, uvcal.gain_convention = 1 / uvcal.gain_array, "multiply"
    assert row["redundant_chi2_per_dof"] == pytest.approx(24 / 14, rel=0.06)  # true gains fit none of the noise


@pytest.mark.parametrize(("delay", "where"), [(340e-9, "near"), (740e-9, "far")])
def test_a_ripple_by_hand(delay, where):
    """On a flat sky, gains wrong by a cos(2πντ) give two tones of amplitude a. The window spreads each 2.004 times."""
    flat = replace(truth(), vis=np.ones(truth().vis.shape, complex))
    found = leakage(with_gains(ripple(1e-4, delay)), flat)
    # Delays are 20 ns apart, and the 12, 6 and 3 baselines have horizons of 49, 84 and 97 ns.
    bins = {"near": 2 * np.array([13, 13, 12]), "far": 2 * np.array([27, 25, 25]) + 1}[where] @ [12, 6, 3] / 21
    assert getattr(found, where) == pytest.approx(2 * 1e-8 * 2.0044 / bins, rel=1e-3)
    assert min(found.near, found.far) < 1e-6 * getattr(found, where)
    assert found.spectrum[np.abs(found.delays - delay).argmin()] == pytest.approx(1e-8, rel=1e-3)


def test_flags_neither_add_leakage_nor_hide_it():
    tilt = 1 + 0.05 * np.linspace(-1, 1, 100)[:, None, None]
    for factor, most in ((tilt, 3), (tilt * ripple(1e-2, 340e-9), 1.3)):
        whole, flagged = with_gains(factor), with_gains(factor)
        flagged.flag_array[:, [30, 51, 52]] = flagged.flag_array[0] = True
        flagged.gain_array[flagged.flag_array] = np.nan
        assert 1 / most < leakage(flagged, truth()).near / leakage(whole, truth()).near < most


def test_one_wild_gain_does_not_hide_the_rest():
    wild = with_gains(1.0)
    wild.gain_array[0, 50] *= 1e-6
    assert leakage(wild, truth()).far > 1
    wild.gain_array[0, 50] = np.nan
    with pytest.raises(InputError, match="not finite, and are not flagged"):
        leakage(wild, truth())


def test_a_method_that_eats_the_signal_is_found_out():
    quiet = simulate(SMALL, snr=1e6)
    groups, gains = quiet.groups, true_uvcal(quiet)

    def greedy(uvdata, catalog, beam):
        """Scales each channel until the shortest baselines match the foregrounds alone."""
        data, uvcal = all_visibilities(replace(quiet, uvdata=uvdata).observation, groups), gains.copy()
        expected = all_visibilities(quiet.observation, groups)
        uvcal.gain_array *= np.sqrt(
            (data * expected.conj()).real.sum(axis=2) / (abs(expected) ** 2).sum(axis=2)
        ).swapaxes(0, 1)
        return uvcal

    assert signal_kept(gains, quiet, lambda *_: gains) == pytest.approx((1, 1, 1))
    # One of the 18 real numbers in a channel's nine groups goes.
    assert signal_kept(gains, quiet, greedy).both == pytest.approx(1 - 1 / 18, abs=0.025)


def test_the_power_of_voxels_drawn_by_hand():
    """The cosmology, the beam's area and the visibilities here share no code with the estimator."""
    import healpy

    rng, frequencies, power = np.random.default_rng(0), 150e6 + 1e5 * np.arange(200), 1e4
    directions = np.transpose(healpy.pix2vec(32, healpy.query_strip(32, 0, 0.5)))
    area, positions = healpy.nside2pixarea(32), np.array([[0, 0, 0], [15, 0, 0], [0, 30, 0], [-30, -15, 0.0]])
    edges = Planck18.comoving_distance(1420.405751e6 / (frequencies[:, None] + [5e4, 0, -5e4]) - 1).value * Planck18.h
    millikelvin = np.sqrt(power / (edges[:, 1] ** 2 * area * (edges[:, 2] - edges[:, 0])))
    jansky = (millikelvin * units.mK).to_value("Jy/sr", units.brightness_temperature(frequencies * units.Hz)) * area
    draws = rng.normal(size=(4, 200, len(directions))) * jansky[:, None]
    vis = [
        [direct_sum(positions, directions, *one[:1], 14, one[1]) for one in zip(sky, frequencies, strict=True)]
        for sky in draws
    ]
    beam_area = np.array([(airy_power(directions, 14, one) ** 2).sum() * area for one in frequencies])
    found = cylindrical_power(
        np.array(vis)[:, :, *np.triu_indices(4, 1), None], frequencies, np.full(6, 30.0), beam_area
    )
    assert found.mean() == pytest.approx(power, rel=0.07)


def test_a_simulated_signal_has_the_power_that_was_asked_for():
    signal = simulate(SMALL, layout="hex:19", times=1, faintest_source=1e9, signal_power=1e5, catalog_depth=1e9)
    table = power_spectrum(true_uvcal(signal), signal)
    assert table.sky.mean() == pytest.approx(1e5, rel=0.1) and (table.error < 1e-15).all()
    # At 175 MHz, z = 7.13: a radian spans 6,000 Mpc/h, and 50 MHz spans 539.
    assert table.k_perp.min() == pytest.approx(2 * np.pi * 14.6 / 1.716 / 6000, rel=0.01)
    assert table.k_parallel[1] == pytest.approx(2 * np.pi / 539, rel=0.01)


def test_the_geometric_interval_covers_the_truth():
    _, low, high = np.transpose([geometric_interval(row) for row in np.random.default_rng(0).lognormal(size=(600, 5))])
    assert 0.92 < np.mean((low < 1) & (high > 1)) < 0.98
