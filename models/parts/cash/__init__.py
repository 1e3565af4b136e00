"""Open workouts valued from their ledger. It takes the place of the model of durations.

The fit has two stages. The cash model comes first, and completes each open loan with one simulated
future. The model of recoveries is then fitted to every default. Other completions would have given
each period another level, and a draw's `lift` carries one of those differences.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from recoverycycle.data.cells.ordinals import PER_YEAR
from recoverycycle.data.economy.context import Context
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import RISK_FIGURES, Finding, caution, remark
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import with_rows
from recoverycycle.data.periods import Periods
from recoverycycle.models.fitted.conditions import Book, Conditions, Shares
from recoverycycle.models.parts import Additions, Part, Recipe
from recoverycycle.models.parts.cash.model import default_priors
from recoverycycle.models.parts.cash.panel import Panel
from recoverycycle.models.parts.cash.paths import OpenCash
from recoverycycle.models.parts.workouts.checks import about_dropped, with_open_by_period
from recoverycycle.models.pieces import spaced

if TYPE_CHECKING:
    from recoverycycle.models.fitted.draws import Draws

MUCH_UNSEEN = 0.3  # of the further cash
FAR_APART = 1.5  # times, between the next year's cash and the triangle's
BREAK = 3.0  # times, by which the rate of collection changes from one step on
_OF_OPEN_LOANS = "open_workouts", "collections", "vintages"


class CashFlows(Part):
    name = "cash"
    variables = ("cash_lift",)

    def applies(self, loans: Loans, context: Context) -> bool:
        return "ledger" in loans.account.options

    def prepare(self, recipe: Recipe) -> None:
        recipe.priors |= default_priors()

    def past(self, draws: "Draws") -> Shares:
        # The lifts are worked out last, so the preset's tilt is fitted without them.
        return {"lift": draws.named.get("cash_lift", np.zeros(draws.state.shape))}

    def usual(self, draws: "Draws", member: np.ndarray, seed: int) -> Shares:
        return {"lift": draws.named["cash_lift"].mean(1, where=member, keepdims=True)}

    def in_book(self, draws: "Draws", book: Book, conditions: Conditions) -> Additions:
        lift = conditions.shares.get("lift", 0.0)
        return lift, lift

    def completed(self, draws: "Draws") -> Loans:
        loans, cash = required(draws)
        return loans.with_open(final_recoveries(loans, cash).mean(0))

    def by_period(self, draws: "Draws") -> dict[str, np.ndarray]:
        return with_open_by_period(required(draws)[0], draws.completed)

    def findings(self, draws: "Draws") -> Iterator[Finding]:
        loans, cash = required(draws)
        assert loans.workouts is not None
        yield from about_dropped(loans.workouts)
        if not len(cash.ages):
            return
        unseen = _share_unseen(cash)
        yield remark(
            "open_workouts",
            f"{len(cash.ages):,} of {len(draws.outline):,} workouts were open as of "
            f"{loans.workouts.as_of}, and are valued from the ledger. With their forecasts the "
            f"book's LGD is {1 - draws.completed.realised.mean():.1%}, against "
            f"{1 - loans.realised.mean():.1%} for the resolved alone. {unseen:.0%} of their "
            f"further cash falls beyond {cash.panel.oldest:.1f} years in default, the oldest age "
            "seen.",
        )
        everything = (*_OF_OPEN_LOANS, "predict", *RISK_FIGURES)
        if unseen > MUCH_UNSEEN:
            yield caution(
                "ages_unseen",
                f"{unseen:.0%} of the open loans' further cash is forecast for ages that the "
                "ledger has not seen, where it rests on an assumed decay. Compare a fit with "
                "max_workout (--max-workout), or add older defaults.",
                everything,
            )
        year = round(1 / cash.panel.step)
        ours, plain = (
            cash.exposure @ c[:, :year].sum(1) for c in (cash.paths.cash, cash.panel.triangle(year))
        )
        if max(ours, plain) > FAR_APART * min(ours, plain) + 0.005 * cash.exposure.sum():
            yield caution(
                "far_from_triangle",
                f"The open loans are forecast to collect {ours:,.0f} in the next year, and a "
                f"plain run-off triangle gives {plain:,.0f}. Run the back-test, to see which has "
                "done better on this ledger.",
                _OF_OPEN_LOANS,
            )
        if found := _break(cash.panel):
            yield caution(
                "break_in_records",
                f"From {found[0]} on, loans collect {found[1]:.2g} times what they did before at "
                "the same ages. Check whether the ledger is complete, or the system changed. If "
                "it ends early, give that date as as_of (--as-of).",
                everything,
            )


def required(draws: "Draws") -> tuple[Loans, OpenCash]:
    """The loans as they were read, and their cash."""
    if draws.ledger is None:
        with_rows(draws.outline)
        raise InputError(
            "This fit has no ledger. Read the loans from rc.read_ledger (--ledger), and fit again."
        )
    return draws.ledger


def open_cash(loans: Loans, saved: xr.Dataset, seed: int) -> OpenCash:
    assert loans.workouts is not None
    longest = (loans.workouts.max_workout or np.inf) / PER_YEAR[loans.periods.freq]
    return OpenCash(Panel.of(loans, saved["covariate"].values.tolist()), saved, seed, longest)


def final_recoveries(loans: Loans, cash: OpenCash) -> np.ndarray:
    """As (path, open loan)."""
    assert loans.workouts is not None and loans.workouts.open.recovered is not None
    return cash.final(loans.workouts.open.recovered, loans.excess is not None)


def lifts(draws: "Draws") -> np.ndarray:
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


def _share_unseen(cash: OpenCash) -> float:
    age = cash.ages[:, None] + (np.arange(cash.steps) + 0.5) * cash.panel.step
    further = np.maximum(cash.paths.cash + cash.paths.cured, 0)
    return float(further[age > cash.panel.oldest].sum() / max(further.sum(), 1e-12))


def _break(panel: Panel) -> tuple[str, float] | None:
    """The month from which cash runs at a quite different rate for loans' ages, and the ratio."""
    loan, t = np.nonzero(panel.was_open)
    band = t - panel.step_of(panel.began)[loan]
    cash = np.maximum(panel.net[loan, t], 0)
    by_step = np.ones(panel.steps)
    for _ in range(20):  # rates by age and by step, each given the other
        by_age = np.bincount(band, cash) / np.maximum(np.bincount(band, by_step[t]), 1e-12)
        due = np.bincount(t, by_age[band], panel.steps)
        by_step = np.bincount(t, cash, panel.steps) / np.maximum(due, 1e-12)
    payment = (cash @ cash) / max(cash.sum(), 1e-12)  # the size that sets the noise in a sum
    year = max(round(1 / panel.step), 2)
    found = []
    for k in range(year, panel.steps):
        before, after = (
            np.average(by_step[s], weights=due[s] + 1e-12)
            for s in (slice(k - year, k), slice(k, k + year))
        )
        is_clear = (
            max(before, after) * min(due[k - year : k].sum(), due[k : k + year].sum())
            > 12 * payment
        )
        if is_clear and max(before, after) > BREAK * min(before, after):
            found.append(
                (abs(before - after) / max(before, after), k, after / max(before, 1e-3 * after))
            )
    if not found:
        return None
    _, k, ratio = max(found, key=lambda one: (round(one[0], 2), -one[1]))
    return str(Periods("month", int(panel.ends[k - 1]), 1).label(0)), ratio
