"""The one description of a simulation: sky, instrument and observation. Each setting is declared here alone.

Nothing heavy is imported, since the flags of `simulate` come from these fields.
"""

from typing import Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from corrcal.io.limits import CHANNELS, TIMES

HERA_SPACING = 14.6
HERA_LATITUDE = -30.72152612
HERA_LONGITUDE = 21.42830383
ANALYTIC_BEAMS = ("airy", "gaussian")
NEED_CROSS_HANDS = (
    "feed_leakage",
    "polarized_fraction",
    "rotation_measure_rms",
    "circular_fraction",
    "coupling_cross_feed",
)
_CHORD = {"latitude_deg": 49.321, "longitude_deg": -119.621, "tilt_deg": -27.3, "channel_width_mhz": 0.1953125}
_HIRAX = {"latitude_deg": -30.696, "longitude_deg": 21.572, "tilt_deg": 0.0, "channel_width_mhz": 0.390625}
# What a telescope's layout brings with it, unless these are given too. The first channel, at 600 MHz, lies in both
# CHORD's band of 300 to 1,500 MHz and HIRAX's of 400 to 800 MHz.
TELESCOPES = {
    name: {**preset, "dish": 6.0, "frequency_mhz": 600.0}
    for name, preset in (("chord:64", _CHORD), ("chord:512", _CHORD), ("hirax:256", _HIRAX))
}


class Settings(BaseModel):
    """A record of settings that refuses unknown keys and values of the wrong type."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    def but(self, **changes: object) -> Self:
        """Return a checked copy with these settings changed."""
        return self.model_validate({**self.model_dump(), **changes})


class SkySettings(Settings, title="Sky"):
    """What the sky holds, and what computes its visibilities.

    The "random" sky has sources in a patch of 30°, which is in the beam in the middle of the observation, over a
    Gaussian diffuse sky. The "whole" sky has sources from 0.5 Jy everywhere, the mean and spectrum of the GSM's cold
    patches, and a bright plane. The "real" sky takes GLEAM out of the GSM, which holds it already, and adds it back as
    sources.
    """

    sky: Literal["random", "whole", "real"] = Field(
        default="random",
        description="The paper's random patch; a random whole sky with a Galactic plane; or the GSM and GLEAM",
    )
    sky_map: str | None = Field(default=None, description="HEALPix file in place of the GSM, for the real sky")
    sky_catalog: str | None = Field(default=None, description="Catalogue in place of GLEAM, for the real sky")
    signal_power: float = Field(
        default=0.0, ge=0, le=1e20, description="Power of the 21 cm signal at k = 0.2 h/Mpc, in mK² (Mpc/h)³"
    )
    signal_index: float = Field(default=0.0, ge=-4, le=2, description="That power is proportional to k^index")
    signal_file: str | None = Field(default=None, description="Table of k and P(k) in those units, in place of both")
    sky_effect: str | None = Field(
        default=None, description='"mine.py:function", which changes the sources at each time'
    )
    sky_effect_level: float = Field(default=1.0, description="The level that it is given. At zero it is not called")
    field: Literal["quiet", "average", "bright"] = Field(
        default="average", description="Sources to 1 Jy, to 100 Jy, or with one more of 1 to 10 kJy"
    )
    bright_within_deg: float | None = Field(
        default=None, ge=0, le=15, description="Keeps that bright source near the beam's centre"
    )
    faintest_source: float = Field(default=0.0, ge=0, description="Leaves sources under this many Jy out of the sky")
    diffuse_index: float = Field(
        default=-2.0, ge=-6, le=2, description="The diffuse spectrum is proportional to (1 + ell)^index"
    )
    # This gives the power of the GSM's cold patches. The paper's 500 K has 11 times that.
    diffuse_peak: float = Field(default=150.0, ge=0, description="Kelvin in the brightest diffuse pixel at 150 MHz")
    diffuse_nside: Literal[32, 64, 128, 256, 512, 1024] | None = Field(
        default=None, description="HEALPix resolution of a whole, untapered map. By default, fine enough not to alias"
    )
    polarized_fraction: float = Field(
        default=0.0, ge=0, le=1, description="Every source's linear polarisation over its Stokes I, at a random angle"
    )
    # This is typical of extragalactic sources far from the Galactic plane.
    rotation_measure_rms: float = Field(
        default=10.0, ge=0, le=1e4, description="Rms of those sources' rotation measures, in rad/m²"
    )
    circular_fraction: float = Field(default=0.0, ge=-1, le=1, description="Every source's Stokes V over its Stokes I")
    engine: Literal["summation", "matvis"] = Field(
        default="summation", description="What computes the sky's visibilities: our own fast sum, or matvis"
    )


class ArraySettings(Settings, title="Array and beams"):
    """Where the antennas are, and what their beams are."""

    layout: str = Field(
        default="hex:19",
        description='"hex:N", "grid:NxM", "hera350", "chord:64", "chord:512", "hirax:256", or a CSV file',
    )
    spacing: float = Field(
        default=HERA_SPACING, ge=0.1, le=1e5, description="Metres between neighbours in a hexagon or grid"
    )
    dish: float = Field(default=14.0, ge=0.1, le=200, description="Diameter of the Airy disc in metres")
    position_error: float = Field(
        default=0.0, ge=0, description="Metres of scatter east and north, which the survey records"
    )
    unsurveyed_position_error: float = Field(
        default=0.0, ge=0, le=10, description="Metres of further scatter, which the file does not record"
    )
    beam: str = Field(default="airy", description='"airy", "gaussian", or a beam file')
    tilt_deg: float = Field(
        default=0.0, ge=-80, le=80, description="Tilt of all dishes to the north; south is negative"
    )
    beam_width_scatter: float = Field(
        default=0.0, ge=0, le=0.2, description="Rms fraction by which beams' widths differ"
    )
    beam_pointing_scatter_deg: float = Field(default=0.0, ge=0, le=10, description="Rms tilt of a beam, east and north")


class ChainSettings(Settings, title="Signal chain"):
    """All that happens to the sky's visibilities between the beam and the file."""

    feeds: int = Field(default=1, ge=1, le=2, description="Number of feeds")
    products: Literal[2, 4] | None = Field(
        default=None, description="2 gives xx and yy, and 4 adds xy and yx. Either implies two feeds"
    )
    feed_leakage: float = Field(
        default=0.0, ge=0, le=0.3, description="Rms of the complex share of the other feed's voltage that a feed takes"
    )
    max_delay_ns: float = Field(default=200.0, ge=0, description="Nanoseconds of cable delay, at most")
    reflection: float = Field(default=0.0, ge=0, le=0.9, description="Amplitude of the cable reflections")
    reflection_delay_ns: float = Field(default=1000.0, ge=200, description="Their longest delay")
    reflection_earliest_ns: float = Field(
        default=200.0, ge=200, description="The shortest delay of those reflections. The fainter ones start at 200"
    )
    common_reflection: float = Field(
        default=0.0, ge=0, le=0.9, description="Amplitude of a reflection at 300 ns in every cable"
    )
    subreflections: float = Field(default=0.0, ge=0, le=0.1, description="Amplitude of twelve more in each cable")
    echo: float = Field(default=0.0, ge=0, le=0.1, description="Rms amplitude of the dish's first echoes, 5 ns apart")
    echo_decay_ns: float = Field(default=45.0, ge=1, le=500, description="Delay over which they fall by a factor e")
    drift: float = Field(
        default=0.0, ge=0, le=1, description="Rms fraction by which a gain's amplitude drifts in an hour"
    )
    drift_ns: float = Field(default=0.0, ge=0, le=100, description="Rms drift of its delay in an hour")
    reflection_drift: float = Field(
        default=0.0, ge=0, le=100, description="Rms radians by which a cable reflection's phase turns in an hour"
    )
    amplitude_ripple: float = Field(
        default=0.0, ge=0, le=0.4, description="Amplitude of a ripple at ±150 to 400 ns in the gain's amplitude alone"
    )
    band_edges: bool = Field(
        default=False, description="The gain rolls off to nothing at both ends of the band, over a noise floor"
    )
    receiver_noise: float = Field(
        default=0.4, ge=0, le=1e6, description="Receivers' power over the sky's, in the autocorrelations"
    )
    false_ripple: float = Field(
        default=0.0, ge=0, le=0.9, description="Amplitude of a reflection that only the autocorrelations have"
    )
    coupling: float = Field(
        default=0.0, ge=0, le=1, description="Reflection coefficient of the feeds, which couples them"
    )
    coupling_response: Literal["flat", "hera"] = Field(
        default="flat", description="Its spectrum: constant, or that of HERA's feeds scaled to the same rms"
    )
    coupling_ringing_ns: float = Field(
        default=0.0, ge=0, le=200, description="Delay over which that response's random echoes fall by a factor e"
    )
    coupling_anisotropy: float = Field(
        default=0.0, ge=0, le=1, description="Fraction by which the coupling is weaker along a feed than across it"
    )
    coupling_scatter: float = Field(
        default=0.0, ge=0, le=1, description="Rms of each pair's own response, over the one that all share"
    )
    coupling_order: int = Field(default=1, ge=1, le=8, description="The most times that a wave is scattered")
    coupling_cross_feed: float = Field(
        default=0.0, ge=0, le=1, description="Coupling of x to y between diagonal neighbours, over that of x to x"
    )
    radiated_noise: float = Field(
        default=0.0, ge=0, le=1, description="Share of the receivers' noise that they radiate, and that then couples"
    )
    crosstalk: float = Field(
        default=0.0, ge=0, le=0.1, description="Share of an autocorrelation that leaks into its cross-correlations"
    )
    effect: str | None = Field(
        default=None, description='"mine.py:function", which changes the visibilities that reach the signal chain'
    )
    effect_level: float = Field(default=1.0, description="The level that it is given. At zero it is not called")
    dead_antennas: int = Field(default=0, ge=0, description="Antennas that give noise alone")
    snr: float = Field(
        default=700.0, ge=1e-3, description="Mean visibility amplitude over the noise's standard deviation"
    )
    sefd_jy: float | None = Field(
        default=None, gt=0, description="Sets the noise by the radiometer equation, in place of snr and receiver_noise"
    )
    interference: float = Field(
        default=0.0, ge=0, le=1, description="Chance of unflagged interference in a time and channel"
    )
    faint_interference: float = Field(
        default=0.0,
        ge=0,
        le=100,
        description="Unflagged transmitters in 4% of the channels, as a share of an autocorrelation",
    )
    flag_fraction: float = Field(
        default=0.0,
        ge=0,
        le=0.9,
        description="Share of the samples that are flagged, in channels and times as HERA's are",
    )
    flag_gap_mhz: float = Field(
        default=0.0, ge=0, description="Width of one more flagged gap, which lies on FM radio if the band holds that"
    )
    flag_file: str | None = Field(default=None, description="A real mask: a UVFlag, or an .npz with flags and freq_hz")


class ObservationSettings(Settings, title="Band, time and site"):
    """The band, the times and the site. An integration lasts for the cadence, and the sky is not smeared over it."""

    frequency_mhz: float = Field(default=150.0, ge=10, le=20_000, description="Frequency of the first channel")
    channels: int = Field(default=1, ge=1, le=CHANNELS.most, description="Number of channels")
    channel_width_mhz: float = Field(default=0.25, ge=1e-4, le=1000, description="Their width and spacing")
    bandwidth_mhz: float | None = Field(
        default=None, ge=1e-4, le=20_000, description="Sets that width, as the span of all channels"
    )
    times: int = Field(default=1, ge=1, le=TIMES.most, description="Number of integrations")
    nights: int = Field(default=1, ge=1, le=1000, description="Nights that repeat those sidereal times")
    cadence_s: float = Field(default=10.0, ge=0.01, le=86400, description="Seconds from one integration to the next")
    lst_hours: float = Field(default=2.0, ge=0, le=24, description="Sidereal time of the first")
    solar_hour: float = Field(
        default=0.0, ge=0, le=24, description="Its local solar time, which picks the date. By day the Sun is in the sky"
    )
    latitude_deg: float = Field(default=HERA_LATITUDE, ge=-90, le=90, description="Latitude of the site")
    longitude_deg: float = Field(
        default=HERA_LONGITUDE, ge=-180, le=360, description="Its longitude, east of Greenwich"
    )

    @property
    def channel_width(self) -> float:
        """The channels' width and spacing in hertz."""
        return 1e6 * (self.bandwidth_mhz / self.channels if self.bandwidth_mhz else self.channel_width_mhz)


class KnowledgeSettings(Settings, title="What a calibrator is told"):
    """What a calibrator is told."""

    catalog_depth: float = Field(default=0.0, ge=0, description="Jy of the faintest source in the catalogue")
    flux_error: float = Field(default=0.0, ge=0, le=1, description="Fractional error of the modelled sources' fluxes")
    beam_error: float = Field(default=0.0, gt=-1, description="Fraction by which the assumed beam is too wide")


class Simulation(KnowledgeSettings, ObservationSettings, ChainSettings, SkySettings, ArraySettings):
    """A description of the array, the sky, the signal chain, the observation, and what a calibrator is told.

    The defaults give an ideal instrument, and a calibrator that is told the sources and the beam exactly. The record
    cannot be changed once it is made, so use ``but`` for a copy with other settings.

    The layouts ``"chord:64"``, ``"chord:512"`` and ``"hirax:256"`` also set the site, the tilt, a dish of 6 m, the
    telescope's channel width and a first channel at 600 MHz, unless you give those.

    Parameters
    ----------
    **settings
        Any of the keys on the manual's page on simulations, such as ``layout``, ``channels``, ``snr`` and ``echo``.
        ``Simulation.model_fields`` holds each one's default and description. Lengths are in metres and fluxes in Jy,
        and most other units end the key's name, as in ``bandwidth_mhz``.

    Raises
    ------
    pydantic.ValidationError
        If a key is unknown, or a value has the wrong type or is out of range. Whether the settings fit each other is
        checked later, by ``simulate``.

    Examples
    --------
    >>> from corrcal_validation import Simulation
    >>> ideal = Simulation(layout="hex:7", channels=64, bandwidth_mhz=32.0)
    >>> ideal.channel_width
    500000.0
    >>> ideal.but(echo=0.02).echo, ideal.echo
    (0.02, 0.0)
    >>> Simulation(layout="chord:64").dish
    6.0
    """

    # The finest HEALPix maps of a random sky: a patch, and a whole sky. Each then has about 100,000 pixels in view.
    FINEST_NSIDES: ClassVar[tuple[int, int]] = 512, 128

    seed: int = Field(default=0, ge=0, lt=2**63, description="Fixes every random draw")

    @model_validator(mode="before")
    @classmethod
    def _with_the_telescope(cls, given: Any) -> Any:
        return {**TELESCOPES.get(str(given.get("layout")), {}), **given} if isinstance(given, dict) else given

    @model_validator(mode="before")
    @classmethod
    def _with_both_feeds(cls, given: Any) -> Any:
        return {**given, "feeds": 2} if isinstance(given, dict) and given.get("products") else given

    @property
    def has_signal(self) -> bool:
        """Whether the sky holds a 21 cm signal."""
        return bool(self.signal_power or self.signal_file)

    @property
    def has_cross_hands(self) -> bool:
        """Whether xy and yx are simulated, beside xx and yy."""
        return self.products == 4

    @property
    def inputs_per_antenna(self) -> int:
        """The number of feeds that are simulated together. Without cross-hands, both feeds have the x feed's beam."""
        return 2 if self.has_cross_hands else 1

    def but(self, **changes: object) -> Self:
        """Return a checked copy with these settings changed. A new telescope's layout brings its other settings too."""
        layout = str(changes.get("layout", self.layout))
        return super().but(**{**(TELESCOPES.get(layout, {}) if layout != self.layout else {}), **changes})
