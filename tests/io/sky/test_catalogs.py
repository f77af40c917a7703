import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyradiosky
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import Table

from corrcal import CalibrationWarning, InputError
from corrcal.io.sky.catalogs import load_catalog, read_catalog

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
        "ra,dec,flux_150,alpha\n30 deg,-30.5°,2500 mJy,-0.7\n37.5deg,-0.25°,1200 Jy,\n",
        "ra;dec;flux;freq;alpha\n30;-30,5;2,5 Jy;150 MHz;-0,7\n37,5;-0,25;1200;0,15 GHz;\n",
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
        assert_is_ours(load(tmp_path, TIDY + "1,2,nan,0\n31,2,-3,0\n,2,3,0\n1,95,3,0\n"))


def test_300_000_rows(tmp_path):
    rows = np.random.default_rng(0).uniform([0, -90, 0.1], [360, 30, 2], (300_000, 3))
    np.savetxt(tmp_path / "big.csv", rows, "%.5f", ",", header="ra,dec,flux_150")
    np.testing.assert_allclose(load_catalog(tmp_path / "big.csv", 150e6).flux, rows[:, 2], atol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header row"),
        ("ra,dec,flux\n", "no rows"),
        ("ra,dec,size\n31,2,3\n", "no column for the flux"),
        ("ra,dec,flux [K]\n31,2,3\n", "cannot be converted to Jy"),
        ("ra,dec,flux,freq\n31,2,3,150\n", "too small for hertz"),
        ("ra,dec,flux_150\n31,2,-3\n", "no source with"),
        ("ra,dec,flux_150\n31,2,3,4\n", "more values than"),
        ('ra,dec,flux_150\n31,2,"1,200"\n', "thousands"),
        ("ra;dec;flux_150\n31,5;2;1.200\n", "thousands"),
        ("ra;dec;flux_150\n31;2;1 200\n", "thousands"),
        ("ra,dec,flux_150\n" + "0.5,-0.5,1\n" * 10, "may be in radians"),
        ("ra,dec,flux_150\n3.4,-37,750\n5.3,-45,390\n", "may be in hours.*--catalog-as"),
        ("ra,dec,flux_150\n" + "30,-30,4000\n" * 12, "may be in mJy.*--catalog-as"),
        ("ra,dec,S20\n30,-30,4\n", "'S20' is no clear frequency"),
        ("ra,dec,flux_150,RA\n30,-30,4,31\n", "two columns for the same thing"),
        ("ra,dec,flux_150\n30:00:00,-30:00:00,4\n", "not in hours"),
        ("# equinox = tomorrow\nra,dec,flux_150\n30,-30,4\n", "frame 'tomorrow' is not known"),
        ("ra,dec,flux_150\n" + "30,-30,400\n" * 100, "may be in mJy"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


PLACES = SkyCoord(RA, DEC, unit="deg")
AT_1400 = FLUX * (1400 / 150) ** np.array(ALPHA)


def text_of(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def in_frame(frame, **attributes):
    found = PLACES.transform_to(SkyCoord(0, 0, unit="deg", frame=frame, **attributes).frame).spherical
    return found.lon.deg, found.lat.deg


def placed(names, frame, **attributes):
    return text_of(**dict(zip(names, in_frame(frame, **attributes), strict=True)), flux_150=FLUX, alpha=ALPHA)


LISTS = {
    "B1950 by name": placed(["RAB1950", "DEB1950"], "fk4"),
    "B1950 in brackets": placed(["RA (B1950)", "Dec (B1950)"], "fk4"),
    "B1950 in a comment": "# equinox: B1950\n" + placed(["ra", "dec"], "fk4"),
    "J2015": placed(["ra_J2015", "dec_J2015"], "fk5", equinox="J2015"),
    "Galactic": placed(["GLON", "GLAT"], "galactic"),
    "NVSS": text_of(RAJ2000=RA, DEJ2000=DEC, **{"S1.4 [mJy]": 1e3 * AT_1400, "e_S1.4": 1, "spec_idx": ALPHA}),
    "a decimal frequency": text_of(ra=RA, dec=DEC, **{"flux_150.0MHz": FLUX, "SpIndex": ALPHA}),
    "two bands": text_of(ra=RA, dec=DEC, S150=FLUX, S1400=AT_1400),
    "a row for each band": text_of(
        name=list("abab"), ra=RA * 2, dec=DEC * 2, flux=[*FLUX, *AT_1400], freq=np.repeat([150e6, 1400e6], 2)
    ),
    "pandas": pd.DataFrame({"ra": RA, "dec": DEC, "S150": FLUX, "S1400": AT_1400}).reset_index().to_csv(),
    "a journal's": "RAh,RAm,RAs,DE-,DEd,DEm,DEs,S150,alpha\n2,0,0,-,30,30,0,2.5,-0.7\n2,30,0,-,0,15,0,1200,-0.8\n",
    "PyBDSF": "# Reference frequency of the detection image: 1.50000e+08 Hz\n# Equinox : 2000.0\n\n"
    "# Source_id, RA, E_RA, DEC, Total_flux, Peak_flux, Isl_Total_flux, Spec_Indx\n"
    "0, 30, 0, -30.5, 2.5, 1, 9, -0.7\n1, 37.5, 0, -0.25, 1200, 1, 9, -0.8\n",
    "Selavy": "# ra_deg_cont dec_deg_cont freq flux_peak flux_int spectral_index\n"
    "# [deg] [deg] [MHz] [mJy/beam] [mJy] --\n"
    "30 -30.5 150 1 2500 -0.7\n37.5 -0.25 150 1 1200000 -99\n",
    "WSClean": "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='150e6', MajorAxis\n"
    "a,POINT,02:00:00.0,-30.30.00.0,2.5,[-0.7,0],true,,\nb,POINT,02:30:00.0,-00.15.00.0,1200,[-0.8],true,150e6,\n",
    "VizieR": "#Coosys\tJ2000:\teq_FK5 J2000\n#Column\tStotal\t(F9.1)\tTotal flux at 150MHz\n"
    "_RAJ2000\t_DEJ2000\tRAJ2000\tDEJ2000\tStotal\talpha\n"
    'deg\tdeg\t"h:m:s"\t"d:m:s"\tmJy\t\n---\t---\t---\t---\t---\t---\n'
    "30\t-30.5\t02 00 00\t-30 30 00\t2500\t-0.7\n37.5\t-0.25\t02 30 00\t-00 15 00\t1200000\t\n",
}


@pytest.mark.filterwarnings("error::corrcal.CalibrationWarning")
@pytest.mark.parametrize("name", LISTS)
def test_lists_as_surveys_and_programs_write_them(tmp_path, name):
    assert_is_ours(load(tmp_path, LISTS[name]))


def gleam(**more):
    return Table({"RA": RA * units.deg, "DEC": DEC * units.deg, "Fint150": FLUX * units.Jy, "alpha": ALPHA, **more})


@pytest.mark.parametrize("kind", ["ascii.ecsv", "ascii.ipac", "votable", "fits", "ascii.csv"])
def test_astropys_formats_by_their_content_and_compressed(tmp_path, kind):
    gleam().write(tmp_path / "plain", format=kind)
    (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "plain").read_bytes()))
    assert_is_ours(load_catalog(tmp_path / "packed", 160e6))


def test_a_skycoord_column(tmp_path):
    Table({"place": PLACES.galactic, "S150": 1e3 * np.array(FLUX) * units.mJy, "alpha": ALPHA}).write(
        tmp_path / "a.ecsv"
    )
    assert_is_ours(load_catalog(tmp_path / "a.ecsv", 160e6))


def test_frames_and_frequencies_in_headers(tmp_path):
    table = gleam(**dict(zip(["RA", "DEC"], in_frame("fk4") * units.deg, strict=True)))
    table.rename_column("Fint150", "flux")
    primary, dates = fits.PrimaryHDU(), fits.table_to_hdu(Table({"night": [1]}))
    primary.header.update(EQUINOX="B1950", FREQ=(150, "[MHz]"))
    fits.HDUList([primary, dates, fits.table_to_hdu(table)]).writeto(tmp_path / "a.fits")
    document = votable.from_table(table)
    document.resources[0].coordinate_systems.append(votable.tree.CooSys(ID="old", system="eq_FK4", equinox="B1950"))
    document.resources[0].params.append(
        votable.tree.Param(document, name="freq", datatype="float", value="150", unit="MHz")
    )
    document.to_xml(str(tmp_path / "a.vot"))
    for name in ("a.fits", "a.vot"):
        assert_is_ours(load_catalog(tmp_path / name, 160e6))


def test_one_of_several_tables_of_sources_must_be_chosen(tmp_path):
    parts = [fits.table_to_hdu(gleam(Fint150=factor * np.array(FLUX) * units.Jy)) for factor in (2, 1)]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / "a.fits")
    with pytest.raises(InputError, match="--catalog-as table="):
        load_catalog(tmp_path / "a.fits", 160e6)
    assert_is_ours(read_catalog(tmp_path / "a.fits", 160e6, "table=2")[0])


def test_curved_spectra_by_hand(tmp_path):
    text = "RA,DEC,MOD_TYPE,NORM_COMP_PL,ALPHA_PL,NORM_COMP_CPL,ALPHA_CPL,CURVE_CPL,INT_FLX160\n"
    found = load(tmp_path, text + "30,0,pl,2,-1,0,0,0,\n31,0,cpl,0,0,2,-1,0.5,\n32,0,nan,0,0,0,0,0,7\n")
    x = np.log(0.8)
    np.testing.assert_allclose(found.spectra(np.array([160e6]))[0], [2.5, 2.5 * np.exp(0.5 * x**2), 7])
    np.testing.assert_allclose(found.spectral_index, [-1, -1 + x, -0.8])
    text = "Format = Name, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency\n"
    found = load(tmp_path, text + "a,02:00:00,-30.00.00,2,[-1,4],false,128e6\n")
    assert (found.flux[0], found.spectral_index[0]) == pytest.approx((2, 1.25 * (-1 + 2) / 2))


def test_pyradioskys_flat_text_and_kelvin(tmp_path):
    shared = {"name": ["a", "b"], "skycoord": PLACES.galactic, "reference_frequency": [150e6, 150e6] * units.Hz}
    stokes = np.outer([1, 0, 0, 0], FLUX)[:, None]
    pyradiosky.SkyModel(**shared, stokes=stokes * units.Jy, spectral_type="flat").write_text_catalog(tmp_path / "a.txt")
    np.testing.assert_allclose(load_catalog(tmp_path / "a.txt", 160e6).spectra(np.array([300e6]))[0], FLUX)
    kelvin = stokes / 691.28 * units.K * units.sr
    sky = pyradiosky.SkyModel(
        **shared, stokes=kelvin, spectral_type="spectral_index", spectral_index=np.array(ALPHA) - 2
    )
    np.testing.assert_allclose(
        load_catalog(sky, 160e6).spectra(np.array([300e6]))[0], FLUX * 2.0 ** np.array(ALPHA), 1e-5
    )


def test_the_user_states_the_answer(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,bright,steep\n2,-30.5,2500,0.7\n2.5,-0.25,1.2e6,0.8\n")
    catalog, notes = read_catalog(
        tmp_path / "a.csv", 160e6, "ra=x:hours,dec=y,flux=bright:mJy,frequency=150MHz,index=-steep"
    )
    assert_is_ours(catalog)
    assert "Flux: 'bright' (mJy) at 150 MHz, from --catalog-as" in notes.understood
    for statement, message in (("colour=red", "with the keys"), ("ra=x:hours,dec=y,flux=dim", "not among: x, y")):
        with pytest.raises(InputError, match=message):
            read_catalog(tmp_path / "a.csv", 160e6, statement)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra,dec,flux_150,slope_low\n30,-30,4,-0.7\n", "'slope_low' looks like a spectral index"),
        ("ra,dec,flux\n30,-30,4\n", "names no frequency"),
        ("ra,dec,S1.4\n30,-30,4\n", "from 1400 to 160 MHz"),
        ("ra,dec,peak_flux_150\n30,-30,4\n", "only peak fluxes"),
        ("ra,dec,flux_150,alpha\n" + "".join(f"3{i},-30,4,0.8\n" for i in range(3)), "index=-alpha"),
        ("ra,dec,flux_150\n30,-30,4\n30,-30,4\n", "count once"),
    ],
)
def test_no_guess_is_silent(tmp_path, text, message):
    with pytest.warns(CalibrationWarning, match=message):
        load(tmp_path, text)


def test_small_right_ascensions_pass_as_degrees_only_in_the_observed_field(tmp_path):
    (tmp_path / "a.csv").write_text("ra,dec,flux_150\n8,-25,4\n20,-35,3\n")
    here, elsewhere = SkyCoord([15, 210], [-30, -30], unit="deg").cartesian.xyz.value.T
    assert "read in degrees" in read_catalog(tmp_path / "a.csv", 160e6, zenith=here)[1].findings[0].message
    with pytest.raises(InputError, match="may be in hours"):
        read_catalog(tmp_path / "a.csv", 160e6, zenith=elsewhere)


@pytest.mark.parametrize(
    ("header", "row", "remarks"),
    [
        ("i,flux,freq,alpha", "19,{flux},150e6,{alpha}", ""),
        ("SI,flux,freq", "{alpha},{flux},150e6", ""),
        ("Si [mJy],freq,α", "{milli},150e6,{alpha}", ""),
        ("int_flux_wide,freq,alpha", "{flux},150e6,{alpha}", ""),
        ("flux_150,unit,alpha", "{milli},mJy,{alpha}", ""),
        ("flux_150,alpha", "{milli},{alpha}", "# Flux densities are in mJy, and above 1 Jy"),
        ("flux,alpha", "{flux},{alpha}", "# at 150 MHz, with 30 MHz bandwidth"),
        ("flux_150,alpha", "{flux},{negated}", "# S ~ nu^-alpha"),
        ("flux_150,alpha", "{flux},{alpha}", "# Positions are J2000, precessed from B1950"),
    ],
)
def test_what_is_said_in_full_outranks_a_convention(tmp_path, header, row, remarks):
    rows = [
        f"{ra},{dec}," + row.format(flux=flux, milli=1000 * flux, alpha=alpha, negated=-alpha)
        for ra, dec, flux, alpha in zip(RA, DEC, FLUX, ALPHA, strict=True)
    ]
    assert_is_ours(load(tmp_path, "\n".join([remarks, f"ra,dec,{header}", *rows])))


@pytest.mark.parametrize(
    ("name", "description"), [("S36", "Flux at 150 MHz"), ("S200", "Flux at 199.861639 cm"), ("S150", "In Jy")]
)
def test_a_description_outranks_a_bare_number(tmp_path, name, description):
    table = Table({"ra": RA, "dec": DEC, name: FLUX, "alpha": ALPHA})
    table[name].description = description
    table.write(tmp_path / "sources.ecsv")
    assert_is_ours(load_catalog(tmp_path / "sources.ecsv", 160e6))


@pytest.mark.parametrize(("remark", "label", "value"), [("# equinox 1950.0, FK4", "", ""), ("", ",equinox", ",B1950")])
def test_an_equinox_in_a_comment_or_a_column(tmp_path, remark, label, value):
    old = SkyCoord(RA, DEC, unit="deg").fk4
    rows = [",".join(map(str, row)) + value for row in zip(old.ra.deg, old.dec.deg, FLUX, ALPHA, strict=True)]
    assert_is_ours(load(tmp_path, "\n".join([remark, f"ra,dec,flux_150,alpha{label}", *rows])))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ra,dec,i,S_radio\n30,-30,19,2\n", "flux=COLUMN"),
        ("# B1950 and J2000\nra,dec,flux_150\n30,-30,2\n", "frame=J2000"),
        ("ra,dec,flux_150,unit\n30,-30,2,Jy\n31,-30,2,mJy\n", "differs between rows"),
    ],
)
def test_what_stays_unclear_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


@pytest.mark.parametrize("flux", ["1,200 Jy", "1,200.5 Jy", "1.200,5 Jy", "1 200 Jy"])
def test_thousands_in_a_cell_with_a_unit_are_refused(tmp_path, flux):
    with pytest.raises(InputError, match="thousands"):
        load(tmp_path, f'ra,dec,flux_150\n30,-30.5,2.5 Jy\n37.5,-0.25,"{flux}"\n')
