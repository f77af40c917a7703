"""Keeps astropy off the network while we call it, and leaves its settings as they were."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from corrcal.errors import CalibrationWarning, InputError


@contextmanager
def offline(sites: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Forbid downloads, and hide the libraries' warnings, which concern checks that we make ourselves.

    `sites` stand in for astropy's list.
    """
    from astropy.coordinates import EarthLocation
    from astropy.coordinates.sites import SiteRegistry
    from astropy.utils import data, iers

    # pyuvdata asks for astropy's site list even when a file gives its own location.
    # An empty registry would count as none.
    registry = getattr(EarthLocation, "_site_registry", None)
    if sites or not registry:
        EarthLocation._site_registry = SiteRegistry()
        for name, place in (sites or {"geocentre": EarthLocation.from_geocentric(0, 0, 0, "m")}).items():
            EarthLocation._site_registry.add_site([name], place)
    try:
        with (
            data.conf.set_temp("allow_internet", False),
            iers.conf.set_temp("auto_download", False),
            iers.conf.set_temp("auto_max_age", None),
            iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", CalibrationWarning)
            yield
    finally:
        EarthLocation._site_registry = registry


@contextmanager
def reading(path: str | Path, what: str) -> Iterator[None]:
    """Read a file offline, and turn whatever its library raises into one line that names it."""
    if not Path(path).exists():
        raise InputError(f"the {what} {path} does not exist")
    try:
        with offline():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(
            f"cannot read the {what} {path}, which may be damaged or in another format: {cause}"
        ) from error
