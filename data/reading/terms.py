"""What a book says of each loan beside its determinants: its stage, term, class and the like.

Each is one value for all loans, or a column. A fault is an error, as a total would be wrong.
"""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from recoverycycle.data.cells.columns import as_numbers, distinct, kind_of
from recoverycycle.data.cells.days import as_text, read_as_of
from recoverycycle.data.cells.numbers import parse
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding
from recoverycycle.data.formulas.expressions import Condition, read_amount
from recoverycycle.data.formulas.terms import as_name
from recoverycycle.data.ledger.plain import read_dates
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.periods import Periods
from recoverycycle.data.reading.book import NewLoans
from recoverycycle.data.reading.units import YEARS, Unit, by_heading, by_size
from recoverycycle.data.table import fold, listed
from recoverycycle.data.workouts.timeline import elapsed

LONGEST_TERM = 100  # years
_LIMITS = {"a share": (0, 1), "years": (0, LONGEST_TERM), "millions of euros": (0, np.inf)}


def numbers(
    new: NewLoans, given: Any, option: str, unit: Unit, needed: np.ndarray | bool = True
) -> np.ndarray:
    """In this `unit`. Rows that are not `needed` may be blank, and hold NaN."""
    table = new.table
    low, high = (-0.1, 0.999) if option == "rate" else _LIMITS[unit.name]
    wanted = f"must be from {low:g} to {high:g}" if high < np.inf else f"must be {low:g} or more"
    wanted += ". For 7%, write 0.07 or 7%" if high <= 1 else f", in {unit.name}"
    if isinstance(given, str) and not table.matches(given) and (written := parse(given)):
        given = min(written.values.values(), key=abs)
    if not isinstance(given, str):
        if not (isinstance(given, Real) and low <= float(given) <= high):
            raise InputError(f"{option} is {given!r}, and {wanted}.")
        new.findings += by_size(option, f"{float(given):g}", np.array([given], float), unit)
        return np.full(len(table), float(given))
    amount = read_amount(table, given, option)
    values = amount.column.strict(table, amount.name)
    where = f"{table.source}, column {amount.name!r}, for {option}"
    if table.matches(given) and not amount.column.percent:
        count, findings = by_heading(where, amount.name, unit)
        values = values / count
        new.findings += findings
        new.findings += by_size(where, as_name(amount.name), values, unit) if count == 1 else ()
    if (wrong := ~((values >= low) & (values <= high)) & (needed | ~np.isnan(values))).any():
        found = values[wrong.argmax()]
        problem = (
            f"{option} is {'blank' if np.isnan(found) else f'{found:g}'}, and {wanted}. Correct "
            f"or remove the row. For another unit, give arithmetic, as in {as_name(amount.name)} "
            f"/ {next(iter(unit.others.values()))[1]:g}."
        )
        raise table.error(amount.name, problem, int(wrong.argmax()))
    return values


def years_left(
    new: NewLoans,
    given: Any,
    option: str,
    start: float,
    needed: np.ndarray,
    if_dated: Sequence[Finding],
) -> np.ndarray:
    """From a number of years, or from a date. `start` is in months from the year 0."""
    table = new.table
    name = next(iter(table.matches(given)), None) if isinstance(given, str) else None
    if name is None:
        text = as_text(given) or ""
        if not re.match(r"\d{4}(-\d\d|Q\d)|\d+[./]\d+[./]\d+", text):
            return numbers(new, given, option, YEARS, needed)
        days = np.full(len(table), read_as_of(text, False, table.date_order, None))
    else:
        as_number = as_numbers(table.sample, name).values
        if kind_of(table, name) != "date" and not _are_dates(as_number):
            return numbers(new, given, option, YEARS, needed)
        days = read_dates(
            table, name, table.date_order, new.options.get("day_numbers"), needed
        ).last
    new.findings += if_dated
    years = (elapsed(np.nan_to_num(days) + 1, "month") - start) / 12
    problem = (
        f"the date is blank, or is not within {LONGEST_TERM} years after "
        f"{Periods('month', int(start) - 1, 1).label(0)}. Correct it, or give the book's date as "
        "as_of (--as-of)."
    )
    table.refuse(name or option, needed & ~((years > 0) & (years <= LONGEST_TERM)), problem)
    return np.where(needed, years, np.nan)


def _are_dates(values: np.ndarray) -> bool:
    """Whether whole numbers are all like 2027, 202712 or 20271231."""
    known = values[values > 0]
    years = known // 10 ** np.maximum(np.floor(np.log10(known)) - 3, 0)
    return len(known) > 0 and bool(((known % 1 == 0) & (years > 1990) & (years < 2200)).all())


def choices(new: NewLoans, given: Any, option: str, allowed: Sequence[str]) -> np.ndarray:
    """Each loan's position among the `allowed` words."""
    table = new.table
    place = {word: k for k, word in enumerate(allowed)}
    if not (isinstance(given, str) and table.matches(given)):
        if (word := fold(given).removeprefix(option)) not in place:
            raise InputError(
                f"{option} is {given!r}, and must be a column of the book or one of "
                f"{listed(allowed)}."
            )
        return np.full(len(table), place[word])
    name = table.find(given, option)
    codes, cells = distinct(table, name)
    found = np.array([place.get(fold(cell).removeprefix(option), -1) for cell in cells])[codes]
    if (found < 0).any():
        row = int(found.argmin())
        problem = (
            f"{cells[codes[row]] or 'a blank'!r} is no {option}. Write one of {listed(allowed)}."
        )
        raise table.error(name, problem, row)
    return found


def flags(new: NewLoans, given: bool | str, option: str) -> np.ndarray:
    """A yes or a no for each loan: one for all, a column, or a condition."""
    if str(given).lower() in ("true", "false"):
        return np.full(len(new.table), str(given).lower() == "true")
    text = as_name(str(given)) if new.table.matches(str(given)) else str(given)
    passes = Condition(text, option).test(new.table, ReadOptions(), new.findings)
    new.table.refuse(str(given), np.isnan(passes), "it is blank. Write yes or no.")
    return passes == 1
