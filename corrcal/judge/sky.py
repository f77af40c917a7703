"""Warnings about what the sky model has to fix: the pointing and the flux scale."""

from collections.abc import Iterator

import numpy as np

from corrcal.model.excess import chance_correlation
from corrcal.model.groups import Groups
from corrcal.model.quality import Quality, Solutions, known_median
from corrcal.model.units import ARCMINUTE, SPEED_OF_LIGHT

_CHANCE_MATCH = 3.3  # standard deviations that the best of many wrong slopes seldom reaches
_CLEARLY_BETTER = 1.15  # the data's and their conjugate's matches differ by less where one source dominates
_OVER_CHANCE = 1.5  # times the correlation that an unrelated sky reaches
_DOUBTFUL = 0.3, 0.65  # that limit's range: a true sky gives over 0.6 on any array, even with a shallow catalogue
_POOR_POINTING = 0.1  # of the array's resolution, which is 0.6 rad of phase on the longest baseline
_LATTICE_DEGENERACIES = 4  # an amplitude, a phase and two slopes
_FREE_WITH_SKY, _FREE_WITHOUT = 1, 3  # the overall phase; and the slopes


def about_the_match(solutions: Solutions, n_groups: int) -> Iterator[str]:
    solved, matches = solutions.quality.solved, solutions.matches[solutions.matches.any(axis=1)]
    direct, mirrored = matches.mean(axis=0) if len(matches) else (0, 0)
    correlation = known_median(solutions.quality.sky_correlation[solved])
    doubtful = np.clip(_OVER_CHANCE * chance_correlation(n_groups), *_DOUBTFUL)
    if np.isnan(correlation):
        source = "the initial gains" if solutions.held[solved].all() else "smoothness alone"
        yield (
            "with no sources in the model, the overall phase and the two phase slopes across the array (the pointing) "
            f"are free and follow {source}, and the amplitude rests on the assumed diffuse power"
        )
    elif mirrored > max(_CLEARLY_BETTER * direct, _CHANCE_MATCH):
        yield (
            "the catalogue fits the conjugate of the data better than the data: they are probably conjugated "
            "(or the antenna positions mirrored), and the pointing is not to be trusted"
        )
    elif correlation < (_DOUBTFUL[1] if 0 < direct < _CLEARLY_BETTER * mirrored else doubtful):
        yield (
            f"the calibrated data correlate with the sky model at only {correlation:.2f}, so the pointing and flux "
            "scale may be wrong: check the catalogue's coverage, the beam, the times and any initial gains"
        )


def about_the_pointing(quality: Quality, groups: Groups, knows_fluxes: bool) -> Iterator[str]:
    solved = quality.solved
    has_sky, free = np.isfinite(quality.sky_correlation[solved]).any(), quality.n_free_directions[solved]
    expected = _FREE_WITH_SKY if has_sky else _FREE_WITHOUT
    split = quality.n_degeneracies[solved].sum(axis=1) > _LATTICE_DEGENERACIES
    if n_extra := int((split & (free > expected)).sum()):
        yield f"in {n_extra} solves the layout or the flags leave up to {free.max() - expected} more directions free"
    resolution = SPEED_OF_LIGHT / np.median(quality.frequencies) / groups.lengths.max()
    pointing = known_median(quality.pointing_error[solved])
    if has_sky and pointing > _POOR_POINTING * resolution:
        size = f"{pointing / ARCMINUTE:.1f} arcmin" if np.isfinite(pointing) else "unbounded"
        yield (
            f"this field leaves the pointing poorly constrained: its error is {size}, against a resolution of "
            f"{resolution / ARCMINUTE:.0f} arcmin. "
            + ("A deeper catalogue or a diffuse map may help" if knows_fluxes else "--flux-error may help")
        )
