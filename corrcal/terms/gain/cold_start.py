"""Starting gains from the data alone: amplitudes from powers, phases from redundancy, slopes from the sky.

1. The amplitudes come from the autocorrelations, corrected by the cross-correlations' power.
2. The phases grow through the array from three antennas. Each antenna takes the phase at which its baselines best match
   their groups' running means. Nothing is unwrapped, so delays of any size do no harm, and one channel is enough.
3. Every pair of slopes is tried against the known sky, which then places the antennas that redundancy does not tie.
"""

from dataclasses import dataclass

import numpy as np

from corrcal.array.delays import DelayFitter, delay_fitter, unit
from corrcal.array.excess import correlate
from corrcal.array.groups import Groups
from corrcal.array.windows import median
from corrcal.records.fits import Start
from corrcal.records.samples import Samples
from corrcal.sky.field import Field
from corrcal.terms.gain.amplitudes import starting_amplitudes
from corrcal.terms.gain.growth import Growth, add, new_growth, next_seed, spread
from corrcal.terms.gain.propagation import Phases, Weighted, no_phases, place, weighted
from corrcal.terms.gain.slopes import search

_SUN_RATIOS = 0.0, 0.4, 1.0, 2.5, 30.0  # of its amplitude to the known sky's


@dataclass(frozen=True, eq=False)
class _Placing:
    """One growth of the phases through the array. Its spectra have the channels last."""

    groups: Groups
    data: Weighted
    delays: DelayFitter
    growth: Growth
    state: Phases

    def place(
        self, antennas: np.ndarray, fixed: np.ndarray | int = 0, otherwise: np.ndarray | int = 0, estimates: bool = True
    ) -> None:
        """Place these antennas as `propagation.place` does. The phasors are broadcast to all antennas and channels."""
        fixed, otherwise = (np.full(self.state.phasors.shape, values, complex) for values in (fixed, otherwise))
        place(self.data, self.state, self.delays, antennas, fixed, otherwise, estimates)

    def expect(self, template: np.ndarray) -> None:
        """From now on, let the known sky's (N_groups, N_freq) visibilities place antennas too."""
        self.state.sums[:] += template / self.data.power

    def finish(self, from_sky: bool) -> None:
        """Place the rest. An antenna that redundancy does not tie has a free phase, unless the sky ties it."""
        order = list(spread(self.growth, self.groups))
        is_seed = np.zeros((len(self.growth.health), 1))
        while (antenna := next_seed(self.growth)) is not None:
            add(self.growth, self.groups, antenna)
            is_seed[antenna] = 1
            order += [antenna, *spread(self.growth, self.groups)]
        if order:
            self.place(np.array(order), 0 if from_sky else is_seed, is_seed)


def _plant(growth: Growth, groups: Groups, attempt: int) -> tuple[list[int], np.ndarray]:
    """Add three antennas that are not on a line. Return them, and the two lattice vectors that they span."""
    plane = groups.positions[:, :2]
    lattice = np.zeros((2, 2))
    vectors = np.concatenate([groups.vectors[:, :2], -groups.vectors[:, :2]])
    seeds: list[int] = []
    for step in range(3):
        allowed: np.ndarray | bool = True
        if step == 2:
            east, north = (plane - plane[seeds[0]]).T
            allowed = np.abs(east * lattice[0, 1] - north * lattice[0, 0]) > 0.2 * lattice[0] @ lattice[0]
        antenna = next_seed(growth, allowed, skip=3 * attempt if step == 0 else 0)
        if antenna is None:
            break
        if step:
            baseline = plane[antenna] - plane[seeds[0]]
            # The group's mean is free of these two antennas' own position errors.
            distances = np.hypot(*(vectors - baseline).T)
            lattice[step - 1] = vectors[distances.argmin()] if distances.min() < 1 else baseline
        add(growth, groups, antenna)
        seeds.append(antenna)
    return seeds, lattice


def _with_sun(field: Field) -> list[np.ndarray]:
    """Return (N_groups, N_freq) skies of one power, in which the Sun is from absent to overwhelming."""
    template = field.template.T
    if not field.has_sun:
        return [template]
    sun = np.transpose([shapes[:, 0] for shapes in field.sun])
    sun *= np.linalg.norm(template, axis=0) / np.linalg.norm(sun, axis=0)
    return [(template + ratio * sun) / np.hypot(1, ratio) for ratio in _SUN_RATIOS]


def _point(placing: _Placing, origin: int, lattice: np.ndarray, templates: list[np.ndarray]) -> np.ndarray:
    """Turn the antennas placed so far to where the sky is. Return the template that fits best in each channel."""
    state = placing.state
    groups = placing.groups
    to_steps = np.linalg.pinv(lattice)
    steps = np.rint(groups.vectors[:, :2] @ to_steps).astype(int)
    known = state.sums.any(axis=1)
    if not known.any():
        return templates[0]
    means = state.sums[known] / state.precision[known]
    # The model may be far off on short baselines, so the measured power has an equal say in the weights.
    variance = (placing.data.power[known] + (np.abs(means) ** 2).mean(axis=1, keepdims=True)) / 2
    trials = [search(means, template[known] / variance, steps[known], placing.delays) for template in templates]
    angles = trials[0]
    best = templates[0]
    if len(templates) > 1:
        matches = [
            correlate(1 / variance.T, (means * np.exp(1j * steps[known] @ turned)).T, template[known].T)[0][:, 0]
            for turned, template in zip(trials, templates, strict=True)
        ]
        angles, best = (np.choose(np.argmax(matches, axis=0), choices) for choices in (trials, templates))
    places = np.rint((groups.positions[:, :2] - groups.positions[origin, :2]) @ to_steps)
    state.phasors[:] *= np.exp(1j * (places @ angles))
    state.sums[known] *= np.exp(1j * (steps[known] @ angles))
    return best


def _grow(placing: _Placing, field: Field, attempt: int) -> np.ndarray:
    """Return (N_freq, N_ant) phasors from the data alone."""
    seeds, lattice = _plant(placing.growth, field.groups, attempt)
    order = np.array([*seeds, *spread(placing.growth, field.groups)], int)
    placing.place(order, fixed=np.bincount(seeds, minlength=len(field.groups.positions))[:, None])
    if placing.state.is_weak:  # place each antenna again, now against all the others
        placing.place(order, otherwise=placing.state.phasors)
    if field.fixes_phases and seeds:
        placing.expect(_point(placing, seeds[0], lattice, _with_sun(field)))
    placing.finish(from_sky=field.fixes_phases)
    return placing.state.phasors.T


def _fill_gaps(placing: _Placing, field: Field, given: np.ndarray) -> np.ndarray:
    """Return the user's (N_freq, N_ant) phasors, with those that are zero found from the antennas that have them."""
    if field.fixes_phases:
        placing.expect(field.template.T)
    antennas = np.flatnonzero(given.any(axis=0))
    for antenna in antennas:
        add(placing.growth, field.groups, antenna)
    placing.place(antennas, fixed=given.T, estimates=False)
    placing.finish(from_sky=field.fixes_phases)
    placing.place(antennas[~given[:, antennas].all(axis=0)], fixed=given.T)
    return np.where(given == 0, placing.state.phasors.T, given)


def _share_of_the_sky(samples: Samples, field: Field, channels: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the share of these channels' amplitude that is not the Sun's, and so has the model's power."""
    means, precision = field.groups.means(gains, samples.vis, samples.variance, channels)
    sunless, whole = (
        median(np.where(precision > 0, np.abs(values), np.nan))
        for values in (field.without_sun(channels, means, precision), means)
    )
    return np.where((precision > 0).any(axis=1), sunless / whole, 1.0)


def _take_given_amplitudes(amplitudes: np.ndarray, given: np.ndarray, uses_given: np.ndarray) -> np.ndarray:
    """Return the user's amplitudes, and the measured ones on the same scale where theirs are missing."""
    sizes = np.where(given == 0, np.nan, np.abs(given))
    rescaled = amplitudes * median(sizes / amplitudes)[:, None]
    return np.where(uses_given[:, None], np.where(given == 0, rescaled, sizes), amplitudes)


def starting_gains(samples: Samples, field: Field, given: np.ndarray | None = None, attempt: int = 0) -> Start:
    """Return the gains from which each channel is solved.

    `given` holds the user's (N_freq, N_ant) gains, with zeros for those missing. Each `attempt` grows the phases from
    other antennas.
    """
    groups = field.groups
    amplitudes, health = starting_amplitudes(samples, groups, field.power)
    uses_given = np.zeros(len(amplitudes), bool)
    if given is not None:
        uses_given = np.count_nonzero(given, axis=1) >= 3
        amplitudes = _take_given_amplitudes(amplitudes, given, uses_given)
    data = weighted(groups, samples.vis, samples.variance, amplitudes, field.power)

    def begin() -> _Placing:
        return _Placing(
            groups, data, delay_fitter(field.frequencies), new_growth(groups, data.link, health), no_phases(data)
        )

    phasors = np.zeros(amplitudes.shape, complex)
    if (samples.has_data & ~uses_given).any():
        phasors[:] = _grow(begin(), field, attempt)
    if given is not None and uses_given.any():
        completed = unit(given) if given.all() else _fill_gaps(begin(), field, unit(given))
        phasors[uses_given] = completed[uses_given]
    gains = amplitudes * np.where(phasors == 0, 1, phasors)
    if field.has_sun and not uses_given.all():
        cold = np.flatnonzero(~uses_given)
        gains[cold] *= np.sqrt(_share_of_the_sky(samples, field, cold, gains))[:, None]
    return Start(np.where(np.isfinite(gains) & (gains != 0), gains, 1), uses_given)
