import pytest

from support.observing import simulated


@pytest.fixture
def truth():
    return simulated()
