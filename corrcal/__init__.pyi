from .core.covariance import SkyCovariance as SkyCovariance
from .core.likelihood import nll as nll
from .core.solver import Solution as Solution
from .core.solver import solve as solve
from .errors import CalibrationWarning as CalibrationWarning
from .errors import InputError as InputError
from .io.quality import read_quality as read_quality
from .records.quality import Quality as Quality
from .run.api import calibrate as calibrate
from .run.apply import apply as apply
from .run.power import spectrum as spectrum

__version__: str
