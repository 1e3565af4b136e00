"""The spread between completions of the open loans, which each posterior draw takes a part of."""

from dataclasses import replace

import numpy as np
import xarray as xr

from recoverycycle.data.economy.context import Context
from recoverycycle.data.loans import Loans
from recoverycycle.models.fitted.conditions import Book, Conditions, Horizon, Shares
from recoverycycle.models.fitted.draws import Draws, LoanEffect, Process, StageAfter
from recoverycycle.models.fitted.mixture import Additions
from recoverycycle.models.parts.cash import CashFlows, final_recoveries, required


class CashLift(StageAfter, Process, LoanEffect):
    name = "cash_lift"
    variables = ("cash_lift", "cash_lift_memory")

    def applies(self, loans: Loans, context: Context) -> bool:
        return CashFlows().applies(loans, context)

    def after_sampling(self, draws: Draws, own: frozenset[str], seed: int) -> xr.Dataset:
        memory = draws.named.get("period_effect_memory", np.zeros(len(draws)))
        lift = _lifts(draws, np.random.default_rng([seed, 14]))
        return xr.Dataset(
            {"cash_lift": (("draw", "period"), lift), "cash_lift_memory": ("draw", memory)}
        )

    def past(self, draws: Draws) -> Shares:
        return {"lift": draws.named["cash_lift"]}

    def simulate_forward(self, draws: Draws, path: Conditions, horizon: Horizon) -> Shares:
        """The nearest period's lift fades to the book's, as its effects would. Format 3's lifts
        were too large in thin periods, so they have no memory.
        """
        mean = np.average(draws.named["cash_lift"], 1, draws.outline.counts, keepdims=True)
        memory = draws.named.get("cash_lift_memory", np.zeros(1))[:, None]
        distance = np.abs(horizon.periods - horizon.periods.clip(0, horizon.last))
        return {"lift": mean + (path.shares["lift"] - mean) * memory**distance}

    def usual(self, draws: Draws, member: np.ndarray, seed: int) -> Shares:
        return {"lift": draws.named["cash_lift"].mean(1, where=member, keepdims=True)}

    def additions(self, draws: Draws, book: Book, conditions: Conditions) -> Additions:
        return Additions(conditions.shares["lift"], conditions.shares["lift"])


def _lifts(draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """As (draw, period): how far one joint future of the open loans would move each period's level.

    They average 0, so they widen the intervals and move no estimate.
    """
    loans, cash = required(draws)
    assert loans.workouts is not None
    counts = draws.loans.counts
    final = final_recoveries(loans, cash).clip(-1, 2)
    period = loans.workouts.open.period
    totals = np.array([np.bincount(period, gap, len(counts)) for gap in final - final.mean(0)])

    some = draws.informed.thinned(400)
    book = Book.of(draws.loans)[draws.loans.some(50)]
    laws = (some.law(book, some.past.at([t])) for t in range(len(counts)))
    levels = np.column_stack([law.expected_recovery().mean(1) for law in laws])
    # The book's level follows the whole of a gap, and a period's only as far as it is not shrunk.
    whole = totals.sum(1, keepdims=True) / counts.sum()
    noise = draws.loans.recovery.var()
    gaps = whole + (totals - whole * counts) @ _response(levels, counts / noise) / noise

    lift = (gaps / _slope(some))[rng.permutation(len(draws)) % len(gaps)]
    return lift - lift.mean(0)


def _response(levels: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The posterior covariance of `levels[draw, period]`, by which their means follow the data.

    It is held to what the periods' own loans allow, whose `precision` is given.
    """
    root = np.sqrt(np.maximum(precision, precision[precision > 0].min()))
    sizes, shapes = np.linalg.eigh(np.atleast_2d(np.cov(levels * root, rowvar=False)))
    return (shapes * sizes.clip(0, 1)) @ shapes.T / np.outer(root, root)


def _slope(draws: Draws) -> float:
    """What a lift of 1 adds to the training loans' mean recovery."""
    lifted = replace(draws, parts=(*draws.parts, CashLift()))
    low, high = (
        replace(lifted, named=draws.named | {"cash_lift": np.full((1, 1), lift)})
        .fitted(draws.loans.some(300))
        .expected_recovery()
        .mean()
        for lift in (-0.1, 0.1)
    )
    return max((high - low) / 0.2, 0.05)
