"""Beams from a name, a file or a pyuvdata object."""

from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.limits import check_claims
from corrcal.io.offline import offline, reading
from corrcal.io.orientation import Orientation, cross_hand_sign, orientation_of, same_feed
from corrcal.io.visibilities.observation import polarization_name
from corrcal.records.products import CROSS_HANDS, LINEAR_FEEDS, PARALLEL_HANDS
from corrcal.sky.beam import Beam

_HORIZON = np.radians(88)  # within a grid step of it
_WIDEST_GAP = 30.001  # degrees of azimuth
_SHORT = "does not cover the sky down to the horizon"

_LARGEST_DISH = 1000.0  # metres


def _opened(source: Any, diameter: float | None) -> Any:
    """Return the pyuvdata beam that a name or a path stands for."""
    from pyuvdata import AiryBeam, BeamInterface, GaussianBeam, UVBeam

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
                check_claims(source)
                source = UVBeam.from_file(str(source))
    return source.beam if isinstance(source, BeamInterface) else source


def load_beams(
    source: Any,
    diameter: float | None,
    frequencies: np.ndarray,
    polarizations: list[int],
    orientation: Orientation | None,
) -> list[Beam]:
    """Return one beam for each of the data's `polarizations`. An unpolarised beam is the same object for all.

    `source` is None for an Airy disc, "airy[:metres]", "gaussian[:metres]", a path, or a pyuvdata beam.
    `diameter` is that of the default disc, and `orientation` is that of the data's feeds.
    """
    from pyuvdata import AiryBeam, UVBeam
    from pyuvdata.analytic_beam import AnalyticBeam, UnpolarizedAnalyticBeam

    source = _opened(source, diameter)
    if type(source) is AiryBeam:
        return [Beam(float(source.diameter))] * len(polarizations)
    if isinstance(source, UnpolarizedAnalyticBeam):
        return [Beam(source, int(source.polarization_array[0]))] * len(polarizations)
    if not isinstance(source, AnalyticBeam | UVBeam):
        raise InputError(f"a beam must be a name, a path or a pyuvdata beam, not {type(source).__name__}")
    with offline():
        if isinstance(source, UVBeam):
            source = _normalised_power(source, frequencies)
    available = list(source.polarization_array)
    beams = []
    for polarization in polarizations:
        wanted = same_feed(polarization, orientation, orientation_of(source), "the beam")
        if wanted not in available and 1 not in available:
            name = polarization_name(polarization, None)
            raise InputError(
                f"the beam has no pattern for one of the data's feeds, {name}: choose the others with --polarizations"
            )
        beams.append(Beam(source, wanted if wanted in available else 1))
    return beams


def load_cross_beam(
    source: Any, diameter: float | None, frequencies: np.ndarray, orientation: Orientation | None
) -> Beam | None:
    """Return the response of the data's xy to an unpolarised source, or None if the beam does not give it.

    An E-field beam does, and so does a power beam that has the cross-hands. The arguments are those of `load_beams`.
    """
    from pyuvdata import UVBeam
    from pyuvdata.analytic_beam import UnpolarizedAnalyticBeam

    source = _opened(source, diameter)
    if isinstance(source, UnpolarizedAnalyticBeam):
        return None
    if isinstance(source, UVBeam):
        with offline():
            source = _normalised_power(source, frequencies, cross_hands=True)
    wanted = same_feed(CROSS_HANDS[0], orientation, orientation_of(source), "the beam")
    sign = cross_hand_sign(orientation, orientation_of(source))
    return Beam(source, wanted, sign) if {wanted, *LINEAR_FEEDS} <= set(source.polarization_array) else None


def _diameter(text: str, from_file: float | None) -> float:
    if not text:
        if not from_file:
            raise InputError("the data give no dish size: name a beam, such as --beam airy:12")
        return from_file
    try:
        diameter = float(text.removesuffix("m"))
    except ValueError:
        diameter = np.nan
    if not 0 < diameter < np.inf:
        raise InputError(f"the beam's diameter must be a positive number of metres, not '{text}'")
    if diameter > _LARGEST_DISH:
        raise InputError(f"the beam's diameter is in metres, and can be at most {_LARGEST_DISH:.0f}, not '{text}'")
    return diameter


def _normalised_power(beam: Any, frequencies: np.ndarray, cross_hands: bool = False) -> Any:
    low, high = beam.freq_array.min(), beam.freq_array.max()
    if frequencies.min() < low - 1 or frequencies.max() > high + 1:
        raise InputError(
            f"the beam covers {low / 1e6:g} to {high / 1e6:g} MHz but the data span {frequencies.min() / 1e6:g} to "
            f"{frequencies.max() / 1e6:g} MHz: choose channels inside it, or use another beam"
        )
    if beam.pixel_coordinate_system not in ("az_za", "healpix") or beam.antenna_type != "simple":
        raise InputError(
            "the beam must be a simple antenna's, on azimuth and zenith angle or on HEALPix pixels, but it is "
            f"'{beam.antenna_type}' on '{beam.pixel_coordinate_system}': convert it, or name a beam such as airy:12"
        )
    beam = beam.copy()
    if beam.beam_type == "efield":
        beam.efield_to_power(calc_cross_pols=cross_hands)
    # A power beam may keep apart the two directions of the field on the sky.
    beam.data_array = beam.data_array.sum(axis=0, keepdims=True)
    beam.Naxes_vec = 1
    beam.basis_vector_array = None
    zenith_angle = _on_whole_sphere(beam) if beam.pixel_coordinate_system == "healpix" else _on_usual_grid(beam)
    power = beam.data_array[:, np.isin(beam.polarization_array, (*PARALLEL_HANDS, 1))].real
    if not (np.isfinite(power) | (zenith_angle > _HORIZON)).all():
        raise InputError(f"the beam {_SHORT}, or holds NaN there: pad it with zeros")
    if np.nanmedian(power) < 0:
        raise InputError("the beam's power is negative, perhaps in decibels: convert it to a linear scale")
    values = np.nan_to_num(beam.data_array)
    peak = np.abs(values).max(axis=tuple(range(3, values.ndim)), keepdims=True)
    is_linear = np.isin(beam.polarization_array, LINEAR_FEEDS)
    if is_linear.sum() == 2:  # a cross-hand has one voltage of each feed
        peak[:, np.isin(beam.polarization_array, CROSS_HANDS)] = np.sqrt(peak[:, is_linear].prod(axis=1, keepdims=True))
    beam.data_array = values / np.where(peak > 0, peak, 1.0)
    return beam


def _on_whole_sphere(beam: Any) -> np.ndarray:
    """Give a HEALPix beam every pixel, as pyuvdata's interpolation needs. Returns their zenith angles."""
    import healpy

    pixels = np.arange(12 * beam.nside**2)
    values = np.full((*beam.data_array.shape[:-1], len(pixels)), np.nan, beam.data_array.dtype)
    values[..., beam.pixel_array] = beam.data_array
    beam.data_array = values
    beam.pixel_array = pixels
    beam.Npixels = len(pixels)
    return healpy.pix2ang(beam.nside, pixels, nest=beam.ordering == "nested")[0]


def _on_usual_grid(beam: Any) -> np.ndarray:
    """Sort a grid by zenith angle, and by azimuth from 0. Returns the zenith angles, as a column."""
    azimuth, columns = np.unique(np.round(np.degrees(beam.axis1_array), 7) % 360, return_index=True)
    rows = np.argsort(beam.axis2_array)
    if beam.axis2_array.max() < _HORIZON or np.diff(azimuth, append=azimuth[0] + 360).max() > _WIDEST_GAP:
        raise InputError(f"the beam {_SHORT}: pad it with zeros")
    if beam.axis1_array.min() < 0 or (np.diff(beam.axis1_array) < 0).any() or beam.axis1_array.max() > 2.01 * np.pi:
        beam.axis1_array = np.radians(azimuth)
        beam.Naxes1 = len(azimuth)
        beam.data_array = beam.data_array[..., columns]
    beam.axis2_array, beam.data_array = beam.axis2_array[rows], beam.data_array[..., rows, :]
    return beam.axis2_array[:, None]
