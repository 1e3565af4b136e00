"""What the economy's drivers do to LGD, and a book's LGD under named paths of them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from recoverycycle.analysis.draws import Draws, chunks, estimates, hdi
from recoverycycle.analysis.forecast import conditions
from recoverycycle.analysis.forecast import future as futures
from recoverycycle.analysis.tables.posterior import with_sign
from recoverycycle.data.context import DriverPath
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding
from recoverycycle.data.loans import Loans
from recoverycycle.data.table import listed
from recoverycycle.models.predictive import Covariates, effort, spaced

WEIGHTED = "weighted"
_MOST_CELLS = 10_000_000  # draws × loans; a larger book takes fewer draws
_MARGIN = 0.1  # sds by which a driver may pass its history unremarked
_BASELINE = re.compile("base|central", re.IGNORECASE)
_SEVERE = re.compile("severe|adverse|stress|down|worst|pessimist|recession|crisis", re.IGNORECASE)


@dataclass(frozen=True)
class Scenario:
    path: DriverPath
    start: int  # the position of its first period


def required(loans: Loans) -> DriverPath:
    if loans.drivers is None:
        raise InputError(
            "This fit has no economic drivers. Fit with economy=rc.read_economy(...) (--economy)."
        )
    return loans.drivers


def driver_effects(draws: Draws) -> pd.DataFrame:
    """The points of LGD that one sd of each driver adds, over the sample's loans and periods."""
    path = required(draws.loans)
    some = draws.thinned(500)
    every = draws.completed
    rows = spaced(len(every), 300)
    x = draws.as_new_defaults(every.x[rows])
    period = every.period[rows]

    def lgd(k: int, sds: float) -> np.ndarray:
        effect = some.named["period_effect"] + sds * some.named["driver_slopes"][..., [k]]
        moved = replace(some, named=some.named | {"period_effect": effect})
        return 1 - moved.in_their_periods(x, period).expected_recovery().mean(1)

    points = 100 * np.array([lgd(k, 0.5) - lgd(k, -0.5) for k in range(len(path.names))]).T
    past = path.rows(0, every.periods.count)
    history = {"one_sd": past.std(0, ddof=1), "lowest": past.min(0), "highest": past.max(0)}
    table = pd.DataFrame({"driver": path.names, **estimates(points)})
    return with_sign(table).assign(p_raises_lgd=(points > 0).mean(0), **history)


def about_the_drivers(draws: Draws) -> Iterator[Finding]:
    loans = draws.loans
    if loans.drivers is None:
        return
    table = driver_effects(draws)
    if unclear := table["driver"][table["sign"] == ""].tolist():
        yield Finding(
            "driver_unclear",
            "warning",
            f"{(loans.counts > 0).sum()} periods cannot tell the effect of {listed(unclear)} from "
            "nothing. It is shrunk towards 0, so scenarios may differ too little. Use fewer "
            "drivers or shorter periods, or set the prior of driver_slopes from outside evidence.",
            ("drivers", "stress"),
        )
    yield from _partial(loans, "the economy file", loans.drivers, 0, loans.periods.count)


def _partial(loans: Loans, what: str, path: DriverPath, start: int, stop: int) -> Iterator[Finding]:
    if labels := [loans.periods.label(t) for t in path.partial if start <= t < stop]:
        yield Finding(
            "partial_period",
            "warning",
            f"In {what}, the drivers of {listed(labels)} rest on only a part of the period.",
            ("stress",),
        )


def check_weights(names: list[str], weights: Mapping[str, float]) -> None:
    if WEIGHTED in names:
        raise InputError(f"{WEIGHTED!r} names the weighted rows. Give that scenario another name.")
    if set(weights) != set(names):
        raise InputError(
            f"The weights are for {listed(weights)}, and the scenarios are {listed(names)}. Give "
            "one weight for each scenario."
        )
    values = np.array(list(weights.values()), dtype=float)
    if not ((values >= 0).all() and abs(values.sum() - 1) < 1e-6):
        raise InputError(
            f"The weights must be 0 or more and sum to 1. These sum to {values.sum():g}: "
            f"{dict(weights)}."
        )


def _by_draw(
    draws: Draws,
    x: Covariates,
    exposure: np.ndarray | None,
    performing: bool,
    future: futures.Future,
    k: int,
) -> dict[str, np.ndarray]:
    """The book's figures in the future's period `k`, for each draw's path."""
    under = [conditions.Condition(np.ones((1, 1)), future.state[:, [k]], future.effect[..., [k]])]
    weights = np.ones(len(x)) if exposure is None else exposure
    parts = (
        conditions.expected_lgd(draws, x[rows], under) @ weights[rows] for rows in chunks(len(x))
    )
    loss = sum(parts, np.zeros(len(draws)))
    found = {"expected_lgd": loss / weights.sum()}
    if performing and future.log_odds is not None:
        found["default_rate"] = expit(future.log_odds[:, k])
    if exposure is not None:
        found["expected_loss"] = loss * found.get("default_rate", 1.0)
    return found


def stress(
    draws: Draws,
    x: Covariates,
    scenarios: Mapping[str, Scenario],
    weights: Mapping[str, float] | None,
    exposure: np.ndarray | None,
    performing: bool,
    seed: int,
) -> pd.DataFrame:
    """In each period the same book defaults, or if `performing`, is at risk of it."""
    some = draws.informed.thinned(int(np.clip(_MOST_CELLS // (len(x) * effort(x)), 400, 4000)))
    first = max(min(scenario.start for scenario in scenarios.values()), 0)
    found: dict[tuple[str, int], dict[str, np.ndarray]] = {}
    for name, scenario in scenarios.items():
        future = futures.simulate(some, first, scenario.path.stop, seed, scenario.path)
        for t in range(max(scenario.start, 0), scenario.path.stop):
            found[name, t] = _by_draw(some, x, exposure, performing, future, t - first)
    for (name, t), figures in list(found.items()) if weights else ():
        assert weights is not None
        if all((other, t) in found for other in scenarios):
            total = found.setdefault((WEIGHTED, t), {})
            total |= {key: total.get(key, 0) + weights[name] * v for key, v in figures.items()}

    rows = []
    for (name, t), figures in found.items():
        row: dict[str, object] = {"scenario": name, "period": draws.loans.periods.label(t)}
        for key, values in figures.items():
            row |= dict(zip((key, f"{key}_low", f"{key}_high"), (values.mean(), *hdi(values))))
        paths = [s.path for n, s in scenarios.items() if name in (n, WEIGHTED)]
        rows.append(row | {"partial": any(t in path.partial for path in paths)})
    return pd.DataFrame(rows).astype({c: float for c in rows[0] if c.startswith(("exp", "def"))})


def about_the_scenarios(
    loans: Loans, scenarios: Mapping[str, Scenario], table: pd.DataFrame
) -> Iterator[Finding]:
    count = loans.periods.count
    past = required(loans).rows(0, loans.periods.count)
    margin = _MARGIN * past.std(0)
    for name, scenario in scenarios.items():
        path = scenario.path
        values = path.rows(max(scenario.start, 0), path.stop)
        outside = ((values < past.min(0) - margin) | (values > past.max(0) + margin)).any(0)
        if outside.any():
            yield Finding(
                "scenario_beyond_history",
                "warning",
                f"In {name!r}, {listed(np.array(path.names)[outside])} goes beyond anything in the "
                "loans' periods, so its effect is extrapolated in a straight line.",
                ("stress",),
            )
        yield from _partial(loans, repr(name), path, scenario.start, path.stop)
    if (start := min(scenario.start for scenario in scenarios.values())) > count:
        yield Finding(
            "periods_bridged",
            "warning",
            f"The last loan is from {loans.periods.label(count - 1)}. The {start - count} "
            "period(s) up to the scenarios are bridged from the economy file, and widen the "
            "intervals.",
            ("stress",),
        )
    if len({(s.start, s.path.stop) for s in scenarios.values()}) > 1:
        text = "The scenarios cover different periods. Only those that all share are compared."
        yield Finding("scenarios_differ_in_length", "warning", text, ("stress",))
    yield from _out_of_order(table)


def _out_of_order(table: pd.DataFrame) -> Iterator[Finding]:
    """Only their names say which scenarios are meant to be severe."""
    for figure in table.columns.intersection(["expected_lgd", "expected_loss"]):
        means = table.pivot(index="period", columns="scenario", values=figure).dropna().mean()
        mild = [name for name in means.index if _BASELINE.search(name)]
        severe = [name for name in means.index.drop(mild) if _SEVERE.search(name)]
        if mild and (milder := [name for name in severe if means[name] < means[mild[0]]]):
            yield Finding(
                "severe_is_milder",
                "warning",
                f"{listed(map(repr, milder))} has a lower {figure} than {mild[0]!r}. Do not use it "
                "as a stress: check each driver's sign in drivers().",
                ("stress",),
            )
            return
