"""The back-test of a ledger: at past dates, forecast the open loans' next year of cash."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from recoverycycle.data.errors import InputError
from recoverycycle.models.parts.cash.panel import Panel
from recoverycycle.models.parts.cash.paths import OpenCash

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEAST_YEARS = 2  # of history before a date


@dataclass
class CashBacktest:
    """What `backtest` returns for loans with a ledger.

    Attributes
    ----------
    book : pandas.DataFrame
        For each year forecast: the loans open as it began, their cash as it was forecast and as it
        was collected, and each method's RMSE for single loans, as shares of exposure.
    """

    book: pd.DataFrame

    @property
    def scores(self) -> pd.DataFrame:
        """For the cash model and the triangle: the mean miss in the total, and the mean RMSE."""
        book = self.book
        columns = {
            "cash model": ("expected_cash", "rmse"),
            "triangle": ("triangle_cash", "triangle_rmse"),
        }
        rows = {
            name: {
                "total_error": (book[total] - book["realised_cash"]).abs().sum()
                / book["realised_cash"].abs().sum(),
                "rmse": book[rmse].mean(),
            }
            for name, (total, rmse) in columns.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    @property
    def verdict(self) -> str:
        """How often the interval held, and how the model did beside the triangle."""
        book = self.book
        held = book["realised_cash"].between(book["expected_cash_low"], book["expected_cash_high"])
        ours, plain = self.scores.to_dict("records")
        return (
            f"The 95% interval held the year's collections in {held.sum()} of {len(book)} "
            f"year(s). The total was missed by {ours['total_error']:.0%} on average, and by "
            f"{plain['total_error']:.0%} with the triangle. For single loans the RMSE was "
            f"{ours['rmse']:.3f}, against {plain['rmse']:.3f}."
        )

    def plot(self) -> "Figure":
        """Draw each year's forecast beside what was collected."""
        from recoverycycle.analysis.report import cash_plots

        return cash_plots.backtest(self.book)

    def __repr__(self) -> str:
        return f"{self.book.round(3).to_string(index=False)}\n{self.verdict}"


def years_to_test(panel: Panel, years: Sequence[int | str] | None, folds: int) -> list[int]:
    possible = list(
        range(round(panel.began.min() / 12) + LEAST_YEARS, int((panel.now + 0.6) // 12))
    )
    chosen = (
        possible[-folds:]
        if years is None
        else [year for year in possible if str(year) in map(str, years)]
    )
    if not chosen or len(chosen) < len(years or ()):
        raise InputError(
            f"A year can be tested if the ledger covers all of it, and {LEAST_YEARS} years "
            f"before. These can: {possible}."
        )
    return chosen


def scored(cash: OpenCash, later: Panel) -> dict[str, float]:
    """A forecast of the next year's cash, beside what the `later` ledger shows."""
    then = cash.panel
    rows = np.flatnonzero(later.began < then.now)[then.is_open]
    flows = later.payments.of_loans(rows, then.now + 12)
    realised = np.bincount(flows.owner, flows.share * (flows.month >= then.now), len(rows))
    year = round(1 / cash.panel.step)
    totals = cash.paths.money[:, 0, :year].sum(1)
    low, high = np.quantile(totals, [0.025, 0.975])
    plain = cash.panel.triangle(year).sum(1)
    return {
        "open": len(realised),
        "realised_cash": realised @ cash.exposure,
        "expected_cash": totals.mean(),
        "expected_cash_low": low,
        "expected_cash_high": high,
        "triangle_cash": plain @ cash.exposure,
        "rmse": np.sqrt(np.mean((cash.paths.cash[:, :year].sum(1) - realised) ** 2)),
        "triangle_rmse": np.sqrt(np.mean((plain - realised) ** 2)),
    }
