"""The optional `hera` extra: hera_cal and hera_sim."""

from importlib.util import find_spec

from corrcal.errors import InputError

HOW_TO_INSTALL = "install the `hera` extra with `pip install '.[hera]'` in the checkout, which needs a C compiler"


def is_installed() -> bool:
    """Return whether hera_cal and hera_sim can be imported."""
    return all(find_spec(name) for name in ("hera_cal", "hera_sim"))


def require(purpose: str) -> None:
    """Refuse to go on without the extra. `purpose` names what needs it, and starts the message."""
    if not is_installed():
        raise InputError(f"{purpose} needs hera_cal and hera_sim, which are not both installed: {HOW_TO_INSTALL}")
