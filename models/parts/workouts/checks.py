"""How well the model of durations fits, and the findings of a fit with open workouts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.data.workouts.durations import DURATION, Workouts
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import future
from recoverycycle.models.parts.workouts.durations import (
    MAX_LOANS,
    classes_of,
    open_book,
    required,
)
from recoverycycle.models.pieces import in_proportion, spaced

MUCH_BEYOND = 0.1  # of all defaults
MUCH_LIFT = 0.02  # in the LGD of the open workouts
MUCH_LAG = 0.15  # in the old open workouts' recovery
PAYING = 0.1  # the share of them with cash that shows that loans pay along the way
MISFIT = 0.1  # in the share still open
MIN_AT_RISK = 30
_AFFECTED = ("predict", "open_workouts", "downturn", "portfolio_loss", "stress")


def resolution(draws: Draws) -> pd.DataFrame:
    """The share of workouts still open after each `duration`, by Kaplan-Meier and by the model.

    The model's curve multiplies its hazards for the loans that were at risk, as Kaplan-Meier's
    does, so that the two compare although later defaults are watched for less long.
    """
    workouts = required(draws.loans)
    every = draws.completed
    some = draws.thinned(50)
    steps = workouts.steps
    step = workouts.step
    watched = workouts.timeline.merged(steps, np.floor(workouts.open.age / step - 0.5 + 1e-9))
    watched = watched.astype(int)
    grid = np.arange(watched.max() + 1)
    at_risk = np.bincount(watched + 1)[::-1].cumsum()[::-1][1:]
    unseen = np.round(workouts.timeline.unseen(every.periods.freq) / step)
    entered = np.minimum(unseen, np.maximum(watched, 0))
    at_risk -= len(entered) - np.bincount(entered.astype(int), minlength=len(grid)).cumsum()
    observed = np.cumprod(1 - np.bincount(steps, minlength=len(grid)) / np.maximum(at_risk, 1))

    rows = spaced(len(every), 2000)
    pace = some.past.shares["pace"][:, every.period[rows]]
    location = classes_of(draws).location(some, Book.of(every)[rows], pace).mean(0)
    duration = (grid + 0.5) * step
    lasting = ndtr((location - np.log(duration[:, None])) / some.named["duration_sd"].mean())
    goes_on = lasting / np.maximum(np.vstack([np.ones(len(rows)), lasting[:-1]]), 1e-300)
    among = ((watched[rows] >= grid[:, None]) & (entered[rows] <= grid[:, None])) + 1e-9
    modelled = np.cumprod(np.average(goes_on, axis=1, weights=among))
    columns = {"at_risk": at_risk, "kaplan_meier": observed, "model": modelled}
    return pd.DataFrame({"duration": duration, **columns})


def lgd_by_duration(draws: Draws) -> pd.DataFrame:
    """For the resolved loans in each class of duration: what they lost, and the model's figure."""
    loans = draws.loans
    some = draws.thinned(100)
    rows = spaced(len(loans), 5000)
    length = loans.determinants[DURATION][rows]
    law = some.law(Book.of(loans, resolved=True)[rows], some.past.at(loans.period[rows]))
    modelled = 1 - law.expected_recovery().mean(0)
    table = pd.DataFrame({"length": length, "lgd": 1 - loans.realised[rows], "model": modelled})
    return table.groupby(np.searchsorted(classes_of(draws).edges, length)).agg(
        duration=("length", "mean"),
        loans=("lgd", "size"),
        lgd=("lgd", "mean"),
        standard_error=("lgd", "sem"),
        model=("model", "mean"),
    )


def beyond_longest(draws: Draws, book: Book, period: np.ndarray) -> np.ndarray:
    """Each loan's probability of lasting beyond the longest workout assumed."""
    some = draws.thinned(100)
    classes = classes_of(draws)
    last = replace(classes, edges=classes.edges[-1:])
    pace = future(some, np.r_[0, period]).shares["pace"][:, 1:]
    return last.chances(some, book, pace)[-1].mean(0)


def _lift_from_cash(draws: Draws) -> float:
    """What the floor adds to the open loans' recovery: by count or by exposure, the larger."""
    still = required(draws.loans).open
    if still.recovered is None or not len(still):
        return 0.0
    some = draws.informed.thinned(20)
    book = open_book(draws.loans)
    lifts = []
    for weights in (np.ones(len(still)), still.exposure):
        if weights is not None:
            rows, times = in_proportion(weights, 1000)
            own = some.past.at(still.period[rows])
            floored = some.law(book[rows], own)
            plain = some.law(Book.of(book, facts={"age": still.age})[rows], own)
            lift = floored.expected_recovery() - plain.expected_recovery()
            lifts.append(np.average(lift.mean(0), weights=times))
    return float(max(lifts))


def about_dropped(workouts: Workouts) -> Iterator[Finding]:
    if dropped := workouts.dropped:
        row, reason = dropped[0]
        yield caution(
            "open_workouts_dropped",
            f"{len(dropped):,} open workout(s) could not be used, and are in no figure. The first "
            f"is row {row}: {reason}. Correct those rows, or fill gaps with missing (--missing "
            "fill).",
            ("open_workouts", "cycle", "collections", "vintages"),
        )


def _lagging(draws: Draws) -> Iterator[Finding]:
    """Where loans pay only at the end, few open ones have any cash, and its lack says nothing."""
    workouts = required(draws.loans)
    still = workouts.open
    is_old = still.age > np.median(workouts.steps) * workouts.step
    if still.recovered is None or is_old.sum() < MIN_AT_RISK:
        return
    cash = still.recovered[is_old]
    forecast = draws.completed.realised[~workouts.timeline.resolved][is_old].mean()
    if (cash > 0.02).mean() > PAYING and forecast > max(cash.mean() + MUCH_LAG, 1.5 * cash.mean()):
        yield caution(
            "cash_lags_forecasts",
            "Workouts that have been open for longer than most took have collected "
            f"{cash.mean():.0%}, and are forecast to recover {forecast:.0%}. The model learns "
            "from closed loans, which may be just those that paid, so every LGD may be far too "
            "low. Give the ledger: rc.read_ledger (--ledger).",
            (*_AFFECTED, "cycle"),
        )


def about_open_loans(draws: Draws) -> Iterator[Finding]:
    yield from about_dropped(required(draws.loans))
    yield from _lagging(draws)
    if since := draws.loans.account.options.get("resolved_since"):
        yield caution(
            "early_periods_slow",
            f"Periods before {since} hold only their slow workouts. The modelled LGDs allow for "
            "that. The observed ones, such as reference_lgd, do not, and are too high for those "
            "periods.",
            ("downturn", "cycle"),
        )
    if (lift := _lift_from_cash(draws)) > MUCH_LIFT:
        yield caution(
            "cash_lifts_forecasts",
            f"Cash recovered so far takes {100 * lift:.1f} points off the open workouts' LGD. It "
            "is a floor, and little cash is not read as a bad sign, so their total leans low. For "
            "the book's LGD, compare a fit without recovered_so_far.",
            ("open_workouts", "cycle"),
        )


def about_durations(draws: Draws) -> Iterator[Finding]:
    loans = draws.loans
    workouts = required(loans)
    every = draws.completed
    rows = spaced(len(every), 2000)
    beyond = beyond_longest(draws, Book.of(every)[rows], every.period[rows]).mean()
    unit = "period" if loans.periods.freq == "index" else loans.periods.freq
    longest = f"{workouts.longest:.3g} {unit}{'s' * (workouts.longest != 1)}"
    sampled = f" Durations were fitted to a random {MAX_LOANS:,} loans."
    yield remark(
        "open_workouts",
        f"{len(workouts.open):,} of {len(every):,} workouts were open as of {workouts.as_of}. "
        f"With their forecasts the book's LGD is {1 - every.realised.mean():.1%}, against "
        f"{1 - loans.realised.mean():.1%} for the resolved alone. A workout lasts beyond "
        f"{longest} (max_workout) with probability {beyond:.1%}, and is then valued as one of "
        f"that length.{sampled * (len(every) > MAX_LOANS)}",
    )
    if beyond > MUCH_BEYOND:
        yield caution(
            "workouts_outlast_history",
            f"{beyond:.0%} of workouts are expected to last beyond {longest}. If they lose more "
            "than one of that length, LGD is too low. Compare a fit with a longer max_workout "
            "(--max-workout).",
            _AFFECTED,
        )
    if workouts.longest > (workouts.steps.max() + 0.5) * workouts.step:
        yield caution(
            "duration_extrapolated",
            f"max_workout is {longest}, longer than any resolved workout. The LGD of such workouts "
            "is extrapolated in the log of their duration.",
            _AFFECTED,
        )
    curves = resolution(draws).query(f"at_risk >= {MIN_AT_RISK}")
    gaps = (curves["kaplan_meier"] - curves["model"]).abs()
    if (gaps > MISFIT + 1 / np.sqrt(len(every))).any():
        yield caution(
            "durations_misfit",
            f"The share of workouts still open differs from the model's by up to {gaps.max():.0%}, "
            "so durations are far from log-normal. See the plot of workouts. If the book mixes "
            "processes, such as cures and foreclosures, fit them apart.",
            _AFFECTED,
        )
