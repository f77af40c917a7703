"""The exception and the warning that carry messages meant for the user."""

import warnings


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and, where there is one, the remedy."""


class CalibrationWarning(UserWarning):
    """Something about the data or the solution that the analyst should know."""


def warn(*messages: str) -> None:
    for message in messages:
        warnings.warn(message, CalibrationWarning, stacklevel=2)
