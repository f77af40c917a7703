"""The same data and options give the same gains from Python, to one file and to a folder, however they are split."""

import numpy as np
import pytest

import corrcal as package
from corrcal.io.solutions.gains import read_uvcal
from corrcal.run.partition import equal_parts, gathered, gathered_into_spans
from helpers.commands import corrcal
from helpers.nights import joined, night, observed, write_files

pytestmark = pytest.mark.usefixtures("quiet_libraries")

# The night lasts 160 s, so a time scale of 10 s makes four spans of it.
SMOOTH = {"smooth": True, "time_scale": 10.0}
INTERVAL = {"solution_interval": 30.0}


def as_words(options):
    words = [word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", value)]
    return [word for word in words if word is not True]


@pytest.mark.parametrize("options", [{}, SMOOTH, INTERVAL, SMOOTH | INTERVAL], ids=lambda options: "+".join(options))
@pytest.mark.parametrize(
    "with_catalog", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["free slopes", "catalogue"]
)
def test_every_way_gives_the_same_gains(files, tmp_path, options, with_catalog):
    if with_catalog:
        options = {**options, "catalog": files[0].with_name("sky.csv")}
    expected = package.calibrate(observed().uvdata, **options)
    assert expected.flag_array[9, :, 9:].all() and expected.flag_array.mean() < 0.05

    corrcal("calibrate", *files, "--output", tmp_path / "gains.calh5", "--workers", 1, *as_words(options))
    one_file = read_uvcal(tmp_path / "gains.calh5")
    results = [(one_file.gain_array, one_file.flag_array)]
    for name, lengths in (("uneven", [1, 9, 3, 3]), ("whole", [16])):
        (tmp_path / name).mkdir()
        night(write_files(observed().uvdata, tmp_path / name, lengths), tmp_path / name, *as_words(options))
        results.append(joined(tmp_path / name))
    for gains, flags in results:
        np.testing.assert_array_equal(flags, expected.flag_array)
        np.testing.assert_allclose(gains, expected.gain_array, rtol=1e-6)


def test_one_long_input_is_cut_into_spans(caplog):
    with caplog.at_level("INFO", "corrcal"):
        package.calibrate(observed().uvdata, **SMOOTH)
    spans = [message.partition(":")[0] for message in caplog.messages if message.startswith("Fitting smooth")]
    assert spans == [f"Fitting smooth gains to times {first} to {first + 3}" for first in (0, 4, 8, 12)]


def test_times_are_divided_from_the_start():
    seconds = np.r_[10.0 * np.arange(10), 5000 + 10.0 * np.arange(3)]
    assert list(map(len, equal_parts(seconds, 50))) == [5, 5, 3]
    assert list(map(len, gathered(seconds - 5, seconds, 40))) == [4, 4, 2, 3]
    assert len(gathered(seconds - 5, seconds, 1)) == 13
    assert list(map(len, gathered_into_spans(seconds[:9] - 5, seconds[:9], 40))) == [4, 5]
