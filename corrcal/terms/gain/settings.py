"""The options of the per-channel solve."""

from corrcal.support.settings import LARGEST_COUNT, Panel, option


class Settings(Panel, title="Solving"):
    antenna_threshold: float = option(
        "Drop an antenna whose χ² is this many times the median antenna's, and beyond the array's own differences; "
        "inf keeps all.",
        "RATIO",
        2.5,
        gt=1,
    )
    max_evaluations: int = option(
        "Flag a solve as unconverged after this many evaluations.", "N", 2000, ge=1, le=LARGEST_COUNT
    )
