"""From a file of economic series to `Economy`, which gives drivers for the loans' periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.economy.drivers import parse_drivers
from recoverycycle.data.economy.path import DriverPath, check_frequency, driver_path, position
from recoverycycle.data.economy.scenario import Scenario, join
from recoverycycle.data.economy.series import ADJECTIVES, TimeSeries, label, read_series
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source, open_table
from recoverycycle.data.files.frames import NAME
from recoverycycle.data.findings import Finding, caution, warn
from recoverycycle.data.options import ReadOptions, as_texts
from recoverycycle.data.periods import Periods


@dataclass(frozen=True, eq=False, repr=False)
class Economy:
    """Economic series at their file's own frequency, and the formula that makes drivers of them.

    `read_economy` makes one.

    Attributes
    ----------
    drivers : str
        The formula.
    period : str
        The column of dates or periods.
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
    period: str
    history: TimeSeries
    date_order: str | None = None
    na_values: tuple[str, ...] = ()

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

    def scenario(self, source: Source, periods: Periods, **read: Any) -> Scenario:
        """The drivers through a scenario's end.

        `read` takes the options of `read_economy`, apart from `drivers`. The path ends where the
        scenario does, which for a replay may be before the last loan.
        """
        inherited = {name: getattr(self, name) for name in ("period", "date_order", "na_values")}
        scenario, notes = _read(source, self.drivers, self.history, **inherited | read)
        for series in (self.history, scenario):
            check_frequency(series, periods)
        scenario = scenario.without_days()
        joined, cautions = join(self.history.without_days(), scenario)
        start = position(scenario.first, scenario, periods)
        needed = range(min(start, 0), position(scenario.last, scenario, periods) + 1)
        if needed.stop <= 0:
            raise InputError(
                f"{scenario.source} ends before the loans' first period, {periods.label(0)}. To "
                "replay it, date its rows from the end of the economy file on."
            )
        path = driver_path(joined, parse_drivers(self.drivers), periods, needed)
        return Scenario(path, range(max(start, 0), path.stop), notes + cautions)

    def to_saved(self) -> dict[str, Any]:
        """Everything, exactly, in the types of JSON."""
        frame = self.history.frame
        return {
            "drivers": self.drivers,
            "period": self.period,
            "date_order": self.date_order,
            "na_values": list(self.na_values),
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
        return cls(saved["drivers"], saved["period"], history, saved["date_order"], na_values)


def read_economy(
    source: Source,
    *,
    period: str,
    drivers: str,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: Sequence[str] = (),
    date_order: str | None = None,
    day_numbers: str | None = None,
) -> Economy:
    """Read economic series, one period to a row, and say which drivers to make of them.

    The columns are first averaged to the loans' frequency, and the formula then applies in the
    loans' periods. So for yearly loans, ``growth(x)`` compares one year's average with the last's.
    A part of a year is compared with the same part of the other year.

    Parameters
    ----------
    source : path or DataFrame
        A table in any format that `read_loans` takes, with its rows in any order.
    period : str
        The column of dates or periods. They may be daily, monthly, quarterly, yearly or plain
        integers, and no coarser than the loans' periods.
    drivers : str
        A formula, such as ``"growth(prices) + lag(`Unemployment rate`)"``. Beside the usual
        functions it has ``growth(x)``, in per cent, ``change(x)`` and ``lag(x)``. They can be
        nested, and each takes a number of the loans' periods, as in ``lag(growth(x), 2)``.
    sheet : str or int, optional
        Which sheet of a workbook, by name or by number from 1.
    encoding : str, optional
        The text encoding, such as "cp1250". By default it is told from the bytes.
    decimal : {".", ","}, optional
        The decimal mark, where the file does not show it.
    na_values : list of str, optional
        Further values that mean missing, such as ``["-999"]``.
    date_order : {"dmy", "mdy", "ymd"}, optional
        For dates such as 01/04/2008, where the file does not show the order.
    day_numbers : {"excel", "sas"}, optional
        For dates stored as counts of days.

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
    history, notes = _read(
        source,
        drivers,
        None,
        period=period,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        na_values=na_values,
        date_order=date_order,
        day_numbers=day_numbers,
    )
    warn(notes + _blank_days(history))
    return Economy(drivers, str(period), history, date_order, as_texts(na_values))


def _read(
    source: Source,
    formula: str,
    continues: TimeSeries | None,
    *,
    period: str,
    date_order: str | None = None,
    day_numbers: str | None = None,
    **of_file: Any,
) -> tuple[TimeSeries, list[Finding]]:
    """The columns that the formula reads, and notes on how the file was decoded."""
    ReadOptions(date_order=date_order, day_numbers=day_numbers)  # refuses unknown choices
    reads = [read for driver in parse_drivers(formula) for read in driver.reads]
    names = list(dict.fromkeys(name for name, _ in reads))
    # Otherwise a frame's last row, with "2026 Q4" and a blank, would pass for a footnote.
    table = open_table(source, [str(period), *names], keep_empty_rows=True, **of_file)
    if table.source == NAME:
        table = replace(table, source=f"The {'scenario' if continues else 'economy'} table")
    series = read_series(table, str(period), names, date_order, day_numbers, continues)
    return series, table.named_notes


def _blank_days(series: TimeSeries) -> list[Finding]:
    """Other blanks show later, as partial periods or as errors."""
    if series.freq != "day":
        return []
    notes = []
    for name, column in series.frame.items():
        blank = column.loc[column.first_valid_index() : column.last_valid_index()].isna()
        if blank.any():
            notes.append(
                caution(
                    "blank_days",
                    f"{series.source}, column {name!r}: averages leave out {blank.sum()} blank "
                    f"day(s), from {label(blank.idxmax(), 'day')}.",
                )
            )
    return notes
