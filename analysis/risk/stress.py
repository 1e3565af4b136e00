"""A book's LGD in each period of named paths of the economy."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.special import expit

from recoverycycle.analysis.forecast.large_books import book_lgd
from recoverycycle.data.economy.scenario import Scenario
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.table import listed
from recoverycycle.models.fitted.conditions import Book, Conditions
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import future
from recoverycycle.models.fitted.intervals import hdi
from recoverycycle.models.parts import drivers
from recoverycycle.models.progress import tracked

WEIGHTED = "weighted"
ByDraw = dict[str, np.ndarray]  # each figure, with a value for each draw's path
MIN_DRAWS = 400
MAX_DRAWS = 4000
_MAX_CELLS = 10_000_000  # draws × loans; a larger book takes fewer draws
_MARGIN = 0.1  # sds by which a driver may pass its history unremarked
_BASELINE = re.compile("base|central", re.IGNORECASE)
_SEVERE = re.compile("severe|adverse|stress|down|worst|pessimist|recession|crisis", re.IGNORECASE)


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
    draws: Draws, book: Book, conditions: Conditions, exposure: np.ndarray | None, performing: bool
) -> ByDraw:
    """The book's figures under one period's conditions."""
    found = {"expected_lgd": book_lgd(draws, book, [conditions], exposure)}
    if performing:
        found["default_rate"] = expit(conditions.shares["default_odds"][:, 0])
    if exposure is not None:
        found["expected_loss"] = (
            found["expected_lgd"] * exposure.sum() * found.get("default_rate", 1)
        )
    return found


def stress(
    draws: Draws,
    book: Book,
    scenarios: Mapping[str, Scenario],
    weights: Mapping[str, float] | None,
    exposure: np.ndarray | None,
    performing: bool,
    seed: int,
) -> pd.DataFrame:
    """In each period the same book defaults, or if `performing`, is at risk of it."""
    count = np.clip(_MAX_CELLS // (len(book) * draws.effort), MIN_DRAWS, MAX_DRAWS)
    some = draws.informed.thinned(int(count))
    found: dict[tuple[str, int], ByDraw] = {}
    for name, scenario in scenarios.items():
        periods = np.array(scenario.periods)
        path = future(some, periods, seed, scenario.path)
        for k, t in enumerate(tracked(periods, len(periods), name)):
            found[name, t] = _by_draw(some, book, path.at([k]), exposure, performing)
    if weights:
        found |= _weighted(found, weights)

    rows = []
    for (name, t), figures in found.items():
        row: dict[str, object] = {"scenario": name, "period": draws.outline.periods.label(t)}
        for key, values in figures.items():
            low, high = hdi(values)
            row |= {key: values.mean(), f"{key}_low": float(low), f"{key}_high": float(high)}
        paths = [s.path for n, s in scenarios.items() if name in (n, WEIGHTED)]
        rows.append(row | {"partial": any(t in path.partial for path in paths)})
    return pd.DataFrame(rows)


def _weighted(
    found: Mapping[tuple[str, int], ByDraw], weights: Mapping[str, float]
) -> dict[tuple[str, int], ByDraw]:
    """The average of the scenarios within each draw, in the periods that all of them cover."""
    first = next(iter(found))[0]
    shared = [
        t for name, t in found if name == first and all((other, t) in found for other in weights)
    ]
    return {
        (WEIGHTED, t): {
            key: np.sum([weight * found[name, t][key] for name, weight in weights.items()], axis=0)
            for key in found[first, t]
        }
        for t in shared
    }


def about_the_scenarios(
    draws: Draws, scenarios: Mapping[str, Scenario], table: pd.DataFrame | None = None
) -> Iterator[Finding]:
    periods = draws.outline.periods
    count = periods.count
    past = drivers.required(draws.context).rows(0, count)
    margin = _MARGIN * past.std(0)
    for name, scenario in scenarios.items():
        yield from scenario.findings
        path = scenario.path
        values = path.rows(scenario.periods.start, path.stop)
        outside = ((values < past.min(0) - margin) | (values > past.max(0) + margin)).any(0)
        if outside.any():
            yield caution(
                "scenario_beyond_history",
                f"In {name!r}, {listed(np.array(path.names)[outside])} goes beyond anything in the "
                "loans' periods, so its effect is extrapolated in a straight line.",
                ("stress",),
            )
        yield from path.about_parts(repr(name), periods, scenario.periods)
    if (start := min(s.periods.start for s in scenarios.values())) > draws.next_period:
        yield caution(
            "periods_bridged",
            f"The last loan is from {periods.label(count - 1)}. The {start - count} "
            "period(s) up to the scenarios are bridged from the economy file, and widen the "
            "intervals.",
            ("stress",),
        )
    if len({s.periods for s in scenarios.values()}) > 1:
        text = "The scenarios cover different periods. Only those that all share are compared."
        yield caution("scenarios_differ_in_length", text, ("stress",))
    if table is None:
        return
    for figure in table.columns.intersection(["expected_lgd", "expected_loss"]):
        means = table.pivot(index="period", columns="scenario", values=figure).dropna().mean()
        if found := list(out_of_order(means, figure)):
            yield from found
            return


def out_of_order(means: pd.Series, figure: str) -> Iterator[Finding]:
    """`means` are by scenario. Only their names say which are meant to be severe."""
    mild = [name for name in means.index if _BASELINE.search(name)]
    severe = [name for name in means.index.drop(mild) if _SEVERE.search(name)]
    if mild and (milder := [name for name in severe if means[name] < means[mild[0]]]):
        yield caution(
            "severe_is_milder",
            f"{listed(map(repr, milder))} has a lower {figure} than {mild[0]!r}. Do not use it "
            "as a stress: check each driver's sign in drivers().",
            ("stress",),
        )
