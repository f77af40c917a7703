"""Logging how long each stage of a run takes."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger(__name__)


@contextmanager
def stage(description: str) -> Iterator[None]:
    """Log the description and the time that the block took, at the level INFO, which --verbose shows."""
    began = time.perf_counter()
    yield
    _log.info("%s: %.2f s", description, time.perf_counter() - began)
