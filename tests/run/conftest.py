import pytest

from corrcal_validation.simulation.observations import catalog_text
from helpers.nights import night, observed, write_files


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """A night of eight files with two integrations each, beside its catalogue sky.csv."""
    folder = tmp_path_factory.mktemp("files")
    (folder / "sky.csv").write_text(catalog_text(observed().catalog))
    return write_files(observed().uvdata, folder, [2] * 8)


@pytest.fixture(scope="session")
def night_of_gains(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gains")
    night(files[::-1], folder)
    return folder
