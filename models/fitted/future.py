"""The one simulation of the future. Every dated forecast takes its conditions from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from recoverycycle.data.economy.path import DriverPath
from recoverycycle.models.fitted.conditions import Conditions, Shares

if TYPE_CHECKING:
    from recoverycycle.models.fitted.draws import Draws

FURTHEST = 2_400  # periods from the sample; by then a path has forgotten it
# Each source of chance has a stream of its own, so that no other can change its shocks. The
# next number up is for the other side of the sample. Saved fits' forecasts depend on these.
STREAMS = {
    "effect": 0,
    "drivers": 2,
    "regime": 3,
    "default_odds": 5,
    "pace": 7,
    "cash": 9,
    "new_levels": 13,
}


@dataclass(frozen=True, eq=False)
class Horizon:
    """Consecutive periods to simulate. They overlap the sample, from which each path starts."""

    periods: np.ndarray  # positions, counted from the sample's first period
    last: int  # the position of the sample's last
    seed: int
    scenario: DriverPath | None
    joint: bool  # whether periods are taken together, so that each must follow from the one before

    def outwards(self, stream: str) -> Iterator[tuple[int, int, np.random.Generator]]:
        """For each period outside the sample, the nearest first: its index, that of its neighbour
        on the sample's side, and the generator of its shocks.
        """
        earlier = np.flatnonzero(self.periods < 0)[::-1]
        later = np.flatnonzero(self.periods > self.last)
        keys = STREAMS[stream] + np.array([0, 1] if stream == "effect" else [1, 0])
        for indices, inwards, key in zip((earlier, later), (1, -1), keys):
            rng = np.random.default_rng([self.seed, key])
            yield from ((k, k + inwards, rng) for k in indices)


def future(
    draws: "Draws",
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
    for part in draws.parts:
        path = replace(path, shares=path.shares | part.carry_on(draws, path, horizon))
    return path.at(periods - first)


def _regimes(draws: "Draws", horizon: Horizon) -> np.ndarray:
    """The chain is reversible, so it runs back before the sample as it runs on after it."""
    state = draws.state.take(horizon.periods, axis=1, mode="clip")
    for k, neighbour, rng in horizon.outwards("regime") if "stay" in draws.named else ():
        stay = np.take_along_axis(draws.named["stay"], state[:, [neighbour]], 1)[:, 0]
        state[:, k] = state[:, neighbour] ^ (rng.random(len(draws)) > stay)
    return state


def usual(draws: "Draws", regime: int, seed: int = 0) -> Conditions:
    """An undated period, with the mean and the spread of the sample's periods in `regime`."""
    used = draws.outline.counts > 0
    member = (draws.state == regime) & used
    member = np.where(member.any(1, keepdims=True) & draws.has_cycle, member, used)
    shares: Shares = {}
    for part in draws.parts:
        shares |= part.usual(draws, member, seed)
    return Conditions(regime, shares)
