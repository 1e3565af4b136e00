"""From an economy's columns to its drivers in the loans' periods."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from recoverycycle.data.economy.drivers import Driver
from recoverycycle.data.economy.series import ADJECTIVES, LEVEL, TimeSeries, label, per_year
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.periods import Periods
from recoverycycle.data.table import listed


@dataclass(frozen=True, eq=False)
class DriverPath:
    """Drivers in their own units, at the loans' frequency, for consecutive periods with no gap."""

    names: list[str]
    first: int  # the position of the first row among the loans' periods; 0 or less
    values: np.ndarray  # (period, driver)
    partial: list[int]  # positions whose values rest on only a part of the period

    @property
    def stop(self) -> int:
        """The position after the last row."""
        return self.first + len(self.values)

    def rows(self, start: int, stop: int) -> np.ndarray:
        return self.values[start - self.first : stop - self.first]

    def about_parts(self, what: str, periods: Periods, used: range) -> Iterator[Finding]:
        if labels := [periods.label(t) for t in self.partial if t in used]:
            text = f"In {what}, the drivers of {listed(labels)} rest on only a part of the period."
            yield caution("partial_period", text, ("stress",))


def check_frequency(series: TimeSeries, periods: Periods) -> None:
    """Refuse a file whose rows cannot be averaged to the loans' periods."""
    if periods.freq == "index":
        if series.freq in ("index", "year"):  # years are whole numbers too
            return
        remedy = "Number its rows as the loans are, or read the loans by date (--period, --freq)."
    elif series.freq == "index":
        remedy = "Write its periods like 2008, 2008Q3 or 2008-09."
    elif per_year(series.freq) < per_year(periods.freq):
        remedy = f"Read the loans with --freq {series.freq}, or give a finer file."
    else:
        return
    raise InputError(
        f"{series.source} has {ADJECTIVES[series.freq]} periods, but the loans have "
        f"{ADJECTIVES[periods.freq]} ones. {remedy}"
    )


def position(ordinal: int, series: TimeSeries, periods: Periods) -> int:
    """Where one of the series' ordinals falls among the loans' periods."""
    return ordinal * per_year(periods.freq) // per_year(series.freq) - periods.first


def driver_path(
    series: TimeSeries, drivers: list[Driver], periods: Periods, needed: range
) -> DriverPath:
    """The longest run without a gap round the `needed` positions, which it must cover."""
    reach = len(series.frame)  # no run is longer, however far off a mistyped period lies
    end_of_file = position(series.last, series, periods) + 1
    stop = max(needed.stop, min(needed.stop + reach, end_of_file))
    positions = np.arange(needed.start - reach, stop)
    ordinals = positions + periods.first
    results = [_evaluate(series, driver, ordinals, periods.freq) for driver in drivers]
    values = np.column_stack([values for values, _ in results])
    partial = np.any([partial for _, partial in results], axis=0)

    undefined = ~np.isfinite(values)
    gaps = positions[undefined.any(axis=1)]
    for gap in gaps[(gaps >= needed.start) & (gaps < needed.stop)]:
        driver = drivers[undefined[gap - positions[0]].argmax()]
        raise _undefined(series, driver, periods.first + gap, periods.freq)
    first = int(max(gaps[gaps < needed.start] + 1, default=positions[0]))
    stop = min(gaps[gaps >= needed.stop], default=stop)
    run = (positions >= first) & (positions < stop)
    names = [driver.name for driver in drivers]
    return DriverPath(names, first, values[run], positions[run & partial].tolist())


def _evaluate(
    series: TimeSeries, driver: Driver, ordinals: np.ndarray, freq: str
) -> tuple[np.ndarray, np.ndarray]:
    """A driver in these periods, and which of them are partial."""
    rows = {}
    short = np.zeros(len(ordinals), dtype=bool)
    for name, back in driver.reads:
        rows[name, back], cut_short = series.within(name, ordinals - back, freq)
        short |= cut_short.any(axis=1)
    # Like with like: half a year is compared with the same half of the other year.
    shared = ~np.isnan(list(rows.values())).any(axis=0)
    counts = np.where(shared.any(axis=1), shared.sum(axis=1), np.nan)
    means = {read: values.sum(axis=1, where=shared) / counts for read, values in rows.items()}
    values = np.where(np.isnan(counts), np.nan, driver.value(means))
    return values, short | ~shared.all(axis=1)


def _undefined(series: TimeSeries, driver: Driver, ordinal: int, freq: str) -> InputError:
    start = f"{series.source}: the driver {driver.name!r} is needed for {label(ordinal, freq)}, but"
    known = []
    for name, back in driver.reads:
        values, _ = series.within(name, np.array([ordinal - back]), freq)
        known.append(~np.isnan(values))
        if not known[-1].any():
            return InputError(
                f"{start} column {name.removeprefix(LEVEL)!r} has no value for "
                f"{label(ordinal - back, freq)}. Add it, choose another driver, or leave out the "
                "loans that need it (--where)."
            )
    if not np.all(known, axis=0).any():
        return InputError(
            f"{start} the values that it compares cover different parts of the {freq}. Fill in "
            "the missing rows."
        )
    return InputError(
        f"{start} is undefined there, as a division by 0 is, or the growth or log of a value that "
        "is not positive. Correct the value, or use change() or the column itself."
    )
