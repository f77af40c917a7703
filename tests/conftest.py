import os
import socket
import warnings
from pathlib import Path

# Before numpy loads: the test processes are the parallelism.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import hypothesis  # noqa: E402
import pytest  # noqa: E402

from corrcal.io.offline import offline  # noqa: E402
from corrcal_validation import hera_extra  # noqa: E402
from helpers.commands import corrcal, save  # noqa: E402
from helpers.observing import simulated  # noqa: E402

hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
hypothesis.settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("hera") and not hera_extra.is_installed():
        pytest.skip("needs the hera extra")


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    """Fail a test that looks up any host but this one, even if a library swallows the error."""
    resolve, asked = socket.getaddrinfo, []

    def only_loopback(host, *arguments, **keywords):
        if host not in (None, "", "localhost", "127.0.0.1", "::1"):
            asked.append(host)
            raise socket.gaierror("the tests are offline")
        return resolve(host, *arguments, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    yield
    assert not asked


@pytest.fixture
def quiet_libraries():
    """For tests that call pyuvdata and astropy themselves, which would try to download tables."""
    with offline():
        warnings.simplefilter("ignore")
        yield


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("CORRCAL_DATA"):
        pytest.skip("set CORRCAL_DATA to the folder of reference data")
    return Path(os.environ["CORRCAL_DATA"]).resolve()


@pytest.fixture
def truth():
    return simulated()


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    return save(simulated(), tmp_path_factory.mktemp("inputs"))


@pytest.fixture(scope="session")
def gains(inputs):
    path = inputs[0].with_name("gains.calh5")
    corrcal("calibrate", *inputs, "--output", path)
    return path
