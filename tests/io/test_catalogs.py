from pathlib import Path

import numpy as np
import pyradiosky
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table

from corrcal import CalibrationWarning, InputError
from corrcal.io.catalogs import load_catalog

pytestmark = pytest.mark.usefixtures("quiet_libraries")

RA, DEC, FLUX, ALPHA = [30.0, 37.5], [-30.5, -0.25], [2.5, 1200.0], [-0.7, -0.8]
TIDY = "ra,dec,flux_150,alpha\n30,-30.5,2.5,-0.7\n37.5,-0.25,1200,\n"


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "sources.csv").write_bytes(text.encode(encoding))
    return load_catalog(tmp_path / "sources.csv", 160e6)


def assert_is_ours(catalog):
    np.testing.assert_allclose(catalog.directions, SkyCoord(RA, DEC, unit="deg").cartesian.xyz.value.T, atol=1e-7)
    np.testing.assert_allclose(catalog.spectra(np.array([150e6, 300e6])), [FLUX, FLUX * 2.0 ** np.array(ALPHA)], 1e-6)


@pytest.mark.parametrize(
    "text",
    [
        TIDY,
        TIDY + "Total,,1202.5,\n",
        TIDY.upper().replace("\n", "\r\n"),
        "My sources;;;\n\n" + TIDY.replace(",", ";").replace(".", ","),
        "# ra dec flux_150 alpha\n30 -30.5 2.5 -0.7\n# a remark\n37.5 -0.25 1200 nan\n",
        "RA (J2000),Dec (J2000),S_150 [mJy],Spectral index\n02:00:00,-30:30:00,2500,-0.7\n2h30m0s,-00d15m00s,1.2e6,\n",
        'name,ra,dec,flux,freq,alpha\n,hours,deg,Jy,MHz,\nA,2,−30.5,2.5,150,-0.7\n"B, west",2.5,-0.25,1200,150,\n',
    ],
)
def test_text_as_people_save_it(tmp_path, text):
    assert_is_ours(load(tmp_path, text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert_is_ours(load(tmp_path, "Quellen über 1 Jy\n" + TIDY, encoding))


@pytest.mark.parametrize(("suffix", "kind"), [("fits", "fits"), ("vot", "votable")])
def test_gleams_columns_in_fits_and_votable(tmp_path, suffix, kind):
    columns = {"RAJ2000": RA * units.deg, "DEJ2000": DEC * units.deg, "Fint150": FLUX * units.Jy, "alpha": ALPHA}
    Table(columns).write(tmp_path / f"sources.{suffix}", format=kind)
    assert_is_ours(load_catalog(tmp_path / f"sources.{suffix}", 160e6))


@pytest.mark.parametrize("form", ["object", "skyh5", "txt"])
def test_pyradiosky(tmp_path, form):
    sky = pyradiosky.SkyModel(
        name=["a", "b"],
        skycoord=SkyCoord(RA, DEC, unit="deg"),
        stokes=np.outer([1, 0, 0, 0], FLUX)[:, None] * units.Jy,
        spectral_type="spectral_index",
        reference_frequency=[150e6, 150e6] * units.Hz,
        spectral_index=np.array(ALPHA),
    )
    path = str(tmp_path / f"sky.{form}")
    if form != "object":
        (sky.write_skyh5 if form == "skyh5" else sky.write_text_catalog)(path)
    assert_is_ours(load_catalog(sky if form == "object" else path, 160e6))


def test_real_gleam_rows_match_pyradiosky():
    path = Path(pyradiosky.__file__).parent / "data" / "gleam_50srcs.vot"
    theirs = pyradiosky.SkyModel.from_file(str(path))
    flux = theirs.stokes[0, np.abs(theirs.freq_array.to_value("Hz") - 151e6).argmin()].value
    found = load_catalog(path, 151e6).spectra(np.array([151e6]))[0]
    assert len(found) == 50
    np.testing.assert_allclose(found[flux > 0], flux[flux > 0], 1e-5)


def test_unusable_rows_are_dropped_and_counted(tmp_path):
    with pytest.warns(CalibrationWarning, match="dropped 4 of 6 rows"):
        assert_is_ours(load(tmp_path, TIDY + "1,2,nan,0\n1,2,-3,0\n,2,3,0\n1,95,3,0\n"))


def test_300_000_rows(tmp_path):
    rows = np.random.default_rng(0).uniform([0, -90, 0.1], [360, 30, 2], (300_000, 3))
    np.savetxt(tmp_path / "big.csv", rows, "%.5f", ",", header="ra,dec,flux_150")
    np.testing.assert_allclose(load_catalog(tmp_path / "big.csv", 150e6).flux, rows[:, 2], atol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header row"),
        ("ra,dec,flux\n", "no rows"),
        ("ra,dec,size\n1,2,3\n", "no column for the flux"),
        ("ra,dec,flux [K]\n1,2,3\n", "cannot be converted to Jy"),
        ("ra,dec,flux,freq\n1,2,3,150\n", "too small for hertz"),
        ("ra,dec,flux_150\n1,2,-3\n", "no source with"),
        ("ra,dec,flux_150\n1,2,3,4\n", "more values than"),
        ('ra,dec,flux_150\n1,2,"1,200"\n', "thousands"),
        ("ra;dec;flux_150\n1,5;2;1.200\n", "thousands"),
        ("ra;dec;flux_150\n1;2;1 200\n", "thousands"),
        ("ra,dec,flux_150\n" + "0.5,-0.5,1\n" * 10, "may be in radians"),
        ("ra,dec,flux_150\n" + "30,-30,400\n" * 100, "may be in mJy"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)
