"""The options of a power spectrum."""

from typing import Literal

from pydantic import SkipValidation

from corrcal.support.settings import Panel, option


class Settings(Panel, title="Analysis"):
    """The options that the command, `corrcal.spectrum` and sweeps share."""

    max_baseline: float = option("Use shorter baselines, or the shortest if there are none.", "METRES", 31.0, gt=0)
    horizon_buffer_ns: float = option("Use delays that lie this far beyond a baseline's horizon.", "NS", 150.0, ge=0)
    notch: bool = option("Remove what does not fringe, such as crosstalk.", default=False)
    fringe_rate_filter: bool = option("Keep only the fringe rates of the beam's main lobe.", default=False)


class FileSettings(Settings, title="Data"):
    """Those options, with what must be said of files."""

    channels: SkipValidation[str | slice | range | None] = option(
        "One range of channel indices, such as 100:200. Default: all.", "RANGE"
    )
    noise: Literal["auto", "autos", "differences"] = option(
        "Where the noise comes from. Auto takes the autocorrelations and nsample, if the data have them.",
        default="auto",
    )
    pol_convention: Literal["sum", "avg"] | None = option(
        "Whether a feed holds I/2 (sum) or I (avg), in files that do not say. Default: avg, as hera_pspec assumes."
    )
    arbitrary_units: bool = option("Accept data that are not in Jy. The power then has no unit.", default=False)
