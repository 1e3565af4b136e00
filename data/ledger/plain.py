"""A table rid of its file's conventions, so that it means the same wherever it is saved."""

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import as_numbers, is_missing, kind_of
from recoverycycle.data.cells.days import Days, as_dates, read_days, shown_order
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.table import Table

_CODE = r"0\d+|\d{16,}"  # as a number, it would lose digits
_MONTH = r"(?:0[1-9]|1[0-2])\.(?:19|20)\d\d|(?:19|20)\d\d\.(?:0[1-9]|1[0-2])"


def read_dates(
    table: Table, name: str, date_order: str | None, day_numbers: str | None, rows: np.ndarray
) -> Days:
    """A column of dates. If it leaves their order open, the table's other dates may settle it."""
    try:
        return read_days(table, name, date_order, day_numbers, rows=rows)
    except InputError:
        dated = [c for c in table.distinct_names if c == name or kind_of(table, c) == "date"]
        if date_order is not None or (shown := shown_order(table, dated)) is None:
            raise
        return read_days(table, name, shown, day_numbers, rows=rows)


def plain_frame(
    table: Table, key: str, known: dict[str, Days], date_order: str | None, notes: list[Finding]
) -> pd.DataFrame:
    """The cells, with numbers as numbers and dates as dates. All else stays as it was written.

    `key` is the column of identifiers, and `known` holds the dates that have been read already.
    """
    frame = table.cells.copy()
    for name in (name for name in table.distinct_names if name != key):
        try:
            frame[name] = _plain(table, name, known.get(name), date_order).array
        except InputError as error:
            text = f"{name!r} was copied as it was written. {error}"
            notes.append(caution("column_unread", text))
    return frame


def _plain(table: Table, name: str, days: Days | None, date_order: str | None) -> pd.Series:
    cells = table.cells[name]
    kind = kind_of(table, name)
    if cells.dtype.kind in "mMb" or isinstance(cells.dtype, pd.PeriodDtype):
        return cells
    if days is None and kind == "date":
        days = read_dates(table, name, date_order, None, np.zeros(len(table), dtype=bool))
    if days is not None and days.precision == "day":
        return _dates(table, name, days)
    if days is None and kind == "number" and (numbers := _numbers(table, name)) is not None:
        return numbers
    # A later reader will not be told of the codes for missing.
    codes = [text.casefold() for text in table.na_values]
    return cells.mask(cells.astype(str).str.strip().str.casefold().isin(codes)) if codes else cells


def _dates(table: Table, name: str, days: Days) -> pd.Series:
    cells = table.cells[name]
    dates = pd.Series(as_dates(days.first), index=cells.index)
    unread = np.isnan(days.first) & ~is_missing(table, name)  # such as 9999-12-31
    times = cells.astype(str).str.extract(r"[T ](\d{1,2}:\d\d.*)$", expand=False).fillna("")
    if not unread.any() and times.str.fullmatch("[0:.]*").all():
        return dates
    written = (dates.dt.strftime("%Y-%m-%d").astype(object) + " " + times.to_numpy()).str.strip()
    return written.astype(object).mask(unread, cells.to_numpy(dtype=object))


def _numbers(table: Table, name: str) -> pd.Series | None:
    """None for a column that is better left as it is: codes, yes and no, or months like 10.2010."""
    cells = table.cells[name]
    if pd.api.types.is_numeric_dtype(cells):
        return cells.mask(np.isnan(as_numbers(table, name).values)) if table.na_values else cells
    text = cells[~is_missing(table, name)].astype(str).str.strip()
    is_code = text.str.fullmatch(_CODE).any() and not text.str.contains("[.,]").any()
    if is_code or text.str.fullmatch(_MONTH).all() or not text.str.contains(r"\d").any():
        return None
    column = as_numbers(table, name)
    numbers = pd.Series(column.values, index=cells.index)
    if column.problems:
        faulty = np.isin(np.arange(len(cells)), list(column.problems))
        return numbers.astype(object).mask(faulty, cells.to_numpy(dtype=object))
    whole = numbers.notna().all() and (numbers % 1 == 0).all() and numbers.abs().max() < 2**53
    return numbers.astype(np.int64) if whole else numbers
