"""Settings that are declared once, as pydantic models, for Python, the command line and the docs."""

from typing import Any, ClassVar, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from corrcal.errors import InputError, flag

LARGEST_COUNT = 2**63 - 1  # that compiled code can hold


class Placeholder(NamedTuple):
    """What stands for an option's value in `--help`."""

    text: str
    may_repeat: bool = False


def option(help_text: str, placeholder: str = "", default: Any = None, may_repeat: bool = False, **limits: Any) -> Any:
    """Declare an option. `limits` are pydantic's, such as `gt=0`."""
    field = Field(default, description=help_text, **limits)
    field.metadata.append(Placeholder(placeholder, may_repeat))
    return field


class Panel(BaseModel):
    """Some options that belong together. The model's `title` heads them in `--help`."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)
    # A term that is steady can come from another night. This is then the help of `corrcal apply --TERM-from`.
    from_another_night: ClassVar[str] = ""


def as_input_error(error: ValidationError) -> InputError:
    """Return the first of pydantic's complaints in the words of the command line."""
    first = error.errors()[0]
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        return cause
    name = str(first["loc"][0])
    unit = "; it is in MHz" if name.endswith("_mhz") else ""
    reason = first["msg"][0].lower() + first["msg"][1:]
    return InputError(f"{flag(name)} cannot be {first['input']!r}: {reason}{unit}")
