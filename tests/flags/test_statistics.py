"""The tests that the rules are made of: each has its stated rate of false alarms, and finds a real departure."""

from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from corrcal.flags import statistics
from corrcal.flags.record import PRECEDENCE, Flags, Verdict
from corrcal.flags.statistics import FALSE_ALARMS
from corrcal.records.reasons import Reason
from corrcal_validation.simulation.instrument import draw_noise


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def correlation(known, data):
    return np.sum(known.conj() * data, axis=1).real / np.linalg.norm(known, axis=1) / np.linalg.norm(data, axis=1)


@pytest.mark.parametrize("dof", [1, 2, 5, 20, 1000])
def test_the_limit_of_chi2_is_at_most_15_percent_above_the_exact_one(dof):
    assert 1 <= statistics.chi2_limit(dof) / (stats.chi2.isf(FALSE_ALARMS, dof) / dof) < 1.16


def test_an_outlier_lies_beyond_the_tail_of_complex_noise():
    limit = stats.expon.isf(FALSE_ALARMS**2, scale=3.0)
    assert statistics.is_outlier(limit * np.array([0.99, 1.01]), 3.0).tolist() == [False, True]


@pytest.mark.parametrize("n_groups", [9, 30, 300])
def test_another_sky_reaches_the_least_correlation_at_about_the_stated_rate(n_groups):
    # The squared correlation of two unrelated complex vectors follows a beta distribution, and half are negative.
    rate = stats.beta.sf(statistics.least_correlation(n_groups) ** 2, 0.5, n_groups - 0.5) / 2
    assert FALSE_ALARMS / 2 < rate < 3 * FALSE_ALARMS


@pytest.mark.parametrize("expected", [0.3, 0.6, 0.9])
def test_only_a_lost_sky_falls_short_and_only_where_one_was_expected(rng, expected):
    known, unknown = draw_noise(rng, (2, 50_000, 30))
    measured = correlation(known, expected * known + np.sqrt(1 - expected**2) * unknown)
    assert statistics.falls_short(measured, expected, 30).sum() <= 2
    assert statistics.falls_short(0.0, expected, 30) == (expected > 0.5)


def test_the_error_of_the_scale_is_that_of_a_fit_to_the_known_sky(rng):
    known, unknown = draw_noise(rng, (2, 5000, 30))
    scales = np.sum(known.conj() * (known + 2 * unknown), axis=1).real / np.sum(np.abs(known) ** 2, axis=1)
    assert scales.std() == pytest.approx(statistics.scale_error(np.array(1 / np.sqrt(5)), 30), rel=0.05)


def test_the_running_score_follows_the_noise_along_the_band(rng):
    sigma = np.geomspace(1, 30, 2000)[:, None]
    noise = sigma * rng.normal(size=(2000, 20))
    scores = statistics.running_score(noise + 0.1 * np.arange(2000)[:, None], noise)
    assert [scores[:500].std(), scores[-500:].std()] == pytest.approx([1.1, 1.1], abs=0.1)


def test_elimination_drops_a_fault_and_not_what_it_drags_along(rng):
    values = rng.normal(size=20)
    values[[3, 11]] += 1000, 30

    def accuse(kept):
        chi2 = np.where(kept, (values - values[kept].mean()) ** 2, 0)
        return statistics.the_worst(chi2 > statistics.chi2_limit(1), chi2)

    kept = statistics.eliminate(np.ones(20, bool), accuse, lambda kept, accused: kept & ~accused)
    assert np.flatnonzero(~kept).tolist() == [3, 11]


class TestTheRecord:
    VERDICTS = (
        Verdict(np.array([1, 1, 1, 0], bool), Reason.NOT_SMOOTH),
        Verdict(np.array([1, 1, 0, 0], bool), Reason.INTERFERENCE),
        Verdict(np.array([1, 0, 0, 0], bool), Reason.DEAD),
    )

    def test_every_reason_has_one_place(self):
        assert sorted(PRECEDENCE) == list(Reason)

    def test_a_cause_wins_over_its_symptoms_in_any_order(self):
        for verdicts in permutations(self.VERDICTS):
            assert Flags.none((4,)).add(*verdicts).reason.tolist() == [3, 8, 13, 0]

    def test_a_reason_that_is_kept_leaves_the_others_standing(self):
        flags = Flags.none((4,), frozenset({Reason.DEAD}))
        assert flags.add(*self.VERDICTS).reason.tolist() == [8, 8, 13, 0]
        assert not flags.mask.any()
