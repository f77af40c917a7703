"""Claims, and scoring them on a suite's results, on its controls, and on other values of its open settings."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal_experiments.runner import Tables

# This column of a raw table names each row's variant: a control, or "setting = value". Empty is the main run.
VARIANT = "variant"


class Criterion(NamedTuple):
    text: str
    holds: Callable[[float], bool]


def under(limit: float, text: str = "") -> Criterion:
    return Criterion(text or f"under {limit:g}", lambda value: value < limit)


def above(limit: float, text: str = "") -> Criterion:
    return Criterion(text or f"above {limit:g}", lambda value: value > limit)


def between(low: float, high: float, text: str = "") -> Criterion:
    return Criterion(text or f"{low:g} to {high:g}", lambda value: low <= value <= high)


def within_factor(factor: float, paper: float) -> Criterion:
    return between(paper / factor, paper * factor, f"within a factor of {factor:g}")


class Claim(NamedTuple):
    claim: str
    paper: str
    measure: Callable[[Tables], float]  # from the summary tables
    criterion: Criterion
    controls: tuple[str, ...] = ()  # from the subtlest to the grossest; none if the claim only restates a setting
    if_not: str | Callable[[Tables], str] = ""  # the explanation that the report gives when it does not agree
    table: str = ""  # the paper's table that it is about, such as "Table 3", if it is not about the figure

    def value(self, tables: Tables) -> float:
        """NaN if the tables lack what it needs: those of an earlier release, or of a variant that skips a method."""
        try:
            with np.errstate(all="ignore"):
                return float(self.measure(tables))
        except KeyError:
            return np.nan


class Score(NamedTuple):
    claim: str
    paper: str
    ours: float
    criterion: str
    agrees: bool
    kind: str
    control: str
    control_value: float
    control_agrees: bool | None
    blind_to: str  # controls that agree all the same
    holds_over: str  # the open settings' values at which the verdict is the same, and those at which it is not
    why_not: str
    table: str


def labelled(tables: Tables, variant: str) -> Tables:
    return {name: table.assign(**{VARIANT: variant}) for name, table in tables.items()}


def join(parts: Iterable[Tables]) -> Tables:
    parts = list(parts)
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: pd.concat([part[name] for part in parts if name in part], ignore_index=True) for name in names}


def by_variant(parts: Iterable[Tables]) -> dict[str, Tables]:
    """Each variant's raw tables, from each task's."""
    parts_by_variant: dict[str, list[Tables]] = {"": []}
    for part in parts:
        for name, table in part.items():
            for variant, rows in table.groupby(VARIANT, sort=False) if VARIANT in table else [("", table)]:
                parts_by_variant.setdefault(str(variant), []).append(
                    {name: rows.drop(columns=VARIANT, errors="ignore")}
                )
    return {variant: join(of_variant) for variant, of_variant in parts_by_variant.items()}


def variant_values(claims: list[Claim], summaries: Mapping[str, Tables]) -> pd.DataFrame:
    rows = [
        (claim.claim, variant, value)
        for claim in claims
        for variant, tables in summaries.items()
        if (variant in claim.controls or (" = " in variant and claim.controls))
        and not np.isnan(value := claim.value(tables))
    ]
    return pd.DataFrame(rows, columns=["claim", VARIANT, "value"])


def _range(claim: Claim, agrees: bool, values: Mapping[str, float], chosen: Mapping[str, Any]) -> str:
    parts = []
    for setting, chosen_value in chosen.items():
        tried = {
            variant.partition(" = ")[2]: claim.criterion.holds(value) == agrees
            for variant, value in values.items()
            if variant.startswith(f"{setting} = ")
        }
        if tried:
            tried[f"{chosen_value:g}" if isinstance(chosen_value, float) else chosen_value] = True
            ordered = sorted(tried, key=float if isinstance(chosen_value, float) else str)
            same, other = ([value for value in ordered if tried[value] == wanted] for wanted in (True, False))
            parts.append(f"{setting} {', '.join(same)}" + (f" (not {', '.join(other)})" if other else ""))
    return "; ".join(parts)


def score(claim: Claim, tables: Tables, open_settings: Mapping[str, Any]) -> Score | None:
    """The control that is reported is the subtlest that disagrees or, if none does, the grossest."""
    ours = claim.value(tables)
    if np.isnan(ours):
        return None
    stored = tables.get("variants", pd.DataFrame(columns=["claim", VARIANT, "value"]))
    values = dict(stored.loc[stored.claim == claim.claim, [VARIANT, "value"]].to_numpy())
    passed = {control: bool(claim.criterion.holds(values[control])) for control in claim.controls if control in values}
    control = next((name for name, agrees in passed.items() if not agrees), next(reversed(passed), ""))
    agrees = bool(claim.criterion.holds(ours))
    return Score(
        claim=claim.claim,
        paper=claim.paper,
        ours=ours,
        criterion=claim.criterion.text,
        agrees=agrees,
        kind="result" if claim.controls else "input",
        control=control,
        control_value=values.get(control, np.nan),
        control_agrees=passed.get(control),
        blind_to=", ".join(name for name, passes in passed.items() if passes and agrees),
        holds_over=_range(claim, agrees, values, open_settings),
        why_not="" if agrees else claim.if_not(tables) if callable(claim.if_not) else claim.if_not,
        table=claim.table,
    )
