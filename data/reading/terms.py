"""What a book says of each loan beside its determinants: its stage, term, class and the like.

Each is one value for all loans, or a column. A fault is an error, as a total would be wrong.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from recoverycycle.data.cells.columns import distinct
from recoverycycle.data.cells.numbers import parse
from recoverycycle.data.errors import InputError
from recoverycycle.data.formulas.expressions import read_amount
from recoverycycle.data.reading.book import NewLoans
from recoverycycle.data.table import fold, listed


def numbers(
    new: NewLoans,
    given: Any,
    option: str,
    limits: tuple[float, float],
    needed: np.ndarray | bool = True,
) -> np.ndarray:
    """Rows that are not `needed` may be blank, and hold NaN."""
    table = new.table
    low, high = limits
    wanted = f"must be from {low:g} to {high:g}" if high < np.inf else f"must be {low:g} or more"
    wanted += ". For 7%, write 0.07 or 7%" * (high <= 1)
    if isinstance(given, str) and not table.matches(given) and (written := parse(given)):
        given = min(written.values.values(), key=abs)
    if not isinstance(given, str):
        if not (isinstance(given, Real) and low <= float(given) <= high):
            raise InputError(f"{option} is {given!r}, and {wanted}.")
        return np.full(len(table), float(given))
    amount = read_amount(table, given, option)
    values = amount.column.strict(table, amount.name)
    if (wrong := ~((values >= low) & (values <= high)) & (needed | ~np.isnan(values))).any():
        found = values[wrong.argmax()]
        problem = (
            f"{option} is {'blank' if np.isnan(found) else f'{found:g}'}, and {wanted}. Correct "
            "or remove the row."
        )
        raise table.error(amount.name, problem, int(wrong.argmax()))
    return values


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
