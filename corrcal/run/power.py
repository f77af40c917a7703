"""A power spectrum from calibrated files, which are read one at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal.array.pointing import in_words
from corrcal.errors import InputError, warn
from corrcal.io.sky.beams import load_beams
from corrcal.io.visibilities.joining import open_observation
from corrcal.io.visibilities.spectra import SpectrumReader
from corrcal.records.matching import SAME_FREQUENCY
from corrcal.records.products import PARALLEL_HANDS, STOKES_I
from corrcal.records.spectra import Footprint
from corrcal.run.options import checked
from corrcal.run.selection import select_indices
from corrcal.sky.beam import hemisphere
from corrcal.spectrum.pipeline import Analysis
from corrcal.spectrum.settings import FileSettings
from corrcal.spectrum.survey import Survey, survey_of
from corrcal.support.digests import digest
from corrcal.support.workers import Progress

_SPHERICAL = ["k", "measured", "error", "flux_scale_error", "imaginary", "difference", "noise"]
_POWER_OF_GAINS = 4  # a visibility has two gains, and the power has two visibilities
_SAME_POINTING = np.radians(0.5)
_WIDEST_BAND = 0.2  # of its middle, across which the signal evolves a good deal


class Power(NamedTuple):
    """The spectra, and what they were made from."""

    spherical: pd.DataFrame
    cylindrical: pd.DataFrame
    survey: Survey
    flux_scale_error: float  # as a fraction of the power, or NaN


def _name(source: Any, number: int) -> str:
    return str(source) if isinstance(source, str | Path) else f"UVData {number + 1}"


def _reader(source: Any, settings: FileSettings) -> SpectrumReader:
    observation = open_observation([source], usable=(*PARALLEL_HANDS, STOKES_I))
    channels = select_indices(settings.channels, len(observation.frequencies), "channels")
    return SpectrumReader.of(observation, channels, settings.max_baseline)


def _check_alike(footprint: Footprint, first: Footprint, name: str) -> None:
    if footprint.frequencies.shape != first.frequencies.shape or not np.allclose(
        footprint.frequencies, first.frequencies, rtol=SAME_FREQUENCY
    ):
        raise InputError(f"{name} has other channels than the first file: give each band a power spectrum of its own")
    apart = np.linalg.norm(footprint.pointing - first.pointing) + abs(footprint.latitude - first.latitude)
    if apart > _SAME_POINTING:
        raise InputError(
            f"{name} sees another strip of the sky than the first file, since it looks at "
            f"{in_words(footprint.pointing)} from latitude {np.degrees(footprint.latitude):.1f}°: leave it out"
        )


def _checked_readers(sources: Sequence[Any], settings: FileSettings) -> Iterator[SpectrumReader]:
    """Yield each file's reader, if it can join the others."""
    first = None
    seen: dict[str, str] = {}
    lacks_convention = False
    for number, source in enumerate(sources):
        name = _name(source, number)
        reader = _reader(source, settings)
        observation = reader.observation
        if observation.units.lower() != "jy" and not settings.arbitrary_units:
            raise InputError(
                f"{name} is in units of '{observation.units}', and not in Jy: calibrate it with --catalog and "
                "--flux-error, or with --model. For the spectrum's shape alone, pass --arbitrary-units"
            )
        first = first or reader.footprint
        _check_alike(reader.footprint, first, name)
        # A copy would pass for independent noise. Files of even and odd samples share their labels, but not their data.
        vis = next((one.vis for one in reader.spectra("autos", "sum") if one.vis.any()), np.array([number]))
        if (twin := seen.setdefault(digest(observation.times, vis), name)) is not name:
            raise InputError(f"{name} holds the same data as {twin}, whose noise would then count twice: give it once")
        lacks_convention |= not observation.pol_convention and observation.polarizations != [STOKES_I]
        yield reader
    if lacks_convention and not (settings.pol_convention or settings.arbitrary_units):
        warn(
            "the data state no pol_convention, so a feed is taken to hold all of Stokes I, as hera_pspec takes it. If "
            "it holds half, the power is four times higher: pass --pol-convention sum"
        )


def _beam_area(beam: Any, reader: SpectrumReader) -> np.ndarray:
    """Return each channel's Ω_pp = ∫ A² dΩ, as a mean over the feeds."""
    observation = reader.observation
    frequencies = reader.footprint.frequencies
    beams = load_beams(
        beam, observation.usual_aperture, frequencies, observation.polarizations, observation.orientation
    )
    directions, areas = hemisphere()
    return np.mean([one.power(directions, frequencies) ** 2 @ areas for one in dict.fromkeys(beams)], axis=0)


def power_of_files(
    sources: Sequence[Any], beam: Any, settings: FileSettings, progress: Progress = lambda done, total: None
) -> Power:
    """Survey the files' headers, and then add their data to one stack."""
    if not sources:
        raise InputError("no visibility file was given")
    footprints = []
    gain_errors = []
    for reader in _checked_readers(sources, settings):
        footprints.append(reader.footprint)
        gain_errors += [part.amplitude_error for part in reader.observation.parts]
    survey = survey_of(footprints, _beam_area(beam, reader), settings)
    if np.ptp(survey.frequencies) > _WIDEST_BAND * survey.frequencies.mean():
        warn(
            f"the band is {np.ptp(survey.frequencies) / 1e6:.0f} MHz wide, and is transformed as a whole. The signal "
            "evolves across so many redshifts, so choose a narrower range with --channels"
        )
    analysis = Analysis(survey)
    for number, source in enumerate(sources):
        for spectra in _reader(source, settings).spectra(settings.noise, settings.pol_convention or "avg"):
            analysis.add(spectra)
        progress(number + 1, len(sources))
    spherical, cylindrical = analysis.power()
    # The files share their catalogue and their beam, so this error does not average down.
    fraction = _POWER_OF_GAINS * float(np.mean(gain_errors))
    spherical["flux_scale_error"] = fraction * spherical.measured.abs()
    return Power(spherical[_SPHERICAL], cylindrical, survey, fraction)


def spectrum(uvdata: Any, beam: Any = None, *, return_cylindrical: bool = False, **options: Any) -> Any:
    """Measure the power spectrum Δ²(k) = k³P(k)/2π² beyond the horizon, from calibrated visibilities.

    Redundant baselines are averaged, their gaps are inpainted, and the nights are stacked in sidereal time. The smooth
    foregrounds are subtracted, and interleaved times are multiplied in delay. The signal that all this loses is
    measured, and is corrected.

    Parameters
    ----------
    uvdata : pyuvdata.UVData, str, pathlib.Path, or a list of these
        Calibrated visibilities in Jy, or the files that hold them, from any number of nights. They may have been
        averaged. All must have the same channels.
    beam : str, pathlib.Path or a pyuvdata beam, optional
        The antennas' beam, as :func:`calibrate` takes it. The power is inversely proportional to its area.
    return_cylindrical : bool, default False
        Whether also to return P(k⊥, k∥).
    **options
        Any other option of the command ``corrcal spectrum``, with underscores for hyphens. Examples are
        ``channels="100:200"``, ``max_baseline=20.0`` and ``notch=True``.

    Returns
    -------
    spherical : pandas.DataFrame
        A row for each shell. ``k`` is in h/Mpc, and the rest are in mK².

        - ``measured`` is Δ², which noise can make negative, and ``error`` is its standard deviation from the noise.
        - ``flux_scale_error`` is the further error from the gains' flux scale, or NaN if the data do not state that.
        - ``imaginary`` and ``difference`` are null tests, which should be zero within ``error`` and ``noise``. The
          second is the power of the difference between two halves of the nights, and is NaN for one night.
    cylindrical : pandas.DataFrame
        This is returned only with ``return_cylindrical``. It has ``k_perp``, ``k_parallel`` and the ``horizon``'s k∥
        in h/Mpc, and ``measured`` and ``error`` in mK² (Mpc/h)³.

    Raises
    ------
    InputError
        If the data are not in Jy, differ in their channels, or have too few channels or times.

    Examples
    --------
    >>> import corrcal
    >>> from corrcal_validation import simulate
    >>> truth = simulate(layout="hex:7", channels=64, times=2, diffuse_peak=0.0)
    >>> gains = corrcal.calibrate(truth.uvdata, truth.beam, truth.catalog, flux_error=0.1, smooth=True)
    >>> table = corrcal.spectrum(corrcal.apply(truth.uvdata, gains), truth.beam)
    >>> bool((table.measured.abs() < 5 * table.error).all())  # this sky holds no signal
    True
    """
    sources = list(uvdata) if isinstance(uvdata, list | tuple) else [uvdata]
    power = power_of_files(sources, beam, checked(FileSettings, options))
    return (power.spherical, power.cylindrical) if return_cylindrical else power.spherical
