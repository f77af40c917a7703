"""The chain of terms. Each is one thing that the instrument does to the signal, and has a folder here.

A term's package gives three classes: its `Settings`, its `Term` and its `Solution`. `interface.py` describes them.
The packages load those on first use, so that `--help` and `apply` do not wait for the solvers.
"""

from importlib import import_module
from typing import Any, Literal

# The terms are fitted in this order. It leads from the correlator back to the sky, so they are undone in it too.
CHAIN = [
    "corrcal.terms.gain",
    "corrcal.terms.smooth",
    "corrcal.terms.intervals",
    "corrcal.terms.cross_hands",
    "corrcal.terms.coupling",
    "corrcal.terms.dishes",
    "corrcal.terms.excess",
]


def of_every_term(part: Literal["Settings", "Term", "Solution"]) -> list[Any]:
    """Return one of the three classes of every term, in the order of the chain."""
    return [getattr(import_module(package), part) for package in CHAIN]


def borrowing_options() -> list[str]:
    """Return the name of the option by which `apply` would take each term from another night."""
    return [f"{package.rpartition('.')[2]}_from" for package in CHAIN]
