"""Small real HERA files, which hera_cal and hera_qm install, beside hera_cal at its quick settings."""

from collections.abc import Iterator
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np

from corrcal.io.offline import offline
from corrcal_experiments.benchmarks import Row
from corrcal_experiments.benchmarks.calibration import time_hera_cal
from corrcal_experiments.benchmarks.commands import NO_DATA, reference_file
from corrcal_experiments.benchmarks.timing import best_time
from corrcal_validation import hera_extra
from corrcal_validation.methods import ours

_SEVEN = "Real HERA, 7 antennas × 64 channels × 60 times"
_NINETEEN = "Real HERA-19, two feeds × 1,024 channels"


def _read(path: object, **options: Any) -> Any:
    from pyuvdata import UVData

    with offline():
        return UVData.from_file(str(path), **options)


def _hera_19() -> Any | None:
    """The positions that hera_qm's file has are wrong, so it gets those of the reference data's mended copy."""
    mended = reference_file("hera/zen.2457698.40355.xx.HH.fixedpos.uvh5")
    if not mended:
        return None
    uvdata = _read(files("hera_qm") / "data/zen.2457698.40355.full_pol_test.uvh5")
    telescope = _read(mended, read_data=False).telescope
    numbers = list(uvdata.telescope.antenna_numbers)
    uvdata.telescope.antenna_positions[list(map(numbers.index, telescope.antenna_numbers))] = (
        telescope.antenna_positions
    )
    with offline():
        uvdata.set_uvws_from_antenna_positions(update_vis=False)
    return uvdata


def real_rows() -> Iterator[Row]:
    if not hera_extra.is_installed():
        yield Row("Real HERA files", np.nan, "s", "hera_cal", np.nan, note=hera_extra.HOW_TO_INSTALL)
        return
    seven = _read(files("hera_cal") / "data/zen.2458043.40141.xx.HH.XRAA.uvh5")
    for work, uvdata, limit in ((_NINETEEN, _hera_19(), 1 / 2), (_SEVEN, seven, 1 / 0.3)):
        if uvdata is None:
            yield Row(work, np.nan, "s", "hera_cal", np.nan, note=NO_DATA)
            continue
        seconds = best_time(partial(ours.with_options(), uvdata, None, "airy:12"), 3)
        yield Row(work, seconds, "s", "hera_cal", time_hera_cal(uvdata)[0], limit)
