"""Whether a night's gains can be used, and what stands in the way."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from corrcal.flags.outcome import USUAL_CHI2
from corrcal.flags.wording import agreeing, counted, listed
from corrcal.io.quality import feed_name
from corrcal.records.reasons import GIVEN_FLAGS, Reason
from corrcal.report.summary import Figures
from corrcal.terms.solution import Sentence

_MOSTLY = 0.8  # of the gains that had data are solved in a good night
_USABLE = 0.5  # of all its gains are unflagged, and a file or a feed that has less of its own is best left out
_FAR_ABOVE = 3.0  # times the χ² of the night's better files


class Verdict(NamedTuple):
    text: str
    is_good: bool


def _solved_share(counts: np.ndarray) -> float:
    """Return the share that is solved of the gains that had data, or NaN if none had."""
    with_data = counts.sum() - counts[list(GIVEN_FLAGS)].sum()
    return float(counts[Reason.SOLVED] / with_data) if with_data else np.nan


def _about_the_flags(night: Figures) -> Iterator[Sentence]:
    counts = night.counts
    usable = counts[Reason.SOLVED] / counts.sum()
    came = counts[list(GIVEN_FLAGS)].sum() / counts.sum()
    text = (
        f"{usable:.0%} of its gains are usable: {came:.0%} came flagged, and CorrCal flagged {1 - usable - came:.0%}."
    )
    yield Sentence(text, usable < _USABLE)
    if _solved_share(counts) < _MOSTLY:
        ours = np.where(np.isin(list(Reason), [Reason.SOLVED, *GIVEN_FLAGS]), 0, counts)
        yield Sentence(f"Its commonest reason was '{Reason(int(ours.argmax())).label}'.", True)


def _about_the_files(night: Figures, files: Mapping[str, Figures]) -> Iterator[Sentence]:
    values = np.array([figures.medians.chi2 for figures in files.values()])
    known = values[np.isfinite(values)]
    if len(known):
        worst = f", and {known.max():.2f} in the worst file" if len(known) > 1 else ""
        yield Sentence(f"The median χ²/DoF is {night.medians.chi2:.2f}{worst}.", False)
    if len(known) and not USUAL_CHI2[0] < night.medians.chi2 < USUAL_CHI2[1]:
        yield Sentence("That is far from 1, and the warnings give its likely cause.", True)
    better = max(np.quantile(known, 0.25, method="lower"), 1) if len(known) else 1
    poor = [
        name
        for (name, figures), chi2 in zip(files.items(), values, strict=True)
        if chi2 > _FAR_ABOVE * better or _solved_share(figures.counts) < _USABLE * _solved_share(night.counts)
    ]
    if poor:
        yield Sentence(f"Exclude {counted(len(poor), 'file')}, for a high χ² or many flags: {listed(poor)}.", True)
    n_relative = sum(not figures.record["in_jansky"] for figures in files.values())
    if not np.isfinite(night.medians.sky_correlation):
        yield Sentence("Without a catalogue or a model, the pointing is free.", False)
    elif n_relative:
        yield Sentence(
            f"In {n_relative} of {counted(len(files), 'file')} the sky model gives no flux scale in Jy.", True
        )


def _about_the_feeds(night: Figures) -> Iterator[Sentence]:
    dropped: Counter[tuple[int, int]] = Counter()
    for (number, feed, _), count in night.dropped.items():
        dropped[number, feed] += count
    poor = [
        f"{number} {feed_name(feed, night.record)}"
        for (number, feed), count in sorted(dropped.items())
        if count > (1 - _USABLE) * night.n_tried[feed]
    ]
    if poor:
        yield Sentence(f"Exclude {counted(len(poor), 'feed')}, which failed most of the time: {listed(poor)}.", False)


def verdict_of(night: Figures, files: Mapping[str, Figures], n_troubles: int) -> Verdict:
    """Judge a night by its figures and by those of each file. `n_troubles` counts the files that are not among them."""
    sentences = [*_about_the_flags(night), *_about_the_files(night, files), *_about_the_feeds(night)]
    if n_troubles:
        text = f"{counted(n_troubles, 'file')} {agreeing(n_troubles, 'is', 'are')} skipped or unfinished."
        sentences.insert(0, Sentence(text, True))
    sentences += filter(None, (kind.verdict(of_files) for kind, of_files in night.of_terms.items()))
    is_good = not any(sentence.is_a_doubt for sentence in sentences)
    opening = "This night calibrated well." if is_good else "This night needs a look."
    return Verdict(" ".join([opening, *(sentence.text for sentence in sentences)]), is_good)
