"""Input past a limit is refused from its size or its header, in a short message that names the file."""

import gzip
from pathlib import Path

import h5py
import healpy
import numpy as np
import pytest
from astropy.io import fits

import corrcal
from corrcal import InputError
from corrcal.io import limits
from corrcal.io.sky.catalogs import load_catalog
from corrcal.io.sky.maps import load_map
from corrcal_experiments.sweeps.file import read_sweep
from corrcal_validation.simulation.layouts import load_layout

pytestmark = pytest.mark.usefixtures("quiet_libraries")

ROWS = "ra,dec,flux_150,alpha\n" + "".join(f"{30 + row}.25,-30.25,12.125,-0.725\n" for row in range(30))


def assert_refused(read, path, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(path)
    assert path.name in str(caught.value) and len(str(caught.value)) < 1300


def catalog(path):
    return load_catalog(path, 150e6)


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs/inputs.md").read_text()
    assert all(f"{limit.most:,}" in page for limit in vars(limits).values() if isinstance(limit, limits.Limit))


@pytest.mark.parametrize("name", ["Nfreqs", "freq_array", "Nblts", "antenna_numbers", "extra"])
def test_a_header_that_claims_too_much(truth, tmp_path, name):
    truth.uvdata.write_uvh5(path := tmp_path / "data.uvh5")
    with h5py.File(path, "r+") as file:
        file["Header"].pop(name, None)
        if name.startswith("N"):
            file["Header"][name] = 10**9
        else:
            file["Header"].create_dataset(name, (10**10,), float, chunks=(1000,))
    assert_refused(corrcal.calibrate, path, "than the limit")


def test_a_map_that_claims_too_many_pixels(tmp_path):
    healpy.write_map(path := tmp_path / "map.fits", np.ones(3072), partial=True, dtype=float)
    fits.setval(path, "NSIDE", value=2**20, ext=1)
    assert_refused(lambda path: load_map(path, 150e6), path, "nside")


def test_a_compressed_table_is_not_expanded_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", limits.TABLE_BYTES._replace(most=500))
    (path := tmp_path / "sources.csv.gz").write_bytes(gzip.compress(ROWS.encode()))
    assert_refused(catalog, path, "decompressed")


def test_a_layout_of_too_many_antennas(tmp_path):
    (path := tmp_path / "layout.csv").write_text("east,north\n" + "1,2\n" * 1_000_000)
    assert_refused(lambda path: load_layout(str(path)), path, "more antennas than the limit")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "a: &a [1, 1]\n" + "".join(f"{b}: &{b} [{f'*{a}, ' * 30}]\n" for a, b in zip("abcd", "bcde", strict=True)),
            "aliases",
        ),
        ("ex_ants: &a [*a]", "inside itself"),
        ("ex_ants: " + "[" * 5000 + "]" * 5000, "nesting"),
        ("ex_ants: [1]\n#" + "x" * 300_000, "more bytes"),
        ("ex_ants: [" + "x" * 100_000 + "]", "no antenna"),
    ],
    ids=lambda value: value[:12],
)
def test_a_list_of_flags(truth, tmp_path, text, cause):
    (path := tmp_path / "flags.yaml").write_text(text)
    assert_refused(lambda path: corrcal.calibrate(truth.uvdata, flags=path), path, cause)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("snr = " + "[" * 5000 + "]" * 5000, "nesting"),
        ("channels = 1000000000", "65536"),
        ("channels = 60000\nlayout = 'hera350'", "GB of memory"),
        ("frequency_mhz = 150e6", "in MHz"),
    ],
    ids=lambda value: value[:12],
)
def test_a_sweep_file(tmp_path, line, cause):
    (path := tmp_path / "sweep.toml").write_text(f"[base]\n{line}\n")
    assert_refused(read_sweep, path, cause)


@pytest.mark.parametrize("filler", [" ", "\t", "1", "(", ",", "a ", "1.", "flux "])
def test_a_very_long_comment_or_note_changes_nothing(tmp_path, filler):
    long = filler * 30_000
    noted = ROWS.replace("alpha", "alpha,note").replace("725\n", f'725,"{long[:30_000]}x"\n', 1)
    (path := tmp_path / "sources.csv").write_text(f"# a{long}b\n{noted}#{long}b\n")
    assert catalog(path).flux.tolist() == [12.125] * 30


@pytest.mark.parametrize("n_lost", [3, 8, 11])
def test_a_table_that_is_cut_short(tmp_path, n_lost):
    (path := tmp_path / "sources.csv").write_text(ROWS[:-n_lost])
    assert_refused(catalog, path, "cut short")
    path.write_text(ROWS.rstrip())
    assert len(catalog(path)) == 30
