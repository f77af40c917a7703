"""Clocks for the benchmarks and Figure 2."""

import platform
import re
import time
from collections.abc import Callable
from pathlib import Path


def best_time(action: Callable[[], object], seconds: float = 1.0, at_least: int = 2) -> float:
    """Return the seconds of the shortest of repeated calls, which other work on the machine disturbed least."""
    times: list[float] = []
    while len(times) < at_least or sum(times[1:]) < seconds:
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def processor() -> str:
    """Return the name of this machine's processor."""
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*:\s*(.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.processor() or platform.machine()
