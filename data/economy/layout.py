"""From the layouts in which statistics are published to one row for each period."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import as_numbers, distinct, factorize, is_missing, kind_of
from recoverycycle.data.cells.dates import readings
from recoverycycle.data.cells.ordinals import PER_YEAR, read_periods
from recoverycycle.data.economy.series import label, refuse_repeats
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import remark
from recoverycycle.data.formulas.expressions import Condition
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.rows import Sieve, select_rows
from recoverycycle.data.table import Table, fold, listed, tidy

MISSING = "..", "...", ":"  # as statistical offices write it
_FLAG = r"^(-?[\d.,]+|:) [bcdefnprsuz]{1,3}$"  # Eurostat's, such as p for provisional


@dataclass(frozen=True)
class Arrangement:
    """The options of `read_economy` that say where the figures are."""

    period: str | None = None
    series: str | None = None
    value: str | None = None
    where: str | None = None

    @property
    def columns(self) -> list[str]:
        tested = Condition(self.where, "where").columns if self.where else []
        return [*filter(None, (self.period, self.series, self.value)), *tested]

    def of_scenario(self, table: Table) -> "Arrangement":
        """A scenario may be laid out as its history is, or plainly."""
        named = self.period, self.series, self.value
        period, series, value = (n if n and table.matches(n) else None for n in named)
        has_all = all(map(table.matches, Arrangement(where=self.where).columns))
        return Arrangement(
            period, series, value if series else None, self.where if has_all else None
        )

    def arranged(self, table: Table, names: Sequence[str]) -> tuple[Table, str]:
        """A table with a column for each of `names`, and the name of its column of periods."""
        sieve = Sieve(table, refuse_missing=False)
        select_rows(sieve, ReadOptions(where=self.where, period=self.period), table.notes)
        table = sieve.table
        if self.value is not None and self.series is None:
            raise InputError("value needs series too: the column that names each row's series.")
        across = [name for name in table.distinct_names if _precision(_unbracketed(name))]
        series = self.series or _naming_column(table, names)
        if series and self.value is None and across and not table.matches(self.period or ""):
            table = _turned(table, series, across, names)
            period = "period"
        else:
            period = _period_column(table, self.period, names)
            if series:
                table = _spread(table, period, series, self.value, names)
        return _dated_rows(_without_flags(table, names), period, names), period


def _unbracketed(heading: str) -> str:
    return re.sub(r"\s*\[.*\]$|^(?:X|YR?|y|_)(?=\d{4})", "", heading)


def _precision(cell: Any) -> str | None:
    found = readings(tidy(cell) if isinstance(cell, str | float) else cell, {})
    return next((moment.precision for moment in found.values()), None)


def _naming_column(table: Table, names: Sequence[str]) -> str | None:
    """The one column that holds the series' names, where the headings do not."""
    if any(map(table.matches, names)):
        return None
    wanted = set(map(fold, names))
    found = [c for c in table.distinct_names if wanted <= set(map(fold, table.cells[c].unique()))]
    return found[0] if found else None


def _period_column(table: Table, given: str | None, names: Sequence[str]) -> str:
    if given:
        return table.find(given, "the period")
    figures = {column for name in names for column in table.matches(name)}
    found = []
    for name in (name for name in table.distinct_names if name not in figures):
        cells = [cell for cell in distinct(table.sample, name)[1][:300] if cell is not None]
        dates = sum(bool(_precision(cell)) for cell in cells)
        is_dated = kind_of(table, name) == "date" or 2 * dates > len(cells)
        if is_dated and len(cells) > (len(table) > 1):
            found.append(name)
    if len(found) != 1:
        which = f"it could be any of {listed(found)}" if found else "none holds dates"
        raise InputError(
            f"{table.source}: name the column of periods (--economy-period), as {which}."
        )
    return found[0]


def _rows_of(table: Table, series: str, name: str, periods: np.ndarray) -> np.ndarray:
    """The rows of one series. No two may have the same code among `periods`."""
    codes, labels = factorize(table.cells[series])
    own = [k for k, label in enumerate(labels) if fold(label) == fold(name)]
    rows = np.flatnonzero(np.isin(codes, own))
    if not len(rows):
        problem = f"no row is of the series {name!r}. It holds {listed(map(repr, labels))}."
        raise table.error(series, problem)
    if (again := pd.Index(periods[rows]).duplicated()).any():
        problem = (
            f"{name!r} is given twice, as for two countries or units. Keep one with where "
            "(--economy-where)."
        )
        raise table.error(series, problem, rows[again.argmax()])
    return rows


def _turned(table: Table, series: str, across: list[str], names: Sequence[str]) -> Table:
    """From a row for each series, with the periods across."""
    series = table.find(series, "the names of the series")
    columns: dict[str, Any] = {"period": [_unbracketed(heading) for heading in across]}
    for name in names:
        (row,) = _rows_of(table, series, name, np.zeros(len(table)))
        columns[name] = table.cells[across].iloc[row].to_numpy(dtype=object)
    return replace(table, cells=pd.DataFrame(columns, index=across), whole=table)


def _spread(
    table: Table, period: str, series: str, value: str | None, names: Sequence[str]
) -> Table:
    """From a row for each series and period."""
    series = table.find(series, "the names of the series")
    others = [c for c in table.distinct_names if c not in (period, series)]
    numeric = [c for c in others if kind_of(table, c) == "number"]
    if value is None and len(numeric) != 1:
        raise InputError(
            f"{table.source}: name the column of figures with value (--economy-value)."
        )
    value = table.find(value or numeric[0], "the figures")
    codes = factorize(table.cells[period])[0]
    first = np.unique(codes, return_index=True)[1]
    frame = table.cells[[period]].iloc[first]
    for name in names:
        rows = _rows_of(table, series, name, codes)
        figures = pd.Series(table.cells[value].to_numpy(dtype=object)[rows], codes[rows])
        frame = frame.assign(**{name: figures.reindex(codes[first]).to_numpy()})
    return replace(table, cells=frame, whole=table)


def _without_flags(table: Table, names: Sequence[str]) -> Table:
    named = [c for name in names for c in table.matches(name) if c in table.distinct_names]
    texts = [c for c in named if table.cells[c].dtype.kind == "O"]
    cells = table.cells.assign(
        **{c: table.cells[c].replace(_FLAG, r"\1", regex=True) for c in texts}
    )
    return replace(table, cells=cells, na_values=(*table.na_values, *MISSING))


def _dated_rows(table: Table, period: str, names: Sequence[str]) -> Table:
    """Without rows of units, codes or titles, and at the finest of several frequencies."""
    codes, cells = distinct(table, period)
    precision = np.array([cell is not None and _precision(cell) or "" for cell in cells])[codes]
    has_digit = np.array([bool(re.search(r"\d", str(cell))) for cell in cells])[codes]
    columns = [table.find(name, "the drivers") for name in names]
    filled = np.array([~is_missing(table, column) for column in columns])
    has_label = np.array([cell is not None for cell in cells])[codes]
    has_figure = np.any([~np.isnan(as_numbers(table, c).values) for c in columns], axis=0)
    is_above = (np.cumsum(has_digit) == 0) & (has_label | ~has_figure)
    is_title = ~has_digit & (is_above | ~filled.any(0)) & has_digit.any()
    keep = ~is_title
    if is_title.any():
        text = (
            f"Skipped {is_title.sum()} row(s) of units, codes or titles, from row "
            f"{table.cells.index[is_title.argmax()]}."
        )
        table.notes.append(remark("lines_skipped", text))
    present = [unit for unit in ("month", "quarter", "year") if (precision == unit).sum() > 1]
    usable = [unit for unit in present if filled[:, precision == unit].any(1).all()]
    if len(present) > 1 and usable:
        keep &= ~np.isin(precision, present) | (precision == usable[0])
        text = (
            f"{period!r} mixes {listed(f'{unit}s' for unit in present)}. Only the {usable[0]}s "
            "were read."
        )
        table.notes.append(remark("lines_skipped", text))
    elif len(present) > 1:
        return _at_the_coarsest(table, period, names, np.where(filled, precision, ""))
    return table if keep.all() else table.take(np.flatnonzero(keep))


def _at_the_coarsest(table: Table, period: str, names: Sequence[str], units: np.ndarray) -> Table:
    """Series of several frequencies, each averaged over the whole periods of the coarsest.

    `units[series, row]` is the row's frequency, where the series has a figure.
    """
    finest = [next((u for u in reversed(PER_YEAR) if u in own), "year") for own in units]
    coarsest = min(finest, key=PER_YEAR.__getitem__)
    columns = {}
    for name, unit, own in zip(names, finest, units):
        if not (own == unit).any():
            raise table.error(name, "it has no values. Fill it in, or choose another driver.")
        rows = table.take(np.flatnonzero(own == unit))
        ordinals = read_periods(rows, period, unit, None, None)[0].strict(rows, period).astype(int)
        refuse_repeats(rows, period, ordinals, unit, "Keep one row for each.")
        each = PER_YEAR[unit] // PER_YEAR[coarsest]
        figures = pd.Series(as_numbers(rows, rows.find(name, "")).strict(rows, name))
        columns[name] = figures.groupby(ordinals // each).sum(min_count=each) / each
    frame = pd.DataFrame(columns).rename(lambda ordinal: label(ordinal, coarsest))
    text = f"The series have several frequencies, and were averaged to whole {coarsest}s."
    table.notes.append(remark("series_averaged", text))
    return replace(table, cells=frame.assign(**{period: frame.index}), whole=table)
