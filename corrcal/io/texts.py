"""A file's bytes or text, whichever of the usual compressions and encodings it has."""

import unicodedata
from pathlib import Path

from corrcal.errors import InputError
from corrcal.io.limits import Limit

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def first_bytes(path: str | Path, count: int) -> bytes:
    """Return the start of a file's content, once that is decompressed."""
    from astropy.utils.data import get_readable_fileobj

    with Path(path).open("rb") as raw, get_readable_fileobj(raw, encoding="binary") as file:
        return bytes(file.read(count))


def read_bytes(path: str | Path, limit: Limit) -> bytes:
    """Return a file's decompressed content, and refuse it as soon as that passes the limit."""
    content = first_bytes(path, limit.most + 1)
    limit.check(len(content), "it")
    return content


def decode(content: bytes) -> str:
    """Return the text of some bytes, with plain line ends, spaces and minus signs."""
    from charset_normalizer import from_bytes

    # Columns of numbers look like noise to the library, so it must not reject a reading for that.
    match = from_bytes(content, cp_isolation=_ENCODINGS, threshold=100, preemptive_behaviour=False).best()
    if match is None:
        raise InputError("it is not text: save it in UTF-8")
    text = str(match).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).translate({ord("−"): "-", 0x200B: None, 0xFEFF: None})
