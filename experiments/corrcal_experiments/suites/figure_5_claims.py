"""What the paper says of Figure 5 and Table 3."""

from itertools import pairwise

import pandas as pd

from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.claims import Claim, above, between, under, within_factor
from corrcal_experiments.suites.figure_5_trials import (
    EXACT,
    IDEAL,
    LARGER_ERRORS,
    OURS_UNCONVERGED,
    REDUNDANT,
    WAYS,
    WITH_SOURCES,
)
from corrcal_validation.methods.controls import (
    CONJUGATED,
    JUNK_SOURCES,
    NO_SOURCES,
    UNCONVERGED,
    WRONG_POSITIONS,
)

# The paper's Table 3: the median, lower bound and upper bound of the amplitude's and of the phase's error
TABLE_3 = {
    REDUNDANT: ((2.5e-3, 1.7e-3, 3.3e-3), (2.7e-3, 1.2e-3, 11.5e-3)),
    IDEAL: ((2.6e-3, 1.7e-3, 3.4e-3), (2.7e-3, 1.2e-3, 11.5e-3)),
    EXACT: ((3.1e-5, 1.6e-5, 8.0e-5), (1.9e-3, 0.1e-3, 9.7e-3)),
    WITH_SOURCES: ((2.4e-5, 1.2e-5, 3.7e-5), (0.8e-3, 0.2e-3, 1.9e-3)),
}
AGREEMENT = 2  # the factor within which a cell agrees
_CELLS = {"median": "", "lower bound of the": "_low", "upper bound of the": "_high"}
_GROSS = UNCONVERGED, CONJUGATED
_CONTROLS = {
    REDUNDANT: _GROSS,
    IDEAL: _GROSS,
    EXACT: (WRONG_POSITIONS, *_GROSS),
    WITH_SOURCES: (JUNK_SOURCES, NO_SOURCES, WRONG_POSITIONS, *_GROSS),
}


def _table(tables: Tables) -> pd.DataFrame:
    return tables["table-3"].set_index("way")


def _tails(tables: Tables) -> pd.DataFrame:
    return tables["tails"].set_index(["way", "field"])


def _by_redundancy(tables: Tables) -> str:
    return (
        "The error is proportional to the rms angle of the sky's apparent power from its centre. For a Gaussian sky "
        f"through this beam, first-order theory gives {tables['checks'].expected_amplitude_error.median():.2g} in "
        "amplitude, and hera_cal and CorrCal agree with each other. Where one source dominates, the gains absorb the "
        "position errors whole and the amplitude's error falls to the noise, which sets the lower bound. A coarser "
        "map, whose pixels alias, raises the error: see the details, and the next section."
    )


_BY_NOISE = (
    "The noise sets this error, and the paper does not give its level. It is a fixed share of the mean visibility "
    "here; the upper bound belongs to bright fields whose source lies far out in the beam."
)
_BY_OFFSETS = (
    "This error lies almost wholly in two directions, phases proportional to each antenna's position error, which "
    "mimic a shift of the sky. It follows where each sky's power lies, so the bounds depend on a few skies: "
    "see the next section."
)


def _why_the_tail_grows(tables: Tables) -> str:
    if "tails" not in tables:
        return _BY_OFFSETS
    tails = _tails(tables)
    exact = tails.loc[EXACT]
    ideal = tails.loc[IDEAL]
    shares = "; ".join(
        f"{field} {ideal.beyond_1_percent[field]:.1%} to {exact.beyond_1_percent[field]:.1%}"
        for field in exact.index[:3]
    )
    return (
        "Without sources, a shift of the sky and phases proportional to the position errors undo each other. Redundant "
        "calibration settles on the centroid of the sky's apparent power. With exact positions the diffuse modes "
        "choose, and they expect a sky spread about the zenith: a source of kilojanskys in a sidelobe, which they do "
        "not expect, pulls the solve several degrees further. Only bright fields have such sources. From ideal to "
        f"exact positions the share beyond 1% goes: {shares}. Without those two directions it is "
        f"{ideal.less_offsets['all']:.1%} and {exact.less_offsets['all']:.1%}, and with the sources in the model "
        f"{tails.beyond_1_percent[WITH_SOURCES, 'all']:.1%}."
    )


def _cell(way: str, name: str, words: str, paper: float) -> Claim:
    noise_limited = "n_modes" in WAYS[way]
    return Claim(
        f"Table 3, {way}: {words} {name} error",
        f"{paper:g}",
        lambda t: _table(t).loc[way, f"{name}_error{_CELLS[words]}"],
        within_factor(AGREEMENT, paper),
        _CONTROLS[way],
        _BY_OFFSETS if name == "phase" else _BY_NOISE if noise_limited else _by_redundancy,
        "Table 3",
    )


def _ratio(tables: Tables, column: str, way: str, other: str) -> float:
    return float(_table(tables).loc[way, column] / _table(tables).loc[other, column])


def _radius(way: str, paper: str, limit: float) -> Claim:
    claim = f"Radius that holds 68% of visibility errors, {way.lower()}"
    return Claim(claim, paper, lambda t: _table(t).radius_68[way], under(limit), _CONTROLS[way], _BY_OFFSETS)


def _eigenvalue(name: str, column: str, paper: float) -> Claim:
    return Claim(
        f"Fourth diffuse eigenvalue over the {name}",
        f"about {paper:g}",
        lambda t: t["checks"][column].median(),
        within_factor(10, paper),
        (LARGER_ERRORS,),
        "The fourth mode is second order in the offsets, so it weights the Airy beam's far sidelobes heavily, and "
        "depends on how far out they are integrated. We go to the horizon.",
    )


def claims(tables: Tables) -> list[Claim]:
    steps = list(pairwise([IDEAL, EXACT, WITH_SOURCES]))
    return [
        *(
            _cell(way, name, words, paper)
            for way, rows in TABLE_3.items()
            for name, row in zip(("amplitude", "phase"), rows, strict=True)
            for words, paper in zip(_CELLS, row, strict=True)
        ),
        Claim(
            "Amplitude error with ideal positions over hera_cal's",
            "1.04",
            lambda t: _ratio(t, "amplitude_error", IDEAL, REDUNDANT),
            between(0.9, 1.1, "within 10% of 1"),
            (OURS_UNCONVERGED,),
        ),
        Claim(
            "Largest ratio of a median gain error to that with less in the model",
            "under 1",
            lambda t: max(_ratio(t, f"{name}_error", b, a) for name in ("amplitude", "phase") for a, b in steps),
            under(1),
            (NO_SOURCES, WRONG_POSITIONS),
            _BY_OFFSETS,
        ),
        _radius(IDEAL, "under 1%", 0.01),
        _radius(EXACT, "about 0.5%", 0.005),
        _radius(WITH_SOURCES, "under 0.5%", 0.005),
        Claim(
            "That radius with exact positions over that with ideal ones",
            "significantly under 1",
            lambda t: _ratio(t, "radius_68", EXACT, IDEAL),
            under(0.9),
            _CONTROLS[EXACT],
            _why_the_tail_grows,
        ),
        Claim(
            "That radius with sources over that with exact positions alone",
            "under 1",
            lambda t: _ratio(t, "radius_68", WITH_SOURCES, EXACT),
            under(1),
            (JUNK_SOURCES, NO_SOURCES),
        ),
        Claim(
            "Share of errors beyond 1% with exact positions over that with ideal ones",
            "under 1",
            lambda t: _ratio(t, "share_beyond_1_percent", EXACT, IDEAL),
            under(1),
            _CONTROLS[EXACT],
            _why_the_tail_grows,
        ),
        Claim(
            "Exact positions: the bright fields' part of the errors beyond 1%",
            "the spurs vanish without them",
            lambda t: _tails(t).beyond_1_percent[EXACT, "bright"] / _tails(t).beyond_1_percent[EXACT, "all"] / 3,
            above(0.5),
            _CONTROLS[EXACT],
            _why_the_tail_grows,
        ),
        Claim(
            "Median error in each visibility's own frame over that radius, ideal positions",
            "unbiased",
            lambda t: _tails(t).bias[IDEAL, "all"],
            under(0.1),
            _GROSS,
        ),
        Claim(
            "Signal-to-noise at which noise equals the errors of ideal positions",
            "above 10, that of one sample",
            lambda t: 1 / _table(t).radius_68[IDEAL],
            above(10),
            _GROSS,
        ),
        _eigenvalue("first", "fourth_over_first", 1e-8),
        _eigenvalue("second and third", "fourth_over_next_two", 1e-4),
    ]
