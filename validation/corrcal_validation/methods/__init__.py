"""Ways to calibrate, behind one interface."""

from collections.abc import Callable
from typing import Any

# (uvdata, catalog, beam) -> a UVCal, or else a function that returns a corrected copy of any UVData like that one.
# The last two arguments are whatever `corrcal.calibrate` accepts. A method starts cold, sees nothing of the truth,
# leaves the data unchanged, and flags what it could not solve.
Method = Callable[[Any, Any, Any], Any]
CONVERGED = "CONVERGD"  # a method sets this extra keyword of its UVCal to False, to say that its solver stopped short
