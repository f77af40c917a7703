"""Two ways round seconds that pyuvdata and astropy would spend in every process. Neither changes a result."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

_BASELINES = "pyuvdata.utils.bls_numba"
# Columns of the IERS's file finals2000A: the date, and then each quantity's final and rapid values
_DAY, _COLUMNS = slice(7, 15), {
    "UT1_UTC": ("s", slice(154, 165), slice(58, 68)),
    "PM_x": ("arcsec", slice(134, 144), slice(18, 27)),
    "PM_y": ("arcsec", slice(144, 154), slice(37, 46)),
}  # fmt: skip


@cache
def import_pyuvdata() -> None:
    """Import it with the kernels that number its baselines cached. It would compile them anew in each process."""
    from numba.extending import is_jitted

    with suppress(ImportError):  # a later pyuvdata may keep them elsewhere
        for function in filter(is_jitted, vars(import_module(_BASELINES)).values()):
            with suppress(RuntimeError):  # there is nowhere to keep a cache
                function.enable_caching()


@cache
def _earth_orientation(first: int, last: int) -> Any:
    """Between these modified Julian dates, or at the table's nearer end."""
    from astropy.units import Quantity
    from astropy.utils import iers

    with Path(iers.IERS_A_FILE).open("rb") as file:
        lines = [line for line in file if line[_COLUMNS["UT1_UTC"][2]].strip()]
    start = int(float(lines[0][_DAY]))
    lines = lines[min(max(first - start, 0), len(lines) - 2) : max(last - start, 2)]
    columns = {
        name: Quantity([float(line[final].strip() or line[rapid]) for line in lines], unit)
        for name, (unit, final, rapid) in _COLUMNS.items()
    }
    return iers.IERS({"MJD": Quantity(np.array([float(line[_DAY]) for line in lines]), "d"), **columns})


@contextmanager
def quick_sidereal_times(times: np.ndarray) -> Iterator[None]:
    """Gives astropy only the part of its own table that these Julian dates need. Use it inside `offline`."""
    from astropy.utils import iers

    days = times - 2400000.5
    with iers.earth_orientation_table.set(_earth_orientation(int(days.min()) - 2, int(days.max()) + 4)):
        yield
