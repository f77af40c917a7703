import h5py
import numpy as np
import pytest

from corrcal import InputError
from corrcal.io.quality import read_quality, write_quality
from helpers.observing import tidy_result


def test_the_quality_file_holds_everything_and_its_version(tmp_path):
    quality, path = tidy_result()[1], tmp_path / "gains.calh5.quality.h5"
    write_quality(quality, path)
    np.testing.assert_equal(vars(read_quality(tmp_path / "gains.calh5")), vars(quality))
    with h5py.File(path, "r+") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("corrcal-quality", 9)
        file.attrs["format_version"] = 10
    with pytest.raises(InputError, match="upgrade CorrCal"):
        read_quality(path)
