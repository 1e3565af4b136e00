"""Joint paths of the cycle: for each draw, the regime, the effects and the rate of default."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from recoverycycle.analysis.draws import Draws
from recoverycycle.data.context import DriverPath
from recoverycycle.models.parts import drivers
from recoverycycle.models.parts.default_counts import DefaultCounts, Odds, expected_odds
from recoverycycle.models.predictive import mixture


@dataclass(frozen=True)
class Future:
    """The first axis runs over draws, and the last over periods."""

    state: np.ndarray
    effect: np.ndarray
    log_odds: np.ndarray | None  # of default, if the fit has counts


def simulate(
    draws: Draws, start: int, stop: int, seed: int, scenario: DriverPath | None = None
) -> Future:
    """One path for each draw, through the periods from `start` up to `stop`.

    With the same seed, scenarios share their shocks and differ by their drivers alone.
    """
    rng = np.random.default_rng([seed, 3])
    last = draws.structure.periods - 1
    every = np.arange(min(start - 1, last), stop)
    state = draws.state.take(every, axis=1, mode="clip")
    for k in np.flatnonzero(every > last) if draws.structure.regimes == 2 else ():
        stay = np.take_along_axis(draws.named["stay"], state[:, [k - 1]], 1)[:, 0]
        state[:, k] = state[:, k - 1] ^ (rng.random(len(draws)) > stay)
    effect = draws.effects(every, seed, scenario)
    wanted = every >= start
    assert effect is not None
    if draws.loans.at_risk is None:
        return Future(state[:, wanted], effect[..., wanted], None)

    odds = Odds.of(draws.loans)
    named = draws.named
    first = max(every[0], 0)
    normals = rng.standard_normal((len(every), len(draws)))
    path = [odds.observed[first] + np.sqrt(odds.variance[first]) * normals[0]]
    pushes = _pushes(draws, every, state, effect, seed, scenario)
    for push, normal in zip(pushes.T, normals[1:]):
        path.append(push + named["default_memory"] * path[-1] + named["default_sd"] * normal)
    return Future(state[:, wanted], effect[..., wanted], odds.mean + np.array(path).T[:, wanted])


def _pushes(
    draws: Draws,
    every: np.ndarray,
    state: np.ndarray,
    effect: np.ndarray,
    seed: int = 0,
    scenario: DriverPath | None = None,
) -> np.ndarray:
    """The mean log odds of default in all but the first of these periods, had the last been 0."""
    loans = draws.loans
    structure = draws.structure
    average = np.zeros((len(every) - 1, structure.covariates))

    def lgd(effect: np.ndarray) -> np.ndarray:
        law = mixture(structure, draws.named, average, state[:, 1:], effect)
        return 1 - replace(law, excess=None).expected_recovery()

    p = {name: draws.named[name][:, None] for name in DefaultCounts().variables(loans)}
    now = effect[..., 1:]
    before = effect[..., :-1]
    pushes = expected_odds(p, 0, lgd(now) - loans.mean_lgd, lgd(before) - lgd(0 * before))
    if loans.drivers is not None:
        z = drivers.in_periods(loans, every, len(draws), seed, scenario)
        driven = (p["default_slopes"] @ z)[:, 0]
        pushes += driven[:, 1:] - p["default_memory"] * driven[:, :-1]
    return pushes


def expected_log_odds(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """For each period after the first: the mean and variance before its count is seen."""
    odds = Odds.of(draws.loans)
    memory = draws.named["default_memory"][:, None]
    pushes = _pushes(draws, np.arange(draws.structure.periods), draws.state, draws.path)
    variance = draws.named["default_sd"][:, None] ** 2 + memory**2 * odds.variance[:-1]
    return odds.mean + pushes + memory * odds.observed[:-1], variance


def fitted_default_rate(draws: Draws) -> np.ndarray:
    """Each period's rate of default: its count, shrunk to what the model expected of it."""
    odds = Odds.of(draws.loans)
    mean, variance = expected_log_odds(draws.thinned(500))
    observed = odds.mean + odds.observed
    trust = variance / (variance + odds.variance[1:])
    return np.r_[expit(observed[0]), expit(mean + trust * (observed[1:] - mean)).mean(0)]
