"""Multiplying independent times, and averaging in shells of k beyond the horizon."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from corrcal.spectrum.probes import DATA, DIFFERENCE, N_PROBES, NOISE, SIGNAL, Shape
from corrcal.spectrum.survey import Survey
from corrcal.spectrum.transform import delays_of

COLUMNS = ["k", "measured", "error", "imaginary", "difference", "noise", "signal", "sample_error"]
_FEWEST_DELAYS, _MOST_SHELLS = 4, 16  # the window correlates about four neighbouring delays
LEAST_RESPONSE = 0.05  # a shell that keeps less of the signal than this is left out


class DelaySpectra(NamedTuple):
    """A filtered stack in delay, with all that is needed to average its power."""

    survey: Survey
    values: np.ndarray  # (N_times, N_feeds, N_groups, N_streams, N_delays)
    weights: np.ndarray  # (N_pairs, N_feeds, N_groups) of each product of two times
    shape: Shape  # of the signal's probes
    excess: np.ndarray  # their `excess_by_chance`


def shells(survey: Survey) -> Iterator[np.ndarray]:
    """Yield (N_groups, N_delays) marks of shells of equal width, which lie beyond each group's horizon and buffer."""
    delays = np.abs(delays_of(survey.frequencies))
    is_beyond = survey.is_beyond
    steps = np.rint(delays / delays[1]).astype(int)
    used = np.unique(steps[is_beyond.any(axis=0)])
    n_shells = np.clip(len(used) // _FEWEST_DELAYS, 1, _MOST_SHELLS)
    for steps_of_shell in np.array_split(used, n_shells) if len(used) else ():
        yield is_beyond & np.isin(steps, steps_of_shell)


def pairs_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the even times, and the odd time after each. A last time without a partner is left out."""
    return values[0:-1:2], values[1::2]


def shell_products(even: np.ndarray, odd: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the weighted mean over a shell of a b*, for every stream a of the even times and b of the odd."""
    groups, delays = np.nonzero(cells)
    first, second = (np.moveaxis(half, 3, 0)[..., groups, delays].reshape(half.shape[3], -1) for half in (even, odd))
    weight = weights[..., groups].ravel()
    return np.asarray(((first * weight) @ second.conj().T) / max(weight.sum(), 1e-300))


def _variance(products: np.ndarray) -> float:
    """Return the variance of the product of a Gaussian stream's own two halves, from those between different ones."""
    return float(np.mean((products + products.T)[np.triu_indices(N_PROBES, 1)] ** 2) / 2)


def pair_weights(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the (N_pairs, N_feeds, N_groups) weight of each product: the signal that it keeps, over its variance.

    A notch leaves no signal on a baseline that does not fringe, which therefore has no weight.
    """
    even, odd = pairs_of(spectra[:, :, :, SIGNAL])
    signal_kept = (even * odd.conj()).real.mean(axis=(3, 4))
    return np.asarray(np.multiply(*pairs_of(weights)) * signal_kept.clip(0))


def response_of(products: np.ndarray, excess: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> float:
    """Return the power that the signal's probes keep in a shell, from its products and their `excess_by_chance`."""
    by_pair = np.mean(pairs_of(excess), axis=0)
    mean_excess = np.average(by_pair, weights=weights.sum(axis=1)[..., None] * cells + 1e-300)
    return float(np.diag(products[SIGNAL, SIGNAL]).real.mean() / mean_excess)


def spherical_average(spectra: DelaySpectra) -> pd.DataFrame:
    """Return a row of `COLUMNS` for each shell. `signal` and `sample_error` are those of a P(k) equal to the shape.

    The two times of a pair have independent noise, so their product has no bias from it.
    Each shell is divided by the share of the signal's probes that is left in it.
    """
    survey, values, weights, shape, excess = spectra
    rows = []
    for cells in shells(survey):
        k = survey.k[cells]
        probe_power = shape(k).mean()
        with_phases = shell_products(*pairs_of(values), weights, cells)
        response = response_of(with_phases, excess, weights, cells) / probe_power
        if response < LEAST_RESPONSE:
            continue
        products = with_phases.real / response
        power = products[DATA, DATA]
        noise = np.sqrt(_variance(products[NOISE, NOISE]))
        # Power in the data beats against the noise. Only what exceeds the noise's own scatter is taken as real.
        beating = np.mean((products[SIGNAL, NOISE] + products[NOISE, SIGNAL].T) ** 2) / probe_power
        error = np.sqrt(noise**2 + max(power - noise, 0) * beating)
        nulls = with_phases[DATA, DATA].imag / response, products[DIFFERENCE, DIFFERENCE] or np.nan
        powers = np.array([power, error, *nulls, noise, probe_power, np.sqrt(_variance(products[SIGNAL, SIGNAL]))])
        rows.append([k.mean(), *(k.mean() ** 3 / (2 * np.pi**2) * powers)])
    return pd.DataFrame(rows, columns=COLUMNS, dtype=float)
