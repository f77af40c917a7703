"""Simulated observations, ways to calibrate them, and measures of the result."""

import lazy_loader

# `__init__.pyi` lists the public names. They load on first use, so that `--help` is quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
