"""Real observations that the packages of the `hera` extra ship."""

from importlib.util import find_spec
from pathlib import Path

from pyuvdata import UVData


def shipped(package, name):
    return Path(find_spec(package).origin).parent / "data" / name


def hera_19(data):
    """Four products in 1,024 channels. Its published positions are wrong, so it gets those of the reference data."""
    uvdata = UVData.from_file(shipped("hera_qm", "zen.2457698.40355.full_pol_test.uvh5"))
    corrected = UVData.from_file(data / "hera/zen.2457698.40355.xx.HH.fixedpos.uvh5", read_data=False).telescope
    numbers = list(uvdata.telescope.antenna_numbers)
    for number, position in zip(corrected.antenna_numbers, corrected.antenna_positions, strict=True):
        uvdata.telescope.antenna_positions[numbers.index(number)] = position
    uvdata.set_uvws_from_antenna_positions(update_vis=False)
    return uvdata
