"""Turning a run's solutions into the `Quality` that users get and that files hold, and back."""

from typing import Any

import numpy as np

from corrcal.records.arrays import Labels, Layout, layouts
from corrcal.records.calibration import Evidence, GainQuality, Solutions
from corrcal.records.quality import Quality
from corrcal.terms import of_every_term


def _stored(kind: type) -> dict[str, Layout]:
    return {name: layout for name, layout in layouts(kind).items() if layout.is_stored}


def stored_layouts() -> dict[str, Layout]:
    """Return the layout of every array of a `Quality`, by name."""
    kinds = GainQuality, *of_every_term("Solution")
    return {name: layout for kind in kinds for name, layout in _stored(kind).items()}


def stored_lists() -> dict[str, type]:
    """Return the class of the records in each list of a `Quality`, by name."""
    return {name: item for kind in of_every_term("Solution") for name, item in kind.lists.items()}


def completed(values: dict[str, Any]) -> Quality:
    """Return a `Quality` of these values, with defaults for the terms that were not fitted and for newer arrays."""
    labels = Labels(*(values[name] for name in Labels._fields))
    in_full = {*layouts(GainQuality), *(name for kind in of_every_term("Solution") for name in kind.always)}
    defaults = {
        name: layout.filled(labels) if name in in_full else layout.absent()
        for name, layout in stored_layouts().items()
        if name not in values
    }
    return Quality(**{name: [] for name in stored_lists()} | defaults | values)


def as_quality(solutions: Solutions) -> Quality:
    """Return what users get of an output's final solutions."""
    values = {**solutions.quality.labels._asdict(), **solutions.quality.arrays(), "run": solutions.record}
    for solution in solutions.terms.values():
        values |= {name: getattr(solution, name) for name in (*_stored(type(solution)), *solution.lists)}
    return completed(values)


def as_solutions(quality: Quality, gains: np.ndarray | None = None) -> Solutions:
    """Return the solutions that a `Quality` shows. Without `gains`, those are all 1."""
    values = vars(quality)
    terms = {
        kind: kind(**{name: values[name] for name in (*_stored(kind), *kind.lists)})
        for kind in of_every_term("Solution")
        if not _stored(kind) or any(values[name].size for name in _stored(kind) if name not in kind.always)
    }
    of_gains = GainQuality(**{name: values[name] for name in (*Labels._fields, *layouts(GainQuality))})
    if gains is None:
        gains = np.broadcast_to(1 + 0j, of_gains.reason.shape)
    return Solutions(gains, of_gains, Evidence(), terms, record=quality.run)
