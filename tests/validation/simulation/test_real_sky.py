"""Figure 6's sky, from small local files in the formats of the real downloads."""

import h5py
import healpy
import numpy as np
import pytest
from astropy import units
from astropy.table import Table
from astropy.utils import data as astropy_data
from pygdsm import component_data

from corrcal import InputError
from corrcal.io.sky.maps import healpix_map
from corrcal.sky.map_sources import without_sources
from corrcal.sky.sources import Catalog
from corrcal_validation.simulation import real_sky


@pytest.fixture(autouse=True)
def empty_machine(tmp_path, monkeypatch):
    (tmp_path / "cache" / "astropy").mkdir(parents=True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("CORRCAL_DATA", raising=False)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Both downloads come from files, which pygdsm's and astropy's own classes read.

    The sky is 300 K at 151 MHz and falls as ν^-2.5. Its second component doubles that in the Galactic north.
    """
    north = healpy.pix2vec(128, np.arange(12 * 128**2))[2] > 0
    with h5py.File(tmp_path / "gsm.h5", "w") as file:
        file["components"] = [[mhz, 300 * (mhz / 151) ** -2.5, 1, 0.5, 0] for mhz in (10.0, 100, 1000, 94000)]
        file["component_maps_408locked"] = np.column_stack([1.0 + 0 * north, 2.0 * north, 7.0 + north])
    columns = {"RAJ2000": [30, 31] * units.deg, "DEJ2000": [-30, -31] * units.deg, "Fint151": [2, 3] * units.Jy}
    Table({**columns, "alpha": [-0.7, np.nan]}).write(tmp_path / "gleam.xml", format="votable")
    monkeypatch.setattr(real_sky, "GLEAM_URL", (tmp_path / "gleam.xml").as_uri())
    if isinstance(component_data.GSM_DATA_URL, str):
        pytest.skip("pygdsm 1.6 keeps its one address where a test cannot change it")
    urls = list(component_data.GSM_DATA_URL)
    component_data.GSM_DATA_URL[:] = [(tmp_path / "gsm.h5").as_uri()]
    yield tmp_path
    component_data.GSM_DATA_URL[:] = urls


def test_downloads_are_cached_and_then_used(mirror):
    assert real_sky.locate() == (None, None)
    real_sky.download()
    assert len(astropy_data.get_cached_urls()) == 2
    for name in ("gsm.h5", "gleam.xml"):
        (mirror / name).unlink()
    assert real_sky.locate() == (real_sky.CACHED, real_sky.CACHED)
    diffuse, catalog = real_sky.diffuse_sky(real_sky.CACHED, None)[0], real_sky.source_sky(real_sky.CACHED, None)[0]
    galactic_pole = healpy.ang2vec(192.86, 27.13, lonlat=True)
    assert diffuse.temperature[diffuse.directions @ galactic_pole > 0.1] == pytest.approx(600)
    assert diffuse.temperature[diffuse.directions @ galactic_pole < -0.1] == pytest.approx(300)
    assert (catalog.flux.tolist(), catalog.spectral_index.tolist()) == ([2, 3], [-0.7, -0.8])


def test_a_source_is_taken_out_of_the_map_where_it_lies():
    diffuse, place = healpix_map(np.full(12 * 128**2, 300.0), "K", 151e6, "galactic"), np.array([[0.6, 0.0, -0.8]])
    catalog = Catalog(place, np.array([20.0]), np.array([151e6]), np.array([-0.8]))
    taken = diffuse.temperature - without_sources(diffuse, catalog).temperature
    assert taken.sum() * healpy.nside2pixarea(128) * 700.53 == pytest.approx(20, rel=0.01)  # 2k/λ², in Jy/sr/K
    assert diffuse.directions[taken.argmax()] @ place[0] > np.cos(np.radians(0.5))


def test_a_failed_download_names_the_alternative(mirror):
    (mirror / "gleam.xml").unlink()
    with pytest.raises(InputError, match="--diffuse-map and --catalog"):
        real_sky.download()


def test_named_files_come_before_the_data_folder(data, monkeypatch):
    monkeypatch.setenv("CORRCAL_DATA", str(data))
    diffuse_map, catalog = real_sky.locate(catalog=__file__)
    assert "gsm2008" in diffuse_map and catalog == __file__
    assert "an extract" in real_sky.source_sky(real_sky.locate()[1], None)[1]
