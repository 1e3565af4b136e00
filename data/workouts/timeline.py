"""When loans defaulted and were resolved, and the durations and ages that follow from that."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recoverycycle.data.cells.days import PRECISIONS, first_day, last_day, ordinal_of
from recoverycycle.data.periods import PER_YEAR, Periods

DAYS_IN_MONTH = 365.25 / 12


@dataclass(frozen=True, eq=False)
class Timeline:
    """Arrays have one entry for each loan, resolved or open, in the file's order.

    Days are those of `cells.days`. What the methods return is in periods.
    """

    default: np.ndarray  # the first day that its date of default could mean
    end: np.ndarray  # the last day that its date of resolution could mean, or NaN while open
    rows: np.ndarray  # in the file, or the labels of a DataFrame's index
    as_of: int  # the last day seen
    default_precision: str
    end_precision: str
    since: int | None = None  # the first day on which the records could show a resolution

    @property
    def resolved(self) -> np.ndarray:
        """Which loans are resolved."""
        return ~np.isnan(self.end)

    @property
    def precision(self) -> str:
        """The precision of the coarser of the two dates."""
        return min(self.default_precision, self.end_precision, key=PRECISIONS.index)

    @property
    def label(self) -> str:
        """`as_of` as the dates are written, or more finely if it falls within one of them."""
        for precision in PRECISIONS[PRECISIONS.index(self.precision) : -1]:
            if last_day(self.as_of, precision) == self.as_of:
                return str(Periods(precision, int(ordinal_of(self.as_of, precision)), 1).label(0))
        return str(np.datetime64(self.as_of, "D"))

    def take(self, rows: np.ndarray) -> "Timeline":
        """The same dates for only these loans."""
        return replace(self, default=self.default[rows], end=self.end[rows], rows=self.rows[rows])

    def at(self, day: int) -> "Timeline":
        """With the workouts that ended after this day still open."""
        day = min(day, self.as_of)
        return replace(self, end=np.where(self.end <= day, self.end, np.nan), as_of=day)

    def step(self, freq: str) -> float:
        """The unit in which durations are known."""
        return 1.0 if freq == "index" else PER_YEAR[freq] / PER_YEAR.get(self.precision, 12)

    def steps(self) -> np.ndarray:
        """Each resolved loan's duration, in steps."""
        default = self.default[self.resolved]
        end = self.end[self.resolved]
        if self.precision == "day":
            return np.round((end - default) / DAYS_IN_MONTH).astype(np.int64)
        return ordinal_of(end, self.precision) - ordinal_of(default, self.precision)

    def start(self, periods: Periods) -> np.ndarray:
        """Each loan's time of default, from the start of the first period."""
        if self.precision == "day":
            steps = elapsed(self.default, "month")
        else:
            steps = ordinal_of(self.default, self.precision) + 0.5
        # Rounding keeps a default on a period's first day within that period.
        return np.round(steps * self.step(periods.freq) - periods.first, 10)

    def watched(self, freq: str) -> np.ndarray:
        """The time from each default to `as_of`: an open workout is longer, and no other is."""
        default = self.default
        if self.precision == "day":
            return (self.as_of - default) / DAYS_IN_MONTH * self.step(freq)
        # Resolutions dated by year say nothing of a year that is not over, and so on.
        unseen = first_day(ordinal_of(self.as_of + 1, self.end_precision), self.end_precision)
        steps = elapsed(unseen, self.precision) - (ordinal_of(default, self.precision) + 0.5)
        return np.maximum(steps, 0) * self.step(freq)

    def unseen(self, freq: str) -> np.ndarray:
        """The time from each default to `since`. A shorter workout would not be in the records."""
        if self.since is None:
            return np.zeros(len(self.end))
        return np.maximum(replace(self, as_of=self.since - 1).watched(freq), 0)

    def merged(self, resolved: np.ndarray | None, still_open: np.ndarray | None) -> Any:
        """The values of the resolved loans and of the open ones in the file's order, or None."""
        if resolved is None or still_open is None:
            return None
        place = np.argsort(~self.resolved, kind="stable").argsort()
        return np.concatenate([resolved, still_open])[place]


def elapsed(days: np.ndarray, precision: str) -> np.ndarray:
    """The ordinal at the start of each day, with the fraction of it that has passed."""
    whole = ordinal_of(days, precision)
    first = first_day(whole, precision)
    following = first_day(whole + 1, precision)
    return whole + (days - first) / (following - first)
