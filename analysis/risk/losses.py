"""The loss on a portfolio over one period, by simulation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recoverycycle.analysis.draws import Draws, chunks
from recoverycycle.analysis.forecast.predict import Outlook
from recoverycycle.data.errors import InputError
from recoverycycle.models.predictive import Covariates, Mixture, effort, mixture

DRAWS = 2000


@dataclass
class Book:
    x: Covariates
    exposure: np.ndarray
    default_chance: np.ndarray  # (regime, loan)


@dataclass
class Losses:
    """Within a scenario all loans share a draw, a regime and any period effects."""

    expected: float
    shared: np.ndarray  # (draw, scenario)
    apart: np.ndarray | None  # the same, but with a regime of its own for each loan


@dataclass
class _Scenarios:
    """Those of one draw. The first axis runs over them, or has length 1 if all are alike."""

    p_bad: np.ndarray
    mixtures: list[Mixture]  # by regime
    p_bad_apart: float


def _for_loans(values: np.ndarray, scenario: np.ndarray, loan: np.ndarray) -> np.ndarray:
    """From (label, scenario or 1, loan or 1) to (label, 1, default)."""
    _, scenarios, loans = values.shape
    return values[:, np.minimum(scenario, scenarios - 1), np.minimum(loan, loans - 1)][:, None]


def _totals(
    mixtures: list[Mixture], regime: np.ndarray, book: Book, rng: np.random.Generator
) -> np.ndarray:
    """The total loss in each scenario, for `regime[scenario, loan]`."""
    total = np.zeros(len(regime))
    for s, (law, chance) in enumerate(zip(mixtures, book.default_chance)):
        defaults = regime == s
        if (chance < 1).any():
            defaults &= rng.random(regime.shape) < chance
        scenario, loan = np.nonzero(defaults)
        if len(loan):
            weight, mean, sd = (
                _for_loans(a, scenario, loan) for a in (law.weight, law.mean, law.sd)
            )
            lgd = 1 - Mixture(weight, mean, sd, law.excess).sample_recovery(rng)[0]
            total += np.bincount(scenario, book.exposure[loan] * lgd, len(total))
    return total


class _Future:
    """What the period may hold, under each draw of an outlook."""

    def __init__(self, outlook: Outlook, x: Covariates, rng: np.random.Generator) -> None:
        self.outlook = outlook
        self.x = x
        self.rng = rng
        self.draws = outlook.draws
        self.p_bad = np.broadcast_to(outlook.weights(slice(None)), (len(self.draws), 1))[:, 0]
        self.regimes = range(self.draws.structure.regimes)
        seed = int(rng.integers(2**31))
        self.effects = [self._effect(self.draws, s, seed) for s in self.regimes]

    def _effect(self, draws: Draws, regime: int, seed: int) -> np.ndarray | None:
        if self.outlook.dated:
            return draws.effects(self.outlook.periods(slice(None)), seed)
        return draws.usual_effects(regime, seed)

    def scenarios(self, d: int, count: int) -> _Scenarios:
        one = self.draws.take(slice(d, d + 1))
        p_bad = self.p_bad[d : d + 1]
        effects = [effect if effect is None else effect[d : d + 1] for effect in self.effects]
        if self.outlook.over_the_sample:
            periods = self.rng.choice(np.flatnonzero(one.loans.defaults), count)
            p_bad = 1.0 * (one.state[0, periods] == 0)
            effects = [one.path[0].T[periods, :, None]] * len(self.regimes)
        elif one.structure.period_shock_nu:  # heavy tails need a fresh shock for each scenario
            copies = one.take(np.zeros(count, dtype=int))
            seed = int(self.rng.integers(2**31))
            effects = [self._effect(copies, s, seed) for s in self.regimes]
        laws = [mixture(one.structure, one.named, self.x, s, effects[s]) for s in self.regimes]
        return _Scenarios(p_bad[:, None], laws, float(self.p_bad[d]))


def simulate(
    outlook: Outlook, book: Book, scenarios: int, rng: np.random.Generator, with_apart: bool
) -> Losses:
    draws = outlook.draws
    loans = len(book.x)
    future = _Future(outlook, book.x, rng)
    each = -(-scenarios // len(draws))
    expected = 0.0
    shared, apart = np.empty((2, len(draws), each))
    for d in range(len(draws)):
        for part in chunks(each, max(1, 2_000_000 // (loans * effort(book.x)))):
            count = len(range(each)[part])
            some = future.scenarios(d, count)
            weights = some.p_bad, 1 - some.p_bad
            for weight, law, chance in zip(weights, some.mixtures, book.default_chance):
                lgd = (weight * (1 - law.expected_recovery())).mean(0)
                expected += (book.exposure * chance) @ lgd * count / shared.size
            regime = np.broadcast_to(rng.random((count, 1)) >= some.p_bad, (count, loans))
            shared[d, part] = _totals(some.mixtures, regime, book, rng)
            if with_apart:
                regime = rng.random((count, loans)) >= some.p_bad_apart
                apart[d, part] = _totals(some.mixtures, regime, book, rng)
    return Losses(expected, shared, apart if with_apart else None)


def value_at_risk(losses: np.ndarray, level: float) -> float:
    return float(np.quantile(losses, level, method="inverted_cdf"))


def tail(losses: np.ndarray, levels: Sequence[float]) -> list[float]:
    """The sd, then the VaR and the expected shortfall at each level."""
    figures = [losses.std()]
    for level in levels:
        var = value_at_risk(losses, level)
        figures += [var, var + np.maximum(losses - var, 0).mean() / (1 - level)]
    return figures


def check_levels(levels: Sequence[float], scenarios: int) -> None:
    if not all(0 < level < 1 and scenarios * (1 - level) >= 9.99 for level in levels):
        raise InputError(
            "Each level must lie between 0 and 1 and leave at least 10 scenarios beyond it. Ask "
            "for more."
        )


def portfolio_loss(
    outlook: Outlook, book: Book, levels: Sequence[float], scenarios: int, seed: int
) -> pd.DataFrame:
    check_levels(levels, scenarios)
    rng = np.random.default_rng(seed)
    found = simulate(outlook, book, scenarios, rng, with_apart=outlook.draws.has_cycle)
    return tabulate(found, levels, rng)


def of_open_workouts(
    draws: Draws, exposure: np.ndarray, levels: Sequence[float], scenarios: int, seed: int
) -> pd.DataFrame:
    """What the open workouts will have lost in the end, each in the conditions of its period."""
    check_levels(levels, scenarios)
    some = draws.informed.thinned(DRAWS)
    still = draws.open
    rng = np.random.default_rng(seed)
    assert still.period is not None
    expected = 0.0
    totals = np.zeros((len(some), -(-scenarios // len(some))))
    for rows in chunks(len(still), 10):
        law = some.in_their_periods(still[rows], still.period[rows])
        expected += (1 - law.expected_recovery().mean(0)) @ exposure[rows]
        for total in totals.T:
            total += (1 - law.sample_recovery(rng)) @ exposure[rows]
    return tabulate(Losses(expected, totals, None), levels, rng)


def tabulate(found: Losses, levels: Sequence[float], rng: np.random.Generator) -> pd.DataFrame:
    tails = [f"{name} {100 * level:g}%" for level in levels for name in ("VaR", "ES")]
    # Resampling whole draws counts the error from using few of them, and that of the scenarios.
    draws = len(found.shared)
    resampled = [found.shared[rng.integers(draws, size=draws)] for _ in range(50)]
    table = pd.DataFrame(
        {
            "measure": ["expected loss", "sd", *tails],
            "loss": [found.expected, *tail(found.shared, levels)],
            "simulation_error": np.std([[r.mean(), *tail(r, levels)] for r in resampled], axis=0),
            "ignoring_cycle": np.nan,
        }
    )
    if found.apart is not None:
        table["ignoring_cycle"] = [found.expected, *tail(found.apart, levels)]
    return table.assign(understated_by=1 - table["ignoring_cycle"] / table["loss"])
