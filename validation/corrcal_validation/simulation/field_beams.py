"""Each feed's response to the electric field: crossed dipoles under an analytic pattern, or an E-field beam file.

Feed x lies east-west, and y north-south. A feed's voltage is the dot product of its response with the field, as in
pyuvsim, so an unpolarised source gives xy = ½ S Σ E_x conj(E_y).

A dipole is blind along its own axis, so xx has 1 − l² times the pattern's power, and yy has 1 − m². A calibrator is
told only the pattern. A file's field is interpolated between its frequencies, so there its power differs from that of
an interpolated power beam.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from corrcal.array.pointing import ZENITH
from corrcal.errors import InputError
from corrcal.io.limits import check_claims
from corrcal.io.offline import offline, reading
from corrcal_validation.simulation.antenna_beams import AntennaBeams

_MARGIN = 3  # points of a table beyond the horizon, and frequencies beyond the band, which keep a cubic accurate
_FINEST_STEP = np.radians(0.25)
_COARSEST_STEP = np.radians(1.0)


def _celestial_axes(directions: np.ndarray, pole: np.ndarray) -> np.ndarray:
    """Return (2, N, 3) unit vectors to the celestial north and east, at (N, 3) directions in the frame of `pole`."""
    east = np.cross(pole, directions)
    east[~east.any(axis=1)] = [1.0, 0.0, 0.0]  # at the pole itself, which lies in the meridian
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    return np.array([np.cross(directions, east), east])


def _carried_axes(directions: np.ndarray) -> np.ndarray:
    """Return (2, N, 3): the east and north of the zenith, carried along great circles to each direction.

    These are the axes of Ludwig's third definition. Unlike azimuth and zenith angle, they are smooth at the zenith.
    """
    shift = (directions + ZENITH) / np.maximum(1 + directions[:, 2:], 1e-12)
    return np.asarray(np.eye(3)[:2, None] - directions.T[:2, :, None] * shift)


def read_field_file(source: Any) -> Any:
    """Return a beam file, or a UVBeam, as a UVBeam of the electric field in two linear feeds."""
    from pyuvdata import UVBeam

    beam = source
    if not isinstance(source, UVBeam):
        with reading(source, "beam"):
            check_claims(source)
            beam = UVBeam.from_file(str(source))
    name = "the beam" if beam is source else f"the beam {Path(source).name}"
    if beam.beam_type != "efield":
        raise InputError(f"four products need the electric field, and {name} holds only power: use an E-field beam")
    if sorted(beam.feed_array) != ["x", "y"] or beam.Naxes_vec != 2:
        raise InputError(f"four products need two linear feeds with two components each, which {name} lacks")
    return beam


@dataclass(frozen=True, eq=False)
class FieldTable:
    """A beam file's field along `_carried_axes`, on a square grid of zenith angle × (cos, sin) of the azimuth."""

    splines: np.ndarray  # (2 feeds, N_knots, 2 axes, N, N) coefficients of cubic splines
    step: float  # radians between the grid's points
    knots: np.ndarray  # the file's frequencies in and around the band

    @classmethod
    def of(cls, beam: Any, frequencies: np.ndarray) -> "FieldTable":
        """Resample an E-field UVBeam for a band in hertz. Each feed's power is 1 at its peak."""
        known = np.sort(beam.freq_array)
        low, high = np.searchsorted(known, [frequencies.min(), frequencies.max()])
        knots = known[max(low - _MARGIN, 0) : high + _MARGIN]
        on_grid = beam.pixel_coordinate_system == "az_za"
        own_step = np.diff(np.sort(beam.axis2_array)).min() if on_grid else 0.5 / beam.nside
        step = float(np.clip(own_step, _FINEST_STEP, _COARSEST_STEP))
        middle = int(np.ceil(np.pi / 2 / step)) + _MARGIN
        east, north = step * (np.indices((2 * middle + 1,) * 2) - middle)
        azimuth = np.arctan2(north, east) % (2 * np.pi)
        angle = np.minimum(np.hypot(east, north), beam.axis2_array.max() if on_grid else np.pi / 2)
        with offline():
            values = beam.interp(
                az_array=azimuth.ravel(),
                za_array=angle.ravel(),
                freq_array=knots,
                return_basis_vector=False,
                check_azza_domain=False,
                run_check=False,
            )[0]
        east_first = np.argsort(-np.abs(np.sin(beam.feed_angle)), kind="stable")
        around, outward = np.nan_to_num(values[:, east_first]).reshape(2, 2, len(knots), *angle.shape)
        cosine = np.cos(azimuth)
        sine = np.sin(azimuth)
        field = np.stack([outward * cosine - around * sine, outward * sine + around * cosine], axis=2)
        peak = (np.abs(field) ** 2).sum(axis=2, keepdims=True).max(axis=(3, 4), keepdims=True)
        field /= np.sqrt(np.where(peak > 0, peak, 1))
        # The dish's delay turns the whole field between knots. No visibility sees that, but it spoils interpolation.
        for knot in range(1, len(knots)):
            field[:, knot] *= np.exp(1j * np.angle(np.vdot(field[:, knot], field[:, knot - 1])))
        for axis in (3, 4):
            field = ndimage.spline_filter1d(field, axis=axis, output=complex)
        return cls(field, step, knots)

    def at_knots(self, feed: int, directions: np.ndarray, width: float) -> np.ndarray:
        """Return the (N_knots, 2, N) field towards directions in the dish's frame, for a beam `width` times as wide."""
        angle = np.minimum(np.arccos(directions[:, 2].clip(-1, 1)) / width, np.pi / 2)
        azimuth = np.arctan2(directions[:, 1], directions[:, 0])
        places = angle / self.step * np.array([np.cos(azimuth), np.sin(azimuth)]) + self.splines.shape[-1] // 2
        return np.array(
            [
                [ndimage.map_coordinates(plane, places, prefilter=False, mode="mirror") for plane in planes]
                for planes in self.splines[feed]
            ]
        )

    def weights(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the (N_freq, N_knots) weights that interpolate in frequency. A cubic needs four knots."""
        n_knots = len(self.knots)
        if n_knots == 1:
            return np.ones((len(frequencies), 1))
        return np.asarray(make_interp_spline(self.knots, np.eye(n_knots), 3 if n_knots > 3 else 1)(frequencies))


@dataclass(frozen=True, eq=False)
class FieldBeams:
    """The beams of both feeds: for one antenna if all are alike, or else for each."""

    n_feeds: ClassVar[int] = 2

    shapes: AntennaBeams  # a row for each feed, with x before y in each antenna
    table: FieldTable | None = None  # without it, the feeds are crossed dipoles under the pattern of `shapes`

    @classmethod
    def of(cls, shapes: AntennaBeams, source: Any, frequencies: np.ndarray) -> "FieldBeams":
        """`shapes` has one row for all feeds, or one for each. `source` is the beam file, if its pattern needs one."""
        if len(shapes.widths) == 1:
            shapes = shapes.rows([0, 0])
        if isinstance(shapes.pattern, str):
            return cls(shapes)
        return cls(shapes, FieldTable.of(read_field_file(source), frequencies))

    @property
    def n_antennas(self) -> int:
        return len(self.shapes.widths) // 2

    def antenna(self, index: int) -> "FieldBeams":
        return FieldBeams(self.shapes.rows([2 * index, 2 * index + 1]), self.table)

    @cached_property
    def _frames(self) -> np.ndarray:
        """(N_feeds, 3, 3): each feed's own east, north and up, as rows."""
        pointings = self.shapes.pointings
        return np.concatenate([_carried_axes(pointings), pointings[None]]).swapaxes(0, 1)

    def jones(self, directions: np.ndarray, pole: np.ndarray, frequencies: np.ndarray) -> Callable[[int], np.ndarray]:
        """Return a function that gives a channel's (N_antennas, 2 feeds, 2 axes, N) response, in single precision.

        `directions` (N, 3) and the celestial `pole` are east-north-up unit vectors. The response is to a field along
        the celestial north, and to one along the east.
        """
        axes = _celestial_axes(directions, pole)
        shape = (self.n_antennas, 2, 2, len(directions))
        if self.table is None:
            dipoles = np.array([frame[row % 2] for row, frame in enumerate(self._frames)])
            projections = np.einsum("fc,anc->fan", dipoles, axes).astype(np.float32)
            voltages = self.shapes.voltages(directions, frequencies)
            return lambda channel: (voltages(channel)[:, None] * projections).reshape(shape)
        fields = np.empty((len(self.table.knots), len(self._frames), 2, len(directions)), np.complex64)
        for row, frame in enumerate(self._frames):
            in_frame = directions @ frame.T
            projections = np.einsum("knc,anc->kan", _carried_axes(in_frame) @ frame, axes)
            field = self.table.at_knots(row % 2, in_frame, self.shapes.widths[row])
            fields[:, row] = np.einsum("fkn,kan->fan", field, projections)
        weights = self.table.weights(frequencies).astype(np.float32)
        planes = fields.view(np.float32).reshape(len(fields), -1)
        return lambda channel: (weights[channel] @ planes).view(np.complex64).reshape(shape)


Beams = AntennaBeams | FieldBeams
