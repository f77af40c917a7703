"""Beams from a name, a file or a pyuvdata object."""

from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.offline import offline, reading
from corrcal.model.beam import Beam


def load_beams(
    source: Any, diameter: float | None, frequencies: np.ndarray, polarizations: list[int], x_orientation: str | None
) -> list[Beam]:
    """One beam for each of the data's `polarizations`; an unpolarised beam is the same object for all.

    `source` is None for an Airy disc, "airy[:metres]", "gaussian[:metres]", a path, or a pyuvdata beam.
    `diameter` is the dish size that the visibility file gives.
    """
    from pyuvdata import AiryBeam, BeamInterface, GaussianBeam, UVBeam
    from pyuvdata.analytic_beam import AnalyticBeam, UnpolarizedAnalyticBeam

    source = "airy" if source is None else source
    if isinstance(source, str | Path):
        kind, _, size = str(source).lower().partition(":")
        if kind in ("airy", "gaussian"):
            shape = AiryBeam if kind == "airy" else GaussianBeam
            source = shape(diameter=_diameter(size, diameter), include_cross_pols=False)
        elif not Path(source).exists():
            raise InputError(f"the beam '{source}' is neither airy:METRES, gaussian:METRES nor an existing file")
        else:
            with reading(source, "beam"):
                source = UVBeam.from_file(str(source))
    if isinstance(source, BeamInterface):
        source = source.beam
    if type(source) is AiryBeam:
        return [Beam(float(source.diameter))] * len(polarizations)
    if isinstance(source, UnpolarizedAnalyticBeam):
        return [Beam(source, int(source.polarization_array[0]))] * len(polarizations)
    if not isinstance(source, AnalyticBeam | UVBeam):
        raise InputError(f"a beam must be a name, a path or a pyuvdata beam, not {type(source).__name__}")
    with offline():
        if isinstance(source, UVBeam):
            source = _normalised_power(source, frequencies)
        turned = {x_orientation, source.get_x_orientation_from_feeds()} == {"east", "north"}
    available, beams = list(source.polarization_array), []
    for polarization in polarizations:
        wanted = {-5: -6, -6: -5}.get(polarization, polarization) if turned else polarization
        if wanted not in available and 1 not in available:
            raise InputError("the beam has no pattern for one of the data's feeds: choose feeds with --polarizations")
        beams.append(Beam(source, wanted if wanted in available else 1))
    return beams


def _diameter(text: str, from_file: float | None) -> float:
    if not text:
        if not from_file:
            raise InputError("the data give no dish size: name a beam, such as --beam airy:14")
        return from_file
    try:
        diameter = float(text.removesuffix("m"))
    except ValueError:
        diameter = np.nan
    if not 0 < diameter < np.inf:
        raise InputError(f"the beam's diameter must be a positive number of metres, not '{text}'")
    return diameter


def _normalised_power(beam: Any, frequencies: np.ndarray) -> Any:
    low, high = beam.freq_array.min(), beam.freq_array.max()
    if frequencies.min() < low - 1 or frequencies.max() > high + 1:
        raise InputError(
            f"the beam covers {low / 1e6:g} to {high / 1e6:g} MHz but the data span {frequencies.min() / 1e6:g} to "
            f"{frequencies.max() / 1e6:g} MHz: choose channels inside it with --channels, or use another beam"
        )
    if beam.pixel_coordinate_system == "az_za" and (
        beam.axis2_array.max() < np.radians(88) or np.ptp(beam.axis1_array) < np.radians(330)
    ):
        raise InputError("the beam does not cover the sky down to the horizon: pad it with zeros")
    beam = beam.copy()
    if beam.beam_type == "efield":
        beam.efield_to_power(calc_cross_pols=False)
    peak = np.abs(beam.data_array).max(axis=tuple(range(3, beam.data_array.ndim)), keepdims=True)
    beam.data_array = beam.data_array / np.where(peak > 0, peak, 1.0)
    return beam
