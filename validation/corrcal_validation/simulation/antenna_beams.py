"""Each antenna's own voltage beam.

An Airy disc's voltage changes sign between sidelobes. The root of its power would have a kink there, and with unequal
beams that kink would put foregrounds beyond the horizon. Without four products a beam file gives only that root, so
unequal copies of a file that has nulls leak more than real dishes would.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np
from scipy.special import j1

from corrcal.array.pointing import ZENITH
from corrcal.array.units import wavenumber
from corrcal.core.kernels.jit import kernel
from corrcal.io.sky.beams import load_beams
from corrcal.sky.beam import Beam, hemisphere
from corrcal_validation.simulation import site
from corrcal_validation.simulation.description import ANALYTIC_BEAMS, Simulation

_STEPS = 1024  # entries of a profile's table in each unit of its argument: the error between them is 1e-7


@cache
def _profile(shape: str, reach: int) -> np.ndarray:
    x = np.maximum(np.arange(reach * _STEPS + 2) / _STEPS, 1e-12)
    values = 2 * j1(x) / x if shape == "airy" else np.exp(-(x**2) / 2)
    return np.where(np.abs(values) > 1e-10, values, 0).astype(np.float32)  # denormal products are slow


@kernel
def _look_up(profile: np.ndarray, radii: np.ndarray, scale: float, out: np.ndarray) -> None:
    for i in range(len(radii)):
        place = radii[i] * scale
        entry = np.uint32(place)
        low = profile[entry]
        out[i] = low + np.float32(place - entry) * (profile[entry + np.uint32(1)] - low)


@dataclass(frozen=True, eq=False)
class AntennaBeams:
    """The antennas' beams, with one row if all are alike, or else one for each."""

    n_feeds: ClassVar[int] = 1

    pattern: str | Beam  # "airy", "gaussian", or a beam of which only the power is known
    diameter: float
    widths: np.ndarray  # (N,) factors on the pattern's angles
    pointings: np.ndarray  # (N, 3) east-north-up unit vectors

    @classmethod
    def alike(cls, beam: Beam, pointing: np.ndarray = ZENITH) -> "AntennaBeams":
        """Return the beams of antennas that all have this power beam, and point along this unit vector."""
        airy = isinstance(beam.source, float)
        return cls("airy" if airy else beam, beam.source if airy else np.nan, np.ones(1), pointing[None])

    def rows(self, chosen: list[int]) -> "AntennaBeams":
        return replace(self, widths=self.widths[chosen], pointings=self.pointings[chosen])

    @property
    def n_antennas(self) -> int:
        return len(self.widths)

    def antenna(self, index: int) -> "AntennaBeams":
        return self.rows([index])

    def jones(self, directions: np.ndarray, pole: np.ndarray, frequencies: np.ndarray) -> Callable[[int], np.ndarray]:
        """Return `voltages` in the form of `FieldBeams.jones`, with one feed and one axis."""
        voltages = self.voltages(directions, frequencies)
        return lambda channel: voltages(channel)[:, None, None]

    def voltages(self, directions: np.ndarray, frequencies: np.ndarray) -> Callable[[int], np.ndarray]:
        """Return a function that gives a channel's (N, N_directions) response, in single precision.

        `directions` are east-north-up unit vectors. The next call of that function may overwrite its last result.
        """
        if isinstance(self.pattern, Beam):
            power = self.pattern.power(self._in_own_frames(directions).reshape(-1, 3), frequencies)
            return np.sqrt(power, dtype=np.float32).reshape(len(frequencies), len(self.widths), -1).__getitem__
        from pyuvdata.analytic_beam import diameter_to_sigma

        cosines = (self.pointings @ directions.T).clip(-1, 1)
        if self.pattern == "airy":
            radii = np.sqrt(1 - cosines**2)
            scales = wavenumber(frequencies) * self.diameter / 2
        else:
            radii = np.arccos(cosines)
            scales = 1 / diameter_to_sigma(self.diameter, frequencies)
        radii = radii / self.widths[:, None]
        out = np.empty(cosines.shape, np.float32)
        behind = cosines < -0.1 if self.pattern == "airy" else None  # or the main lobe would appear there again
        profile = _profile(self.pattern, int(np.pi * scales.max() / self.widths.min()) + 1)

        def at(channel: int) -> np.ndarray:
            _look_up(profile, radii.ravel(), scales[channel] * _STEPS, out.ravel())
            if behind is not None and behind.any():
                out[behind] = 0
            return out

        return at

    def _in_own_frames(self, directions: np.ndarray) -> np.ndarray:
        """Return the (N, N_directions, 3) places at which to read the pattern, after undoing tilts and widths."""
        from scipy.spatial.transform import Rotation

        turned = np.array(
            [directions @ Rotation.align_vectors(pointing, ZENITH)[0].as_matrix() for pointing in self.pointings]
        )
        angle = np.minimum(np.arccos(turned[..., 2].clip(-1, 1)) / self.widths[:, None], np.pi / 2 - 1e-9)
        azimuth = np.arctan2(turned[..., 1], turned[..., 0])
        return np.stack([np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle)], axis=-1)


def assumed_beam(simulation: Simulation) -> str:
    """Return the beam that a calibrator is told: a name such as "airy:13.7", or the file as it is."""
    if simulation.beam in ANALYTIC_BEAMS:
        return f"{simulation.beam}:{simulation.dish / (1 + simulation.beam_error)}"
    return simulation.beam


def draw_beams(simulation: Simulation, n: int, frequencies: np.ndarray, rng: np.random.Generator) -> AntennaBeams:
    """Draw the widths and pointings of `n` beams, for a band in hertz."""
    errors = rng.normal(size=(n, 3)).clip(-4, 4)
    if not (simulation.beam_width_scatter or simulation.beam_pointing_scatter_deg):
        errors = errors[:1]
    widths = 1 + simulation.beam_width_scatter * errors[:, 0]
    tilts = np.column_stack([np.radians(simulation.beam_pointing_scatter_deg) * errors[:, 1:], np.ones(len(errors))])
    pointings = site.tilted(tilts / np.linalg.norm(tilts, axis=1, keepdims=True), simulation.tilt_deg)
    if simulation.beam in ANALYTIC_BEAMS:
        return AntennaBeams(simulation.beam, simulation.dish, widths, pointings)
    # The calibrator is given the file as it is, so its error goes into the true beam.
    pattern = load_beams(simulation.beam, None, frequencies, [-5], None)[0]
    return AntennaBeams(pattern, simulation.dish, widths / (1 + simulation.beam_error), pointings)


def squared_beam_area(beams: AntennaBeams, frequencies: np.ndarray) -> np.ndarray:
    """Return each channel's Ω_pp = ∫ A² dΩ in steradians, for a beam of the mean width."""
    directions, areas = hemisphere()
    typical = AntennaBeams(beams.pattern, beams.diameter, beams.widths.mean(keepdims=True), ZENITH[None])
    voltages = typical.voltages(directions, frequencies)
    return np.array([voltages(channel)[0].astype(float) ** 4 @ areas for channel in range(len(frequencies))])
