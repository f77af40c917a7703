"""Correlation calibration of redundant radio arrays."""

import lazy_loader

from corrcal import spectrum

__version__ = "0.2.0"

# `__init__.pyi` lists the public names. They load on first use, so that `--help` waits for neither numba nor pyuvdata.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# `corrcal.spectrum` is the function. Its folder has now been imported, so it will not take that name again.
del spectrum
