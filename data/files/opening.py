"""Opening a table of any supported format."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from recoverycycle.data import limits
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import archives, sheets, typed
from recoverycycle.data.files.delimited import read_delimited
from recoverycycle.data.files.formats import SIGNATURE, Request, format_of
from recoverycycle.data.files.frames import File, Source, from_memory
from recoverycycle.data.files.trimming import trim
from recoverycycle.data.keywords import as_texts
from recoverycycle.data.options import FileOptions
from recoverycycle.data.table import Table

_LAYERS = 3  # of compression, as in a gzipped file that was then zipped


def open_table(
    source: Source,
    wanted: Sequence[str],
    *,
    keep_empty_rows: bool = False,
    each: str = "loan",
    only_wanted: bool = False,
    **read: Any,
) -> Table:
    """Read every cell of a file, or of a table in memory.

    `wanted` names columns that are expected, by which the header, the sheet and the code page are
    found. With `keep_empty_rows`, a table in memory keeps every row. `each` is what a row is. With
    `only_wanted`, a Parquet file's other columns wait for `Table.in_full`. `read` holds any of the
    `FileOptions`.
    """
    options = FileOptions(**read)
    missing = as_texts(options.na_values)
    if isinstance(source, File):
        own = {name: value for name, value in source.options.items() if value is not None}
        inherited: dict[str, Any] = {"na_values": missing, "date_order": options.date_order}
        return open_table(source.path, wanted, each=each, **inherited | own)
    limits.most_rows.set(limits.FLOWS if each in ("flow", "snapshot") else limits.ROWS)
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        request = Request(path.name, wanted, options.sheet, options.encoding, missing, only_wanted)
        table = _open_file(path, request)
        trim(table, from_file=True, keep_rows=table.whole_rows is not None)
    else:
        table = from_memory(source)
        trim(table, from_file=False, keep_rows=keep_empty_rows)
    if not len(table):
        raise InputError(
            f"{table.source} has column names but no rows. It needs one row for each {each}."
        )
    table.decimal = options.decimal
    table.date_order = options.date_order
    table.day_numbers = options.day_numbers
    table.na_values = missing
    return table


def _open_file(path: Path, request: Request) -> Table:
    try:
        stream = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        with stream, tempfile.TemporaryDirectory() as folder, limits.within_memory(request.name):
            if not stream.seekable():  # a pipe can be read only once
                path = archives.copy(stream, request.name, Path(folder, "piped"))
                request = replace(request, only_wanted=False)
            return _unpack_and_read(path, request, Path(folder))
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{request.name} is damaged, encrypted or of another format ({error}). Export it again."
        ) from None


def _unpack_and_read(path: Path, request: Request, folder: Path) -> Table:
    for layer in range(_LAYERS + 1):
        with path.open("rb") as stream:
            kind = format_of(stream.read(SIGNATURE))
        target = folder / str(layer)
        if kind in archives.OPENERS:
            archives.copy(archives.OPENERS[kind](path), request.name, target)
        elif kind == "zip" and not archives.is_workbook(path):
            if archives.unzip(path, request.name, request.sheet, target):
                request = replace(request, sheet=None)
        else:
            return _read(path, kind, request)
        path = target
        request = replace(request, only_wanted=False)  # the unpacked file does not last
    raise InputError(f"{request.name} is compressed many times over. Unpack it first.")


def _read(path: Path, kind: str, request: Request) -> Table:
    if kind == "text":
        archives.measure(path, request.name)
    limits.check_bytes(request.name, path.stat().st_size)
    if kind in ("zip", "xls"):
        return sheets.read_workbook(path, kind == "zip", request)
    if kind == "markup":
        return sheets.read_markup(path, request)
    if kind in ("rda", "rds"):
        return typed.read_r(path, kind, request)
    if request.sheet is not None:
        raise InputError(
            f"{request.name} is not a workbook, so it has no sheet {request.sheet!r}. Leave that "
            "option out."
        )
    if kind == "text":
        return read_delimited(path.read_bytes(), request.name, request.wanted, request.encoding)
    if kind in ("parquet", "feather"):
        return typed.read_arrow(path, kind, request)
    return typed.read_statistical(path, kind, request)
