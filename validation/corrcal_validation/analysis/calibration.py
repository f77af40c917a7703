"""Step 1: apply the gains to the noisy data."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from corrcal_validation.analysis.survey import Survey
from corrcal_validation.methods.arrays import read_feed
from corrcal_validation.metrics.calibrated import gains_of, on_baselines
from corrcal_validation.simulation.truth import Truth


class Integration(NamedTuple):
    """The survey's baselines at one time and in one feed."""

    time: int  # an index of the survey's sidereal times
    feed: int
    groups: np.ndarray  # (N_bl,) indices of the survey's groups
    vis: np.ndarray  # (N_bl, N_freq) in Jy
    variance: np.ndarray  # (N_bl, N_freq) of the noise, which is infinite where the data or a gain are flagged


def apply_gains(uvcal: Any, truth: Truth, survey: Survey) -> Iterator[Integration]:
    """Yield each integration of the calibrated data. The noise's variance comes from the autocorrelations."""
    groups = truth.groups.select(np.isin(np.arange(len(truth.groups.sizes)), survey.groups))
    gains = gains_of(uvcal, truth)
    products = on_baselines(gains.values, groups)
    is_solved = on_baselines(~gains.flagged, groups)
    places = survey.places_of(truth.observation.times)
    for feed in range(survey.n_feeds):
        data = read_feed(truth.observation, groups, feed)
        vis = data.vis / products[..., feed]
        variance = np.where(is_solved[..., feed], data.variance / np.abs(products[..., feed]) ** 2, np.inf)
        for time, place in enumerate(places):
            yield Integration(place, feed, groups.index, vis[time, survey.band].T, variance[time, survey.band].T)
