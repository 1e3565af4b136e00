"""From a file of economic series to `Economy`, which gives drivers for the loans' periods."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.codes import placeholders
from recoverycycle.data.cells.columns import as_categories
from recoverycycle.data.economy.drivers import columns_read, parse_drivers
from recoverycycle.data.economy.layout import Arrangement
from recoverycycle.data.economy.path import DriverPath, check_frequency, driver_path, position
from recoverycycle.data.economy.scenario import Scenario, join
from recoverycycle.data.economy.series import ADJECTIVES, TimeSeries, label, per_year, read_series
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source, open_table
from recoverycycle.data.files.frames import NAME
from recoverycycle.data.findings import Finding, caution, warn
from recoverycycle.data.formulas.terms import as_name
from recoverycycle.data.keywords import as_texts, with_keywords
from recoverycycle.data.options import FILE_OPTIONS, EconomyOptions
from recoverycycle.data.periods import Periods
from recoverycycle.data.table import Table, fold

_GROWTH = re.compile("growth|annuali[sz]ed|saar|qoq|wachstum|croissance|crecimiento|crescita|groei")
_YEARLY = re.compile("yoy|yearonyear|yearoveryear|yearago|12month|vorjahr")


@dataclass(frozen=True, eq=False, repr=False)
class Economy:
    """Economic series at their file's own frequency, and the formula that makes drivers of them.

    `read_economy` makes one.

    Attributes
    ----------
    drivers : str
        The formula.
    period : str or None
        The column of dates or periods, if it was named.
    history : TimeSeries
        The columns that the formula reads.
    date_order, na_values
        As they were given. They apply to scenarios too.

    Examples
    --------
    >>> table = {"year": [2007, 2008, 2009], "prices": [100, 90, 81]}
    >>> rc.read_economy(table, period="year", drivers="prices + growth(prices)").names
    ['prices', 'growth(prices)']
    """

    drivers: str
    period: str | None
    history: TimeSeries
    date_order: str | None = None
    na_values: tuple[str, ...] = ()
    layout: Arrangement = field(default_factory=Arrangement)

    @property
    def names(self) -> list[str]:
        """The name of each driver."""
        return [driver.name for driver in parse_drivers(self.drivers)]

    def __repr__(self) -> str:
        freq = self.history.freq
        span = f"{label(self.history.first, freq)} to {label(self.history.last, freq)}"
        return f"<Economy: {ADJECTIVES[freq]}, {span}, drivers {' + '.join(self.names)}>"

    def path(self, periods: Periods) -> DriverPath:
        """The drivers in all the loans' periods, and on both sides as far as there is no gap."""
        check_frequency(self.history, periods)
        drivers = parse_drivers(self.drivers)
        path = driver_path(self.history.without_days(), drivers, periods, range(periods.count))
        for name, values in zip(path.names, path.rows(0, periods.count).T):
            # Steady growth is constant but for rounding.
            if np.ptp(values) <= 1e-10 * np.abs(values).max():
                raise InputError(
                    f"{self.history.source}: the driver {name!r} is {values[0]:.6g} in all the "
                    f"loans' periods, {periods.label(0)} to {periods.label(periods.count - 1)}, "
                    "so its effect cannot be learned. Remove it from drivers (--drivers)."
                )
        return path

    def scenario(self, source: Source | Table, periods: Periods) -> Scenario:
        """The drivers through a scenario's end, which for a replay may be before the last loan."""
        table = source if isinstance(source, Table) else self._open(source)
        scenario, notes = _series(table, self.layout.of_scenario(table), self.drivers, self.history)
        for series in (self.history, scenario):
            check_frequency(series, periods)
        scenario = scenario.without_days()
        joined, cautions = join(self.history.without_days(), scenario, parse_drivers(self.drivers))
        start = position(scenario.first, scenario, periods)
        needed = range(min(start, 0), position(scenario.last, scenario, periods) + 1)
        if needed.stop <= 0:
            raise InputError(
                f"{scenario.source} ends before the loans' first period, {periods.label(0)}. To "
                "replay it, date its rows from the end of the economy file on."
            )
        path = driver_path(joined, parse_drivers(self.drivers), periods, needed)
        return Scenario(path, range(max(start, 0), path.stop), notes + cautions)

    def stacked(self, source: Source) -> dict[str, Table]:
        """The scenarios of one file, which a column names."""
        table = self._open(source)
        name = next(iter(table.matches("scenario") or table.matches("scenario name")), None)
        if name is None:
            raise InputError(
                f"{table.source} needs a column 'scenario' that names each row's. Or map names to "
                'files, as in {"baseline": "baseline.csv"} or --scenario baseline=FILE.'
            )
        labels = as_categories(table, name).values
        table.refuse(name, pd.isna(labels), "the scenario has no name. Fill it in.")
        return {label: table.take(np.flatnonzero(labels == label)) for label in pd.unique(labels)}

    def _open(self, source: Source) -> Table:
        inherited = {"date_order": self.date_order, "na_values": self.na_values}
        return _open(source, "scenario", self.layout, self.drivers, **inherited)

    def about_averages(self, periods: Periods) -> Iterator[Finding]:
        """The mean of quarters' growth rates is not the growth of the year's average."""
        history = self.history
        if per_year(history.freq) <= per_year(periods.freq):
            return
        read = {name for driver in parse_drivers(self.drivers) for name, _ in driver.reads}
        for name in sorted(read & set(history.frame)):
            values = history.frame[name].dropna()
            is_rate = _GROWTH.search(fold(name)) or (values.min() < -1 and values.mean() > 0.5)
            if not is_rate or _YEARLY.search(fold(name)):
                continue
            # Growth on a year before shares most of its span with the last, so it is smooth.
            if len(values) > 8 and values.autocorr() < 0.7:
                yield caution(
                    "growth_averaged",
                    f"{history.source}, column {name!r}: it looks like annualised growth on the "
                    f"{history.freq} before, whose average is not the {periods.freq}'s growth. If "
                    f"so, write growth(level({as_name(name)})) in drivers (--drivers).",
                    ("drivers", "stress"),
                )

    def to_saved(self) -> dict[str, Any]:
        """Everything, exactly, in the types of JSON."""
        frame = self.history.frame
        return {
            "drivers": self.drivers,
            "period": self.period,
            "date_order": self.date_order,
            "na_values": list(self.na_values),
            "layout": asdict(self.layout),
            "source": self.history.source,
            "freq": self.history.freq,
            "ordinals": frame.index.tolist(),
            "columns": {
                name: [None if np.isnan(value) else value for value in column.tolist()]
                for name, column in frame.items()
            },
        }

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "Economy":
        """The economy that gave this result of `to_saved`."""
        frame = pd.DataFrame(saved["columns"], index=saved["ordinals"], dtype=float)
        history = TimeSeries(saved["source"], saved["freq"], frame)
        na_values = tuple(saved["na_values"])
        layout = Arrangement(**saved.get("layout", {"period": saved["period"]}))
        return cls(
            saved["drivers"], saved["period"], history, saved["date_order"], na_values, layout
        )


@with_keywords
def read_economy(source: Source, *, options: EconomyOptions) -> Economy:
    """Read economic series, and say which drivers to make of them.

    The columns are first averaged to the loans' frequency, and the formula then applies in the
    loans' periods. So for yearly loans, ``growth(x)`` compares one year's average with the last's.
    A part of a year is compared with the same part of the other year.

    Parameters
    ----------
    source : path or DataFrame
        A table in any format that `read_loans` takes, with its rows in any order.
    {options}

    Returns
    -------
    Economy
        The series and the formula, ready for `fit`.

    Raises
    ------
    InputError
        If the source or the formula cannot be read, or a period is repeated.

    Warns
    -----
    RecoveryWarning
        For rows that are skipped as footnotes, and for blank days that averages leave out.

    Examples
    --------
    >>> import pandas as pd
    >>> import recoverycycle as rc
    >>> quarters = pd.period_range("2007Q1", "2009Q4", freq="Q")
    >>> table = pd.DataFrame({"quarter": quarters, "prices": range(112, 100, -1)})
    >>> rc.read_economy(table, period="quarter", drivers="growth(prices)")
    <Economy: quarterly, 2007Q1 to 2009Q4, drivers growth(prices)>
    """
    period = None if options.period is None else str(options.period)
    layout = Arrangement(period, options.series, options.value, options.where)
    how = {name: getattr(options, name) for name in FILE_OPTIONS}
    table = _open(source, "economy", layout, options.drivers, **how)
    history, notes = _series(table, layout, options.drivers, None)
    warn([*notes, *_blank_days(history)])
    missing = as_texts(options.na_values)
    return Economy(options.drivers, period, history, options.date_order, missing, layout)


def _open(source: Source, role: str, layout: Arrangement, formula: str, **how: Any) -> Table:
    # Otherwise a frame's last row, with "2026 Q4" and a blank, would pass for a footnote.
    table = open_table(
        source, layout.columns + columns_read(formula), keep_empty_rows=True, each="period", **how
    )
    return replace(table, source=f"The {role} table") if table.source == NAME else table


def _series(
    table: Table, layout: Arrangement, formula: str, continues: TimeSeries | None
) -> tuple[TimeSeries, list[Finding]]:
    """The columns that the formula reads, and notes on how the file was read."""
    names = columns_read(formula)
    table, period = layout.arranged(replace(table, notes=list(table.notes)), names)
    series = read_series(table, period, names, continues)
    table.notes += placeholders(table, {name: series.frame[name].to_numpy() for name in names})
    return series, table.named_notes


def _blank_days(series: TimeSeries) -> Iterator[Finding]:
    """Other blanks show later, as partial periods or as errors."""
    if series.freq != "day":
        return
    for name, column in series.frame.items():
        blank = column.loc[column.first_valid_index() : column.last_valid_index()].isna()
        if blank.any():
            text = (
                f"{series.source}, column {name!r}: averages leave out {blank.sum()} blank "
                f"day(s), from {label(blank.idxmax(), 'day')}."
            )
            yield caution("blank_days", text)
