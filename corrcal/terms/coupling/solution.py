"""The coupling as it is stored, told of and drawn."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.array.windows import known_median
from corrcal.records.arrays import FEED, Places, array
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.terms.coupling.correction import KEYWORD, Decoupling, Missing, decoupled
from corrcal.terms.coupling.model import CouplingModel
from corrcal.terms.solution import Correction, GainFile, Page, Row, TermSolution, Unmixing

_FIGURES = "coupling_strength", "coupling_strength_error", "coupling_explained"


def _draw(model: CouplingModel, name: str, figure: Any) -> None:
    by_distance, by_lag, spectra = figure.subplots(1, 3)
    pairs = np.triu_indices(len(model.distances), 1)
    sizes = np.sqrt(np.mean(np.abs(model.coupling(model.frequencies)[:, *pairs]) ** 2, axis=0))
    distances = model.distances[pairs]
    band = f"{model.frequencies.min() / 1e6:.0f} to {model.frequencies.max() / 1e6:.0f} MHz"
    by_distance.set(xlabel="Separation (m)", ylabel="Coupling |X|", title=f"{name}, {band}, each pair")
    by_lag.set(xlabel="Delay (ns)", ylabel="Coupling in each tap", title="The nearest dishes")
    if sizes.any():
        nearest = distances < 1.1 * distances.min()
        by_distance.loglog(distances, sizes, ".", markersize=2)
        delays = model.lags + distances.min() / SPEED_OF_LIGHT
        by_lag.semilogy(1e9 * delays, np.abs(model.responses[pairs][nearest]).T, linewidth=0.4)
    else:
        by_distance.text(0.5, 0.5, "No coupling was fitted", ha="center")
    delays = np.fft.fftshift(np.fft.fftfreq(len(model.frequencies), np.median(np.diff(model.frequencies))))
    spectra.semilogy(1e9 * delays, model.spectra.T, label=["Before", "After"])
    spectra.set(xlabel="Delay (ns)", ylabel="Power / its peak", title="Short baselines, with their noise")
    spectra.legend()


@dataclass(eq=False)
class Solution(TermSolution):
    """`corrcal.Quality` says what each array means."""

    lists: ClassVar[Mapping[str, type]] = {"coupling_models": CouplingModel}

    coupling_strength: np.ndarray = array(float, np.nan, FEED)
    coupling_strength_error: np.ndarray = array(float, np.nan, FEED)
    coupling_explained: np.ndarray = array(float, np.nan, FEED)
    coupling_models: list[CouplingModel] = field(default_factory=list)

    @classmethod
    def of_models(cls, models: list[CouplingModel], polarizations: np.ndarray) -> Self:
        """Return the solution whose figures are each feed's medians over these models."""
        by_feed = [[model.figures for model in models if model.polarization == feed] for feed in polarizations]
        medians = [list(map(known_median, np.reshape(figures, (-1, len(_FIGURES))).T)) for figures in by_feed]
        strength, error, explained = np.transpose(medians)
        return cls(strength, error, explained, models)

    def put(self, part: Self, places: Places) -> None:
        """Nothing here belongs to one time, so all of it is gathered."""

    def gather(self, part: Self, is_typical: bool) -> None:
        self.coupling_models += [model for model in part.coupling_models if model not in self.coupling_models]
        if part.coupling_strength.shape == self.coupling_strength.shape:
            for name in _FIGURES if is_typical or np.isnan(self.coupling_strength).all() else ():
                setattr(self, name, getattr(part, name))

    def unmixing(self, polarization: int) -> Unmixing:
        return partial(decoupled, [model for model in self.coupling_models if model.polarization == polarization])

    def findings(self, solutions: Solutions) -> Iterator[Finding]:
        n_unfitted = sum(not model.responses.any() for model in self.coupling_models)
        if n_unfitted:
            remedy = "" if solutions.is_pointed.any() else " The fit needs the pointing, so give --catalog or --model."
            message = (
                f"in {n_unfitted} of {len(self.coupling_models)} fits, the coupling did not improve the times that "
                f"were held out, so only crosstalk is removed there.{remedy} Any coupling is too faint for these "
                "data, or is unlike the model"
            )
            yield Finding("coupling_not_confirmed", Severity.MISSING, message)
        if self.coupling_models:
            message = (
                "the coupling and the crosstalk are stored in the quality file, which uvcalibrate, hera_cal and draco "
                "do not read. They would apply the gains alone. Use corrcal apply, and keep the two files together"
            )
            yield Finding("coupling_in_quality_file", Severity.NOTE, message)

    def add_to_gain_file(self, uvcal: Any) -> None:
        if self.coupling_models:
            uvcal.extra_keywords = {**uvcal.extra_keywords, KEYWORD: 1}

    def figures(self, solutions: Solutions) -> np.ndarray:
        n_pairs = [len(np.unique(model.crosstalk_pairs, axis=0)) for model in self.coupling_models]
        return np.array([*(known_median(getattr(self, name)) for name in _FIGURES), max(n_pairs, default=0)])

    @classmethod
    def summary(cls, figures: list[np.ndarray]) -> list[str]:
        strength, error, explained, n_pairs = map(known_median, np.transpose(figures))
        if np.isnan(strength):
            return ["Coupling: not solved"]
        size = (
            f"{strength:.2%} between the nearest dishes, with an error of {error:.2%}"
            if strength
            else "none was fitted"
        )
        return [
            f"Coupling: {size}. Crosstalk: in {n_pairs:.0f} baselines",
            f"In times that they were not fitted to, they explain {explained:.0%} of the excess beyond the horizon",
        ]

    @classmethod
    def correction(cls, gains: GainFile, polarizations: list[int]) -> Correction | None:
        if KEYWORD not in gains.keywords:
            return None
        solution = gains.solution(cls)
        return Decoupling(gains, solution.coupling_models) if solution and solution.coupling_models else Missing()

    @classmethod
    def borrowed_correction(cls, theirs: GainFile, ours: GainFile, polarizations: list[int]) -> Correction | None:
        solution = theirs.solution(cls)
        if not (solution and solution.coupling_models):
            return None
        return Decoupling(theirs, solution.coupling_models, corrects_gains=KEYWORD not in ours.keywords)

    @classmethod
    def rows(cls, page: Page) -> list[Row]:
        models = page.solutions.of(cls).coupling_models if page.solutions and cls in page.solutions.terms else []
        by_feed = {term: [model for model in models if model.polarization == term] for term in page.names}
        return [partial(_draw, own[len(own) // 2], page.names[term]) for term, own in by_feed.items() if own]
