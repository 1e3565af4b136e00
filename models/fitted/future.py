"""The one simulation of the future. Every dated forecast takes its conditions from it."""

from dataclasses import replace

import numpy as np

from recoverycycle.data.economy.path import DriverPath
from recoverycycle.models.fitted.conditions import STREAMS, Conditions, Horizon, Shares
from recoverycycle.models.fitted.draws import Draws, Process
from recoverycycle.models.period_paths import paired_normals

NU = 4  # the degrees of freedom of shocks whose law is fitted to a path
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
        stay = draws.stay_into(horizon.periods[k])[np.arange(len(draws)), state[:, neighbour]]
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


def wandered(known: np.ndarray, horizon: Horizon, stream: str, most_memory: float) -> np.ndarray:
    """`known[draw, period]` run on by the AR(1) that fits each draw, with Student-t shocks."""
    centre = known.mean(1, keepdims=True)
    before = known[:, :-1] - centre
    after = known[:, 1:] - centre
    memory = np.clip((before * after).sum(1) / ((before**2).sum(1) + 1e-12), 0, most_memory)
    sd = np.sqrt(((after - memory[:, None] * before) ** 2).sum(1) / max(before.shape[1] - 1, 1))
    away = known.take(horizon.periods, axis=1, mode="clip") - centre
    for k, neighbour, rng in horizon.outwards(stream):
        scale = np.sqrt((NU - 2) / rng.chisquare(NU, len(known)))
        shock = sd * scale * paired_normals(len(known), rng)[:, 0]
        away[:, k] = memory * away[:, neighbour] + shock
    return centre + away


def like_members(known: np.ndarray, member: np.ndarray, seed: int, stream: str) -> np.ndarray:
    """For each draw, one period with the mean and sd of `known[draw, period]` over the members."""
    normal = paired_normals(len(known), np.random.default_rng([seed, STREAMS[stream]]))[:, 0]
    return (known.mean(1, where=member) + known.std(1, where=member) * normal)[:, None]
