"""What a worker does for the coupling: it reads and averages one feed and sub-band of a span, and fits it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from corrcal.array.delays import DEEP_TAPER
from corrcal.array.groups import Groups, find_groups
from corrcal.terms.coupling.averages import Averages, mean_in_time, upper
from corrcal.terms.coupling.bands import FEWEST_ANTENNAS, FEWEST_TIMES, N_TIMES
from corrcal.terms.coupling.fit import Fit, fit_coupling, without_crosstalk
from corrcal.terms.coupling.model import CouplingModel
from corrcal.terms.interface import Data

_SHORT = 2.1  # times the shortest baseline: those that the figure shows


class Task(NamedTuple):
    feed: int
    polarization: int
    antenna_numbers: np.ndarray
    channels: np.ndarray
    pools: range
    gains: np.ndarray  # (N_pools, N_freq, N_ant), with NaN for a flag


class Fitted(NamedTuple):
    """A model, and the phases by which it turns each time's gains."""

    model: CouplingModel
    dates: np.ndarray  # (N_times,) of the averages
    slopes: np.ndarray  # (N_times, 4) amounts of the patterns
    patterns: np.ndarray  # (4, N_freq, N_ant)

    def logs(self, dates: np.ndarray) -> np.ndarray:
        """Return the (N_ant, N_freq, N_times) logarithms of the factors that correct the gains at these dates."""
        slopes = np.array([np.interp(dates, self.dates, amounts) for amounts in self.slopes.T])
        return np.asarray(self.model.absorbed.T[..., None] + 1j * self.patterns.T @ slopes)


def _separations(every_pair: Groups) -> np.ndarray:
    """Return an (N_ant, N_ant) label for each vector between two antennas. The diagonal has 0."""
    labels = np.zeros((len(every_pair.positions),) * 2, np.int32)
    labels[every_pair.ant1, every_pair.ant2] = 1 + every_pair.index
    labels[every_pair.ant2, every_pair.ant1] = 1 + every_pair.index + len(every_pair.sizes)
    return labels


def _integrations(data: Data, task: Task, groups: Groups, times: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the calibrated baselines of each time, and then its autocorrelations, with their variances."""
    in_file_order, by_frequency = np.unique(task.channels, return_inverse=True)
    firsts = [data.partition.pools[pool][0] for pool in task.pools]
    for time in times:
        samples = data.read(time, in_file_order, task.feed, groups).in_channels(by_frequency)
        gains = task.gains[np.searchsorted(firsts, time, "right") - 1]
        products = np.hstack([gains[:, groups.ant1] * gains[:, groups.ant2].conj(), np.abs(gains) ** 2])
        assert samples.autos is not None
        vis = np.hstack([samples.vis, samples.autos]) / products
        variance = np.hstack([samples.variance, samples.autos**2 / samples.n_independent]) / np.abs(products) ** 2
        yield vis, np.where(np.isfinite(vis), variance, np.inf)


def _averages(data: Data, task: Task) -> tuple[Averages, np.ndarray]:
    """Return the averages, and their dates."""
    positions = data.groups.positions
    groups = find_groups(positions)
    times = data.partition.times(task.pools)
    size = len(task.channels), len(positions), len(positions)
    everyone = np.arange(len(positions))
    matrices = []
    weights = []
    dates = []
    for together in np.array_split(times, min(N_TIMES, len(times))):
        mean, weight = mean_in_time(_integrations(data, task, groups, together))
        ends = np.append(groups.ant1, everyone), np.append(groups.ant2, everyone)
        matrix, of_pairs = np.empty(size, np.complex64), np.empty(size, np.float32)
        matrix[:, *ends], matrix[:, *ends[::-1]] = mean, mean.conj()
        of_pairs[:, *ends] = of_pairs[:, *ends[::-1]] = weight
        if upper(of_pairs).any():
            dates.append(data.dates[together].mean())
            matrices.append(matrix)
            weights.append(upper(of_pairs))
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    shape = len(matrices), len(task.channels)
    by_time = np.reshape(matrices, (*shape, *size[1:])), np.reshape(weights, (*shape, len(groups.ant1)))
    by_channel = (np.ascontiguousarray(values.swapaxes(0, 1)) for values in by_time)
    frequencies = data.frequencies[task.channels]
    return Averages(frequencies, next(by_channel), next(by_channel), distances, _separations(groups)), np.array(dates)


def _spectra(averages: Averages, fit: Fit) -> np.ndarray:
    """Return the short baselines' power in delay, before and after. Gaps take the values within the horizon."""
    is_short = upper(averages.distances) < _SHORT * upper(averages.distances).min()
    short = averages._replace(weight=averages.weight * is_short)
    after = fit.shapes.decoupled(without_crosstalk(averages, fit.crosstalk).turned(fit.slopes).matrices, fit.unknowns)
    window = np.kaiser(len(averages.frequencies), DEEP_TAPER)[:, None, None]
    horizon = short.horizon()
    spectra = []
    for matrices in (averages.matrices, after):
        vis = horizon.inpainted(np.nan_to_num(upper(matrices)))[..., is_short]
        spectra.append(np.fft.fftshift((np.abs(np.fft.fft(vis * window, axis=0)) ** 2).mean(axis=(1, 2))))
    return np.asarray(np.array(spectra) / spectra[0].max())


@np.errstate(all="ignore")  # NaN marks the flags
def fit_band(data: Data, task: Task) -> Fitted | str:
    """Return the fit, or else why these data allow none."""
    averages, dates = _averages(data, task)
    if averages.weight.shape[1] < FEWEST_TIMES:
        return f"it has unflagged data at under {FEWEST_TIMES} times"
    if np.count_nonzero(np.isfinite(np.einsum("ftaa->fta", averages.matrices)).any(axis=(0, 1))) < FEWEST_ANTENNAS:
        return f"under {FEWEST_ANTENNAS} antennas have gains and autocorrelations"
    fit = fit_coupling(averages)
    responses = np.zeros((*averages.distances.shape, len(fit.lags)), np.complex64)
    responses[fit.shapes.pairs] = responses[fit.shapes.pairs[::-1]] = fit.unknowns.coupling
    model = CouplingModel(
        polarization=task.polarization,
        antenna_numbers=task.antenna_numbers,
        frequencies=averages.frequencies,
        span=data.dates[data.partition.times(task.pools)[[0, -1]]],
        distances=averages.distances,
        separations=averages.separations,
        sign=fit.sign,
        lags=fit.lags,
        responses=responses,
        uncoupled=fit.shapes.whole_uncoupled(fit.unknowns),
        absorbed=fit.shapes.gains(fit.unknowns.gains),
        crosstalk_pairs=np.transpose(fit.shapes.pairs)[fit.crosstalk.baselines],
        crosstalk_delays=fit.crosstalk.delays,
        crosstalk=fit.crosstalk.shares,
        figures=np.array([fit.strength, fit.error, fit.explained]),
        spectra=_spectra(averages, fit),
    )
    return Fitted(model, dates, fit.slopes, averages.slope_patterns())
