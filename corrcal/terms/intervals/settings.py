"""The option that sets solution intervals."""

from corrcal.support.settings import Panel, option


class Settings(Panel, title="Across channels and times"):
    solution_interval: float | None = option(
        "Give one gain to the integrations of each interval, and pool their data.", "SECONDS", gt=0
    )
