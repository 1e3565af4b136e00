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
from recoverycycle.models.pieces import spaced


class CashLift(StageAfter, Process, LoanEffect):
    name = "cash_lift"
    variables = ("cash_lift",)

    def applies(self, loans: Loans, context: Context) -> bool:
        return CashFlows().applies(loans, context)

    def after_sampling(self, draws: Draws, own: frozenset[str], seed: int) -> xr.Dataset:
        named = draws.named | {"cash_lift": np.zeros(draws.state.shape)}
        lift = lifts(replace(draws, named=named, parts=(*draws.parts, self)))
        return xr.Dataset({"cash_lift": (("draw", "period"), lift)})

    def past(self, draws: Draws) -> Shares:
        return {"lift": draws.named["cash_lift"]}

    def simulate_forward(self, draws: Draws, path: Conditions, horizon: Horizon) -> Shares:
        return {"lift": path.shares["lift"]}

    def usual(self, draws: Draws, member: np.ndarray, seed: int) -> Shares:
        return {"lift": draws.named["cash_lift"].mean(1, where=member, keepdims=True)}

    def additions(self, draws: Draws, book: Book, conditions: Conditions) -> Additions:
        return Additions(conditions.shares["lift"], conditions.shares["lift"])


def lifts(draws: Draws) -> np.ndarray:
    """As (draw, period): what would take each period's mean recovery to another completion's."""
    loans, cash = required(draws)
    assert loans.workouts is not None
    period = loans.workouts.open.period
    gaps = final_recoveries(loans, cash) - draws.loans.realised[cash.panel.is_open]
    totals = np.array([np.bincount(period, gap, loans.periods.count) for gap in gaps])
    some = draws.informed.thinned(40)
    rows = spaced(len(draws.loans), 300)
    own = some.past.at(draws.loans.period[rows])
    low, high = (
        some.law(
            Book.of(draws.loans)[rows], replace(own, shares=own.shares | {"lift": np.array(lift)})
        )
        .expected_recovery()
        .mean()
        for lift in (-0.1, 0.1)
    )
    by_path = totals / np.maximum(loans.defaults, 1) / max((high - low) / 0.2, 0.05)
    return by_path[np.random.default_rng(cash.seed).permutation(len(draws)) % len(by_path)]
