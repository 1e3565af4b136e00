"""Workouts that are still open, marked by a flag, a word, a blank end date or a condition."""

import re

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import as_categories, as_numbers, distinct, kind_of
from recoverycycle.data.cells.dates import readings
from recoverycycle.data.cells.months import month_names
from recoverycycle.data.cells.numbers import NOT_A_NUMBER
from recoverycycle.data.cells.ordinals import from_day_number, without_times
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.expressions import Condition
from recoverycycle.data.formulas.terms import as_name
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.rows import Sieve
from recoverycycle.data.table import Table, fold, listed

REASON = "unfinished workout"
# As `fold` writes them.
_OPEN = re.compile(
    "(still)?open|ongoing|active|live|pending|running|in(progress|process|workout|recovery)"
    "|(un|not|in)(resolved|finished|closed|completed?|settled)|offen|laufend|ouverte?|encours"
    "|abiert[oa]|(em)?abert[oa]|apert[oa]|[ei]nc[uo]rso|lopend"
)
_CLOSED = re.compile(
    "closed?|resolved|finished|completed?|settled|done|cured|written?off|charged?off|liquidated"
    "|sold|(re)?paid|(ab)?geschlossen|erledigt|beendet|fermee?|clos|cloturee?|terminee?"
    "|(en)?cerrad[oa]|fechad[oa]|chius[oa]|(af)?gesloten"
)
_NEVER = re.compile(r".*\b(9999|2999)\b.*|9999\d{4}|0+|0000-00-00.*")  # databases' "no date"


def has_no_date(table: Table, name: str, day_numbers: str | None, zero_counts: bool) -> np.ndarray:
    """Which end dates are blank, a database's "no date", or a word for open.

    `zero_counts` says that there is a period numbered 0.
    """

    def is_open(cell: object) -> bool:
        text = str(cell).removesuffix(".0")
        if cell is None or text.casefold() in NOT_A_NUMBER or _OPEN.fullmatch(fold(text)):
            return True
        if not text.strip("0"):
            return not zero_counts
        meant = str(from_day_number(cell, day_numbers)) if day_numbers else text
        return bool(_NEVER.fullmatch(meant))

    codes, cells = distinct(without_times(table, name), name)
    return np.array([is_open(cell) for cell in cells])[codes]


def bias_warning(sieve: Sieve, rates: np.ndarray, how: str) -> list[Finding]:
    """How much leaving out the unfinished workouts may matter. `how` says how they were told."""
    count = int((sieve.reasons == REASON).sum())
    finished = rates[sieve.kept]
    if not (count and len(finished)):
        return []
    share = count / (count + len(finished))
    lgd = 1 - finished.mean()
    text = (
        "Unfinished workouts are left out, so recent periods are biased towards quick "
        f"resolutions.{how} They are {share:.1%} of the loans: if they lost everything, mean "
        f"LGD would be {share + (1 - share) * lgd:.3f}, not {lgd:.3f}. On simulated "
        "banks, leaving them out missed the book's LGD by 0.08 on average. To count them, "
        "give the date of resolution as resolved (--resolved) instead."
    )
    return [caution("unfinished_left_out", text)]


def drop_unfinished(
    sieve: Sieve, options: ReadOptions, warnings: list[Finding]
) -> tuple[list[str], str]:
    """Drop the open workouts. Returns the columns that mark them, and a sentence on how."""
    table = sieve.table
    text = options.unfinished
    if text is None:
        return [], ""
    if table.matches(text) or not re.search(r"[=<>~&|`]|\b(not|in|and|or) ", str(text)):
        name = table.find(text, "unfinished workouts")
        columns = [name]
        still_open, how = _from_column(table, name)
    else:
        condition = Condition(text, "unfinished")
        name = text
        still_open = condition.test(table, options, warnings)
        how = ""
        columns = [table.find(column, "unfinished") for column in condition.columns]
    sieve.drop(still_open == 1, REASON)
    if (still_open == 0).any():  # otherwise a blank is the only way to say no
        sieve.drop_missing(name, still_open)
    if np.isnan(still_open).all():
        text = f"{name!r} is blank in every row, so no workout was taken as unfinished."
        warnings.append(caution("none_unfinished", text))
    return columns, how


def _from_column(table: Table, name: str) -> tuple[np.ndarray, str]:
    """1 for open, 0 for finished and NaN for unknown, and a sentence on how that was told."""
    kind = kind_of(table, name)
    if kind == "category":
        return _from_words(table, name)
    if kind != "date":
        flags = as_numbers(table, name)
        if not flags.problems and np.isin(flags.values[~np.isnan(flags.values)], (0, 1)).all():
            return flags.values, ""
    return _from_dates(table, name), f" They are those with no date in {name!r}."


def _from_dates(table: Table, name: str) -> np.ndarray:
    codes, cells = distinct(table, name)
    months = month_names(cell for cell in cells if isinstance(cell, str))
    still_open = np.zeros(len(cells))
    for i, cell in enumerate(cells):
        text = str(cell).removesuffix(".0")
        if cell is None or _NEVER.fullmatch(text) or _OPEN.fullmatch(fold(text)):
            still_open[i] = 1
        elif not (readings(cell, months) or re.fullmatch(r"\d{4,8}", text)):
            problem = (
                f"{text[:60]!r} is not a yes, a no or a date. Mark unfinished workouts by yes and "
                f"no, by 1 and 0 or by a blank end date, or give a condition such as {name} > 0."
            )
            raise table.error(name, problem, int(np.argmax(codes == i)))
    return still_open[codes]


def _from_words(table: Table, name: str) -> tuple[np.ndarray, str]:
    values = pd.Series(as_categories(table, name).values, dtype=object)
    labels = values.dropna().unique().tolist()
    opened = [label for label in labels if _OPEN.fullmatch(fold(label))]
    unknown = [x for x in labels if x not in opened and not _CLOSED.fullmatch(fold(x))]
    # Of two words, one tells what the other means.
    if len(labels) == 2 and len(unknown) == 1:
        opened = opened or unknown
    elif unknown:
        problem = (
            f"it is not clear which of {listed(map(repr, labels))} mark unfinished workouts. Give "
            f"""a condition, such as --unfinished '{as_name(name)} == "{unknown[0]}"'."""
        )
        raise table.error(name, problem, int(values.eq(unknown[0]).argmax()))
    if not opened:
        return values.isna().to_numpy(dtype=float), f" They are those with {name!r} blank."
    still_open = np.where(values.isna(), np.nan, values.isin(opened))
    return still_open, f" They are those with {listed(map(repr, opened))} in {name!r}."
