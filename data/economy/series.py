"""Columns of numbers over time, at the frequency of the file that they came from."""

import calendar
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import as_numbers
from recoverycycle.data.cells.ordinals import PER_YEAR, read_periods
from recoverycycle.data.periods import Periods
from recoverycycle.data.table import Table

ADJECTIVES = {
    "day": "daily",
    "month": "monthly",
    "quarter": "quarterly",
    "year": "yearly",
    "index": "numbered",
}
_MONTH = 31  # ordinals of days give every month this many
_WEEK = 7
LEVEL = "`level of "  # before a column's name; no name holds a backtick


def label(ordinal: int, freq: str) -> str:
    """The name of a day or a period."""
    if freq == "day":
        return f"{label(ordinal // _MONTH, 'month')}-{ordinal % _MONTH + 1:02d}"
    return str(Periods(freq, 0, 0).label(ordinal))


def per_year(freq: str) -> int:
    """Days count as the months that they are averaged to, and plain numbers as years."""
    return PER_YEAR.get("month" if freq == "day" else freq, 1)


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """`frame` is indexed by rising ordinals of `freq`, and is NaN where a cell was blank."""

    source: str
    freq: str
    frame: pd.DataFrame
    # Of days averaged to months: each column's first and last month, if its days stop short.
    short: frozenset[tuple[str, int]] = frozenset()

    @property
    def first(self) -> int:
        return int(self.frame.index[0])

    @property
    def last(self) -> int:
        return int(self.frame.index[-1])

    def without_days(self) -> "TimeSeries":
        """Days averaged to months, so that weekends and holidays are no gaps."""
        if self.freq != "day":
            return self
        short = set()
        for name, column in self.frame.items():
            days = column.dropna().index
            month, day = divmod(int(days[0]), _MONTH)
            if day >= _WEEK:
                short.add((str(name), month))
            month, day = divmod(int(days[-1]), _MONTH)
            if day < calendar.monthrange(month // 12, month % 12 + 1)[1] - _WEEK:
                short.add((str(name), month))
        months = self.frame.groupby(self.frame.index // _MONTH).mean()
        return TimeSeries(self.source, "month", months, frozenset(short))

    def as_fine_as(self, other: "TimeSeries") -> "TimeSeries":
        """Each value repeated over the other's shorter periods, which keeps every average."""
        each = per_year(other.freq) // per_year(self.freq)
        if each <= 1:
            return self
        ordinals = self.frame.index.to_numpy()[:, None] * each + np.arange(each)
        frame = self.frame.loc[self.frame.index.repeat(each)].set_axis(ordinals.ravel())
        return replace(self, freq=other.freq, frame=frame)

    def column(self, name: str) -> pd.Series:
        """A column, or the index to which its annualised growth compounds, up to any gap."""
        if not name.startswith(LEVEL):
            return self.frame[name]
        growth = self.frame[name.removeprefix(LEVEL)].dropna()
        growth = growth.reindex(range(growth.index[0], growth.index[-1] + 1))
        return 100 * ((1 + growth / 100) ** (1 / per_year(self.freq))).cumprod(skipna=False)

    def within(self, name: str, ordinals: np.ndarray, freq: str) -> tuple[np.ndarray, np.ndarray]:
        """A column as (period, row within it) for these periods of `freq`, and which are short."""
        each = per_year(self.freq) // per_year(freq)
        rows = ordinals[:, None] * each + np.arange(each)
        values = self.column(name).reindex(rows.ravel()).to_numpy().reshape(rows.shape)
        return values, np.isin(rows, [month for column, month in self.short if column == name])


def read_series(
    table: Table, period: str, names: Sequence[str], continues: TimeSeries | None
) -> TimeSeries:
    """The named columns in order of time. One that `continues` another may have no blank or gap."""
    lone_date = continues.freq if continues else "day"
    ordinals, freq = read_ordinals(table, period, lone_date)
    remedy = (
        "Keep one row for each. Pick one economy with where, or give a file of several scenarios "
        "with no name."
    )
    refuse_repeats(table, period, ordinals, freq, remedy)
    columns = {}
    for name in names:
        heading = table.find(name, "the drivers")
        values = as_numbers(table, heading).strict(table, heading)
        columns[name] = _filled_out(values, ordinals, freq)
        blank = np.isnan(columns[name])
        if continues and blank.any():
            row = int(blank.argmax())
            problem = f"the scenario is blank in {label(ordinals[row], freq)}. Fill it in."
            raise table.error(heading, problem, row)
        if blank.all():
            raise table.error(heading, "it has no values. Fill it in, or choose another driver.")
    series = TimeSeries(table.source, freq, pd.DataFrame(columns, index=ordinals).sort_index())
    if continues:
        _refuse_gaps(table, period, series.without_days())
    return series


def _filled_out(values: np.ndarray, ordinals: np.ndarray, freq: str) -> np.ndarray:
    """A quarterly or yearly series in a finer file has one figure for all its period's rows."""
    known = ~np.isnan(values)
    for coarser in ("year", "quarter") if freq in PER_YEAR and known.sum() > 3 else ():
        each = PER_YEAR[freq] // PER_YEAR[coarser]
        if each > 1 and (np.diff(np.sort(ordinals[known])) == each).all():
            figures = pd.Series(values[known], ordinals[known] // each)
            return figures.reindex(ordinals // each).to_numpy()
    return values


def refuse_blank_periods(table: Table, name: str, ordinals: np.ndarray) -> np.ndarray:
    """The ordinals as integers."""
    table.refuse(name, np.isnan(ordinals), "the period is blank. Fill it in, or remove the row.")
    return ordinals.astype(np.int64)


def refuse_repeats(table: Table, name: str, ordinals: np.ndarray, freq: str, remedy: str) -> None:
    codes = pd.factorize(ordinals)[0]
    table.refuse_repeats(name, codes, lambda row: label(ordinals[row], freq), remedy)


def _refuse_gaps(table: Table, name: str, series: TimeSeries) -> None:
    ordinals = series.frame.index.to_numpy()
    if (gaps := np.diff(ordinals) > 1).any():
        absent = label(ordinals[gaps.argmax()] + 1, series.freq)
        raise table.error(name, f"the scenario has no row for {absent}. Add one.")


def read_ordinals(table: Table, name: str, lone_date: str) -> tuple[np.ndarray, str]:
    """Each row's ordinal, and the frequency that the labels and their usual spacing show."""
    column, freq = read_periods(table, name, None, None, None)
    ordinals = refuse_blank_periods(table, name, column.strict(table, name))
    if freq == "year":  # which is also what dates are read as
        days, _ = read_periods(table, name, "day", None, None)
        if not days.problems:
            ordinals = days.values.astype(np.int64)
            freq = "day"
    if freq in ("year", "index"):
        return ordinals, freq
    months = ordinals // _MONTH if freq == "day" else ordinals * (12 // PER_YEAR[freq])
    once = np.unique(ordinals, return_index=True)[1]
    if len(once) > 1:
        spacing = np.quantile(np.diff(months[once]), 0.5, method="lower")
        found = next((f for f, count in PER_YEAR.items() if spacing * count >= 12), "day")
    else:
        found = lone_date if freq == "day" and lone_date in PER_YEAR else freq
    return (ordinals if found == freq else months * PER_YEAR[found] // 12), found
