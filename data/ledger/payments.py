"""Each loan's history of cash, as a fit uses it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recoverycycle.data.cells.days import last_day
from recoverycycle.data.workouts.timeline import elapsed


@dataclass(frozen=True, eq=False)
class Payments:
    """Loans are in their `Timeline`'s order. Times are months, and cash is shares of exposure."""

    step: int  # the months over which cash is added up: 3, or 12 if it is known only by year
    owner: np.ndarray  # for each flow, its loan
    month: np.ndarray
    share: np.ndarray  # net of costs
    rate: np.ndarray  # for each loan, the yearly rate of discount
    cure_share: np.ndarray  # its balance if it returned to health, which closed it; else NaN
    balance: np.ndarray  # what it still owes, in money
    sold: np.ndarray | None = None  # whether it was sold as it closed, if the ledger says
    last_seen: np.ndarray | None = None  # where it left the records while open; else NaN

    def of_loans(self, rows: np.ndarray, until: float = np.inf) -> "Payments":
        """The payments of these loans, before a month."""
        place = np.full(len(self.rate), -1)
        place[rows] = np.arange(len(rows))
        kept = (place[self.owner] >= 0) & (self.month < until)
        flows = place[self.owner[kept]], self.month[kept], self.share[kept]
        of_loans = self.rate[rows], self.cure_share[rows], self.balance[rows]
        optional = (None if v is None else v[rows] for v in (self.sold, self.last_seen))
        return Payments(self.step, *flows, *of_loans, *optional)


def months(days: Any, precision: str = "day") -> np.ndarray:
    """The middle of each day, month, quarter or year, in months from the year 0. NaN stays NaN."""
    first = np.nan_to_num(days)
    middle = elapsed(first, "month") + elapsed(last_day(first, precision) + 1, "month")
    return np.where(np.isnan(days), np.nan, middle / 2)
