"""A method by its name: built in, or a user's function."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from corrcal.errors import InputError
from corrcal_validation import hera_extra
from corrcal_validation.methods import Method
from corrcal_validation.methods.built_in import BUILT_IN
from corrcal_validation.methods.reference import TRUE_GAINS, true_gains
from corrcal_validation.plugins import Code, find_code
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.truth import Truth


@dataclass(frozen=True)
class Named:
    """A method's name, with its code if that is a user's."""

    name: str
    code: Code | None = None

    @property
    def digest(self) -> str:
        return self.code.digest if self.code else ""

    @property
    def key(self) -> str:
        """A name for its stored trials, which changes with a user's code."""
        return f"{self.digest}-{self.name.rpartition(':')[2]}" if self.code else self.name

    @contextmanager
    def loaded(self, scenario: BandScenario | None = None, truth: Truth | None = None) -> Iterator[Method]:
        """Give the method as a function. Only the reference, `true_gains`, is shown the `truth`."""
        if self.code:
            with self.code.loaded() as method:
                yield method
        elif self.name != TRUE_GAINS:
            yield BUILT_IN[self.name](scenario or BandScenario())
        elif truth is None:
            raise InputError(f"{TRUE_GAINS} is a sweep's reference, which reads the truth: name a calibrator instead")
        else:
            yield true_gains(truth)


def find_method(name: str, folder: Path = Path()) -> Named:
    """Return the method of this name, whose file is relative to `folder`."""
    if ":" in name:
        return Named(name, find_code(name, folder, "method", "(uvdata, catalog, beam) and returns a UVCal"))
    known = [*BUILT_IN, TRUE_GAINS]
    if name not in known:
        raise InputError(
            f"there is no method '{name}'; the nearest valid value is "
            f"'{difflib.get_close_matches(name.lower(), known, 1, 0)[0]}'. Name your own as \"mine.py:function\""
        )
    if name.startswith("hera_cal"):
        hera_extra.require(f"the method {name}")
    return Named(name)
