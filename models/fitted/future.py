"""The one simulation of the future. Every dated forecast takes its conditions from it."""

from dataclasses import replace

import numpy as np

from recoverycycle.data.economy.path import DriverPath
from recoverycycle.models.fitted.conditions import Conditions, Horizon, Shares
from recoverycycle.models.fitted.draws import Draws, Process

FURTHEST = 2_400  # periods from the sample; by then a path has forgotten it


def future(
    draws: Draws,
    periods: np.ndarray,
    seed: int = 0,
    scenario: DriverPath | None = None,
    regime: int | None = None,
) -> Conditions:
    """For each draw, one path of conditions through `periods`, which may lie anywhere.

    A period of the sample keeps its own regime and shocks, and differs from history only by what
    a `scenario` does to its drivers. Outside the sample each part runs its own law on. With one
    `seed`, a period has the same shocks whatever the scenario and the other periods are.

    `regime` puts every period in that one, for a caller that weights the two by their chances.
    """
    last = draws.structure.periods - 1
    periods = np.clip(periods, -FURTHEST, last + FURTHEST)
    first = min(periods.min() - 1, last)
    span = np.arange(first, max(periods.max(), 0) + 1)
    horizon = Horizon(span, last, seed, scenario, joint=regime is None)

    path = draws.past.at(span)
    path = replace(path, regime=_regimes(draws, horizon) if regime is None else regime)
    for part in draws.parts_in(Process):
        path = replace(path, shares=path.shares | part.simulate_forward(draws, path, horizon))
    return path.at(periods - first)


def _regimes(draws: Draws, horizon: Horizon) -> np.ndarray:
    """The chain is reversible, so it runs back before the sample as it runs on after it."""
    state = draws.state.take(horizon.periods, axis=1, mode="clip")
    for k, neighbour, rng in horizon.outwards("regime") if "stay" in draws.named else ():
        stay = np.take_along_axis(draws.named["stay"], state[:, [neighbour]], 1)[:, 0]
        state[:, k] = state[:, neighbour] ^ (rng.random(len(draws)) > stay)
    return state


def usual(draws: Draws, regime: int, seed: int = 0) -> Conditions:
    """An undated period, with the mean and the spread of the sample's periods in `regime`."""
    used = draws.outline.counts > 0
    member = (draws.state == regime) & used
    member = np.where(member.any(1, keepdims=True) & draws.has_cycle, member, used)
    shares: Shares = {}
    for part in draws.parts_in(Process):
        shares |= part.usual(draws, member, seed)
    return Conditions(regime, shares)
