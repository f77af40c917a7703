"""What spares a large array work changes no result."""

import numpy as np
import pytest

from corrcal.core.assessment import assess
from corrcal.core.likelihood import nll
from corrcal.core.slab import NO_CURVATURE, fit_rows
from corrcal.core.solver import solve
from corrcal.run import partition
from corrcal.sky import field
from corrcal.terms.gain import band, channels
from corrcal_experiments.benchmarks.workloads import likelihood_workload
from corrcal_validation.simulation.layouts import hexagon
from helpers.observing import assert_same_gains, calibrated, tidy_result


def test_the_curvature_that_reuses_an_evaluation_is_that_of_whole_ones():
    work = likelihood_workload(hexagon(19), n_sources=5)
    sky, positions, n = work.physical, work.groups.positions, 19
    gains = solve(sky, work.vis, work.variance, work.start, tolerance=1e-8).gains
    measured = assess(sky, gains, work.vis, work.variance, positions)[1]
    slopes = np.linalg.svd(positions[:, :2] - positions[:, :2].mean(axis=0), full_matrices=False)[0].T
    steps = 1e-3 * np.array([np.ones(n) / np.sqrt(n), *(1j * slopes)])
    value = lambda change: nll(sky, gains * np.exp(change), work.vis, work.variance)[0]  # noqa: E731
    whole = [[(value(a + b) - value(a - b) - value(b - a) + value(-a - b)) / 4e-6 for a in steps] for b in steps]
    np.testing.assert_allclose(np.linalg.eigvalsh(measured)[1:], np.linalg.eigvalsh(whole), rtol=0.03)


def test_a_borrowed_curvature_saves_work_and_a_false_one_does_no_harm(truth, monkeypatch):
    def offering(change):
        """Calibrate with each channel offered this change of the last one's curvature."""

        def one_by_one(basis, problem, slab, rows, *others):
            *others, curvature = others
            for place in range(len(rows)):
                own = slab._make(values if values is slab.turns else values[place:] for values in slab)
                curvature = fit_rows(basis, problem, own, rows[place : place + 1], *others, change(curvature))
            return curvature

        monkeypatch.setattr(channels, "fit_rows", one_by_one)
        return calibrated(truth)

    borrowing, measuring, misled = tidy_result(), offering(lambda _: NO_CURVATURE), offering(lambda true: 1e6 * true)
    for found, quality in (borrowing, misled):
        assert_same_gains(found, measuring[0], 2e-3)
        np.testing.assert_allclose(quality.pointing_error, measuring[1].pointing_error, rtol=0.02)
    assert borrowing[1].n_evaluations.mean() < measuring[1].n_evaluations.mean() - 2


@pytest.mark.parametrize("jump", [0.0, 2.5])
def test_a_time_starts_from_the_last_unless_a_gain_has_jumped(truth, monkeypatch, jump):
    uvdata, later = truth.uvdata, truth.uvdata.time_array > truth.uvdata.time_array.min()
    signs = (uvdata.ant_1_array == 4) * 1.0 - (uvdata.ant_2_array == 4)
    uvdata.data_array *= np.exp(1j * jump * signs * later)[:, None, None]
    expected, cold, real = calibrated(truth, flux_error=0.1)[0], [], band.starting_gains
    for module in (field, partition):
        monkeypatch.setattr(module, "MANY_GROUPS", 0)
    monkeypatch.setattr(band, "starting_gains", lambda *arguments: cold.append(1) or real(*arguments))
    assert_same_gains(calibrated(truth, flux_error=0.1)[0], expected, 5e-3)
    assert len(cold) == (4 if jump else 2)
