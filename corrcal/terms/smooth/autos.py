"""What the autocorrelations show of each antenna's echoes.

Half the logarithm of an autocorrelation is the real part of the log gain, plus a smooth sky.
Echoes come late, so the log gain has only one sign of delay, and its real part fixes its imaginary part.
"""

from typing import NamedTuple

import numpy as np

from corrcal.array.trends import trend
from corrcal.flags import smoothness
from corrcal.terms.smooth.features import Feature, Precision, RowFit, total
from corrcal.terms.smooth.grid import Grid, even
from corrcal.terms.smooth.weights import inverse, typical_power, with_diagonal, zeroed

SHORTEST_CABLE = 150e-9  # what comes sooner is the dish, or the bandpass
_EARLIEST = 20e-9  # where the sky's spectrum and the bandpass end
_MIXED_UNTIL = 80e-9  # earlier echoes are mixed with the bandpass, which is not diluted, so they get their own factor
_CHANCE = 3.0  # standard errors by which the spectrum must exceed the noise
_UNEVEN = 10.0  # the factor by which the spectrum of the dish may rise again after a dip
_MOST_ROUNDS = 40
_FLAT = 0.05  # a log amplitude that is this far under its trend may be part of a roll-off
_ROUGH_EDGES = 0.005  # times the square of its depth is not smooth, since the noise floor and the digitiser show there
_ROLLED_OFF = 0.3  # and it is one if it goes on to this depth


class Echoes(NamedTuple):
    """Parts of the (N_ant, N_freq) log gains, with positive delays. They are zero without an autocorrelation."""

    usable: np.ndarray  # (N_ant,)
    dish: np.ndarray  # (2, N_ant, N_freq) the continuum's early and late parts, which the receiver's noise dilutes
    cables: np.ndarray  # all the reflections
    undiluted: np.ndarray  # steps, and the receiver's roll-off
    features: list[list[Feature]]
    spectrum: np.ndarray  # of the echoes, apart from the reflections that stand out
    noise: float  # the variance of one channel of ln √auto
    outlying: np.ndarray  # (N_freq,) channels that stand out in the whole array, as interference does
    converged: bool

    def reversed(self) -> "Echoes":
        """Return them as they are in data in which the other sign of delay is late."""
        features = [
            [Feature(kind, -place if kind == "reflection" else place, values.conj()) for kind, place, values in row]
            for row in self.features
        ]
        spectrum = 2 * even(self.spectrum) - self.spectrum
        return self._replace(dish=self.dish.conj(), cables=self.cables.conj(), features=features, spectrum=spectrum)


class _Rows(NamedTuple):
    fits: list[RowFit]
    power: np.ndarray
    outlying: np.ndarray
    harmonics: np.ndarray
    converged: bool


def _harmonics(features: list[Feature], shape: tuple[int, ...]) -> np.ndarray:
    """Return ln(1 + r) − r for the reflections r. Their squares may alias to early delays, so they are not fitted."""
    reflections = [values for kind, _, values in features if kind == "reflection" and np.abs(values).max() < 1]
    return sum((np.log1p(values) - values for values in reflections), np.zeros(shape, complex))


def _plateau(grid: Grid, power: np.ndarray) -> float:
    """Return the power of the noise, and of reflections that are too faint to be told apart."""
    return float(np.quantile(power[np.abs(grid.delays) > np.abs(grid.delays).max() / 4], 0.75))


def _without_reflections(grid: Grid, power: np.ndarray) -> np.ndarray:
    """Return a spectrum without its peaks. The dish's echoes fall with delay, so a peak is a cable that all share."""
    order = np.argsort(np.abs(grid.delays), kind="stable")
    falling = power[order]
    start = falling[np.abs(grid.delays[order]) < SHORTEST_CABLE / 2].argmax()
    falling[start:] = np.minimum.accumulate(falling[start:])
    plateau = _plateau(grid, power)
    limit = _UNEVEN * np.maximum(falling[np.argsort(order)] - plateau, 0) + 2 * plateau
    return np.minimum(power, np.where(np.abs(grid.delays) > SHORTEST_CABLE, even(limit), np.inf))


def _fit_rows(
    grid: Grid, rows: np.ndarray, variance: np.ndarray, edges: np.ndarray, outlying: np.ndarray | None
) -> _Rows:
    """Learn the spectrum that the rows share, each row's features, and the outlying channels unless those are given."""
    seeks_outliers = outlying is None
    outlying = np.zeros(len(grid.slots), bool) if outlying is None else outlying
    free = grid.polynomials(4)
    rows = rows - trend(free, rows)
    noise = float(np.median(variance[~np.isnan(rows)]))
    power = _without_reflections(grid, even(grid.smoothed(typical_power(grid.periodogram(zeroed(rows))))) + noise)
    harmonics = np.zeros(rows.shape, complex)
    fits: list[RowFit] = []
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        covariance = grid.covariance(power, real=True) + power.max() * free.T @ free + edges
        precisions: dict[bytes, Precision] = {}
        earlier = fits
        fits = []
        for number, row in enumerate(rows - harmonics.real):
            known = ~np.isnan(row) & ~outlying
            key = (known * variance[number]).tobytes()
            if key not in precisions:
                precisions[key] = Precision.of(grid, inverse(with_diagonal(covariance, variance[number]), known))
            fits.append(RowFit(grid, np.where(known, row, 0), precisions[key]))
            if earlier:
                fits[-1].keep_features(earlier[number])
            fits[-1].find_features(SHORTEST_CABLE)
        features = [fit.features() for fit in fits]
        spikes = [int(place) for of_row in features for kind, place, _ in of_row if kind == "spike"]
        in_most = np.bincount(np.array(spikes, int), minlength=len(outlying)) > len(fits) / 2
        score, expected = np.sum([fit.in_channels() for fit in fits], axis=0)
        # The dishes share their echoes, so what those leave in a channel adds up over the rows as a transmitter would.
        precision = next(iter(precisions.values())).matrix
        of_dishes = covariance - grid.covariance(np.minimum(power, 2 * _plateau(grid, power)), real=True)
        expected += len(fits) ** 2 * np.abs((precision @ of_dishes * precision).sum(axis=1))
        chi2 = score**2 / np.where(expected > 0, expected, np.nan)  # NaN marks the channels without data
        worst = (smoothness.outliers(chi2, real=True) | in_most) & seeks_outliers
        ratio = even(grid.smoothed(typical_power(np.array([fit.power() for fit in fits]))))
        better = _without_reflections(grid, power * ratio)
        converged = not worst.any() and np.abs(np.log((better + noise) / (power + noise))).mean() < 0.1
        if converged or not rounds_left:
            break
        outlying = outlying | worst
        harmonics = np.array([_harmonics(of_row, score.shape) for of_row in features])
        power = np.maximum(better, 1e-12 * noise)  # it would reach zero for autocorrelations that have no noise
    return _Rows(fits, power, outlying, harmonics, bool(converged))


def no_echoes(grid: Grid, n_antennas: int) -> Echoes:
    zeros = np.zeros((4, n_antennas, len(grid.slots)), complex)
    features: list[list[Feature]] = [[] for _ in range(n_antennas)]
    outlying = np.zeros(len(grid.slots), bool)
    return Echoes(
        np.zeros(n_antennas, bool), zeros[:2], zeros[2], zeros[3], features, 0 * grid.delays, 0.0, outlying, True
    )


def find_echoes(grid: Grid, logs: np.ndarray, variance: np.ndarray, edges: np.ndarray) -> Echoes:
    """Split (N_ant, N_freq) steady values of ln √auto, which are NaN where unknown and have this variance.

    `edges` is the covariance of what the receiver's roll-off may add.
    """
    n_known = (~np.isnan(logs)).sum(axis=1)
    usable = n_known >= max(n_known.max() / 2, smoothness.FEWEST_CHANNELS)
    echoes = no_echoes(grid, len(logs))
    if not usable.any():
        return echoes
    variance = variance + roughness(edges)
    fits, power, outlying, harmonics, converged = _fit_rows(grid, logs[usable], variance[usable], edges, None)
    weighted = np.array([fit.in_channels()[0] for fit in fits])
    for antenna, fit in zip(np.flatnonzero(usable), fits, strict=True):
        echoes.features[antenna] = fit.features()
        echoes.cables[antenna] = total(grid, echoes.features[antenna], "reflection")
        echoes.undiluted[antenna] = total(grid, echoes.features[antenna], "step")
    dish = np.clip(1 - 2 * _plateau(grid, power) / power, 0, 1)
    late = 2 * np.clip(grid.delays / _EARLIEST - 0.5, 0, 1) * power
    noise = np.median(variance[usable][~np.isnan(logs[usable])])
    late *= power > _CHANCE * noise / np.sqrt(usable.sum())
    early = np.exp(-((grid.delays / _MIXED_UNTIL) ** 4))
    echoes.dish[:, usable] = [grid.filtered(late * dish * share, weighted) for share in (early, 1 - early)]
    echoes.cables[usable] += grid.filtered(late * (1 - dish), weighted) + harmonics
    echoes.undiluted[usable] += weighted @ edges
    return echoes._replace(usable=usable, spectrum=2 * late, noise=float(noise), outlying=outlying, converged=converged)


def find_rates(grid: Grid, rates: np.ndarray, variance: np.ndarray, echoes: Echoes) -> np.ndarray:
    """Return the (N_ant, N_freq) rates at which the reflections change, from those of ln √auto.

    The continuum in an autocorrelation also changes, but that is the sky's doing, and not the gain's.
    """
    drifts = np.zeros(rates.shape, complex)
    if echoes.usable.any():
        fits = _fit_rows(grid, rates[echoes.usable], variance[echoes.usable], np.zeros(()), echoes.outlying).fits
        for antenna, fit in zip(np.flatnonzero(echoes.usable), fits, strict=True):
            delays = np.array([place for kind, place, _ in echoes.features[antenna] if kind == "reflection"])
            near = [feature for feature in fit.features() if (np.abs(delays - feature.place) < grid.resolution).any()]
            drifts[antenna] = total(grid, near, "reflection")
    return drifts


def edge_covariance(grid: Grid, logs: np.ndarray) -> np.ndarray:
    """Return the covariance of what a receiver's roll-off adds to a log gain, from the array's (N_freq,) amplitude.

    It is zero unless the amplitude falls well below its trend at an end of the band.
    """
    known = ~np.isnan(logs)
    depth = np.zeros(len(logs))
    for _ in range(12):
        root_weight = known / np.hypot(1, np.maximum(depth, 0) / _FLAT)
        depth = np.where(known, trend(grid.polynomials(2), logs, root_weight) - logs, 0)
    covariance = np.zeros((len(logs), len(logs)))
    for channels in (np.flatnonzero(known), np.flatnonzero(known)[::-1]):
        inside = np.argmax(depth[channels] < _FLAT)
        deepest = depth[channels[:inside]].max(initial=0)
        if deepest > _ROLLED_OFF:
            distance = np.abs(grid.offsets - grid.offsets[channels[0]])
            distance = distance / distance[channels[inside]]
            envelope = deepest * np.exp(-3 * distance**2)
            covariance += np.outer(envelope, envelope) * np.exp(-((np.subtract.outer(distance, distance) / 0.4) ** 2))
    return covariance


def roughness(edges: np.ndarray) -> np.ndarray:
    """Return each channel's variance about a smooth roll-off that has this covariance."""
    return (_ROUGH_EDGES * edges.diagonal()) ** 2
