"""Physics that users add: their functions, and what those are given."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.io.offline import offline
from corrcal_validation.plugins import Code, find_code
from corrcal_validation.simulation import products
from corrcal_validation.simulation.description import Simulation

Plugins = Mapping[str, Code]  # by their names
# The keys that name a function, and what each function takes.
PLUGIN_KEYS = {"effect": "(uvdata, level, rng)", "sky_effect": "(sources, level, rng)", "analysis_step": "(uvdata)"}


class Sources(NamedTuple):
    """The sources that are up at one time. A `sky_effect` returns them with other directions or fluxes."""

    directions: np.ndarray  # (N, 3) unit vectors, east, north and up. It may return (N_freq, N, 3).
    flux: np.ndarray  # (N_freq, N) Stokes I in Jy
    frequencies: np.ndarray  # (N_freq,) in hertz
    seconds: float  # since the first integration


def plugin_names(simulation: Simulation) -> dict[str, str]:
    """Return the name of the user's function under each key that has one."""
    return {key: name for key in PLUGIN_KEYS if (name := getattr(simulation, key, None))}


def plugins_of(simulation: Simulation, folder: Path = Path()) -> dict[str, Code]:
    """Load the functions that a simulation or a scenario names. Their files are relative to `folder`."""
    named = plugin_names(simulation)
    return {name: find_code(name, folder, key, PLUGIN_KEYS[key]) for key, name in named.items()}


def _checked(values: Any, shapes: list[tuple[int, ...]], what: str) -> np.ndarray:
    if np.shape(values) not in shapes:
        found = "nothing" if values is None else f"the shape {np.shape(values)}"
        raise InputError(f"{what} must have the shape {' or '.join(map(str, shapes))}, and it returned {found}")
    if not np.isfinite(values).all():
        raise InputError(f"{what} must be finite, and it returned NaN or infinity")
    return np.asarray(values)


def changed_sources(code: Code, sources: Sources, level: float, rng: np.random.Generator) -> Sources:
    """Return what a `sky_effect` makes of the sources. The directions are (N_freq, N, 3), or (1, N, 3) if all alike."""
    shape = sources.directions.shape
    changed = code(sources._replace(directions=sources.directions.copy(), flux=sources.flux.copy()), level, rng)
    if not isinstance(changed, Sources):
        raise InputError(f"{code.name} must return its sources, as in sources._replace(directions=...)")
    directions = _checked(changed.directions, [shape, (len(sources.flux), *shape)], f"the directions of {code.name}")
    directions = directions.reshape(-1, *shape) / np.linalg.norm(directions, axis=-1, keepdims=True)
    flux = _checked(changed.flux, [sources.flux.shape], f"the fluxes of {code.name}")
    return sources._replace(directions=directions, flux=flux)


def changed_visibilities(
    code: Code, by_chain: list[np.ndarray], like: Any, level: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return what an `effect` makes of each chain's (N_times, N_freq, N_pairs) triangle. `like` is the empty UVData."""
    with offline():
        uvdata = like.copy()
    uvdata.vis_units = "Jy"
    uvdata.pol_convention = "sum"
    shape = uvdata.data_array.shape
    uvdata.data_array = products.as_data_array(by_chain, uvdata.Nants_data)
    changed = code(uvdata, level, rng)
    for name in ("time_array", "baseline_array", "freq_array", "polarization_array"):
        if not np.array_equal(getattr(changed, name, getattr(like, name)), getattr(like, name)):
            raise InputError(f"{code.name} changed the data's {name}: it may change only their data_array")
    data = _checked(getattr(changed, "data_array", changed), [shape], f"the visibilities of {code.name}")
    return products.from_data_array(data.astype(complex), uvdata.Nants_data)
