"""Reading how many loans were performing in each of the loans' periods."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.codes import placeholders
from recoverycycle.data.cells.columns import as_numbers
from recoverycycle.data.cells.days import PRECISIONS, last_day, ordinal_of, read_days
from recoverycycle.data.cells.ordinals import read_periods
from recoverycycle.data.economy.series import label, refuse_blank_periods, refuse_repeats
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source, open_table
from recoverycycle.data.files.frames import NAME
from recoverycycle.data.findings import Finding, caution, warn
from recoverycycle.data.periods import Periods
from recoverycycle.data.table import Table, fold, listed


@dataclass(frozen=True, eq=False)
class AtRisk:
    """Arrays have one entry for each of the loans' periods."""

    loans: np.ndarray  # performing as the period began
    defaults: np.ndarray
    covered: np.ndarray  # the share of the period over which the defaults were counted

    @property
    def trials(self) -> np.ndarray:
        """The loans that, watched for a whole period, would give as many defaults."""
        return np.maximum(self.loans * self.covered, self.defaults)


def read_at_risk(
    source: Source | Mapping[Any, float],
    periods: Periods,
    defaults: np.ndarray,
    covered: np.ndarray | float = 1.0,
) -> AtRisk:
    """The performing loans and the defaults in each period.

    `source` maps periods to performing loans, or is a table with the columns `period` and
    `at_risk`, or `at_end` for the count that closes a period and opens the next. A third,
    `defaults`, replaces the given counts of the defaults that were read.
    `covered` is the share of each period that the loans' file covers.
    """
    table = _open(averaged(source, periods))
    at_end = bool(table.matches("at_end") and not table.matches("at_risk"))
    heading = table.find("at_end" if at_end else "at_risk", "the performing loans")
    opening, left_out = _in_periods(table, periods, at_end)
    notes = table.named_notes + left_out + ([] if at_end else _dated_at_ends(table, periods))
    loans = _counts(opening, heading, periods, whole=False)
    notes += replace(table, notes=placeholders(table, {heading: loans})).named_notes
    counted = np.asarray(defaults)
    if table.matches("defaults"):
        own = table.find("defaults", "the number of defaults")
        counted = _counts(_in_periods(table, periods, False)[0], own, periods, whole=True)
        if len(fewer := np.flatnonzero(counted < defaults)):
            pairs = (f"{periods.label(i)} ({counted[i]:.0f} against {defaults[i]})" for i in fewer)
            text = (
                f"{table.source}, column {own!r}: it has fewer defaults than were read in "
                f"{len(fewer)} period(s): {listed(pairs, 5)}. Its own counts are used. Check "
                "that both cover the same book."
            )
            notes.append(caution("fewer_defaults", text))
    for i in np.flatnonzero(loans < counted).tolist():
        problem = (
            f"{periods.label(i)} has {loans[i]:.10g} loans at risk but {counted[i]:.0f} defaults. "
            "Give the number of loans performing as the period began, with those that then "
            "defaulted."
        )
        raise opening.error(heading, problem, i)
    warn(notes)
    # Counts of the user's own may be for the whole period. They then outrun those that were read.
    outrun = counted / np.maximum(defaults, 1) * np.sum(defaults) / max(counted.sum(), 1)
    is_whole = outrun * np.sqrt(covered) > 1
    return AtRisk(loans, counted.astype(np.int64), np.where(is_whole, 1.0, covered))


def averaged(source: Any, periods: Periods) -> Any:
    """A Series by month, as snapshots give it, becomes its mean in each of the loans' periods."""
    index = source.index if isinstance(source, pd.Series) else None
    if not (isinstance(index, pd.PeriodIndex) and index.freqstr == "M" and periods.freq != "index"):
        return source
    place = ordinal_of(index.start_time.values.astype("M8[D]"), periods.freq) - periods.first
    means = source.groupby(place).mean().reindex(range(periods.count)).dropna()
    return means.rename(periods.label).rename_axis("period")


def _open(source: Any) -> Table:
    if isinstance(source, numbers.Number | list | tuple | np.ndarray):
        raise InputError(
            "at_risk must be a Series or mapping from period to performing loans, or a table "
            f"with the columns period and at_risk; not this {type(source).__name__}."
        )
    if isinstance(source, Mapping | pd.Series | pd.DataFrame) and not len(source):
        raise InputError("at_risk is empty. Give the performing loans in each period.")
    if isinstance(source, Mapping) and not any(map(pd.api.types.is_list_like, source.values())):
        source = pd.Series(list(source.values()), index=pd.Index(list(source), dtype=object))
    if isinstance(source, pd.Series):
        columns = {"period": source.index.to_flat_index(), "at_risk": source.to_numpy()}
        source = pd.DataFrame(columns, index=source.index.to_flat_index().rename(None))
    elif isinstance(source, pd.DataFrame) and "period" not in map(fold, source.columns):
        dated = isinstance(source.index, pd.PeriodIndex | pd.DatetimeIndex)
        source = source.rename_axis("period") if dated else source
    table = open_table(source, ["period", "at_risk"], keep_empty_rows=True, each="period")
    if table.source == NAME:
        table.source = "at_risk"
    return table


def _in_periods(table: Table, periods: Periods, at_end: bool) -> tuple[Table, list[Finding]]:
    """One row for each of the loans' periods, in order, and a note of any other rows."""
    name = table.find("period", "the period")
    column, _ = read_periods(table, name, periods.freq, None, None)
    ordinals = refuse_blank_periods(table, name, column.strict(table, name)) + at_end
    wanted = periods.first + np.arange(periods.count)
    inside = np.isin(ordinals, wanted)
    rows = np.flatnonzero(inside)[ordinals[inside].argsort(kind="stable")]
    kept = table.take(rows)
    remedy = "Give one row for each of the loans' periods: the loans performing as it began."
    refuse_repeats(kept, name, ordinals[rows], periods.freq, remedy)
    span = f"{periods.label(0)} to {periods.label(periods.count - 1)}"
    if len(absent := np.setdiff1d(wanted, ordinals)):
        names = listed(label(ordinal - at_end, periods.freq) for ordinal in absent)
        problem = f"there is no row for {names}. Give every period of the loans, {span}."
        raise table.error(name, problem)
    inside |= at_end & (ordinals == wanted[-1] + 1)
    if inside.all():
        return kept, []
    outside = np.unique(ordinals[~inside]) - at_end
    others = listed((label(ordinal, periods.freq) for ordinal in outside), 5)
    count = (~inside).sum()
    text = f"{table.source}: left out {count} row(s) outside the loans' {span}: {others}."
    return kept, [caution("rows_left_out", text)]


def _dated_at_ends(table: Table, periods: Periods) -> list[Finding]:
    name = table.find("period", "the period")
    try:
        days = read_days(table, name, None, None)
    except InputError:  # their periods are clear, although their days are not
        return []
    is_finer = PRECISIONS.index(days.precision) > PRECISIONS.index(periods.freq) > 0
    if not (is_finer and (last_day(days.first, periods.freq) - days.last <= 3).all()):
        return []
    text = (
        f"{table.source}, column {name!r}: each count is dated at the end of a {periods.freq}, "
        "and was used for that one. A count taken then opens the next. If so, name its column "
        "at_end, in place of at_risk."
    )
    return [caution("counts_at_end", text)]


def _counts(table: Table, name: str, periods: Periods, whole: bool) -> np.ndarray:
    values = as_numbers(table, name).strict(table, name)
    for faulty, problem in (
        (np.isnan(values), "is blank. Fill it in."),
        (values < 0, "is negative. Give a number of loans."),
        (whole & (values % 1 > 0), "is not a whole number. Give a number of loans, not a rate."),
    ):
        if faulty.any():
            row = int(faulty.argmax())
            raise table.error(name, f"the count for {periods.label(row)} {problem}", row)
    return values
