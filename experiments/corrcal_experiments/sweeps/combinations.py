"""Refusing a sweep whose keys are each valid, but do not go together."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from corrcal.errors import InputError
from corrcal.spectrum.fringe_rates import FEWEST_TIMES
from corrcal_experiments.sweeps.description import CHANNEL_METHODS, KEYS, Sweep
from corrcal_validation.methods.built_in import BUILT_IN
from corrcal_validation.methods.named import find_method
from corrcal_validation.metrics import statistics
from corrcal_validation.plugins import Code
from corrcal_validation.simulation.description import NEED_CROSS_HANDS
from corrcal_validation.simulation.effects import PLUGIN_KEYS, plugins_of
from corrcal_validation.simulation.limits import (
    NEED_HERA_SIM,
    SHAPE_THE_COUPLING,
    check_feeds,
    check_settings,
)
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.solve_keys import OPTION_OF, check_solve_options
from corrcal_validation.simulation.world import array_of

_PATCH_KEYS = ("field", "bright_within_deg", "diffuse_index", "diffuse_peak", "diffuse_nside")


def _drawn_scenarios(sweep: Sweep) -> Iterator[Any]:
    """Return the scenario of every trial, in a sweep whose trials draw their settings."""
    trials = [(point, trial) for point in sweep.points() for trial in range(sweep.scenario(point).trials)]
    return (sweep.scenario(sweep.in_trial(point, trial)) for point, trial in trials)


def check_arrays(sweep: Sweep) -> None:
    """Refuse arrays that cannot be built, simulated or calibrated."""
    for scenario in sweep.along("layout", "spacing", "min_baseline", "min_group_size"):
        try:
            groups = array_of(scenario)
            if statistics.redundant_dof(groups) < 0 and 0 in sweep.axes.get("n_sources", [scenario.n_sources]):
                raise InputError("it has too little redundancy to calibrate with n_sources = 0: raise 'n_sources'")
        except InputError as error:
            raise InputError(f"'layout' {Path(scenario.layout).name}: {error}") from None


def _check_cold_start(sweep: Sweep) -> None:
    """Refuse the keys and methods that only a sweep of one channel has, and say what made this one start cold."""
    methods = sweep.values("method")
    misplaced = [f"'{key}'" for key in KEYS if key not in sweep.keys and sweep.is_set(key)]
    misplaced += [f"the method '{name}'" for name in methods if name in CHANNEL_METHODS and name not in BUILT_IN]
    if not misplaced:
        return
    causes = ["its 'kind'"] if sweep.stated_kind else sweep.needs_a_band
    raise InputError(
        f"{misplaced[0]} is for one channel solved from near the truth, and this sweep starts cold because of "
        f"{', '.join(causes)}: use one or the other"
    )


def _check_combinations(sweep: Sweep) -> None:
    """Refuse keys that contradict each other."""
    has_hera_cal = any(name.startswith("hera_cal") and ":" not in name for name in sweep.values("method"))
    if min(sweep.values("channels")) < 2 and has_hera_cal:
        raise InputError("hera_cal's cold start fits delays, so it needs at least two 'channels'")
    for key in ("notch", "fringe_rate_filter"):
        if any(sweep.values(key)) and min(sweep.values("times")) < FEWEST_TIMES:
            raise InputError(f"'{key}' filters in time, so it needs at least {FEWEST_TIMES} 'times'")
    if "signal_kept" in sweep.axes:
        raise InputError("'signal_kept' asks for a column, so it belongs in [base]")
    if sweep.is_set("bandwidth_mhz") and sweep.is_set("channel_width_mhz"):
        raise InputError("give 'bandwidth_mhz' or 'channel_width_mhz', not both")
    if sweep.is_set("sefd_jy") and (sweep.is_set("snr") or sweep.is_set("receiver_noise")):
        raise InputError("'sefd_jy' sets the noise, so 'snr' and 'receiver_noise' would do nothing: leave them out")
    if sweep.is_set("solve_feed_leakage") and sweep.values("products") != [4]:
        raise InputError("'solve_feed_leakage' needs the cross-hands: set 'products' to 4")
    if "feeds" in sweep.base or "feeds" in sweep.axes:
        check_feeds(sweep.values("products")[0], min(sweep.values("feeds")))


def _check_keys_have_effect(sweep: Sweep) -> None:
    """Refuse a key that is set although nothing in the sweep reads it."""
    methods = sweep.values("method")
    has_corrcal = any(name.startswith("corrcal") and ":" not in name for name in methods)
    has_smoothing = any(name.startswith("hera_cal_") for name in methods)
    for keys, is_used, purpose in (
        (_PATCH_KEYS, "random" in sweep.values("sky"), 'the sky "random"'),
        (SHAPE_THE_COUPLING, sweep.is_set("coupling"), "the 'coupling'"),
        (("effect_level",), sweep.is_set("effect"), "an 'effect'"),
        (("sky_effect_level",), sweep.is_set("sky_effect"), "a 'sky_effect'"),
        (OPTION_OF, has_corrcal, "CorrCal's methods"),
        (("smoothing_mhz", "reflection_terms", "edge_flags_mhz"), has_smoothing, "hera_cal's smoothed methods"),
        (("signal_index",), sweep.is_set("signal_power"), "a signal, which needs 'signal_power'"),
        (("rotation_measure_rms",), sweep.is_set("polarized_fraction"), "sources with a 'polarized_fraction'"),
    ):
        for key in keys:
            if sweep.is_set(key) and not is_used:
                raise InputError(f"'{key}' would do nothing, since it is for {purpose}: leave it out")


def _crossed_scenarios(sweep: Sweep) -> Iterator[Any]:
    """Checking every scenario would be slow, so only the keys that bear on each other are crossed."""
    for keys in (
        ("layout", "spacing", "dead_antennas"),
        ("sky", "sky_map", "sky_catalog"),
        ("nights", "times", "cadence_s", "solar_hour", "lst_hours"),
        ("products", *NEED_CROSS_HANDS),
        ("beam", "products"),
        ("beam", "feeds", "signal_power", "frequency_mhz", "channels", "channel_width_mhz", "bandwidth_mhz"),
        ("signal_file", "signal_power", "signal_index"),
        ("coupling_response", "frequency_mhz", "channels", "channel_width_mhz", "bandwidth_mhz"),
        *((key,) for key in (*NEED_HERA_SIM, *OPTION_OF) if sweep.is_set(key)),
    ):
        yield from sweep.along(*keys)


def checked_end_to_end(sweep: Sweep) -> Sweep:
    """Check a sweep that goes end to end, and return it with its methods found."""
    _check_cold_start(sweep)
    _check_combinations(sweep)
    _check_keys_have_effect(sweep)
    for scenario in _drawn_scenarios(sweep) if sweep.random else _crossed_scenarios(sweep):
        check_settings(scenario)
        check_solve_options(scenario)
    plugins: dict[str, Code] = {}
    for key in PLUGIN_KEYS:
        for name in sweep.values(key):
            plugins |= plugins_of(BandScenario(**{key: name}), sweep.folder)
    methods = {name: find_method(name, sweep.folder) for name in sweep.values("method")}
    return replace(sweep, methods=methods, plugins=plugins)
