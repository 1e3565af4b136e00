"""A file's format, told from its first bytes and never from its name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from recoverycycle.data.errors import InputError

SIGNATURE = 4096  # bytes that are enough to tell
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1",
    "feather": rb"ARROW1\x00|FEA1\x00",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sas7bdat": rb".{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sav": rb"\$FL[23]",
    "rda": rb"RD[XA][23]\r?\n",
    "rds": rb"X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
}
_MARKUP = re.compile(rb"\s*<(!doctype|!--|\?xml|html|head|meta|body|style|div|table)\b", re.I)


@dataclass(frozen=True)
class Request:
    """What the reader of any format is told about a file."""

    name: str
    wanted: Sequence[str]
    sheet: str | int | None
    encoding: str | None
    na_values: tuple[str, ...]
    only_wanted: bool = False  # whether other columns may wait, in a format that allows it


def format_of(head: bytes) -> str:
    """The name of a format in `_SIGNATURES`, or else markup or text."""
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return name
    # Without its byte-order mark and zero bytes, the start of any Unicode text is ASCII.
    return "markup" if _MARKUP.match(head.translate(None, b"\0\xef\xbb\xbf\xfe\xff")) else "text"


def optional(module: str, extra: str, source: str, what: str) -> ModuleType:
    """Import a library that only one format needs, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{source} holds {what}. To read it, install the extra recoverycycle[{extra}]: in the "
            f"""project's folder, run pip install ".[{extra}]"."""
        ) from None
