"""The order in which a run's warnings are given, with the most serious first.

A warning is known by a key phrase, because records store their warnings as plain text. Users' scripts match on the
same phrases, so keep them when rewording a warning. A new warning needs its phrase here.
"""

from collections.abc import Iterable

# Gains that are unflagged and may be wrong come before those that are flagged, since nothing else shows them.
WRONG_OR_MISSING = (
    "nothing was solved",
    " failed, so ",
    "antenna positions probably do not match",
    "probably conjugated",
    "the catalogue fits far better",
    "correlate with the sky model at only",
    "correlates with the data at only",
    "no source of the catalogue",
    "the Sun is in the main beam",
    "the median chi-squared",
    "far too small for",
    "do not resemble",
    "the joint solve did not converge",
    "only averaged in time",
    "feeds are exchanged",
    "are probably exchanged",
    "far from redundant",
    "solves did not converge",
    "change within their solution interval",
    "fit no smooth and steady gain",
    "no channel has both feeds solved",
    "points the two feeds apart",
    "the cross-hands are too weak",
    "leave more phases free",
    "no gains for draco",
    "from an earlier run",
    "not replaced, since",
)
UNCONSTRAINED = (
    "the sign of the fringes is assumed",
    "free than in a filled lattice",
    "the flux scale is unreliable",
    "the two phase slopes",
    "the catalogue must carry the solve",
    "the diffuse map lacks",
    "the Sun is up, and without",
    "pointing poorly constrained",
    "only the brightest source ties",
    "too few to test the sky model",
)
NOTES = (
    "smoothed in time alone",
    "too narrow for --smooth to tell",
    "have a step at",
    "The jump is kept",
    "have a ripple",
    "started cold",
    "is the phase reference",
    "stored as off-diagonal Jones terms",
    "is finished already",
)
_PHRASES = *WRONG_OR_MISSING, *UNCONSTRAINED, *NOTES
# The readers' doubts about an input file have no phrase. They may make the gains wrong, so they end the first class.
_PLACE_OF_OTHERS = len(WRONG_OR_MISSING) - 0.5


def key_phrases(message: str) -> tuple[str, ...]:
    """Return the key phrases in a warning. Two warnings with the same phrases are of one kind."""
    return tuple(phrase for phrase in _PHRASES if phrase in message)


def most_serious_first(messages: Iterable[str]) -> list[str]:
    """Return warnings in order: gains that may be wrong or are missing, then what is unconstrained, then notes."""
    return sorted(
        messages, key=lambda message: min(map(_PHRASES.index, key_phrases(message)), default=_PLACE_OF_OTHERS)
    )
