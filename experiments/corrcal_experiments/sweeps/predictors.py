"""Which drawn settings go with the trials that are not right."""

from collections.abc import Iterator

import pandas as pd
from scipy.stats import fisher_exact

COLUMNS = ["condition", "n_with", "wrong_with", "wrong_without", "p_value"]
_FEW_VALUES = 5  # a key that takes no more is tried at each of them
_MOST_NAMED = 3
_CHANCE = 0.05  # that any condition is named although none matters


def _conditions(values: pd.Series) -> Iterator[tuple[str, pd.Series]]:
    """Yield each way to divide the trials by one key, in words and as marks on the trials."""
    name = values.name
    if values.nunique() <= _FEW_VALUES or not pd.api.types.is_numeric_dtype(values):
        yield from ((f"{name} = {value}", values == value) for value in values.dropna().unique())
        return
    for limit in values.quantile([0.25, 0.5, 0.75], interpolation="lower").unique():
        yield f"{name} > {limit:g}", values > limit
        yield f"{name} <= {limit:g}", values <= limit


def predictors(trials: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return a row for each key: the condition on it under which trials most surely go wrong. The surest comes first.

    `p_value` is from Fisher's exact test, times the number of conditions that were tried on all the keys.
    """
    is_wrong = ~trials.right.astype(bool)
    rows = []
    for key in keys:
        for condition, holds in _conditions(trials[key]):
            if holds.any() and not holds.all():
                counts = [[(is_wrong & side).sum(), (~is_wrong & side).sum()] for side in (holds, ~holds)]
                chance = fisher_exact(counts, alternative="greater").pvalue
                rows.append((key, condition, holds.sum(), is_wrong[holds].mean(), is_wrong[~holds].mean(), chance))
    table = pd.DataFrame(rows, columns=["key", *COLUMNS]).sort_values("p_value", kind="stable")
    return table.assign(p_value=(len(rows) * table.p_value).clip(upper=1)).drop_duplicates("key")


def in_words(table: pd.DataFrame, is_right: pd.Series) -> str:
    """Say how many trials are right, and name the best of these `predictors` that chance does not explain."""
    count = f"{is_right.sum()} of {len(is_right)} trials are right."
    if is_right.all():
        return count
    best = table[table.p_value < _CHANCE].head(_MOST_NAMED)
    if not len(best):
        hint = f" The likeliest is {table.condition.iloc[0]}." if len(table) and is_right.any() else ""
        return f"{count} No setting predicts the others beyond chance.{hint}"
    causes = (
        f"{row.condition} ({row.wrong_with:.0%} wrong, against {row.wrong_without:.0%})" for row in best.itertuples()
    )
    return f"{count} The best predictors of the others: {'; '.join(causes)}."
