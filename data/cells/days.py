"""Dates and period labels as spans of days, so that columns of any precision can be compared.

Days count from 1970. Under the precision "index", for numbered periods, a day is a whole period.
"""

import datetime
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import distinct
from recoverycycle.data.cells.dates import ORDERS, readings
from recoverycycle.data.cells.ordinals import PER_YEAR, read_periods, without_times
from recoverycycle.data.errors import InputError
from recoverycycle.data.table import Table, tidy

PRECISIONS = ("index", "year", "quarter", "month", "day")  # from the coarsest
_EPOCH = 1970 * 12  # in months


def ordinal_of(days: Any, precision: str) -> np.ndarray:
    """The number of the year, quarter or month in which each day falls."""
    days = np.asarray(days).astype(np.int64)
    if precision not in PER_YEAR:
        return days
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) + _EPOCH
    return months // (12 // PER_YEAR[precision])


def first_day(ordinals: Any, precision: str) -> np.ndarray:
    """The day on which each year, quarter or month begins."""
    ordinals = np.asarray(ordinals).astype(np.int64)
    if precision not in PER_YEAR:
        return ordinals
    months = ordinals * (12 // PER_YEAR[precision]) - _EPOCH
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def last_day(days: Any, precision: str) -> np.ndarray:
    """The last day of the year, quarter or month in which each day falls."""
    return first_day(ordinal_of(days, precision) + 1, precision) - 1


@dataclass(frozen=True)
class Days:
    """The first day that each cell could mean, or NaN for a blank."""

    first: np.ndarray
    precision: str

    @property
    def last(self) -> np.ndarray:
        """The last day that each cell could mean."""
        last = last_day(np.nan_to_num(self.first), self.precision)
        return np.where(np.isnan(self.first), np.nan, last)


def read_days(
    table: Table,
    name: str,
    date_order: str | None,
    day_numbers: str | None,
    freq: str | None = None,
    rows: np.ndarray | None = None,
) -> Days:
    """A column at the precision of its coarsest cell. A faulty cell among `rows` is an error.

    `freq` settles labels that could be of several kinds.
    """
    column, precision = read_periods(table, name, freq, date_order, day_numbers, finest=True)
    values = column.strict(table, name, rows)
    ordinals = np.nan_to_num(values).astype(np.int64)
    if precision == "day":  # `ordinal` gives every month 31 days
        days = first_day(ordinals // 31, "month") + ordinals % 31
    else:
        days = first_day(ordinals, precision)
    if precision == "day" and table.stored.get(name) in PER_YEAR:
        precision = table.stored[name]
    return Days(np.where(np.isnan(values), np.nan, days), precision)


def shown_order(table: Table, names: Sequence[str]) -> Any:
    """The order of day, month and year, if these columns together leave only one."""
    cells = [c for name in names for c in distinct(without_times(table, name), name)[1][:2000]]
    found = [readings(cell, {}) for cell in cells if isinstance(cell, str)]
    fits = {order: sum(order in meanings for meanings in found) for order in ORDERS}
    best = [order for order in ORDERS if fits[order] == max(fits.values())]
    return best[0] if len(best) == 1 else None


def as_text(moment: Any) -> str | None:
    """A date, a period or a number as a user would type it."""
    if isinstance(moment, datetime.date | np.datetime64):
        return str(pd.Timestamp(moment))[:10]
    return None if moment is None else tidy(moment)


def read_as_of(
    text: str,
    numbered: bool,
    date_order: str | None,
    day_numbers: str | None,
    option: str = "as_of",
) -> int:
    """The last day that `as_of` covers, or the first of another `option`.

    `numbered` says that the periods are plain integers.
    """
    is_year = text.isdecimal() and 1900 <= int(text) <= 2200
    table = Table("as_of", pd.DataFrame({"as_of": [text]}))
    counted = None if is_year else day_numbers
    try:
        days = read_days(table, "as_of", date_order, counted, "index" if numbered else None)
    except InputError:
        days = None
    if days is None or np.isnan(days.first[0]) or (days.precision == "index") != numbered:
        form = "a whole number, as the periods are" if numbered else "2024-12-31, 2024Q4 or 2024"
        raise InputError(
            f"{option} (--{option.replace('_', '-')}) is {text!r}, which is unclear. Write it as "
            f"{form}."
        )
    return int((days.last if option == "as_of" else days.first)[0])


def as_dates(days: np.ndarray) -> np.ndarray:
    """Days from 1970 as dates, with NaT for NaN."""
    return np.asarray(days).astype("datetime64[D]").astype("datetime64[s]")


def dates_of_headings(table: Table, names: Sequence[str]) -> Days | None:
    """The dates in headings such as "2016-01-31" or "paid_2016Q1", if each has one."""
    shared = re.sub(r"[^\W_]*$|\d.*", "", os.path.commonprefix(list(names)))
    from_digit = [re.sub(r"^\D*", "", name) for name in names]
    for labels in (names, [name.removeprefix(shared) for name in names], from_digit):
        headings = Table(table.source, pd.DataFrame({"headings": list(labels)}))
        if not all(re.search(r"(19|20)\d\d|^[^\W\d]{3,}[- ]?\d\d$", label) for label in labels):
            continue
        try:
            days = read_days(headings, "headings", table.date_order, None)
        except InputError as error:
            if "date_order" in str(error):
                raise
            continue
        if days.precision != "index":
            return days
    return None
