"""The built-in methods pass the checks, and broken ones fail the right one."""

import numpy as np
import pytest

from corrcal_validation import check_method, leakage, simulate
from corrcal_validation.methods import hera, hera_smoothing, hera_variants, sky_based
from corrcal_validation.methods.arrays import as_uvcal, problems
from corrcal_validation.methods.named import find_method
from corrcal_validation.metrics.checks import CHECKS
from corrcal_validation.metrics.peer_search import Peer, Setting, told_of_interference

pytestmark = pytest.mark.usefixtures("quiet_libraries")


@pytest.mark.parametrize("name", ["corrcal", "sky_based", pytest.param("hera_cal_smooth", marks=pytest.mark.hera)])
@pytest.mark.slow
def test_a_built_in_method_passes(name):
    with find_method(name).loaded() as method:
        assert check_method(method) == {}


def conjugating(uvdata, *sky):
    uvcal = sky_based.calibrate(uvdata, *sky)
    uvcal.gain_array = uvcal.gain_array.conj()
    return uvcal


def meddling(uvdata, *sky):
    uvdata.nsample_array *= 2
    return sky_based.calibrate(uvdata, *sky)


def assuming_an_order(uvdata, *sky):
    uvdata.ant_1_array, uvdata.ant_2_array = np.sort([uvdata.ant_1_array, uvdata.ant_2_array], axis=0)
    return sky_based.calibrate(uvdata, *sky)


def never_flagging(uvdata, *sky):
    uvcal = sky_based.calibrate(uvdata, *sky)
    uvcal.flag_array[:] = False
    return uvcal


@pytest.mark.parametrize(
    ("method", "check", "cause"),
    [
        (conjugating, "recovers the sky in both feeds", "the gains are conjugated"),
        (meddling, "keeps its arguments, and repeats", "changes its arguments"),
        (assuming_an_order, "takes baselines in any order", "differ from the sky|are flagged"),
        (never_flagging, "respects flags", "all flagged has unflagged gains"),
        (never_flagging, "flags a dead antenna", "noise alone has unflagged gains"),
    ],
)
def test_a_broken_method_fails(method, check, cause):
    with pytest.raises(ValueError, match=cause):
        CHECKS[check](method)


@pytest.mark.hera
@pytest.mark.slow
def test_each_step_of_hera_cal_does_its_job():
    settings = {"layout": "hex:7", "channels": 64, "bandwidth_mhz": 28.0, "faintest_source": 2.0, "diffuse_peak": 0.0}
    truth = simulate(**settings, reflection=0.01, reflection_delay_ns=900.0, snr=1e4, flux_error=0.2)
    (problem,) = problems(truth.uvdata, truth.catalog, truth.beam)

    def leaked(gains):
        return leakage(as_uvcal([(problem, gains)]), truth)

    redundant, reflections = hera.solve(problem), hera_smoothing.fit_reflections(problem, 1)
    for gains in (redundant, hera_variants.skycal(problem)):
        alone, fitted = (leaked(hera_smoothing.smooth(problem, gains, 20, one)) for one in (1.0, reflections))
        assert fitted.far < 1e-3 * alone.far
    tilted = redundant * np.exp(
        2e-4j * np.cos(2 * np.pi * 320e-9 * truth.frequencies)[:, None] * truth.groups.positions[:, 0]
    )
    assert leaked(hera_variants.nucal(problem, tilted)).near < 0.3 * leaked(tilted).near


@pytest.mark.hera
def test_hera_cal_leaks_far_less_once_the_bands_edges_are_flagged():
    settings = {"layout": "hex:7", "channels": 96, "bandwidth_mhz": 40.0, "faintest_source": 2.0, "diffuse_peak": 0.0}
    truth = simulate(**settings, band_edges=True, snr=1e3)
    problem = told_of_interference(truth)
    peer, gains = Peer(problem, truth), hera.solve(problem)
    across, flagged = (peer.tried(gains, Setting(0, 20, edges_mhz=edges)) for edges in (0, 7))
    assert flagged.far < 1e-3 * across.far and flagged.uvcal.flag_array.mean() == pytest.approx(14 / 40, abs=0.02)


@pytest.mark.hera
@pytest.mark.slow
def test_hera_cal_follows_drifting_reflections_if_it_fits_each_time():
    settings = {"layout": "hex:7", "channels": 64, "bandwidth_mhz": 28.0, "faintest_source": 2.0, "diffuse_peak": 0.0}
    drifting = {"reflection": 0.01, "reflection_drift": 0.5, "times": 3, "cadence_s": 900.0}
    truth = simulate(**settings, **drifting, reflection_delay_ns=900.0, snr=1e4)
    problem = told_of_interference(truth)
    peer, gains = Peer(problem, truth), hera.solve(problem)
    of_the_mean, of_each = (peer.tried(gains, Setting(24, 20, each_time=choice)) for choice in (False, True))
    assert of_each.far < 0.1 * of_the_mean.far
