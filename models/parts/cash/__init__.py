"""Open workouts valued from their ledger. It takes the place of the model of durations.

The cash model is a stage before sampling, which completes each open loan with one simulated future.
The model of recoveries is then fitted to every default, and `lift` adds the doubt that this hides.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from recoverycycle.data.cells.ordinals import PER_YEAR
from recoverycycle.data.economy.context import NO_CONTEXT, Context
from recoverycycle.data.economy.path import DriverPath
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.data.ledger.suspicions import OF_THE_CASH
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import with_rows
from recoverycycle.data.periods import Periods
from recoverycycle.data.reading.identifiers import as_keys
from recoverycycle.models.fitted.conditions import Horizon
from recoverycycle.models.fitted.draws import Completes, Draws, Reports
from recoverycycle.models.parts import Prepares, Sample, StageBefore, Staged, drivers
from recoverycycle.models.parts.cash.completion import balanced
from recoverycycle.models.parts.cash.model import default_priors, sample_cash
from recoverycycle.models.parts.cash.panel import Panel
from recoverycycle.models.parts.cash.paths import OpenCash, Origin
from recoverycycle.models.parts.workouts.checks import about_dropped
from recoverycycle.models.recipe import Recipe

MUCH_UNSEEN = 0.3  # of the further cash
FAR_APART = 1.5  # times, between the next year's cash and the triangle's
BREAK = 3.0  # times, by which the rate of collection changes from one step on
_OF_OPEN_LOANS = "open_workouts", "collections", "vintages"


class CashFlows(StageBefore, Prepares, Completes, Reports):
    name = "cash"
    title = "Forecasting the open loans' cash"

    def applies(self, loans: Loans, context: Context) -> bool:
        return "ledger" in loans.account.options

    def prepare(self, recipe: Recipe) -> None:
        recipe.priors |= default_priors()
        if not recipe.context.drivers:
            del recipe.priors["cash_driver_slopes"]

    def before_sampling(self, recipe: Recipe, sample: Sample, seed: int, draws: int) -> Staged:
        loans = recipe.loans
        panel = Panel.of(loans)
        past = _drivers(loans, recipe.context, panel.ordinals(loans.periods.freq), 200, seed)
        known = None if past is None else past.mean(0).T
        saved = sample_cash(panel, recipe.priors, sample, seed, draws, known)
        cash = open_cash(loans, saved, seed, recipe.context)
        rng = np.random.default_rng([seed, 12])
        saved["completion"] = "open_loan", balanced(loans, final_recoveries(loans, cash), rng)
        saved["further"] = "open_loan", cash.further
        return Staged(loans.with_open(saved["completion"].values), saved, cash)

    def restore(self, loans: Loans, context: Context, saved: xr.Dataset, seed: int) -> Staged:
        completed = loans.with_open(saved["completion"].values)
        return Staged(completed, saved, open_cash(loans, saved, seed, context))

    def roll_forward(self, draws: Draws, later: Loans, saved: xr.Dataset) -> OpenCash:
        loans, cash = required(draws)
        assert loans.workouts is not None and later.workouts is not None
        then, now = (as_keys(one.open.ids) for one in (loans.workouts, later.workouts))
        origin = Origin(cash.panel, then.get_indexer(now), pd.util.hash_array(now.to_numpy(object)))
        panel = Panel.of(later, cash.panel.names, cash.panel)
        own = cash.draws.drop_dims("open_loan").assign(saved)
        return _driven(
            replace(cash, panel=panel, draws=own, origin=origin), draws.loans, draws.context
        )

    def completed(self, draws: Draws) -> Loans:
        loans, cash = required(draws)
        return loans.with_open(final_recoveries(loans, cash).mean(0))

    def findings(self, draws: Draws) -> Iterator[Finding]:
        loans, cash = required(draws)
        assert loans.workouts is not None
        yield from about_dropped(loans.workouts)
        yield from (finding for finding in loans.findings if finding.affects)
        if not len(cash.ages):
            return
        unseen = _share_unseen(cash)
        closed = f", against {1 - loans.realised.mean():.1%} for the resolved" if len(loans) else ""
        yield remark(
            "open_workouts",
            f"{(cash.exposure > 0).sum():,} of {len(draws.outline):,} workouts were open as of "
            f"{loans.workouts.as_of}, and are valued from the ledger. With their forecasts the "
            f"book's LGD is {1 - draws.completed.realised.mean():.1%}{closed}. "
            f"{unseen:.0%} of their further cash falls beyond {cash.far_end[1]:.1f} years in "
            "default, where the decay begins. In components(), each has one simulated future.",
        )
        if not len(loans):
            text = (
                "No workout has closed, so the ledger cannot show how any ends. Beyond "
                f"{cash.far_end[1]:.1f} years in default, cash rests on the decay of the curve so "
                "far and on the prior of cash_decay, and no loan is written off. Compare fits with "
                "another such prior, or with max_workout (--max-workout)."
            )
            yield caution("nothing_closed", text, OF_THE_CASH)
        if unseen > MUCH_UNSEEN:
            yield caution(
                "ages_unseen",
                f"{unseen:.0%} of the open loans' further cash is forecast for ages that the "
                "ledger has hardly seen, where it rests on an assumed decay. Compare a fit with "
                "max_workout (--max-workout), or add older defaults.",
                OF_THE_CASH,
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
                OF_THE_CASH,
            )


def required(draws: Draws) -> tuple[Loans, OpenCash]:
    """The loans as they were read, and their cash."""
    if "cash" not in draws.staged:
        with_rows(draws.outline)
        raise InputError(
            "This fit has no ledger. Read the loans from rc.read_ledger (--ledger), and fit again."
        )
    return draws.as_read, draws.staged["cash"]


def open_cash(
    loans: Loans, saved: xr.Dataset, seed: int, context: Context = NO_CONTEXT
) -> OpenCash:
    panel = Panel.of(loans, saved["covariate"].values.tolist())
    return _driven(OpenCash(panel, saved, seed, longest_years(loans)), loans, context)


def _driven(
    cash: OpenCash, loans: Loans, context: Context, scenario: DriverPath | None = None
) -> OpenCash:
    """With the drivers of the steps to come. `loans` are those of the fit."""
    if not cash.draws.sizes.get("driver"):
        return cash
    coming = cash.panel.ordinals(loans.periods.freq, ahead=cash.steps)
    paths = _drivers(loans, context, coming, cash.draws.sizes["draw"], cash.seed, scenario)
    return replace(cash, drivers=paths)


def longest_years(loans: Loans) -> float:
    assert loans.workouts is not None
    return (loans.workouts.max_workout or np.inf) / PER_YEAR[loans.periods.freq]


def under(draws: Draws, scenario: DriverPath | None) -> Draws:
    """The draws with the open loans' cash under a scenario, as far as the fit can follow one."""
    cash = draws.staged.get("cash")
    if scenario is None or cash is None or cash.drivers is None:
        return draws
    unsaved = replace(cash, draws=cash.draws.drop_vars("further"))
    moved = _driven(unsaved, draws.loans, draws.context, scenario)
    return replace(draws, staged={**draws.staged, "cash": moved})


def _drivers(
    loans: Loans,
    context: Context,
    ordinals: np.ndarray,
    count: int,
    seed: int,
    scenario: DriverPath | None = None,
) -> np.ndarray | None:
    """The drivers of these periods, as (path, driver, period), by every forecast's law."""
    if context.drivers is None:
        return None
    every = loans.with_open(np.zeros(len(loans.workouts.open))) if loans.workouts else loans
    horizon = Horizon(ordinals - loans.periods.first, loans.periods.count - 1, seed, scenario, True)
    return drivers.run_on(every, context, count, horizon)


def final_recoveries(loans: Loans, cash: OpenCash) -> np.ndarray:
    """As (path, open loan)."""
    assert loans.workouts is not None and loans.workouts.open.recovered is not None
    return cash.final(loans.workouts.open.recovered, loans.excess is not None)


def _share_unseen(cash: OpenCash) -> float:
    age = cash.ages[:, None] + (np.arange(cash.steps) + 0.5) * cash.panel.step
    further = np.maximum(cash.paths.cash + cash.paths.cured, 0) * cash.exposure[:, None]
    return float(further[age > cash.far_end[1]].sum() / max(further.sum(), 1e-12))


def _break(panel: Panel) -> tuple[str, float] | None:
    """The month from which cash runs at a quite different rate for loans' ages, and the ratio."""
    loan, t = np.nonzero(panel.was_open)
    band = t - panel.step_of(panel.began)[loan]
    cash = panel.net[loan, t].clip(0, 2)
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
