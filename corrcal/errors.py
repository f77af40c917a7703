"""The exception and the warning that carry messages meant for the user."""

import warnings

_ENDS = 600  # characters that are kept at each end of a long message


class InputError(ValueError):
    """An input or an option that cannot be used.

    The commands print it as one line, and exit with status 1. It is a ``ValueError``, so code that catches those
    catches this too.

    Parameters
    ----------
    message : str
        The cause and, where there is one, the remedy. Options are named as on the command line.

    Examples
    --------
    >>> import corrcal
    >>> try:
    ...     corrcal.calibrate("night.uvh5", catalog="gleam.fits", flux_error=10)
    ... except corrcal.InputError as error:
    ...     print(error)
    --flux-error is a fraction, such as 0.1 for 10%, not 10
    """

    def __init__(self, message: str) -> None:
        # A message may quote a value of any length from the user's file.
        is_long = len(message) > 2 * _ENDS
        super().__init__(f"{message[:_ENDS]} … {message[-_ENDS:]}" if is_long else message)


class CalibrationWarning(UserWarning):
    """Something about the data or the gains that you should know before you use them.

    Warnings about the inputs come before the solve. Those about the gains come together after it: first gains that may
    be wrong or are missing, then what is left unconstrained, and then notes. A calibration also keeps its warnings in
    ``quality.run["warnings"]``, and in the history of its gains.

    Parameters
    ----------
    message : str
        What was seen, where, what was done about it, and what you can do.

    Examples
    --------
    Without a catalogue, nothing tells where the array points.

    >>> import warnings
    >>> import corrcal
    >>> from corrcal_validation import simulate
    >>> truth = simulate(layout="hex:7", channels=4, diffuse_peak=0.0)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", corrcal.CalibrationWarning)
    ...     gains = corrcal.calibrate(truth.uvdata)
    >>> any("two phase slopes" in str(warning.message) for warning in caught)
    True
    """


def warn(*messages: object) -> None:
    """Give each message or finding as a `CalibrationWarning`, in this order."""
    for message in messages:
        warnings.warn(str(message), CalibrationWarning, stacklevel=2)


def flag(name: str) -> str:
    """Return an option's name on the command line, such as --flux-error for flux_error."""
    return "--" + name.replace("_", "-")
