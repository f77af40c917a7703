"""Starting gains from the data alone: amplitudes from powers, phases from redundancy, slopes from the sky."""

import numpy as np

from corrcal.fit.channel import group_means
from corrcal.fit.propagation import Propagation
from corrcal.fit.slopes import search
from corrcal.model.delays import DelayFitter, unit
from corrcal.model.excess import correlate
from corrcal.model.field import Field
from corrcal.model.fits import Start
from corrcal.model.groups import Groups
from corrcal.model.samples import Samples

_SUN_RATIOS = 0.0, 0.4, 1.0, 2.5, 30.0  # of its amplitude to the known sky's


def _amplitudes(samples: Samples, groups: Groups, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N_freq, N_ant) gain amplitudes, and each antenna's signal-to-noise compared with its peers' (0 to 1)."""
    n, ends = len(groups.positions), np.concatenate([groups.ant1, groups.ant2])
    level = np.where(np.isfinite(samples.level), samples.level, 1.0)
    scale, seen = 1 / (level[:, groups.ant1] * level[:, groups.ant2]), np.isfinite(samples.variance)
    noise = np.where(seen, samples.variance, 0.0) * scale
    total = (samples.vis.real**2 + samples.vis.imag**2) * scale
    # Each channel's level: the median over groups, which ignores those that the model gets wrong.
    counts = groups.total(seen.astype(np.float32))
    ratio = np.maximum(groups.total(total) - 0.7 * groups.total(noise), 0.1 * groups.total(noise)) / (
        np.maximum(counts, 1) * power.T
    )
    ranked, n_seen = np.sort(np.where(ratio > 0, ratio, np.inf)), (ratio > 0).sum(axis=1, keepdims=True)
    middle = np.take_along_axis(ranked, np.hstack([(n_seen - 1) // 2, n_seen // 2]), axis=1).mean(axis=1)
    flux_scale = np.where(n_seen[:, 0] > 0, middle / np.log(2), 1.0)

    # An antenna can be weak in its cross-correlations and normal in its autocorrelation.
    n_seen = seen.sum(axis=0)
    excess = (1 / flux_scale) @ (total - noise) / np.maximum(n_seen, 1)
    floor = (1 / flux_scale) @ noise / np.maximum(n_seen, 1) ** 1.5
    factor, shared = np.ones(n), (groups.sizes[groups.index] > 1) & (n_seen > 0)
    for _ in range(4):
        pair = factor[groups.ant1] * factor[groups.ant2]
        expected = (
            pair
            * (groups.total(np.maximum(excess, floor)) / np.maximum(groups.total(pair * (n_seen > 0)), 1e-30))[
                groups.index
            ]
        )
        weight = shared / np.maximum(expected + floor, 1e-300)
        found, wanted = (np.bincount(ends, np.tile(weight * value, 2), n) for value in (excess, expected))
        factor = np.clip(
            factor * np.divide(found, wanted, out=np.ones(n), where=wanted > 0).clip(0.02, 50) ** 0.8, 1e-4, 1e4
        )
    factor /= np.median(factor[np.unique(ends)])
    return np.sqrt(level * factor * np.sqrt(flux_scale)[:, None]), np.minimum(factor, 1.0)


class _Growth:
    """Chooses the order in which antennas are placed: always the one best tied to those before it."""

    def __init__(self, state: Propagation, health: np.ndarray) -> None:
        self.state, groups = state, state.groups
        link = np.maximum(state.link, state.link.T)
        self._group = np.where(link >= 0, groups.index[link], len(groups.sizes))
        self._health, self._waiting = health, np.asarray((link >= 0).any(axis=1))
        # Large groups are measured best, and their short baselines see the most sky.
        self._worth = np.append(np.bincount(self._group.ravel(), minlength=len(groups.sizes))[: len(groups.sizes)], 0)[
            self._group
        ]
        self._known = np.zeros(len(groups.sizes) + 1, bool)
        self._ties = np.zeros(len(health))
        self.order: list[int] = []

    def add(self, antenna: int, phasor: np.ndarray) -> None:
        self.state.place(antenna, phasor)
        self._waiting[antenna] = False
        self._ties += self._known[self._group[antenna]] * self._health[antenna]
        new = self._group[antenna, self.order]
        new = np.unique(new[~self._known[new] & (new < len(self._known) - 1)])
        self.order.append(antenna)
        if len(new):
            self._known[new] = True
            groups, worth = self.state.groups, self.state.placed * self._health
            ends = np.cumsum(groups.sizes[new])
            rows = np.repeat(groups.edges[new + 1] - ends, groups.sizes[new]) + np.arange(ends[-1])
            rows = rows[self.state.link[groups.ant1[rows], groups.ant2[rows]] >= 0]
            for one, other in ((groups.ant1[rows], groups.ant2[rows]), (groups.ant2[rows], groups.ant1[rows])):
                np.add.at(self._ties, one, worth[other])

    def tied(self) -> int | None:
        """The waiting antenna with the most baselines in groups that have a mean already."""
        score = self._ties * self._health**2 * self._waiting
        return int(score.argmax()) if score.max() > 0 else None

    def seed(self, allowed: np.ndarray | bool = True, skip: int = 0) -> int | None:
        """The waiting antenna whose baselines to those placed open the largest groups."""
        candidates = self._waiting & allowed
        worth = self._worth[:, self.order].sum(axis=1) if self.order else self._worth.sum(axis=1)
        score = np.where(candidates, (worth + 1.0) * np.minimum(self._health / 0.6, 1) ** 2, -1)
        ranked = np.argsort(-score, kind="stable")[: candidates.sum()]
        return int(ranked[skip % len(ranked)]) if len(ranked) else None

    def spread(self) -> None:
        while (antenna := self.tied()) is not None:
            self.add(antenna, self.state.estimate(antenna))

    def finish(self, from_sky: bool) -> None:
        """Place the rest. What redundancy does not tie is free, unless the sky ties it."""
        self.spread()
        while (antenna := self.seed()) is not None:
            phasor = self.state.estimate(antenna) if from_sky else 0
            self.add(antenna, np.where(phasor == 0, 1, phasor))
            self.spread()

    def polish(self) -> None:
        """Where evidence was thin, place each antenna again, now against all the others."""
        for antenna in self.order if self.state.weak else []:
            before = self.state.phasors[antenna].copy()
            self.state.remove(antenna)
            phasor = self.state.estimate(antenna)
            self.state.place(antenna, np.where(phasor == 0, before, phasor))


def _plant(growth: _Growth, attempt: int) -> np.ndarray:
    """Give zero phase to three antennas not on a line, and return the lattice (2, 2) that they span."""
    groups, ones = growth.state.groups, np.ones(growth.state.phasors.shape[1])
    plane, lattice = groups.positions[:, :2], np.zeros((2, 2))
    for step in range(3):
        allowed: np.ndarray | bool = True
        if step == 2:
            east, north = (plane - plane[growth.order[0]]).T
            allowed = np.abs(east * lattice[0, 1] - north * lattice[0, 0]) > 0.2 * lattice[0] @ lattice[0]
        antenna = growth.seed(allowed, skip=3 * attempt if step == 0 else 0)
        if antenna is None:
            break
        if step:
            lattice[step - 1] = plane[antenna] - plane[growth.order[0]]
            # The group's mean is free of these two antennas' own position errors.
            candidates = np.concatenate([groups.vectors[:, :2], -groups.vectors[:, :2]])
            closest = candidates[np.linalg.norm(candidates - lattice[step - 1], axis=1).argmin()]
            if np.linalg.norm(closest - lattice[step - 1]) < 1:
                lattice[step - 1] = closest
        growth.add(antenna, ones)
    return lattice


def _with_sun(template: np.ndarray, field: Field) -> list[np.ndarray]:
    """Skies of one power, in which the Sun is from absent to overwhelming."""
    if not field.has_sun:
        return [template]
    sun = np.transpose([field.sun(channel)[:, 0] for channel in range(template.shape[1])])
    sun *= np.linalg.norm(template, axis=0) / np.linalg.norm(sun, axis=0)
    return [(template + ratio * sun) / np.hypot(1, ratio) for ratio in _SUN_RATIOS]


def _point(growth: _Growth, lattice: np.ndarray, templates: list[np.ndarray]) -> np.ndarray:
    """Turn the antennas placed so far to where the sky is. Returns the template that fits best in each channel."""
    state, groups, to_steps = growth.state, growth.state.groups, np.linalg.pinv(lattice)
    steps = np.rint(groups.vectors[:, :2] @ to_steps).astype(int)
    known = state.sums.any(axis=1)
    if not known.any():
        return templates[0]
    means = (state.sums / state.precision)[known]
    # The model may be far off on short baselines, so the measured power has an equal say in the weights.
    variance = (state.power[known] + (np.abs(means) ** 2).mean(axis=1, keepdims=True)) / 2
    found = [search(means, template[known] / variance, steps[known], state.delays) for template in templates]
    angles, best = found[0], templates[0]
    if len(templates) > 1:
        matches = [
            correlate(1 / variance.T, (means * np.exp(1j * steps[known] @ one)).T, template[known].T)[0][:, 0]
            for one, template in zip(found, templates, strict=True)
        ]
        angles, best = (np.choose(np.argmax(matches, axis=0), choices) for choices in (found, templates))
    places = np.rint((groups.positions[:, :2] - groups.positions[growth.order[0], :2]) @ to_steps)
    state.rotate(np.exp(1j * places @ angles), np.exp(1j * steps @ angles))
    return best


def _share_of_the_sky(samples: Samples, field: Field, channel: int, gains: np.ndarray) -> float:
    """The share of the visibilities' amplitude that is not the Sun's, and so has the model's power."""
    means, precision = group_means(field.groups, gains, samples.vis[channel], samples.variance[channel])
    sizes = (np.median(np.abs(one)[precision > 0]) for one in (field.without_sun(channel, means, precision), means))
    return float(np.divide(*sizes)) if (precision > 0).any() else 1.0


def starting_gains(samples: Samples, field: Field, given: np.ndarray | None = None, attempt: int = 0) -> Start:
    """`given` holds the user's gains, with zeros for those missing. Each `attempt` grows from other antennas."""
    groups, channels = field.groups, range(len(field.frequencies))
    power = np.transpose([field.power(channel) for channel in channels])
    amplitudes, health = _amplitudes(samples, groups, power)
    template = np.transpose([field.template(channel) for channel in channels]) if field.fixes_phases else None
    uses_given = np.zeros(len(channels), bool) if given is None else np.count_nonzero(given, axis=1) >= 3
    if given is not None:
        for channel in np.flatnonzero(uses_given):
            known = given[channel] != 0
            amplitudes[channel] *= np.median(np.abs(given[channel, known]) / amplitudes[channel, known])
            amplitudes[channel, known] = np.abs(given[channel, known])
    scale = 1 / (amplitudes[:, groups.ant1] * amplitudes[:, groups.ant2])
    vis = np.ascontiguousarray((samples.vis * scale).astype(np.complex64).T)
    variance = np.ascontiguousarray((samples.variance * scale**2).astype(np.float32).T)
    del scale
    corrupt = ~(np.abs(vis) < 1e15) | ~(variance > 0)  # their squares would overflow
    vis[corrupt], variance[corrupt] = 0, np.inf

    def begin() -> _Growth:
        return _Growth(
            Propagation(groups, vis, variance, power.astype(np.float32), DelayFitter(field.frequencies)), health
        )

    phasors = np.zeros(amplitudes.shape, complex)
    if (np.isfinite(variance).any(axis=0) & ~uses_given).any():
        growth = begin()
        lattice = _plant(growth, attempt)
        growth.spread()
        growth.polish()
        if template is not None:
            growth.state.expect(_point(growth, lattice, _with_sun(template, field)))
        growth.finish(from_sky=template is not None)
        phasors[:] = growth.state.phasors.T
    if given is not None and uses_given.any():
        phasors[uses_given] = _complete(begin(), unit(given), template)[uses_given]
    gains = amplitudes * np.where(phasors == 0, 1, phasors)
    for channel in np.flatnonzero(~uses_given & field.has_sun):
        gains[channel] *= np.sqrt(_share_of_the_sky(samples, field, channel, gains[channel]))
    return Start(np.where(np.isfinite(gains) & (gains != 0), gains, 1), uses_given)


def _complete(growth: _Growth, given: np.ndarray, template: np.ndarray | None) -> np.ndarray:
    """Fill the gaps in the user's phases from the antennas that have them."""
    state = growth.state
    if given.all():
        return given
    if template is not None:
        state.expect(template)
    for antenna in np.flatnonzero(given.any(axis=0)):
        growth.add(antenna, given[:, antenna])
    growth.finish(from_sky=template is not None)
    for antenna in np.flatnonzero(given.any(axis=0) & ~given.all(axis=0)):
        state.remove(antenna)
        state.place(antenna, np.where(given[:, antenna] == 0, state.estimate(antenna), given[:, antenna]))
    return np.where(given == 0, state.phasors.T, given)
