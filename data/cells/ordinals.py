"""A column of dates or period labels as ordinals: consecutive integers, one for each period."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import Column, distinct, spread
from recoverycycle.data.cells.dates import FIRST_YEAR, LAST_YEAR, ORDERS, Moment, readings
from recoverycycle.data.cells.months import month_names
from recoverycycle.data.cells.numbers import NOT_A_NUMBER
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import caution
from recoverycycle.data.table import Table

PER_YEAR = {"year": 1, "quarter": 4, "month": 12}
DAY_ZERO = {"excel": datetime.date(1899, 12, 30), "sas": datetime.date(1960, 1, 1)}
_STEPS = PER_YEAR | {"day": 12 * 31}  # days are only compared, so they need not be consecutive


def ordinal(moment: Moment, freq: str) -> int:
    """The number of the year, quarter, month or day in which a moment falls."""
    days = 31 * (moment.month - 1) + moment.day - 1
    return moment.year * _STEPS[freq] + days * _STEPS[freq] // _STEPS["day"]


@dataclass(frozen=True)
class _Cells:
    """The distinct cells of a column, and each row's position among them."""

    table: Table
    name: str
    codes: np.ndarray
    written: list[Any]

    def describe(self, i: int, problem: str) -> str:
        return f"{str(self.written[i])[:60]!r} {problem}"

    def error(self, i: int, problem: str) -> InputError:
        row = int(np.argmax(self.codes == i))
        return self.table.error(self.name, self.describe(i, problem), row)

    def column(self, ordinals: dict[int, int], problems: dict[int, str]) -> Column:
        values = np.full(len(self.written), np.nan)
        values[list(ordinals)] = list(ordinals.values())
        described = {i: self.describe(i, problem) for i, problem in problems.items()}
        return Column(values[self.codes], spread(self.codes, described))


def without_times(table: Table, name: str) -> Table:
    """Times of day would make every cell distinct, and each is parsed alone."""
    series = table.cells[name]
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "M":
        series = series.dt.normalize()
    elif isinstance(series.dtype, pd.StringDtype) and series.str.contains(":", regex=False).any():
        series = series.str.replace(r"^(\d+[-/.]\d+[-/.]\d+)[T ]\d+:\d\d.*$", r"\1", regex=True)
    return replace(table, cells=series.to_frame())


def _whole(cell: Any) -> int | None:
    pattern = r"(-?\d{1,15})(?:[.,]0)?|(\d)[,' ](\d{3})|(\d{4})[.,]0+"
    match = re.fullmatch(pattern, str(cell), re.ASCII)
    return int("".join(filter(None, match.groups()))) if match else None


def from_day_number(cell: Any, origin: str) -> Any:
    try:
        return DAY_ZERO[origin] + datetime.timedelta(days=float(str(cell).replace(",", ".")))
    except (ValueError, OverflowError):
        return cell


def read_periods(
    table: Table,
    name: str,
    freq: str | None,
    date_order: str | None,
    day_numbers: str | None,
    finest: bool = False,
) -> tuple[Column, str]:
    """Each row's ordinal, and the frequency: by default that of the labels, or years for dates.

    With `finest`, it is the finest that every cell gives, and `freq` only settles doubtful labels.
    """
    date_order = date_order or table.date_order
    day_numbers = day_numbers or table.day_numbers
    if table.stored.get(name) == "zone":
        _doubt_zone(table, name, "month" if finest else freq or "year")
    cells = _Cells(table, name, *distinct(without_times(table, name), name))
    known = {
        i: from_day_number(cell, day_numbers) if day_numbers else cell
        for i, cell in enumerate(cells.written)
        if cell is not None and str(cell).casefold() not in NOT_A_NUMBER
    }
    whole = {i: number for i, cell in known.items() if (number := _whole(cell)) is not None}
    spaced = cells.codes[:: len(cells.codes) // 5000 + 1]
    middle = np.median([whole[i] for i in spaced if i in whole] or [0])
    mostly_whole = 2 * len(whole) > len(known)
    if freq == "index" or (mostly_whole and abs(middle) < FIRST_YEAR):
        if freq not in (None, "index") and not finest:
            problem = f"is a plain number, which says nothing of the {freq}. Leave freq out."
            raise cells.error(next(iter(whole)), problem)
        others = known.keys() - whole
        problems = dict.fromkeys(others, "is not a whole number like the other periods.")
        return cells.column(whole, problems), "index"
    if mostly_whole and LAST_YEAR < middle < 100 * FIRST_YEAR:
        known |= _packed_periods(cells, whole, freq)
    else:
        known |= _packed_dates(whole)
    if freq != "month":
        _refuse_financial_years(cells, known)
    if finest:
        return _from_dates(cells, known, None, date_order, "day")
    return _from_dates(cells, known, freq, date_order, "year")


def _doubt_zone(table: Table, name: str, freq: str) -> None:
    """R shows times with no zone in that of its machine, which the file does not record."""
    times = table.cells[name].dropna()
    code = {"year": "Y", "quarter": "Q"}.get(freq, "M")
    west, east = ((times + pd.Timedelta(hours=h)).dt.to_period(code) for h in (-12, 14))
    text = (
        f"{name!r} holds times with no time zone, which were read as UTC. In another zone, "
        f"{(west != east).sum():,} could fall in another {freq}. Save the column as dates, with "
        "as.Date(format(x))."
    )
    is_midnight = (times == times.dt.normalize()).all()
    is_said = any(f"{name!r} holds times" in note.text for note in table.notes)
    if (west != east).any() and not is_midnight and not is_said:
        table.notes.append(caution("time_zone_unknown", text))


def _packed_periods(cells: _Cells, whole: dict[int, int], freq: str | None) -> dict[int, str]:
    """Numbers such as 20083 for a quarter, and 092008 or 92008 for a month."""
    numbers = whole.values()
    if len(whole) >= 8 and all(
        FIRST_YEAR <= n // 10 <= LAST_YEAR and 1 <= n % 10 <= 4 for n in numbers
    ):
        return {i: f"{n // 10}Q{n % 10}" for i, n in whole.items()}
    latest = datetime.date.today().year + 30
    months = [n // 10_000 for n in numbers if n < 130_000 and 1950 <= n % 10_000 <= latest]
    # A spreadsheet's day numbers of late 2014 all look like Aprils.
    unlike_days = len(set(months)) > 1 or freq == "month"
    unlike_days |= all(len(str(cells.written[i])) == 6 for i in whole)
    if unlike_days and min(months, default=0) >= 1 and len(months) >= 0.9 * len(whole):
        return {i: f"{n // 10_000}/{n % 10_000}" for i, n in whole.items()}
    raise cells.error(
        next(iter(whole)),
        "looks like a count of days. Give day_numbers (--day-numbers excel or sas).",
    )


def _packed_dates(whole: dict[int, int]) -> dict[int, Any]:
    """Numbers such as 15092008, if more are dates with the year last than with it first."""
    long = {i: f"{n:08d}" for i, n in whole.items() if 10**6 < n < 10**8}
    year_last = {i: f"{text[:2]}/{text[2:4]}/{text[4:]}" for i, text in long.items()}

    def dates(texts: dict[int, str]) -> int:
        return sum(bool(readings(text, {})) for text in texts.values())

    return {**whole, **year_last} if dates(year_last) > dates(long) else whole


def _refuse_financial_years(cells: _Cells, known: dict[int, Any]) -> None:
    spans = [re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", str(cell)) for cell in known.values()]
    if len(spans) > 2 and all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in spans):
        raise cells.error(
            next(iter(known)),
            "could be a financial year. Give single years, or --freq month if it is a month.",
        )


def _all_readings(known: dict[int, Any]) -> dict[int, dict[str, Moment]]:
    found = {i: readings(cell, {}) for i, cell in known.items()}
    if unread := [i for i in found if not found[i]]:
        months = month_names(str(cell) for cell in known.values())
        found |= {i: readings(known[i], months) for i in unread}
    return found


def _from_dates(
    cells: _Cells, known: dict[int, Any], freq: str | None, date_order: str | None, for_dates: str
) -> tuple[Column, str]:
    options = _all_readings(known)
    precisions = {moment.precision for found in options.values() for moment in found.values()}
    freq = freq or next((p for p in PER_YEAR if p in precisions), for_dates)
    fits = {
        order: sum(order in found for found in options.values())
        for order in ([date_order] if date_order else ORDERS)
    }
    orders = [order for order, count in fits.items() if count == max(fits.values())]
    ordinals = {}
    problems = {}
    for i, found in options.items():
        meant = [found[order] for order in orders if order in found]
        if len({ordinal(moment, freq) for moment in meant}) > 1:
            problem = f"could be read as {' or '.join(orders)}. Give date_order (--date-order)."
            raise cells.error(i, problem)
        if not meant:
            why = (
                f"is not a date in the order {orders[0]}, as the others are"
                if found
                else "is not a year, quarter, month or date"
            )
            problems[i] = f"{why}. Write it like 2008, 2008Q3, 2008-09 or 2008-09-15."
        elif _STEPS[meant[0].precision] < _STEPS[freq]:
            problems[i] = f"gives no {freq}. Use --freq {meant[0].precision}, or a column of dates."
        else:
            ordinals[i] = ordinal(meant[0], freq)
    return cells.column(ordinals, problems), freq
