"""What the moves between trajectories share. Each leaves the posterior as it is."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.gibbs import states_given


class Spot(NamedTuple):
    position: np.ndarray
    state: np.ndarray  # by period; empty while the states are summed out
    twin: np.ndarray  # a position whose loans have the same likelihood, which may be known already

    @classmethod
    def at(cls, position: np.ndarray) -> "Spot":
        return cls(position, np.empty(0, dtype=int), position)


class Move(Protocol):
    def attempt(self, here: Spot, rng: np.random.Generator, in_full: bool) -> Spot:
        """A new spot, or the same. Unless `in_full`, no proposal may cost a pass over the loans."""


@dataclass
class DrawStates:
    """It follows the moves that sum over the states, and precedes those that are given them."""

    posterior: Posterior

    def attempt(self, here: Spot, rng: np.random.Generator, in_full: bool) -> Spot:
        flat = self.posterior.parameters(here.position)
        return here._replace(state=states_given(flat, self.posterior, rng))
