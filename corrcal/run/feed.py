"""The loop of fitting, judging and fitting again, for one feed in a chunk."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from corrcal.fit.band import adopt, complete, from_neighbours, probe, refit
from corrcal.fit.channel import Band
from corrcal.judge import starts
from corrcal.judge.antennas import culprits
from corrcal.judge.outliers import OUTLIER_ROUNDS, outliers
from corrcal.model.fits import BandFit
from corrcal.model.quality import Reason
from corrcal.model.samples import Samples


@dataclass(frozen=True, eq=False)
class SolvedFeed:
    samples: Samples  # those that were kept
    fitted: BandFit | None  # None if no sample was
    dropped: Mapping[int, Reason]  # antennas


def _best_probe(band: Band) -> BandFit:
    attempts = [probe(band, 0)]
    while len(attempts) < starts.COLD_ATTEMPTS and not starts.is_settled(attempts):
        attempts.append(probe(band, len(attempts)))
    return min(attempts, key=lambda attempt: attempt.nll)


def _start(band: Band) -> tuple[Band, BandFit]:
    """A probe from the user's gains or, without them or if the sky refutes them, from a cold start."""
    probed = _best_probe(band)
    if probed.start.given.any() and band.field.fixes_phases and starts.doubts_given(probed):
        cold = _best_probe(without := replace(band, given=None))
        if starts.refutes(cold, probed, len(band.field.groups.sizes)):
            return without, cold
    return band, probed


def _retry_poor_channels(band: Band, fitted: BandFit) -> BandFit:
    channels, poor = np.array(list(fitted.fits)), starts.poor_channels(fitted.fits)
    if poor.all() or not poor.any():
        return fitted
    retries = from_neighbours(band, fitted, channels[poor & ~fitted.start.given[channels]], channels[~poor])
    return adopt(fitted, {key: one for key, one in retries.items() if starts.is_better(one.fit, fitted.fits[key])})


def _reject_outliers(band: Band, fitted: BandFit) -> tuple[Band, BandFit]:
    for _ in range(OUTLIER_ROUNDS):
        if not (found := outliers(fitted.fits, band.samples.vis.shape)).any():
            break
        band = replace(band, samples=band.samples.without_outliers(found))
        fitted = refit(band, fitted, np.flatnonzero(found.any(axis=1)))
    return band, fitted


def solve_feed(band: Band, antenna_threshold: float) -> SolvedFeed:
    groups, dropped = band.field.groups, dict[int, Reason]()
    while len(band.samples.channels):
        band, probed = _start(band)
        if not (found := culprits(list(probed.fits.values()), antenna_threshold, len(dropped))):
            band, fitted = _reject_outliers(band, _retry_poor_channels(band, complete(band, probed)))
            return SolvedFeed(band.samples, fitted, dropped)
        dropped |= found
        lost = groups.touching(np.isin(np.arange(len(groups.positions)), list(found)))
        band = replace(band, samples=band.samples.without(lost))
    return SolvedFeed(band.samples, None, dropped)
