"""Why a gain is flagged, and what else is worth telling of it."""

from enum import IntEnum, IntFlag


class Reason(IntEnum):
    """Why a gain is flagged. The numbers are part of the file format."""

    SOLVED = 0
    NO_DATA = 1
    EXCLUDED = 2
    DEAD = 3
    NON_REDUNDANT = 4
    WEAK_SIGNAL = 5
    UNCONSTRAINED = 6
    UNCONVERGED = 7
    INTERFERENCE = 8
    BAD_FIT = 9
    FAILED = 10
    SKY_MISMATCH = 11
    AMPLITUDE_JUMP = 12
    NOT_SMOOTH = 13
    CROSS_WIRED = 14

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


GIVEN_FLAGS = Reason.NO_DATA, Reason.EXCLUDED  # which came with the data or the options, and are no verdict of ours
# The rules that --keep can switch off. Under any other reason there is no gain to keep.
OVERRULABLE = (
    Reason.DEAD,
    Reason.NON_REDUNDANT,
    Reason.WEAK_SIGNAL,
    Reason.UNCONSTRAINED,
    Reason.UNCONVERGED,
    Reason.INTERFERENCE,
    Reason.BAD_FIT,
    Reason.SKY_MISMATCH,
    Reason.AMPLITUDE_JUMP,
    Reason.CROSS_WIRED,
)
Rules = frozenset[Reason]


class Remark(IntFlag):
    """What a later stage saw in a gain, and a warning must tell."""

    STEP_IN_FREQUENCY = 1
    JUMP_IN_TIME = 2
    CHANGE_IN_INTERVAL = 4
    ABSURD_GAIN = 8
