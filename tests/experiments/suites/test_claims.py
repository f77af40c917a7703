"""Scoring a claim on its controls, on numbers worked by hand."""

import pandas as pd
import pytest

from corrcal_experiments.suites.claims import Claim, by_variant, join, labelled, score, under, variant_values

CLAIM = Claim("Mean", "small", lambda tables: tables["trials"].x.mean(), under(2), ("subtle", "gross"), "Too large.")


def scored(claim, main, **variants):
    parts = [labelled({"trials": pd.DataFrame({"x": [x - 1, x + 1]})}, name) for name, x in variants.items()]
    found = by_variant([{"trials": pd.DataFrame({"x": [main]})}, *([join(parts)] if parts else [])])
    tables = found.pop("")
    return score(claim, tables | {"variants": variant_values([claim], found)}, {"snr": 30.0})


@pytest.mark.parametrize(
    ("subtle", "gross", "expected"),
    [
        (3, 9, ("subtle", 3, False, "")),
        (1, 9, ("gross", 9, False, "subtle")),
        (1, 0, ("gross", 0, True, "subtle, gross")),
    ],
)
def test_the_subtlest_control_that_disagrees_is_reported(subtle, gross, expected):
    found = scored(CLAIM, 1.5, subtle=subtle, gross=gross)
    assert (found.ours, found.agrees, found.kind) == (1.5, True, "result")
    assert (found.control, found.control_value, found.control_agrees, found.blind_to) == expected


def test_the_range_of_an_open_setting():
    assert scored(CLAIM, 1, **{"snr = 100": 0, "snr = 3": 5}).holds_over == "snr 30, 100 (not 3)"


def test_a_claim_without_controls_is_an_input():
    found = scored(CLAIM._replace(controls=()), 7)
    assert (found.kind, found.agrees, found.control_agrees, found.why_not) == ("input", False, None, "Too large.")
