"""Time to resolution: the tables and findings of a fit with open workouts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from recoverycycle.analysis.draws import Draws
from recoverycycle.analysis.forecast import predict as forecast
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding
from recoverycycle.data.workouts.durations import DURATION, Workouts
from recoverycycle.models.parts.workouts import MOST_LOANS, Unresolved
from recoverycycle.models.predictive import spaced

MUCH_BEYOND = 0.1  # of all defaults
MUCH_LIFT = 0.02  # in the LGD of the open workouts
MISFIT = 0.1  # in the share still open
LEAST_AT_RISK = 30
_AFFECTED = ("predict", "open_workouts", "downturn", "portfolio_loss", "stress")


def required(draws: Draws) -> Workouts:
    if draws.loans.workouts is None:
        raise InputError(
            "This fit has no open workouts. Read the loans with resolved (--resolved), and fit "
            "again."
        )
    return draws.loans.workouts


def open_forecasts(draws: Draws, quantiles: Sequence[float]) -> pd.DataFrame:
    """A row for each open loan, under the conditions of its own period."""
    still = required(draws).open
    loans = draws.loans
    table = forecast.predict(forecast.Outlook(draws, None, still.period), draws.open, quantiles)
    table["period"] = [loans.periods.label(t) for t in still.period]
    table = table.assign(reason="", age=still.age, p_beyond_max_workout=_beyond(draws, draws.open))
    for name, values in (("recovered_so_far", still.recovered), ("exposure", still.exposure)):
        if values is not None:
            table[name] = values
    if still.ids is not None:
        name = loans.account.options["id"]
        table.insert(0, f"{name} (input)" if name in table else name, still.ids)
    return table.set_axis(pd.Index(still.rows, name="row"))


def _beyond(draws: Draws, loans: Unresolved) -> np.ndarray:
    """Each loan's probability of lasting beyond the longest workout assumed."""
    last = replace(loans.classes, edges=loans.classes.edges[-1:])
    return replace(loans, classes=last).chances(draws.thinned(100).named)[-1].mean(0)


def _from_their_start(draws: Draws) -> Unresolved:
    """A sample of all the defaults, each in its own period, with nothing known of its duration."""
    every = draws.completed
    return Unresolved(every.x, draws.classes, period=every.period)[spaced(len(every), 2000)]


def resolution(draws: Draws) -> pd.DataFrame:
    """The share of workouts still open after each `duration`, by Kaplan-Meier and by the model.

    The model's curve multiplies its hazards for the loans that were at risk, as Kaplan-Meier's
    does, so that the two compare although later defaults are watched for less long.
    """
    workouts = required(draws)
    every = draws.completed
    some = draws.thinned(50)
    steps = workouts.steps
    step = workouts.step
    watched = np.r_[steps, np.floor(workouts.open.age / step - 0.5 + 1e-9)].astype(int)
    grid = np.arange(watched.max() + 1)
    at_risk = np.bincount(watched + 1)[::-1].cumsum()[::-1][1:]
    observed = np.cumprod(1 - np.bincount(steps, minlength=len(grid)) / at_risk)

    rows = spaced(len(every), 2000)
    location = _from_their_start(draws).location(some.named).mean(0)
    lasting = ndtr(
        (location - np.log((grid[:, None] + 0.5) * step)) / some.named["duration_sd"].mean()
    )
    goes_on = lasting / np.maximum(np.vstack([np.ones(len(rows)), lasting[:-1]]), 1e-300)
    among = (watched[rows] >= grid[:, None]) + 1e-9
    modelled = np.cumprod(np.average(goes_on, axis=1, weights=among))
    columns = {"at_risk": at_risk, "kaplan_meier": observed, "model": modelled}
    return pd.DataFrame({"duration": (grid + 0.5) * step, **columns})


def lgd_by_duration(draws: Draws) -> pd.DataFrame:
    """For the resolved loans in each class of duration: what they lost, and the model's figure."""
    loans = draws.loans
    some = draws.thinned(100)
    rows = spaced(len(loans), 5000)
    length = loans.determinants[DURATION][rows]
    fitted = some.in_their_periods(loans.x[rows], loans.period[rows]).expected_recovery()
    table = pd.DataFrame(
        {"length": length, "lgd": 1 - loans.realised[rows], "model": 1 - fitted.mean(0)}
    )
    return table.groupby(np.searchsorted(draws.classes.edges, length)).agg(
        duration=("length", "mean"),
        loans=("lgd", "size"),
        lgd=("lgd", "mean"),
        standard_error=("lgd", "sem"),
        model=("model", "mean"),
    )


def _lift_from_cash(draws: Draws) -> float:
    """What the floor adds to the open loans' mean recovery."""
    still = draws.open[spaced(len(draws.open), 1000)]
    if still.floor is None or still.period is None or not len(still):
        return 0.0
    law = draws.informed.thinned(20).in_their_periods(still, still.period)
    return float((law.expected_recovery() - replace(law, floor=None).expected_recovery()).mean())


def findings(draws: Draws) -> Iterator[Finding]:
    loans = draws.loans
    workouts = draws.loans.workouts
    if workouts is None:
        return
    still = workouts.open
    every = draws.completed
    unit = "period" if loans.periods.freq == "index" else loans.periods.freq
    longest = f"{workouts.longest:.3g} {unit}{'s' * (workouts.longest != 1)}"
    beyond = _beyond(draws, _from_their_start(draws)).mean()
    lgd = 1 - every.realised.mean()
    dropping = 1 - loans.realised.mean()
    sampled = f" Durations were fitted to a random {MOST_LOANS:,} loans." * (
        len(every) > MOST_LOANS
    )
    yield Finding(
        "open_workouts",
        "info",
        f"{len(still):,} of {len(every):,} workouts were open as of {workouts.as_of}. With their "
        f"forecasts the book's LGD is {lgd:.1%}, against {dropping:.1%} for the resolved alone. "
        f"A workout lasts beyond {longest} (max_workout) with probability {beyond:.1%}, and is "
        f"then valued as one of that length.{sampled}",
    )
    if (lift := _lift_from_cash(draws)) > MUCH_LIFT:
        yield Finding(
            "cash_lifts_forecasts",
            "warning",
            f"Cash recovered so far takes {100 * lift:.1f} points off the open workouts' LGD. It "
            "is a floor, and little cash is not read as a bad sign, so their total leans low. For "
            "the book's LGD, compare a fit without recovered_so_far.",
            ("open_workouts",),
        )
    if beyond > MUCH_BEYOND:
        yield Finding(
            "workouts_outlast_history",
            "warning",
            f"{beyond:.0%} of workouts are expected to last beyond {longest}. If they lose more "
            "than one of that length, LGD is too low. Compare a fit with a longer max_workout "
            "(--max-workout).",
            _AFFECTED,
        )
    if workouts.longest > (workouts.steps.max() + 0.5) * workouts.step:
        yield Finding(
            "duration_extrapolated",
            "warning",
            f"max_workout is {longest}, longer than any resolved workout. The LGD of such workouts "
            "is extrapolated in the log of their duration.",
            _AFFECTED,
        )
    curves = resolution(draws).query(f"at_risk >= {LEAST_AT_RISK}")
    gaps = (curves["kaplan_meier"] - curves["model"]).abs()
    if (gaps > MISFIT + 1 / np.sqrt(len(every))).any():
        yield Finding(
            "durations_misfit",
            "warning",
            f"The share of workouts still open differs from the model's by up to {gaps.max():.0%}, "
            "so durations are far from log-normal. See the plot of workouts. If the book mixes "
            "processes, such as cures and foreclosures, fit them apart.",
            _AFFECTED,
        )
