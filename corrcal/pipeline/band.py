"""Solving one feed across a chunk's channels, and finding the antennas and samples that do not belong."""

from functools import partial

import numpy as np

from corrcal.core.solver import solve
from corrcal.io.quality import Reason
from corrcal.model.excess import chance_correlation
from corrcal.model.field import Field
from corrcal.pipeline.cold_start import Start, starting_gains
from corrcal.pipeline.delays import DelayFitter, unit
from corrcal.pipeline.fit import Fit, fit_channel, group_means
from corrcal.pipeline.plan import Settings
from corrcal.pipeline.samples import Samples

_PROBE_SAMPLES, _PROBE_CHANNELS = 250_000, (4, 16)
_DEAD = 6.0  # squared signal-to-noise of an antenna's fitted visibilities; noise alone has a median of 1.4
_OUTLIER = 50.0  # χ² of one sample, with two degrees of freedom


class Band:
    """After `run`, holds a `Fit` for each channel with data, and the antennas that were dropped."""

    def __init__(self, samples: Samples, field: Field, settings: Settings, given: np.ndarray | None) -> None:
        self.samples, self.field, self._settings, self._given = samples, field, settings, given
        self.fits: dict[int, Fit] = {}
        self.dropped: dict[int, Reason] = {}
        self.start: Start
        self._excess = np.ones((len(samples.vis), 1))  # of each group's unknown power over the model's

    def _channels(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.samples.variance).any(axis=1))

    def _fit(self, channel: int, gains: np.ndarray, excess: np.ndarray | None = None) -> Fit:
        given, limit = self.start.given[channel], self._settings.max_evaluations
        excess = self._excess[channel] if excess is None else excess
        return fit_channel(self.samples, self.field, channel, gains, given, excess, limit)

    def _measure_excess(self, part: slice, starts: np.ndarray) -> np.ndarray:
        """For some channels, the factors that match the covariance to what the known sky leaves unexplained."""
        field, vis, variance = self.field, self.samples.vis[part], self.samples.variance[part]
        if not field.fits_level:
            return self._excess[part]
        # A quick redundant solve first, so that the level does not depend on the start's errors.
        sky = field.expansion.redundant_covariance(field.power(len(field.frequencies) // 2))
        gains = solve(sky, vis, variance, starts, amplitude_prior=0.01, tolerance=0.01, max_evaluations=50).gains
        means, precision = zip(*map(partial(group_means, field.groups), gains, vis, variance), strict=True)
        return field.excess_power(part, np.array(means), np.array(precision))

    def _probe(self, attempt: int) -> dict[int, Fit]:
        """Start afresh, and solve a few channels spread over the band."""
        channels = self._channels()
        count = min(len(channels), int(np.clip(_PROBE_SAMPLES // self.samples.vis.shape[1], *_PROBE_CHANNELS)))
        self.start = starting_gains(self.samples, self.field, self._given, attempt)
        chosen = channels[((np.arange(count) + 0.5) * len(channels) / count).astype(int)]
        return {int(channel): self._fit(channel, self.start.gains[channel]) for channel in chosen}

    def _best_probe(self) -> None:
        """A faulty antenna among the first few placed spoils a start, so a poor fit gets two more tries."""
        tries: list[tuple[float, dict[int, Fit], Start]] = []
        for attempt in range(3):
            fits = self._probe(attempt)
            tries.append((sum(fit.solution.nll for fit in fits.values()), fits, self.start))
            agrees = attempt > 0 and abs(tries[-1][0] - tries[-2][0]) < 10 * len(fits)
            if (
                agrees
                or self.start.given.all()
                or not any(fit.misfit > 0.01 and fit.chi2 > 1.5 for fit in fits.values())
            ):
                break
        _, self.fits, self.start = min(tries, key=lambda one: one[0])

    def _check_given(self) -> None:
        """Drop initial gains, such as purely redundant ones, that the sky refutes beyond doubt."""

        def match() -> tuple[float, float]:
            """Median correlation with the sky, and median ln|g|."""
            fits = self.fits.values()
            levels = [np.median(np.log(np.abs(fit.solution.gains))) for fit in fits]
            return float(np.median([fit.correlation for fit in fits])), float(np.median(levels))

        kept, (correlation, level) = (self._given, self.fits, self.start), match()
        given_level = np.median(np.log(np.abs(self.start.gains[list(self.fits)])))
        if correlation > 0.5 and abs(level - given_level) < 0.05:
            return
        self._given = None
        self._best_probe()
        cold_correlation, cold_level = match()
        sure = cold_correlation > max(0.6, 1.5 * float(chance_correlation(len(self.field.groups.sizes))))
        if not (sure and (correlation < 0.5 * cold_correlation or abs(cold_level - given_level) > 1)):
            self._given, self.fits, self.start = kept

    def _culprits(self) -> dict[int, Reason]:
        """Antennas that show no signal where many do, or else those that fit far worse than most."""
        fits = list(self.fits.values())
        seen = np.array([fit.solution.solved for fit in fits])
        present = np.flatnonzero(seen.any(axis=0))
        signal, chi2, dof = (
            np.where(seen, [getattr(fit.assessment, f"antenna_{name}") for fit in fits], np.nan)[:, present]
            for name in ("signal", "chi2", "dof")
        )
        signal = np.nanmedian(signal, axis=0)
        dead = (signal < _DEAD) & (np.percentile(signal, 75) > 4 * _DEAD)
        if dead.any():
            return dict.fromkeys(present[dead].tolist(), Reason.DEAD)
        total_dof = np.nansum(dof, axis=0)
        judged = total_dof > 4
        if (
            judged.sum() < 5
            or len(self.dropped) > len(present) / 2
            or (np.mean([fit.is_bad for fit in fits]) > 0.5 and len(present) < 8)
        ):
            return {}
        ratio = np.nanmedian(chi2 / np.maximum(dof, 1e-9), axis=0) * judged
        limit = max(np.median(ratio[judged]), 0.5) * np.maximum(
            self._settings.antenna_threshold, 1 + 10 / np.sqrt(total_dof + 1)
        )
        # One bad antenna raises the χ² of all its partners, so only the worst go in each round.
        return dict.fromkeys(present[ratio > np.maximum(limit, 0.7 * ratio.max())].tolist(), Reason.NON_REDUNDANT)

    def _retry_from_neighbours(self) -> None:
        """A channel that fits much worse than the rest may be in a false minimum: start it from a good one."""
        channels = np.array(list(self.fits))
        chi2, dof = np.nan_to_num([(fit.chi2, fit.dof) for fit in self.fits.values()]).T
        poor = chi2 > np.median(chi2) * (1.2 + 4 / np.sqrt(dof + 1))
        poor |= [not fit.solution.converged for fit in self.fits.values()]
        correlation = np.array([fit.correlation for fit in self.fits.values()])
        poor |= correlation < 0.7 * np.median(correlation)
        if poor.all() or not poor.any():
            return
        good, delays = channels[~poor], DelayFitter(self.field.frequencies)
        phasors = np.zeros(self.start.gains.shape, complex)
        for channel in good:
            phasors[channel] = unit(self.fits[channel].solution.gains) * self.fits[channel].solution.solved
        ramps = np.transpose(
            [0 * delays.offsets if (ramp := delays.ramp(column)) is None else ramp for column in phasors.T]
        )
        for channel in channels[poor & ~self.start.given[channels]]:
            other = good[np.abs(good - channel).argmin()]
            gains = self.fits[other].solution.gains * np.exp(1j * (ramps[channel] - ramps[other]))
            gains[gains == 0] = 1
            excess = self._measure_excess(slice(channel, channel + 1), gains[None])[0]
            again, before = self._fit(channel, gains, excess), self.fits[channel]
            # The zero-mean likelihood may favour a false slope by a little, so the known sky has a say too.
            margin = 10 if again.correlation > before.correlation + 0.2 else -1
            better = again.solution.nll < before.solution.nll + margin
            if again.solution.converged and (better or not before.solution.converged):
                self.fits[channel], self.start.gains[channel], self._excess[channel] = again, gains, excess

    def _reject_outliers(self) -> bool:
        """Flag samples that fit far worse than their channel, and than their baseline in other channels."""
        found = {}
        for channel, fit in self.fits.items():
            chi2 = fit.assessment.baseline_chi2
            limit = max(_OUTLIER * max(fit.chi2, 1.0), 0.3 * chi2.max())
            suspects = np.flatnonzero(chi2 > limit)
            if len(suspects) and len(self.fits) > 2:
                usual = np.median([other.assessment.baseline_chi2[suspects] for other in self.fits.values()], axis=0)
                suspects = suspects[chi2[suspects] > _OUTLIER * usual]
            if len(suspects):
                found[channel] = suspects
        for channel, suspects in found.items():
            self.samples.flag((channel, suspects))
            self.samples.n_outliers[channel] += len(suspects)
            self.fits[channel] = self._fit(channel, self.start.gains[channel])
        return bool(found)

    def run(self) -> None:
        groups = self.field.groups
        while len(self._channels()):
            self._best_probe()
            if self.start.given.any() and self.field.fixes_phases:
                self._check_given()
            if not (culprits := self._culprits()):
                break
            self.dropped.update(culprits)
            self.samples.flag(
                (slice(None), np.isin(groups.ant1, list(culprits)) | np.isin(groups.ant2, list(culprits)))
            )
        if self.field.fits_level and len(self._channels()):
            self._excess, self.fits = self._measure_excess(slice(None), self.start.gains), {}
        self.fits = {
            channel: self.fits.get(channel) or self._fit(channel, self.start.gains[channel])
            for channel in self._channels().tolist()
        }
        if self.fits:
            self._retry_from_neighbours()
        for _ in range(3):
            if not self._reject_outliers():
                break
