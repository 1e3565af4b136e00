"""Compressed files. They are unpacked a block at a time, so that a huge one is never held."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from recoverycycle.data import limits
from recoverycycle.data.errors import InputError
from recoverycycle.data.files.delimited import HEAD
from recoverycycle.data.files.formats import SIGNATURE, format_of

_BLOCK = 2**23
OPENERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_WORKBOOK_PART = re.compile(r"xl/workbook\.\w+|content\.xml|\[Content_Types\]\.xml")
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.[^./])|(/|\.(md|pdf|docx?))$", re.I)
_NOTICE = re.compile(r"(^|/)(read_?me|licen[cs]e)(?!.*\.(csv|tsv|xls.?|parquet|dta|sav|gz)$)", re.I)


def _blocks(stream: Any, name: str) -> Iterator[bytes]:
    """A stream's content, refused as soon as it has too many lines or bytes."""
    size = 0
    lines = 0
    is_text = False
    while block := stream.read(_BLOCK):
        if not size:
            is_text = format_of(block[:SIGNATURE]) == "text"
        size += len(block)
        if is_text:
            lines += block.count(b"\n") or block.count(b"\r")
            limits.check_size(name, lines - HEAD, 1)
        limits.check_bytes(name, size)
        yield block


def copy(stream: Any, name: str, target: Path) -> Path:
    """Write out a stream that is within the limits."""
    with stream, target.open("wb") as file:
        file.writelines(_blocks(stream, name))
    return target


def measure(path: Path, name: str) -> None:
    """Refuse a file that is beyond the limits, without loading it."""
    with path.open("rb") as stream:
        for _ in _blocks(stream, name):
            pass


def is_workbook(path: Path) -> bool:
    """Whether a zip file is a spreadsheet, and not an archive of other files."""
    with zipfile.ZipFile(path) as archive:
        return any(map(_WORKBOOK_PART.fullmatch, archive.namelist()))


def unzip(path: Path, name: str, sheet: str | int | None, target: Path) -> bool:
    """Unpack the one table of an archive, or the one that `sheet` names. True if it named one."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if not _NOT_DATA.search(member)]
        members = [member for member in members if not _NOTICE.search(member)]
        named = [m for m in members if str(sheet) in (m, PurePosixPath(m).name)]
        if not members:
            raise InputError(f"{name} holds no table. Give the file that has the loans.")
        if len(named or members) > 1:
            raise InputError(
                f"{name} holds several files: {members[:20]}. Name one with sheet (--sheet), or "
                "unzip it."
            )
        copy(archive.open((named or members)[0]), name, target)
    return bool(named)
