"""What the joint solve leaves beside the gains: its model, how it ended, and what people are shown of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from corrcal.records.arrays import ANTENNA, BY_SOLVE, FEED, Places, array
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding
from corrcal.records.matching import SAME_TIME
from corrcal.terms.smooth.findings import JointStatus, about_the_gains
from corrcal.terms.solution import Page, Row, TermSolution

_WIDE_BAND = 16, 4e6  # the fewest channels and hertz of which anybody would take a power spectrum
_OF_ONE_SPAN = "reflection_delay", "reflection_amplitude", "delays", "delay_power"


@dataclass(frozen=True, eq=False)
class SmoothModel:
    """The model of one feed and sub-band through one span, at those of the span's times that an output has."""

    polarization: int
    span_start: float  # the Julian date of the span's first time
    frequencies: np.ndarray  # (N_freq,)
    share: np.ndarray  # (N_freq,) its weight where it is blended with the sub-band before
    steady: np.ndarray  # (N_ant, N_freq) log gains, NaN for an antenna that it does not fit
    rates: np.ndarray  # (N_ant, N_freq) at which the reflections change
    drift_shapes: np.ndarray  # (3, N_freq) the log gains of an amplitude, a phase and a delay
    times: np.ndarray  # (N_times,) Julian dates
    elapsed: np.ndarray  # (N_times,) by which the rates are multiplied
    drift: np.ndarray  # (N_times, N_ant, 3) by which the drift's shapes are multiplied

    def gains(self, time: int) -> np.ndarray:
        """Return the (N_ant, N_freq) gains at one of its `times`, before the reference antenna's phase is removed."""
        return np.exp(self.steady + self.elapsed[time] * self.rates + self.drift[time] @ self.drift_shapes)

    def is_continued_by(self, other: "SmoothModel") -> bool:
        is_same_span = abs(self.span_start - other.span_start) < SAME_TIME
        return is_same_span and (self.polarization, self.frequencies[0]) == (other.polarization, other.frequencies[0])

    def joined(self, later: "SmoothModel") -> "SmoothModel":
        by_time: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(later, name)]) for name in ("times", "elapsed", "drift")
        }
        return replace(self, **by_time)


@dataclass(eq=False)
class Solution(TermSolution):
    """`corrcal.Quality` says what each array means."""

    always: ClassVar[tuple[str, ...]] = ("joint_status",)
    lists: ClassVar[Mapping[str, type]] = {"smooth_models": SmoothModel}

    joint_status: np.ndarray = array(np.uint8, JointStatus.NOT_RUN, *BY_SOLVE)
    autos_set_aside: np.ndarray = array(np.bool_, False, ANTENNA, FEED)
    reflection_delay: np.ndarray = array(float, np.nan, ANTENNA, "reflection", FEED)
    reflection_amplitude: np.ndarray = array(float, np.nan, ANTENNA, "reflection", FEED)
    delays: np.ndarray = array(float, np.nan, "delay")
    delay_power: np.ndarray = array(np.float32, np.nan, 2, ANTENNA, "delay", FEED)
    smooth_models: list[SmoothModel] = field(default_factory=list)

    def gather(self, part: Self, is_typical: bool) -> None:
        """An output holds one set of reflections, which is that of the span in its middle."""
        if not len(part.delays):
            return
        self.autos_set_aside |= part.autos_set_aside
        if is_typical or not len(self.delays):
            for name in _OF_ONE_SPAN:
                setattr(self, name, getattr(part, name))
        for model in part.smooth_models:
            earlier = [place for place, one in enumerate(self.smooth_models) if one.is_continued_by(model)]
            if earlier:
                self.smooth_models[earlier[0]] = self.smooth_models[earlier[0]].joined(model)
            else:
                self.smooth_models.append(model)

    def put(self, part: Self, places: Places) -> None:
        """Only the status belongs to a place. The rest is gathered."""
        super().put(type(self)(joint_status=part.joint_status), places)

    def findings(self, solutions: Solutions) -> Iterator[Finding]:
        return about_the_gains(solutions, self.joint_status, self.autos_set_aside)

    def figures(self, solutions: Solutions) -> np.ndarray:
        """Return the (2, N_ant × N_feeds) delay and amplitude of each feed's strongest reflection, or NaN."""
        return np.array([values[:, :1].ravel() for values in (self.reflection_delay, self.reflection_amplitude)])

    @classmethod
    def summary(cls, figures: list[np.ndarray]) -> list[str]:
        delays, amplitudes = figures[len(figures) // 2]
        has_reflection = np.isfinite(delays)
        if not has_reflection.any():
            return []
        nanoseconds = 1e9 * np.abs(delays[has_reflection])
        return [
            f"Reflections in {has_reflection.sum()} of {has_reflection.size} feeds: the strongest of each is at "
            f"{nanoseconds.min():.0f} to {nanoseconds.max():.0f} ns, "
            f"with a median amplitude of {np.median(amplitudes[has_reflection]):.2g}"
        ]

    @classmethod
    def if_absent(cls, solutions: Solutions) -> list[str]:
        frequencies = solutions.quality.frequencies
        if len(frequencies) < _WIDE_BAND[0] or np.ptp(frequencies) < _WIDE_BAND[1]:
            return []
        return ["Each channel has its own gains, whose noise spoils a power spectrum: for that, add --smooth"]

    @classmethod
    def rows(cls, page: Page) -> list[Row]:
        if page.solutions is None or cls not in page.solutions.terms or not len(page.solutions.of(cls).delays):
            return []
        feeds = enumerate(page.solutions.quality.polarizations)
        return [
            partial(cls._draw, page.solutions.of(cls), feed, page.names[term])
            for feed, term in feeds
            if term in page.names
        ]

    def _draw(self, feed: int, name: str, figure: Any) -> None:
        """Draw one feed's power in delay, before and after smoothing."""
        power = self.delay_power[..., feed]
        lowest = np.nanpercentile(power[1], 20) if np.isfinite(power[1]).any() else 1e-12
        titles = f"{name}, per channel", f"{name}, after --smooth"
        for axes, values, title in zip(figure.subplots(1, 2), power, titles, strict=True):
            axes.semilogy(self.delays * 1e9, values.T, linewidth=0.5)
            axes.set(xlabel="Delay from the antenna's own (ns)", ylabel="Gain's power / its peak", title=title)
            axes.set_xlim(*(1e9 * self.delays[[0, -1]] + [-1, 1]))
            axes.set_ylim(np.clip(lowest, 1e-13, 1e-3) / 10, 3)
