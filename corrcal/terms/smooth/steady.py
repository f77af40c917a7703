"""The steady log gain of each antenna, from the cross-correlations' measurement and the autocorrelations' echoes.

The gain is those echoes, times factors that undo their dilution, plus a remainder that the cross-correlations show.
The remainder is a bandpass, any feature that stands above their errors, and any power that those cannot explain.
The modes have other errors than the differences between antennas, so the two are filtered apart.
"""

from typing import NamedTuple

import numpy as np

from corrcal.array.trends import trend
from corrcal.terms.smooth.autos import Echoes
from corrcal.terms.smooth.features import Feature, Precision, RowFit
from corrcal.terms.smooth.grid import Grid, even
from corrcal.terms.smooth.modes import split
from corrcal.terms.smooth.reflections import Reflections
from corrcal.terms.smooth.weights import inverse, typical_power, with_diagonal, zeroed

# Receiver noise misses the dish, so the dish's echoes are larger than an autocorrelation shows, by 1 + T_rx/T_sky.
# These are the priors of the array's factors on the early echoes and on the late ones.
_FACTORS = np.array([1.2, 1.3])
_FACTOR_ERROR = 0.3
_SCATTER = 0.08  # of an antenna's own factors on the dish's echoes, and of their tilt across the band
_BANDPASS = 11e-9  # its width in delay: it is free out to about three times this
_MIXED_UNTIL = 45e-9  # before this, an autocorrelation cannot tell the dish from the bandpass and the sky
# The errors may be this many times larger than the refits expect, before the excess is taken for the gain's own.
_MARGIN = 30.0
_MARGIN_WITHOUT_AUTOS = 3.0
_MARGIN_OF_ONE_ROW = 10.0  # for a mode without autocorrelations, whose power scatters more than the antennas' mean
_SKY_DELAYS = 200e-9  # within these, the modes' errors come from the sky, and have no bound
_WORTH_SAYING = 1e-3  # the rms of a ripple that every autocorrelation has and no gain does
_MOST_ROUNDS = 30
_ALIKE = 2.0  # antennas share one filter if their errors agree to this factor, in every delay and channel


class Measurement(NamedTuple):
    """The cross-correlations' steady log gains. Each channel's overall phase is arbitrary.

    Arrays with N_ant + 3 rows have the differences between antennas first, and then the modes.
    """

    logs: np.ndarray  # (N_ant, N_freq), NaN where unknown
    errors: np.ndarray  # (N_ant + 3, N_delays)
    variance: np.ndarray  # (N_ant + 3, N_freq) beyond those errors, in channels that are noisier or have fewer times
    modes: np.ndarray  # (3, N_ant)


class Steady(NamedTuple):
    logs: np.ndarray  # (N_ant, N_freq) in every channel, and NaN for an antenna without data
    variance: np.ndarray  # of the differences between antennas
    features: list[list[Feature]]  # the reflections, steps and spikes of each gain
    error_scale: np.ndarray  # (N_delays,) how many times larger the errors proved to be than the refits expected
    contradicted: np.ndarray  # (N_ant,) whether its autocorrelation has a reflection that its gain lacks
    converged: bool


def _bandpass(grid: Grid) -> np.ndarray:
    shape = np.exp(-((grid.delays / _BANDPASS) ** 2))
    return np.asarray(0.05**2 * shape / shape.mean())


def _cubics(grid: Grid, rows: np.ndarray) -> np.ndarray:
    return trend(grid.polynomials(4), rows, rtol=1e-6)


def late_is_positive(log_odds: float) -> bool:
    """Files do not say which sign of delay is late, so the phases decide. If they cannot, it is pyuvdata's."""
    return log_odds > -3


def odds_of_positive_delays(grid: Grid, measured: Measurement, echoes: Echoes) -> float:
    """Return the logarithm of the odds that the echoes' delays are positive, from the phases that they would give."""
    known = ~np.isnan(measured.logs)
    templates = split(np.where(known, echoes.dish.sum(axis=0) + echoes.cables, np.nan), measured.modes)[0]
    # The trends take out the cables' delays, whose phases are hundreds of radians.
    differences = split(measured.logs - _cubics(grid, measured.logs), measured.modes)[0]
    free = grid.polynomials(4)
    covariance = grid.covariance(np.median(measured.errors[:-3], axis=0) + _bandpass(grid), real=True) + free.T @ free
    precision = inverse(with_diagonal(covariance, np.median(measured.variance[:-3], axis=0)), known.any(axis=0))
    # A complex NaN may have a finite imaginary part, so the unknown values are zeroed before that part is taken.
    log_odds = 4 * (zeroed(templates).imag @ precision * zeroed(differences).imag).sum(axis=1)
    return float(np.clip(log_odds, -10, 10).sum())  # no antenna decides alone


class _Priors(NamedTuple):
    """What is known of the remainder. Arrays with four rows are for the differences, and then for each mode."""

    fixed: np.ndarray  # the covariance of the bandpass and the roll-off
    mixed: np.ndarray  # the spectrum of what the autocorrelations' earliest echoes may be wrong by
    errors: np.ndarray  # (4, N_delays) as the refits expect them
    margin: np.ndarray  # (4, N_delays)
    most_excess: np.ndarray  # (N_delays,)

    def divided(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Divide power that is `scale` times the errors' into a factor on those errors, and a spectrum of the gains."""
        excess = np.clip((scale - self.margin) * self.errors, 0, self.most_excess)
        return scale - excess / self.errors, excess


def _priors(grid: Grid, measured: Measurement, echoes: Echoes, edges: np.ndarray) -> _Priors:
    has_autos = bool(echoes.usable.any())
    delays = np.abs(grid.delays)
    free = grid.polynomials(4)
    dish_power = grid.smoothed(grid.periodogram(echoes.dish.sum(axis=0)).mean(axis=0))
    margin = np.full((4, len(delays)), _MARGIN if has_autos else _MARGIN_WITHOUT_AUTOS)
    margin[1:] = _MARGIN if has_autos else _MARGIN_OF_ONE_ROW
    margin[1 if has_autos else 2 :, delays < _SKY_DELAYS] = np.inf
    margin[:, delays < _MIXED_UNTIL] = _MARGIN_WITHOUT_AUTOS
    # What changes a gain's amplitude shows in its autocorrelation, so it has no more power than that has.
    shown = even(grid.smoothed(grid.periodogram(echoes.dish.sum(axis=0) + echoes.cables).mean(axis=0)))
    has_data = ~np.isnan(measured.logs).all(axis=1)
    return _Priors(
        fixed=free.T @ free + edges + grid.covariance(_bandpass(grid), real=True),
        mixed=dish_power / 4 * np.exp(-((delays / _MIXED_UNTIL) ** 4)),
        errors=np.array([np.median(measured.errors[:-3][has_data], axis=0), *measured.errors[-3:]]),
        margin=margin,
        most_excess=np.where(has_autos & (delays > _MIXED_UNTIL), 2 * shown, np.inf),
    )


class _Filtered(NamedTuple):
    """One row's fit, with the prior of what it keeps."""

    fit: RowFit
    prior: np.ndarray
    shapes: np.ndarray  # that add to that prior

    def kept(self) -> np.ndarray:
        weighted, _ = self.fit.in_channels()
        sharp = sum(feature.values for feature in self.fit.features() if feature.kind != "spike")
        return np.asarray(self.prior @ weighted + self.shapes.conj() @ weighted @ self.shapes + sharp)


def _alike(measured: Measurement, has_autos: np.ndarray) -> list[np.ndarray]:
    """Return the sets of antennas that can share the inverse of one covariance, which is most of the fit's work."""
    known = ~np.isnan(measured.logs)
    errors = measured.errors[:-3]
    sizes = np.log(np.hstack([errors, np.where(known, measured.variance[:-3], 0) + errors.min(axis=1, keepdims=True)]))
    left = np.flatnonzero(known.any(axis=1))
    sets = []
    while len(left):
        leader = left[np.abs(sizes[left] - np.median(sizes[left], axis=0)).max(axis=1).argmin()]
        joins = (np.abs(sizes[left] - sizes[leader]).max(axis=1) < np.log(_ALIKE)) | (left == leader)
        joins &= (known[left] == known[leader]).all(axis=1) & (has_autos[left] == has_autos[leader])
        sets.append(left[joins])
        left = left[~joins]
    return sets


def _precision(grid: Grid, prior: np.ndarray, errors: np.ndarray, variance: np.ndarray, row: np.ndarray) -> Precision:
    """Return the precision of a row that has these two covariances, and each channel's own variance."""
    return Precision.of(grid, inverse(with_diagonal(prior + errors, variance), ~np.isnan(row)))


def _noise_in_reflections(grid: Grid, features: list[Feature], noise: float) -> np.ndarray:
    """Return the shapes by which an autocorrelation's noise may have changed the size and the delay of each."""
    waves = [np.exp(2j * np.pi * delay * grid.offsets) for kind, delay, _ in features if kind == "reflection"]
    shapes = np.reshape([(wave, np.sqrt(3) * grid.places * wave) for wave in waves], (-1, len(grid.slots)))
    return np.asarray(2 * np.sqrt(noise / len(grid.slots)) * shapes)


def _features(grid: Grid, shown: list[Feature], added: list[Feature]) -> list[Feature]:
    """Return a gain's features: those that its autocorrelation has shown, and those that are not mere corrections."""
    delays = np.abs([feature.place for feature in shown if feature.kind == "reflection"])

    def is_new(feature: Feature) -> bool:
        if feature.kind == "reflection":
            return not (np.abs(delays - abs(feature.place)) < grid.resolution).any()
        return feature.kind != "given"

    return shown + list(filter(is_new, added))


def fit_steady(grid: Grid, measured: Measurement, echoes: Echoes, edges: np.ndarray) -> Steady:
    """Lower the cost of the measurement and the priors in rounds, learning the scale of the errors as it goes.

    Each round filters every antenna's remainder and then the modes', and takes a step in the array's factors.
    `edges` is the covariance of a roll-off.
    """
    n_antennas, n_channels = measured.logs.shape
    known = ~np.isnan(measured.logs)
    antennas = np.flatnonzero(known.any(axis=1))
    dish = echoes.dish.copy()
    if echoes.usable.any():  # the dishes are alike, so one without an autocorrelation takes the others' mean
        dish[:, ~echoes.usable] = dish[:, echoes.usable].mean(axis=1, keepdims=True)
    priors = _priors(grid, measured, echoes, edges)
    templates = [zeroed(np.vstack(split(np.where(known, part, np.nan), measured.modes))) for part in dish]
    factors = _FACTORS.copy()
    start = np.where(echoes.usable[:, None], echoes.undiluted, np.median(echoes.undiluted.real, axis=0))
    start += _cubics(grid, measured.logs - start - np.tensordot(factors, dish, 1) - echoes.cables)
    remainder = np.zeros(known.shape, complex)
    gains = np.zeros(known.shape, complex)
    scale = np.ones(priors.margin.shape)
    sets = _alike(measured, echoes.usable)
    # The autocorrelations have their noise too, which the cross-correlations of a large array can correct.
    of_noise = 4 * echoes.noise * echoes.spectrum / (echoes.spectrum + 4 * echoes.noise + 1e-300)
    reflections = Reflections(echoes.features, n_channels)
    for number in range(_MOST_ROUNDS):
        proposal = start + np.tensordot(factors, dish, 1) + reflections.factor * echoes.cables
        error_scale, excess = priors.divided(scale)
        rows = split(measured.logs - proposal - remainder, measured.modes, robust=True)[0] + remainder
        of_antennas = priors.fixed + grid.covariance(priors.mixed + excess[0] + of_noise)
        filtered = {}
        shared = []
        for members in sets:
            prior = of_antennas if echoes.usable[members[0]] else of_antennas + grid.covariance(echoes.spectrum / 4)
            errors = grid.covariance(error_scale[0] * measured.errors[members].mean(axis=0))
            shared.append(
                (prior, _precision(grid, prior, errors, measured.variance[members].mean(axis=0), rows[members[0]]))
            )
        for antenna, (prior, precision) in (
            (one, its) for members, its in zip(sets, shared, strict=True) for one in members
        ):
            early, late = dish[:, antenna]
            own_factors = _SCATTER * np.array([early, late, late * grid.places])
            own_factors = np.vstack([own_factors, _noise_in_reflections(grid, echoes.features[antenna], echoes.noise)])
            fit = RowFit(grid, zeroed(rows[antenna]), precision, np.array([early + late]))
            fit.add(own_factors)
            filtered[antenna] = _Filtered(fit, prior, own_factors)
            correction = reflections.correction(antenna, fit)
            fit.subtract(correction)
            if number:  # the errors' scale comes first, or their excess would pass for features
                fit.find_features(_MIXED_UNTIL)
            remainder[antenna] = correction + filtered[antenna].kept()
        reflections.learn()
        ratios = [typical_power(np.array([row.fit.power() for row in filtered.values()]))]

        before = gains
        gains = proposal + remainder
        for mode, row in enumerate(split(measured.logs - gains, measured.modes, robust=True)[1]):
            place = n_antennas + mode
            power = even(priors.mixed) / (2 * len(antennas) if mode else 2) + excess[1 + mode]
            errors = grid.covariance(error_scale[1 + mode] * measured.errors[place], real=True)
            prior = priors.fixed + grid.covariance(power, real=True)
            fit = RowFit(grid, zeroed(row), _precision(grid, prior, errors, measured.variance[place], row))
            filtered[place] = _Filtered(fit, prior, np.zeros((0, n_channels)))
            if number:
                filtered[place].fit.find_features(np.inf)
            gains += np.outer(measured.modes[mode], filtered[place].kept())
            ratios.append(even(filtered[place].fit.power()))

        moved = zeroed(split(np.where(known, gains - before, np.nan), measured.modes)[0])[antennas]
        chi2 = (grid.periodogram(moved) / (error_scale[0] * measured.errors[antennas])).mean(axis=1) * n_channels
        converged = bool(number > 1 and np.median(chi2) < 1)
        if converged:
            break
        # Where the prior has more power than the errors, the data say little of their scale.
        share = scale * priors.errors / (scale * priors.errors + priors.mixed + _bandpass(grid))
        scale = np.maximum(scale * (1 + (grid.smoothed(np.array(ratios)) - 1) * np.sqrt(share)), 1)
        normal = np.eye(2) / _FACTOR_ERROR**2
        gradient = (_FACTORS - factors) / _FACTOR_ERROR**2
        for place, row in filtered.items():
            shapes = np.array([template[place] for template in templates])
            n_parts = 2 if place < n_antennas else 1  # a difference has a real and an imaginary part
            normal += n_parts * (shapes.conj() @ row.fit.weighted(shapes).T).real
            gradient += n_parts * (shapes.conj() @ row.fit.in_channels()[0]).real
        factors += np.linalg.solve(normal, gradient)

    variance = np.full(known.shape, np.nan)
    features: list[list[Feature]] = [[] for _ in known]
    contradicted = np.zeros(n_antennas, bool)
    of_amplitude = grid.filtered(
        excess[1] * (np.abs(grid.delays) > _SKY_DELAYS), filtered[n_antennas].fit.in_channels()[0]
    )
    for members, (prior, precision) in zip(sets, shared, strict=True):
        at_first = prior.diagonal().real - np.vecdot(prior, prior @ precision.matrix).real
        sizes = measured.errors[members].mean(axis=1)
        for antenna, size in zip(members, sizes / sizes.mean(), strict=True):
            variance[antenna] = size * filtered[antenna].fit.variance(prior, at_first, filtered[antenna].shapes)
    for antenna in antennas:
        steps = [feature for feature in echoes.features[antenna] if feature.kind == "step"]
        features[antenna] = _features(grid, steps + reflections.likely(antenna), filtered[antenna].fit.features())
        contradicted[antenna] = reflections.has_a_false_one(antenna)
    contradicted |= echoes.usable & (of_amplitude.std() > _WORTH_SAYING)
    gains[~known.any(axis=1)] = np.nan
    return Steady(gains, variance, features, error_scale[0], contradicted, converged)
