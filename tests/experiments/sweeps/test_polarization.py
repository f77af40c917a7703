"""Sweeps with four products."""

from pathlib import Path

import pandas as pd
import pytest

from corrcal import InputError
from corrcal_experiments import sweep
from corrcal_experiments.sweeps.file import parse_sweep
from corrcal_validation.methods import ours
from corrcal_validation.methods.built_in import BUILT_IN
from corrcal_validation.metrics.cross_hands import CrossHandMetrics
from corrcal_validation.simulation.scenario import BandScenario

pytestmark = pytest.mark.usefixtures("quiet_libraries")

BASE = {"layout": "hex:7", "channels": 4, "faintest_source": 3.0, "diffuse_peak": 0.0, "products": 4, "trials": 1}


@pytest.mark.hera
@pytest.mark.slow
def test_a_sweep_reports_the_cross_hands(tmp_path):
    content = {"base": {**BASE, "snr": 1e5}, "axes": {"method": ["true_gains", "hera_cal"]}}
    trials = sweep(content, tmp_path, workers=1)
    assert list(trials.error) == ["", ""]
    assert (trials.cross_phase_error < 0.05).all() and (trials.cross_sign_right == 1).all()
    assert set(CrossHandMetrics._fields) <= set(pd.read_csv(tmp_path / "summary.csv").metric)


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"feeds": 2}, {}),
        ({"products": 4}, {}),
        ({"products": 4, "solve_feed_leakage": True}, {"feed_leakage": True}),
    ],
)
def test_corrcal_is_asked_for_the_cross_hands(monkeypatch, settings, options):
    monkeypatch.setattr(ours, "calibrated", lambda *inputs, **given: [given])
    assert BUILT_IN["corrcal_zero_mean"](BandScenario(**settings))(None, None, None) == options


@pytest.mark.parametrize(
    ("base", "axes", "message"),
    [
        ({}, {"feed_leakage": [0.0, 0.1]}, "'feed_leakage' needs the cross-hands"),
        ({"polarized_fraction": 0.1}, {"products": [4, 2]}, "'polarized_fraction' needs the cross-hands"),
        ({"solve_feed_leakage": True}, {}, "'solve_feed_leakage' needs the cross-hands"),
        ({**BASE, "solve_feed_leakage": True, "method": "sky_based"}, {}, "it is for CorrCal's methods"),
        ({**BASE, "rotation_measure_rms": 1.0}, {}, "would do nothing"),
        ({**BASE, "feeds": 1}, {}, "need two 'feeds'"),
    ],
)
def test_keys_that_do_not_fit_are_refused(base, axes, message):
    with pytest.raises(InputError, match=message):
        parse_sweep({"base": base, "axes": axes}, Path())
