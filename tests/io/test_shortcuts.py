import numpy as np
import pytest
from pyuvdata.utils import get_lst_for_time

from corrcal.io.quick_pyuvdata import quick_sidereal_times
from corrcal_validation.simulation import site


@pytest.mark.usefixtures("quiet_libraries")
@pytest.mark.parametrize("day", [2450000.3, 2457754.49, 2459853.5, 2470000.0], ids=["old", "leap", "usual", "future"])
def test_sidereal_times_are_astropys(day):
    times = day + np.array([0, 0.02, 0.4])
    with quick_sidereal_times(times):
        quick = get_lst_for_time(times, telescope_loc=site.location())
    np.testing.assert_allclose(quick, get_lst_for_time(times, telescope_loc=site.location()), atol=1e-7, rtol=0)
