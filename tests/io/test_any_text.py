"""Properties of the text readers, over tables and scraps that hypothesis makes up."""

from contextlib import suppress

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import Angle
from hypothesis import given
from hypothesis import strategies as st

from corrcal import InputError
from corrcal.io.sky import text_tables
from corrcal.io.sky.catalogs.positions import names_a_position, read_positions
from corrcal.io.texts import decode
from corrcal.run.selection import select_indices

pytestmark = pytest.mark.usefixtures("quiet_libraries")

NUMBERS = st.lists(st.tuples(*[st.integers(-9999, 9999).map(lambda n: n / 100)] * 3), min_size=1, max_size=12)
TITLES = st.lists(st.sampled_from(["", "# a remark", "Quellen über 1 Jy, ±5°", "Table 2;;"]), max_size=3)


def parsed(text):
    return text_tables.parse(text, names_a_position, "RA and Dec")


@given(
    NUMBERS,
    TITLES,
    st.sampled_from([",", ";", "\t", "|", " ", ", ", "   "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.booleans(),
)
def test_a_table_is_the_same_however_it_is_saved(rows, titles, delimiter, newline, encoding, has_commas):
    point = "," if has_commas and "," not in delimiter else "."
    lines = [delimiter.join(f"{value:.2f}".replace(".", point) for value in row) for row in rows]
    text = newline.join([*titles, delimiter.join(["ra", "dec", "flux"]), *lines, ""])
    table = parsed(decode(text.encode(encoding)))
    np.testing.assert_allclose(np.transpose([column.numbers() for column in table.columns]), rows)


@given(st.lists(st.sampled_from([*',;|" \t\n#-.[]()=:', "ra", "dec", "1", "25", "deg", "format", "Jy"]), max_size=40))
def test_any_scrap_is_read_or_refused(words):
    with suppress(InputError):
        table = parsed("ra,dec\n" * (len(words) % 2) + "".join(words))
        assert len({len(column.numbers()) for column in table.columns}) == 1


@given(st.floats(0, 359.9), st.floats(-89, 89), st.sampled_from([":", " ", "fromunit"]))
def test_sexagesimal_positions_agree_with_astropy(ra, dec, separator):
    cells = [
        Angle(angle, "deg").to_string(unit, sep=separator, precision=5)
        for angle, unit in ((ra, units.hourangle), (dec, units.deg))
    ]
    x, y, z = read_positions(parsed("ra,dec\n" + ",".join(cells) + "\n"), {}, None)[0][0]
    assert (x + 1j * y, z) == pytest.approx(
        (np.cos(np.radians(dec)) * np.exp(1j * np.radians(ra)), np.sin(np.radians(dec))), abs=1e-8
    )


@given(st.lists(st.tuples(st.integers(0, 18), st.integers(1, 9), st.integers(1, 3)), min_size=1, max_size=4))
def test_ranges_select_what_pythons_do(ranges):
    text = ",".join(f"{start}:{start + length}:{step}" for start, length, step in ranges)
    expected = {index for start, length, step in ranges for index in range(20)[start : start + length : step]}
    assert select_indices(text, 20, "channels").tolist() == sorted(expected)
