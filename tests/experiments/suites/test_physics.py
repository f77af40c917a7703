"""A small seeded version of each suite. Where a result is random, its tolerance is four sampling errors."""

import numpy as np
import pandas as pd
import pytest

from corrcal.sky import expansion
from corrcal.sky.beam import Beam
from corrcal_experiments.suites import (
    appendix,
    figure_1,
    figure_2,
    figure_3,
    figure_4,
    figure_5,
    figure_6,
    figure_7,
)
from corrcal_validation import hera_extra
from corrcal_validation.methods import near_truth
from corrcal_validation.methods.near_truth import solve_batch
from corrcal_validation.metrics import overlap
from corrcal_validation.metrics.trials import metrics
from corrcal_validation.simulation import trials
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.trials import Batch
from helpers.problems import solve_without_log_det


def assert_mean(values, expected, sampling_error=None):
    assert abs(np.mean(values) - expected) < 4 * (sampling_error or pd.Series(values).sem())


def test_figure_1_overlap_is_the_integral_of_the_squared_beam():
    found = figure_1.compute(0.5)["overlaps"]
    offsets = np.outer([0, *found.separation_m], [1, 0, 0])
    expected = overlap.by_integration(offsets, Beam(14.0), 150e6)[0, 1:].real
    np.testing.assert_allclose(found.correlation, expected, atol=2e-3)


def test_figure_2_times_operations_that_give_the_same_answer(monkeypatch):
    results = []
    monkeypatch.setattr(figure_2, "best_time", lambda action, seconds: results.append(action()) or 1.0)
    figure_2.compute((4, 5, 0, 0.0))
    value, (paper_value, paper_gradient), (fast_value, fast_gradient) = results[2:]
    assert value == paper_value == pytest.approx(fast_value, rel=1e-7)
    np.testing.assert_allclose(paper_gradient, fast_gradient, atol=1e-6 * np.abs(fast_gradient).max())


def test_figure_3_models_the_brightest_apparent_sources():
    tables = figure_3.compute((0, 21))
    sources = tables["sources"]
    assert sorted(sources.index[sources.modelled]) == sorted(sources.apparent_jy.nlargest(10).index)
    assert 0 <= tables["diffuse"].kelvin.min() < tables["diffuse"].kelvin.max() <= 500


def check_chi2_matches_the_noise():
    """Figure 4, with wrong fluxes."""
    base = Scenario(flux_error=0.2, noise_draws=100, trials_per_sky=2)
    rows = figure_4.compute([Batch(base.but(n_sources=count, seed=count, sky_seed=0), range(2)) for count in (1, 20)])
    rows = rows["trials"]
    assert rows.converged.all()
    # The paper's count of 309 is right to 1%; that of the scatter within groups is exact.
    assert abs(rows.chi2_per_dof.mean() - 1) < 0.01 + 4 * np.sqrt(2 / 309 / len(rows))
    assert_mean(rows.redundant_chi2_per_dof, 1, np.sqrt(2 / 248 / len(rows)))


def check_the_flux_scale_follows_the_sky():
    """Only the log-determinant stops the gains from growing. Each sky gives 30 complex numbers to set them by."""
    rows = metrics(solve_batch(Batch(Scenario(field="quiet", trials_per_sky=1, diffuse_peak=5000.0), range(4))))
    assert_mean(np.log(rows.flux_scale), 0, 1 / (4 * np.sqrt(30 * len(rows))))


def check_a_bright_source_fixes_the_pointing():
    """Figure 7: every start ends at one slope, which is as near the truth as its error ellipse says."""
    scenario = Scenario(field="bright", bright_within_deg=3.0, noise_draws=2, starts=5)
    tables = figure_7.compute(("A", Batch(scenario, range(1))))
    pointing, ellipse = tables["trials"].set_index("noise_draw").filter(like="pointing"), tables["ellipses"].iloc[0]
    sigma = np.sqrt([ellipse.variance_east, ellipse.variance_north])
    assert (sigma < 1).all()
    assert (pointing.groupby("noise_draw").std() < 0.1 * sigma).all(axis=None)
    assert (pointing.abs() < 4 * sigma).all(axis=None)


CHECKS = check_chi2_matches_the_noise, check_the_flux_scale_follows_the_sky, check_a_bright_source_fixes_the_pointing


@pytest.mark.parametrize("check", CHECKS)
def test_figures_4_and_7(check):
    check()


class TestTheChecksHaveTeeth:
    def test_a_flipped_fringe_sign(self, monkeypatch):
        turns = expansion.fringe_turns
        monkeypatch.setattr(expansion, "fringe_turns", lambda *arguments: -turns(*arguments))
        with pytest.raises(AssertionError):
            check_a_bright_source_fixes_the_pointing()

    def test_a_dropped_log_determinant(self, monkeypatch):
        monkeypatch.setattr(near_truth, "solve", solve_without_log_det)
        with pytest.raises(AssertionError):
            check_the_flux_scale_follows_the_sky()

    def test_a_doubled_noise_variance(self, monkeypatch):
        variance = trials.Trial.variance
        monkeypatch.setattr(trials.Trial, "variance", property(lambda trial: 2 * variance.fget(trial)))
        with pytest.raises(AssertionError):
            check_chi2_matches_the_noise()


def test_figure_5_exact_positions_bring_amplitudes_down_to_the_noise():
    # Half the paper's lengths, so that a coarse map serves.
    lengths = {name: getattr(figure_5.BASE, name) / 2 for name in ("spacing", "dish", "position_error")}
    base = figure_5.BASE.but(layout="grid:5x5", field="quiet", trials_per_sky=12, **lengths)
    ways = {way: changes for way, changes in figure_5.WAYS.items() if hera_extra.is_installed() or "hera" not in way}
    tables = figure_5.compute({way: Batch(base.but(**changes), range(12)) for way, changes in ways.items()})
    assert tables["trials"].converged.all()
    assert tables["checks"].matvis_difference_in_sigma[0] < 0.01
    errors = tables["trials"].pivot(index="trial", columns="way", values="amplitude_error")
    for way in ("Exact positions", "With sources"):
        decades = np.log10(errors["Ideal positions"] / errors[way])
        assert decades.mean() - 4 * decades.sem() > 1  # the paper has 1.9 on its larger array
    if hera_extra.is_installed():
        np.testing.assert_allclose(errors["Redundant (hera_cal)"], errors["Ideal positions"], rtol=0.01)


def test_figure_6_errors_fall_as_the_square_of_the_assumed_noise():
    tables = figure_6.compute({"seed": 0, "private": (None, None), "assumed_snr": [300, 3000], "tolerance": 1e-10})
    assert tables["sky"].stand_in[0] and "stand-in" in tables["sky"]["map"][0]
    coarse, fine = tables["trials"][["amplitude_error", "phase_error"]].to_numpy()
    assert (fine < [1e-4, 1e-7]).all()
    np.testing.assert_allclose(coarse / fine, 100, rtol=0.2)


def test_appendix_chi2_falls_to_the_redundant_one():
    excess = appendix.compute({"trials": 1, "seed": 0})["limit"].excess
    assert (excess.diff().dropna() < 0).all()
    assert 0 < excess.iloc[-1] < 1e-6
