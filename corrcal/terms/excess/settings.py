"""The search for the cause of a high χ² has no options."""

from corrcal.support.settings import Panel


class Settings(Panel):
    pass
