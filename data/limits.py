"""Sizes past which input is refused before memory is spent on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from recoverycycle.data.errors import InputError

ROWS = 5_000_000
FLOWS = 30_000_000  # the rows of a ledger, which are narrow
most_rows = ContextVar("most_rows", default=ROWS)  # for the table that is being opened
COLUMNS = 2_000
CELLS = 200_000_000
BYTES = 4 * 2**30  # after decompression
LEVELS = 200
GROUP_LEVELS = 30_000  # of all groups together; every draw holds two effects for each
COVARIATES = 500
PERIODS = 1_200
MIN_LOANS = 20
MIN_PARTIAL = 5
_REMEDY = "Export only the rows and columns to model."


def check_size(source: str, rows: int, columns: int) -> None:
    for count, most, what in (
        (columns, COLUMNS, "columns"),
        (rows, most_rows.get(), "rows"),
        (rows * columns, CELLS, "cells"),
    ):
        if count > most:
            raise InputError(f"{source} has more than {most:,} {what}. {_REMEDY}")


def check_bytes(source: str, size: int) -> None:
    """Refuse a file that is too large once unpacked."""
    if size > BYTES:
        raise InputError(f"{source} holds more than {BYTES >> 30} GiB. {_REMEDY}")


@contextmanager
def within_memory(source: str) -> Iterator[None]:
    """Refuse a table that is within the limits, but too large for the machine."""
    try:
        yield
    except MemoryError:
        raise InputError(f"{source} does not fit in this machine's memory. {_REMEDY}") from None
