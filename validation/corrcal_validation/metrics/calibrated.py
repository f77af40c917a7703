"""A method's gains on the truth's grid, and what they do to its visibilities."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.errors import InputError
from corrcal.io.visibilities.spectra import are_short
from corrcal.spectrum.settings import Settings
from corrcal_validation.simulation.truth import Truth

SHORT = Settings().max_baseline  # metres: the baselines on which the 21 cm signal is sought


class Gains(NamedTuple):
    """A method's (N_times, N_freq, N_ant, N_feeds) gains, in the "divide" convention. Unusable gains hold the truth."""

    values: np.ndarray
    flagged: np.ndarray
    usable: np.ndarray  # neither flagged nor of a dead antenna


def _places(available: np.ndarray, wanted: np.ndarray, tolerance: float, what: str) -> np.ndarray:
    nearest = np.abs(np.subtract.outer(wanted, available)).argmin(axis=1)
    n_missing = (np.abs(available[nearest] - wanted) > tolerance).sum()
    if n_missing:
        raise InputError(
            f"the gains lack {n_missing} of the data's {len(wanted)} {what}: a method must give a gain for each, "
            "and flag those that it could not solve"
        )
    return nearest


def places_in(uvcal: Any, truth: Truth) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the indices in a UVCal of the data's antennas, channels and times."""
    observation = truth.observation
    times = uvcal.time_array if uvcal.time_array is not None else uvcal.time_range.mean(axis=1)
    return (
        _places(np.asarray(uvcal.ant_array), observation.numbers, 0, "antennas"),
        _places(uvcal.freq_array, observation.frequencies, 1.0, "channels"),
        _places(times, observation.times, 0.4 * observation.integration_times.min() / 86400, "times"),
    )


def on_grid(uvcal: Any, truth: Truth, terms: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N_ant, N_freq, N_times, N_terms) values and flags of some Jones terms, in the data's order."""
    where = np.ix_(*places_in(uvcal, truth), _places(np.asarray(uvcal.jones_array), np.array(terms), 0, "feeds"))
    return uvcal.gain_array[where].astype(complex), uvcal.flag_array[where].astype(bool)


def gains_of(uvcal: Any, truth: Truth) -> Gains:
    """Return a UVCal's gains in the order of the data. Of full Jones matrices it takes the diagonal.

    Anything but a gain for each of the data's antennas, channels, times and feeds is refused.
    """
    from pyuvdata import UVCal

    if not isinstance(uvcal, UVCal):
        raise InputError(f"a method must return a UVCal or a function, not {type(uvcal).__name__}")
    full_matrices = (*truth.gains.shape[:3], 4)
    for name in ("gain_array", "flag_array"):
        shape = np.shape(getattr(uvcal, name))
        if shape not in (truth.gains.shape, full_matrices):
            raise InputError(
                f"the UVCal's {name} has the shape {shape}, and the data need {truth.gains.shape}: "
                "(antennas, channels, times, feeds)"
            )
    values, flagged = on_grid(uvcal, truth, truth.observation.polarizations)
    # Where the data are flagged, an analyst has nothing to calibrate, whatever gain a method gives.
    has_data = ~truth.uvdata.flag_array.all(axis=(0, 2))
    usable = ~flagged & truth.alive[:, None, None, None] & has_data[:, None, None]
    n_invalid = (usable & ~(np.isfinite(values) & (values != 0))).sum()
    if n_invalid:
        raise InputError(f"{n_invalid} gains are zero or not finite, and are not flagged: the method must flag them")
    if not usable.any():
        raise InputError("every gain is flagged, so there is nothing to measure: check the method on these data")
    values = np.where(usable, values, 1)
    values = np.where(usable, 1 / values if uvcal.gain_convention == "multiply" else values, truth.gains)
    if uvcal.pol_convention == "avg":  # such gains leave I in a feed, where the truth has I/2
        values = np.where(usable, np.sqrt(2) * values, values)
    return Gains(*(array.swapaxes(0, 2) for array in (values, flagged, usable)))


def on_baselines(gains: np.ndarray, groups: Groups, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return g₁ conj(g₂) on the baselines `rows`, from (N_times, N_freq, N_ant, ...) gains.

    For a boolean array, return whether both antennas are true.
    """
    first = gains[:, :, groups.ant1[rows]]
    second = gains[:, :, groups.ant2[rows]]
    return first & second if gains.dtype == bool else first * second.conj()


def short_baselines(groups: Groups) -> np.ndarray:
    """Return the indices of the baselines under `SHORT` metres, or of the shortest if there are none."""
    return np.flatnonzero(are_short(groups, SHORT)[groups.index])


def overall_amplitude(gains: Gains, truth: Truth) -> float:
    """Return the one factor by which the calibrated short baselines exceed the true ones.

    It is a median, because one wild gain would raise a mean, and so shrink every other error.
    """
    rows = short_baselines(truth.groups)
    ratio = on_baselines(truth.gains.swapaxes(0, 2) / gains.values, truth.groups, rows)
    usable = on_baselines(gains.usable, truth.groups, rows)
    return float(np.median(np.abs(ratio[usable]))) if usable.any() else np.nan


def errors(gains: Gains, truth: Truth, rows: np.ndarray) -> np.ndarray:
    """Return the calibrated noise-free data less the true visibilities, on the baselines `rows`.

    The result is (N_times, N_freq, N_rows, N_feeds) in Jy, and is NaN where a gain is unusable.
    """
    ratio = on_baselines(truth.gains.swapaxes(0, 2) / gains.values, truth.groups, rows)
    error = (ratio / overall_amplitude(gains, truth) - 1) * truth.vis[:, :, rows]
    return np.where(on_baselines(gains.usable, truth.groups, rows), error, np.nan)
