"""The back-test of a ledger: at past dates, forecast the open loans' next year of cash."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding
from recoverycycle.data.periods import Periods
from recoverycycle.models.parts.cash.panel import Panel
from recoverycycle.models.parts.cash.paths import OpenCash

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEADY_DATES = 8
MIN_YEARS = 2  # of history before a date


@dataclass
class CashBacktest:
    """What `backtest` returns for loans with a ledger.

    Attributes
    ----------
    book : pandas.DataFrame
        For each year forecast: the loans open as it began, their cash as it was forecast and as it
        was collected, and each method's RMSE for single loans, as shares of exposure.
    steadiness : pandas.DataFrame
        At each of the last eight quarter-ends, for the loans that had defaulted by the first: their
        mean recovery so far and in the end, undiscounted, and the ``change`` in the second.
    findings : list of Finding
        What to bear in mind.
    """

    book: pd.DataFrame
    steadiness: pd.DataFrame
    findings: list[Finding]

    @property
    def scores(self) -> pd.DataFrame:
        """For the cash model and the triangle: the mean miss in the total, and the mean RMSE."""
        realised = self.book["realised_cash"]
        misses = self.book[["expected_cash", "triangle_cash"]].sub(realised, axis=0)
        columns = {
            "total_error": misses.abs().sum().to_numpy() / realised.abs().sum(),
            "rmse": self.book[["rmse", "triangle_rmse"]].mean().to_numpy(),
        }
        return pd.DataFrame(columns, pd.Index(["cash model", "triangle"], name="model"))

    @property
    def verdict(self) -> str:
        """How often the interval held, and how the model did beside the triangle."""
        book = self.book
        held = book["realised_cash"].between(book["expected_cash_low"], book["expected_cash_high"])
        ours, plain = self.scores.to_dict("records")
        change = self.steadiness["change"].abs()
        found = (
            f"The 95% interval held the year's collections in {held.sum()} of {len(book)} "
            f"year(s). The total was missed by {ours['total_error']:.0%} on average, and by "
            f"{plain['total_error']:.0%} with the triangle. For single loans the RMSE was "
            f"{ours['rmse']:.3f}, against {plain['rmse']:.3f}. The final recovery of one set of "
            f"loans moved by {change.mean():.3f} a step on average, and {change.max():.3f} at most."
        )
        return "\n".join([found, *(finding.text for finding in self.findings)])

    def plot(self) -> "Figure":
        """Draw each year's forecast beside what was collected."""
        from recoverycycle.analysis.report import cash_plots

        return cash_plots.cash_bars(self.book)

    def __repr__(self) -> str:
        return f"{self.book.round(3).to_string(index=False)}\n{self.verdict}"


def years_to_test(panel: Panel, years: Sequence[int | str] | None, folds: int) -> list[int]:
    first = round(panel.began.min() / 12) + MIN_YEARS
    possible = list(range(first, int((panel.now + 0.6) // 12)))
    if years is None:
        chosen = possible[-folds:]
    else:
        chosen = [year for year in possible if str(year) in map(str, years)]
    if not chosen or len(chosen) < len(years or ()):
        raise InputError(
            f"A year can be tested if the ledger covers all of it, and {MIN_YEARS} years "
            f"before. These can: {possible}."
        )
    return chosen


def scored(cash: OpenCash, later: Panel) -> dict[str, float]:
    """A forecast of the next year's cash, beside what the `later` ledger shows."""
    then = cash.panel
    rows = np.flatnonzero(later.began < then.now)[then.is_open]
    flows = later.payments.of_loans(rows, then.now + 12)
    realised = np.bincount(flows.owner, flows.share * (flows.month >= then.now), len(rows))
    # A price is no collection, so a loan that was sold within the year is left out of both sides.
    # So is one that left the records.
    is_sold = flows.sold & (later.ended[rows] < then.now + 12) if flows.sold is not None else False
    is_lost = False if flows.last_seen is None else flows.last_seen < then.now + 12
    group = np.broadcast_to(is_sold | is_lost, len(rows)).astype(int)
    kept = group == 0
    year = round(1 / cash.panel.step)
    paths = cash.simulate(cash.calendar, group)
    totals = paths.money[:, 0, :year].sum(1)
    low, high = np.quantile(totals, [0.025, 0.975])
    realised = realised[kept]
    plain = then.triangle(year).sum(1)[kept]
    return {
        "open": len(realised),
        "realised_cash": realised @ cash.exposure[kept],
        "expected_cash": totals.mean(),
        "expected_cash_low": low,
        "expected_cash_high": high,
        "triangle_cash": plain @ cash.exposure[kept],
        "rmse": np.sqrt(np.mean((paths.cash[kept, :year].sum(1) - realised) ** 2)),
        "triangle_rmse": np.sqrt(np.mean((plain - realised) ** 2)),
    }


def steady_dates(panel: Panel) -> list[int]:
    """The months that begin after the last quarters' ends, or years', given a year's history."""
    step = panel.payments.step
    last = int((panel.now + 0.6) // step) * step
    dates = range(last - step * (STEADY_DATES - 1), last + 1, step)
    return [month for month in dates if month >= panel.began.min() + 12]


def steadiness(forecasts: Iterable[OpenCash]) -> pd.DataFrame:
    """The loans of the first of these forecasts, as each in turn values them."""
    rows: list[dict[str, Any]] = []
    first = np.inf
    for cash in forecasts:
        panel = cash.panel
        first = min(first, panel.now)
        final = panel.so_far.copy()
        final[panel.is_open] += (cash.paths.cash + cash.paths.cured).sum(1)
        members = panel.began < first
        rows.append(
            {
                "as_of": Periods("month", int(panel.now) - 1, 1).label(0),
                "loans": members.sum(),
                "open": (members & panel.is_open).sum(),
                "recovered_so_far": panel.so_far[members].mean(),
                "final_recovery": final[members].mean(),
            }
        )
    table = pd.DataFrame(rows)
    return table.assign(change=table["final_recovery"].diff())
