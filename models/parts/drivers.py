"""Economic drivers move the period effects, on top of their own path.

A history has few periods however many loans it has. So the slopes are shrunk hard, with tails
heavy enough to let a strong driver through, and the path's shocks set their uncertainty.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.economy.context import Context
from recoverycycle.data.economy.path import DriverPath
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import Outline
from recoverycycle.data.table import listed
from recoverycycle.models.fitted.conditions import STREAMS, Book, Conditions, Horizon, Shares
from recoverycycle.models.fitted.draws import Draws, Process, Reports
from recoverycycle.models.fitted.future import future
from recoverycycle.models.fitted.intervals import estimates, with_sign
from recoverycycle.models.parts import Declares
from recoverycycle.models.pieces import spaced
from recoverycycle.models.recipe import Recipe, Tensor, drawn


class Drivers(Declares, Process, Reports):
    name = "drivers"
    variables = ("driver_slopes",)

    def applies(self, loans: Loans, context: Context) -> bool:
        return context.drivers is not None

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        recipe.priors["driver_slopes"] = priors.StudentT(3, 0.05)

    def declare(self, recipe: Recipe, declared: Mapping[str, Tensor]) -> dict[str, Any]:
        import pymc as pm

        pm.modelcontext(None).add_coord("driver", required(recipe.context).names)
        slopes = drawn(recipe.priors, "driver_slopes", ("equation", "driver"))
        recipe.driven = (slopes[:, None] * standardised(recipe.loans, recipe.context)).sum(-1)
        return {}

    def past(self, draws: Draws) -> Shares:
        drivers = standardised(draws.outline, draws.context).T[None].repeat(len(draws), axis=0)
        return {"drivers": drivers, "driven": draws.named["driver_slopes"] @ drivers}

    def simulate_forward(self, draws: Draws, path: Conditions, horizon: Horizon) -> Shares:
        drivers = run_on(draws.outline, draws.context, len(draws), horizon)
        driven = draws.named["driver_slopes"] @ drivers
        effect = path.shares["effect"] - path.shares["driven"] + driven
        return {"drivers": drivers, "driven": driven, "effect": effect}

    def usual(self, draws: Draws, member: np.ndarray, seed: int) -> Shares:
        past = self.past(draws)
        return {name: v.mean(-1, where=member[:, None], keepdims=True) for name, v in past.items()}

    def findings(self, draws: Draws) -> Iterator[Finding]:
        loans = draws.loans
        table = driver_effects(draws)
        if unclear := table["driver"][table["sign"] == ""].tolist():
            yield caution(
                "driver_unclear",
                f"{(loans.counts > 0).sum()} periods cannot tell the effect of {listed(unclear)} "
                "from nothing. It is shrunk towards 0, so scenarios may differ too little. Use "
                "fewer drivers or shorter periods, or set the prior of driver_slopes from "
                "outside evidence.",
                ("drivers", "stress"),
            )
        if draws.context.economy:
            yield from draws.context.economy.about_averages(loans.periods)
        path = required(draws.context)
        yield from path.about_parts("the economy file", loans.periods, range(loans.periods.count))


def required(context: Context) -> DriverPath:
    if context.drivers is None:
        raise InputError(
            "This fit has no economic drivers. Fit with economy=rc.read_economy(...) (--economy)."
        )
    return context.drivers


def standardised(
    loans: Loans | Outline, context: Context, values: np.ndarray | None = None
) -> np.ndarray:
    """In sds of the sample's periods, from the mean over its loans, as (period, driver).

    The `values` are by default the sample's own.
    """
    past = required(context).rows(0, loans.periods.count)
    values = past if values is None else values
    return (values - np.average(past, axis=0, weights=loans.counts)) / past.std(0, ddof=1)


def run_on(loans: Loans | Outline, context: Context, count: int, horizon: Horizon) -> np.ndarray:
    """As (path, driver, period). Beyond what is known, each follows its AR(1) with a past shock."""
    path = horizon.scenario or required(context)
    known = standardised(loans, context, path.values)
    nearest = known[np.clip(horizon.periods, min(0, path.stop - 1), path.stop - 1) - path.first]
    drivers = nearest.T[None].repeat(count, axis=0)
    centre = known.mean(0)
    past = known - centre
    memory = (past[1:] * past[:-1]).sum(0) / (past**2).sum(0)
    shocks = past[1:] - memory * past[:-1]
    rng = np.random.default_rng([horizon.seed, STREAMS["drivers"]])
    now = past[-1]
    for t in range(path.stop, horizon.periods[-1] + 1):
        now = memory * now + shocks[rng.integers(len(shocks), size=count)]
        drivers[..., horizon.periods == t] = (centre + now)[..., None]
    return drivers


def driver_effects(draws: Draws) -> pd.DataFrame:
    """The points of LGD that one sd of each driver adds, over the sample's loans and periods."""
    path = required(draws.context)
    some = draws.thinned(500)
    every = draws.completed
    rows = spaced(len(every), 300)
    past = path.rows(0, every.periods.count)
    one_sd = past.std(0, ddof=1)

    def lgd(change: np.ndarray) -> np.ndarray:
        scenario = replace(path, values=path.values + change)
        moved = future(some, every.period[rows], scenario=scenario)
        return 1 - some.law(Book.of(every)[rows], moved).expected_recovery().mean(1)

    points = 100 * np.array([lgd(half) - lgd(-half) for half in np.diag(one_sd / 2)]).T
    history = {"one_sd": one_sd, "lowest": past.min(0), "highest": past.max(0)}
    table = pd.DataFrame({"driver": path.names, **estimates(points)})
    return with_sign(table).assign(p_raises_lgd=(points > 0).mean(0), **history)
