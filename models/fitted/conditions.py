"""What a loan's law depends on beside the draws: the loan, and the conditions of its period."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from recoverycycle.data.economy.path import DriverPath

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
    "tilt": 15,
}


@dataclass(frozen=True, eq=False)
class Book:
    """Loans to forecast."""

    x: np.ndarray
    # By loan, what a part may use beside the covariates, such as an open workout's age.
    facts: Mapping[str, np.ndarray] = field(default_factory=dict)
    resolved: bool = False  # whether `x` holds the covariates that are known only at the end
    level: np.ndarray | None = None  # as (loan, group). Without it, groups have no effect.

    @classmethod
    def of(cls, loans: Any, **more: Any) -> "Book":
        """From any record of loans that has `x` and `level`."""
        return cls(loans.x, level=loans.level, **more)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: np.ndarray | slice) -> "Book":
        facts = {name: values[rows] for name, values in self.facts.items()}
        level = None if self.level is None else self.level[rows]
        return Book(self.x[rows], facts, self.resolved, level)


Shares = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Conditions:
    """In each array the first axis runs over draws, and the last over periods or over loans.

    `shares` holds what each part adds to the regime:

    - `effect` (draw, equation, period): the period effects;
    - `drivers` (draw, driver, period), in sds, and `driven`, their part of `effect`;
    - `default_odds` (draw, period): the log odds of default;
    - `pace` (draw, period): what is added to the log of a workout's length;
    - `lift` (draw, period): what another completion of the open loans would add to recoveries;
    - `tilt` (draw, period): the preset's correction to the level;
    - `new_levels` (draw, 1): the chance from which unseen levels of groups get their effects.
    """

    regime: int | np.ndarray
    shares: Shares
    # Where a figure is an average over several conditions, the weight of these.
    weight: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Conditions":
        regime = self.regime if isinstance(self.regime, int) else change(self.regime)
        shares = {name: change(values) for name, values in self.shares.items()}
        return Conditions(regime, shares, change(self.weight))

    def at(self, periods: np.ndarray | list[int]) -> "Conditions":
        """The conditions of these periods. One that lies outside takes the nearest's."""
        return self.mapped(lambda values: values.take(periods, axis=-1, mode="clip"))

    def at_own(self, period: np.ndarray) -> "Conditions":
        """The conditions of one period for each draw."""
        each = np.arange(len(period))
        return self.mapped(lambda v: v[each % len(v), ..., period % v.shape[-1]][..., None])


@dataclass(frozen=True, eq=False)
class Horizon:
    """Consecutive periods to simulate. They overlap the sample, from which each path starts."""

    periods: np.ndarray  # positions, counted from the sample's first period
    last: int  # the position of the sample's last
    seed: int
    scenario: DriverPath | None
    joint: bool  # whether periods are taken together, so that each must follow from the one before

    def outwards(self, stream: str) -> Iterator[tuple[int, int, np.random.Generator]]:
        """Outwards from the sample: each period's index, the one before's, and a generator."""
        earlier = np.flatnonzero(self.periods < 0)[::-1]
        later = np.flatnonzero(self.periods > self.last)
        keys = STREAMS[stream] + np.array([0, 1] if stream == "effect" else [1, 0])
        for indices, inwards, key in zip((earlier, later), (1, -1), keys):
            rng = np.random.default_rng([self.seed, key])
            yield from ((k, k + inwards, rng) for k in indices)
