"""Figure 6: noiseless data from a sky that is far from Gaussian."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal.array.groups import Groups
from corrcal.array.units import ARCMINUTE, SPEED_OF_LIGHT, jansky_per_kelvin
from corrcal.core.solver import solve
from corrcal.sky.beam import Beam
from corrcal.sky.diffuse import AngularSpectrum, DiffuseMap
from corrcal.sky.map_sources import without_sources
from corrcal.sky.sources import Catalog
from corrcal.support.digests import fingerprint
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.claims import Claim, between, join, labelled, under, within_factor
from corrcal_experiments.suites.suite import REMARK, Parameters, Request, Suite, markdown
from corrcal_validation.methods.controls import (
    JUNK_SOURCES,
    NO_SOURCES,
    UNCONVERGED,
    junk_directions,
)
from corrcal_validation.methods.near_truth import model_covariance
from corrcal_validation.metrics.alignment import align
from corrcal_validation.simulation import matvis_engine, real_sky, site
from corrcal_validation.simulation.antenna_beams import AntennaBeams
from corrcal_validation.simulation.instrument import draw_gains, draw_starts
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.skies import Sky
from corrcal_validation.simulation.summation import Layer
from corrcal_validation.simulation.world import array_of, brightest

SHOWN_SNR = 3500.0
_SCENARIO = Scenario(layout="hex:61")
_CONTROLS = JUNK_SOURCES, NO_SOURCES, UNCONVERGED
_NO_RECEIVER = "The noise here is the sky's own, with no receiver, and the sources count twice."
# The usual stopping rule leaves a hundredth of the assumed noise, which would hide these errors.
_PARAMETERS = {"assumed_snr": [100.0, 300.0, 1000.0, SHOWN_SNR, 1e4, 3e4, 1e5], "tolerance": 1e-10}


def prepare(request: Request) -> Parameters:
    sources = real_sky.locate(request.diffuse_map, request.catalog)
    named = [source if source in (None, real_sky.CACHED) else fingerprint(str(source)) for source in sources]
    return {"diffuse_map": named[0], "catalog": named[1], "private": sources}


class Setting(NamedTuple):
    """A real sky over the array, and the gains to recover."""

    sky: Sky
    groups: Groups
    matrix: np.ndarray  # (N_ant, N_ant) true visibilities
    gains: np.ndarray
    start: np.ndarray


def _setting(diffuse: DiffuseMap, catalog: Catalog, seed: int) -> Setting:
    import healpy

    power = healpy.anafast(diffuse.temperature, iter=0)
    spectrum = AngularSpectrum(np.arange(1, len(power)), power[1:], diffuse.frequency)
    sky = Sky(catalog.at(site.to_local(catalog.directions)), diffuse.at(site.to_local(diffuse.directions)), spectrum)
    groups = array_of(_SCENARIO)
    frequencies = np.array([real_sky.FREQUENCY])
    directions, flux = sky.components(frequencies)
    beams = AntennaBeams.alike(Beam(_SCENARIO.dish))
    layer = Layer(site.to_icrs(directions), lambda rows: flux[:, rows].clip(0))
    matrix = matvis_engine.visibilities(groups.positions, layer, beams, frequencies)[0]
    rng = np.random.default_rng([seed, 6]).spawn(3)[2]
    gains = draw_gains(rng, len(groups.positions))
    return Setting(sky, groups, matrix, gains, draw_starts(rng, gains, 1)[0])


def _solve(setting: Setting, snr: float, tolerance: float, control: str = "") -> Tables:
    sky, groups, matrix, gains, start = setting
    frequency = real_sky.FREQUENCY
    directions, flux = (
        ranked[: 0 if control == NO_SOURCES else 10] for ranked in brightest(sky, _SCENARIO.dish, frequency)
    )
    if control == JUNK_SOURCES:
        directions = junk_directions(np.random.default_rng(0), len(flux))
    model = model_covariance(groups, sky, _SCENARIO.dish, frequency, (directions, flux), 1, snr)
    true_vis = matrix[groups.ant1, groups.ant2]
    products = gains[groups.ant1] * gains[groups.ant2].conj()
    variance = np.abs(products * np.abs(true_vis).mean() / snr) ** 2
    limit = 3 if control == UNCONVERGED else 5000
    solution = solve(
        model, products * true_vis, variance, start, groups.positions, tolerance=tolerance, max_evaluations=limit
    )
    aligned = align(solution.gains, gains, groups, frequency)
    amplitude = np.abs(gains) - np.abs(aligned.gains)
    phase = np.angle(gains / aligned.gains)
    errors = {"antenna": np.arange(len(gains)), "amplitude_error": amplitude, "phase_error": phase}
    trial = {
        "converged": solution.converged,
        "amplitude_error": amplitude.std(),
        "phase_error": phase.std(),
        "flux_scale": float(aligned.scale),
    }
    return {
        "errors": pd.DataFrame({"assumed_snr": snr, **errors}),
        "trials": pd.DataFrame([{"assumed_snr": snr, **trial}]),
        "pointing": pd.DataFrame([{"assumed_snr": snr, "arcmin": np.hypot(*aligned.pointing) / ARCMINUTE}]),
    }


def _study(setting: Setting, once: Setting, p: Parameters) -> Tables:
    """The pointing, the controls, and the open settings."""
    tolerance = p["tolerance"]
    groups = setting.groups
    both, single = (_solve(case, SHOWN_SNR, tolerance) for case in (setting, once))
    crosses, other = (case.matrix[groups.ant1, groups.ant2] for case in (setting, once))
    facts = {
        "radiometer_snr": np.abs(crosses).mean() / setting.matrix[0, 0].real * np.sqrt(10 * 1e5),
        "resolution_deg": np.degrees(SPEED_OF_LIGHT / real_sky.FREQUENCY / groups.lengths.max()),
        "change_of_visibilities": np.linalg.norm(other - crosses) / np.linalg.norm(crosses),
    }
    counted = [
        case["trials"].assign(sources_counted=words, pointing_arcmin=case["pointing"].arcmin)
        for words, case in (("twice", both), ("once", single))
    ]
    main = {"pointing": both["pointing"], "facts": pd.DataFrame([facts]), "counting": pd.concat(counted)}
    return join(
        [
            labelled(main, ""),
            labelled(single, "sources counted = once"),
            *(labelled(_solve(setting, SHOWN_SNR, tolerance, control), control) for control in _CONTROLS),
            *(
                labelled(_solve(setting, snr, tolerance), f"assumed snr = {snr:g}")
                for snr in sorted({10.0, 30.0, *p["assumed_snr"]} - {SHOWN_SNR})
            ),
        ]
    )


def _spectra_in_the_beam(sky: Sky) -> dict[str, AngularSpectrum]:
    """Return the diffuse spectrum as the paper takes it, as the beam sees it, and with the unmodelled sources too."""
    import healpy

    diffuse = sky.diffuse
    frequencies = np.array([real_sky.FREQUENCY])
    beam = Beam(_SCENARIO.dish).power(diffuse.directions, frequencies)[0]
    weighted = np.zeros(12 * diffuse.nside**2)
    weighted[diffuse.pixels] = beam * (diffuse.temperature - np.average(diffuse.temperature, weights=beam))
    beam_area = (beam**2).sum() * healpy.nside2pixarea(diffuse.nside)
    local = healpy.anafast(weighted, iter=0)[1:] * 4 * np.pi / beam_area
    unmodelled = brightest(sky, _SCENARIO.dish, real_sky.FREQUENCY)[1][10:]
    shot_noise = (unmodelled**2).sum() / jansky_per_kelvin(real_sky.FREQUENCY) ** 2 / beam_area
    return {
        "the whole sky's, as in the paper": sky.spectrum,
        "that under the beam": replace(sky.spectrum, power=local),
        "that under the beam, and the unmodelled sources' power": replace(sky.spectrum, power=local + shot_noise),
    }


def _amplitudes(setting: Setting, p: Parameters) -> Tables:
    rows = []
    for words, spectrum in _spectra_in_the_beam(setting.sky).items():
        changed = setting._replace(sky=replace(setting.sky, spectrum=spectrum))
        rows.append((words, _solve(changed, SHOWN_SNR, p["tolerance"])["trials"].flux_scale[0]))
    return {"amplitudes": pd.DataFrame(rows, columns=["diffuse_spectrum", "flux_scale"])}


def compute(p: Parameters) -> Tables:
    for_map, for_catalog = np.random.default_rng([p["seed"], 6]).spawn(2)
    diffuse, map_name = real_sky.diffuse_sky(p["private"][0], for_map)
    catalog, catalog_name = real_sky.source_sky(p["private"][1], for_catalog)
    setting = _setting(diffuse, catalog, p["seed"])
    if p.get("amplitudes"):
        return _amplitudes(setting, p)
    if p.get("study"):
        return _study(setting, _setting(without_sources(diffuse, catalog), catalog, p["seed"]), p)
    tables = join(_solve(setting, snr, p["tolerance"]) for snr in p["assumed_snr"])
    about = {
        "map": map_name,
        "catalog": catalog_name,
        "stand_in": None in p["private"],
        "n_above_horizon": len(setting.sky.sources),
    }
    return {"errors": tables["errors"], "trials": tables["trials"], "sky": pd.DataFrame([about])}


def draw(canvas: Any, tables: Tables) -> None:
    panels = canvas.subplots(2, 1, sharex=True)
    shown = tables["errors"].query("assumed_snr == @SHOWN_SNR")
    for axes, name, unit in zip(panels, ("amplitude", "phase"), ("", " (rad)"), strict=True):
        axes.plot(shown.antenna, shown[f"{name}_error"], "o", markersize=3)
        axes.axhline(0, color="grey", linewidth=0.5)
        axes.set_ylabel(f"Gain {name} error{unit}")
    panels[1].set_xlabel("Antenna")
    sky = "SYNTHETIC STAND-IN, not the real sky" if tables["sky"].stand_in[0] else "GSM and GLEAM"
    gid = None if tables["sky"].stand_in[0] else REMARK  # even a plain figure must say that its sky is made up
    panels[0].set_title(f"{sky}; assumed signal-to-noise {SHOWN_SNR:,.0f}", gid=gid)


def _shown(table: pd.DataFrame) -> pd.Series:
    """A variant has one row, at its own assumed noise."""
    return table.loc[(table.assumed_snr - SHOWN_SNR).abs().idxmin()]


def _error(name: str, paper: float, label: str) -> Claim:
    return Claim(
        f"Gain {name} error on {label}",
        f"{paper:g}",
        lambda t: _shown(t["trials"])[f"{name}_error"],
        under(paper, "no larger"),
        _CONTROLS,
        "The data have no noise, so the noise that the model assumes sets this error. The paper does not give it.",
    )


def _why_the_amplitude_is_off(tables: Tables) -> str:
    cause = (
        "The gains make up for any mismatch of power between the data and the model, so their amplitude is the fourth "
        "root of the ratio. The all-sky spectrum is mostly the Galactic plane's, which is far from this beam."
    )
    if "amplitudes" not in tables:
        return cause
    whole, local, complete = tables["amplitudes"].flux_scale
    return (
        f"{cause} It gives {whole:.2f}. The spectrum under the beam gives {local:.2f}, since the sources beyond the "
        f"tenth are then missing from the model. With their power added, the amplitude is {complete:.2f}."
    )


def claims(tables: Tables) -> list[Claim]:
    label = "a synthetic stand-in sky" if tables["sky"].stand_in[0] else "the real sky"
    return [
        _error("amplitude", 1e-4, label),
        _error("phase", 1e-7, label),
        Claim(
            f"Pointing error on {label}, in arcmin",
            "a modest slope",
            lambda t: _shown(t["pointing"]).arcmin,
            under(5.8, "under a tenth of the resolution"),
            (JUNK_SOURCES,),
            "The ten modelled sources are a small part of this sky's power, so the rest sets the slopes.",
        ),
        Claim(
            f"Overall gain amplitude on {label}",
            "a modest offset from 1",
            lambda t: _shown(t["trials"]).flux_scale,
            between(0.9, 1.1, "within 10%, as for Figure 4"),
            _CONTROLS,
            _why_the_amplitude_is_off,
        ),
        Claim(
            "Signal-to-noise of 10 s and 100 kHz",
            "under 10",
            lambda t: t["facts"].radiometer_snr[0],
            under(10),
            (),
            _NO_RECEIVER,
        ),
        Claim(
            "Resolution of the 61-element hexagon, in degrees",
            "about 1",
            lambda t: t["facts"].resolution_deg[0],
            within_factor(1.5, 1),
        ),
        Claim(
            "Catalogued sources above the horizon",
            "161,000",
            lambda t: t["sky"].n_above_horizon[0],
            within_factor(1.1, 161_000),
            (),
            "This run has part of GLEAM; `make data` fetches the whole. The gain errors do not depend on it.",
        ),
    ]


def _counting(tables: Tables) -> str:
    if "counting" not in tables:
        return ""
    return (
        "\n\n**The GSM already holds GLEAM's sources.** The paper adds the two, and so does this figure, which counts "
        "the sources twice. Taking the catalogue out of the map, at the GSM's resolution of about a degree, changes "
        f"the visibilities by {tables['facts'].change_of_visibilities[0]:.0%} rms. The errors between antennas come "
        "from redundancy, and hardly notice. The flux scale and the pointing come from the sky model, and do:\n\n"
        f"{markdown(tables['counting'].drop(columns=['assumed_snr', 'converged']))}"
    )


def describe(tables: Tables, p: Parameters) -> str:
    sky = tables["sky"].iloc[0]
    warning = "**This run uses a synthetic stand-in, not the real sky.** `make data` fetches GSM2008 and GLEAM. " * int(
        sky.stand_in
    )
    return (
        f"{warning}The 61-element hexagon at LST 2h and 151 MHz, with ten modelled sources and the map's all-sky "
        f"spectrum. The sky is {sky['map']} and {sky.catalog}; {sky.n_above_horizon:,} sources are above the horizon, "
        "where the paper has about 161,000. The data have no noise, so the errors fall as the square of the noise "
        "that the model assumes, and agreement with the paper depends on that choice, fixed here at a "
        f"signal-to-noise of {SHOWN_SNR:,.0f}."
    )


def details(tables: Tables, p: Parameters) -> str:
    return f"The solver's tolerance is {p['tolerance']:g}.\n\n{markdown(tables['trials'])}{_counting(tables)}"


def findings(tables: Tables) -> dict[str, str]:
    shown = _shown(tables["trials"])
    sky = "a synthetic stand-in sky" if tables["sky"].stand_in[0] else "the real sky"
    return {
        "Figure 6": f"On {sky} the errors between antennas are {shown.amplitude_error:.0e}, and the gains' overall "
        f"amplitude is {shown.flux_scale:.2f} of the truth."
    }


SUITE = Suite(
    title="Figure 6: a non-Gaussian sky",
    scales={"quick": _PARAMETERS, "paper": _PARAMETERS},
    tasks=lambda parameters: (
        {"sky": parameters} | {name: {**parameters, name: True} for name in ("study", "amplitudes")}
    ),
    compute=compute,
    draw=draw,
    size=(6.5, 5.6),
    describe=describe,
    takeaway="A sky that is far from Gaussian leaves no error between antennas worth the name.",
    open_settings={"assumed snr": SHOWN_SNR, "sources counted": "twice"},
    claims=claims,
    findings=findings,
    details=details,
    prepare=prepare,
)
