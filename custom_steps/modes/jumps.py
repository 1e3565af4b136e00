"""A Metropolis move between rival modes, which a gradient step would seldom or never make."""

import numpy as np

from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.modes.moves import Spot

CLEAR = 0.2  # log of a ratio of sds


def _stretched(first: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`first`, stretched to the width of `other` in the directions where they clearly differ.

    A jump then leaves the rest as they are, with whatever is not Gaussian about them.
    """
    axes, ratios, _ = np.linalg.svd(np.linalg.solve(first, other))
    ratios[np.abs(np.log(ratios)) < CLEAR] = 1
    return first @ (axes * ratios) @ axes.T


class Jumps:
    """Carries a point from its place in one mode's Gaussian to the same place in another's."""

    def __init__(self, posterior: Posterior, modes: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """Each of the `modes` is a centre and a covariance factor."""
        centres, (first, *others) = zip(*modes)
        self.posterior, self.centres = posterior, np.array(centres)
        self.factors = np.array([first, *(_stretched(first, other) for other in others)])
        self.inverses = np.linalg.inv(self.factors)
        self.log_volumes = np.linalg.slogdet(self.factors)[1]

    def locate(self, position: np.ndarray) -> tuple[int, np.ndarray]:
        """The mode that claims a position, and the position in that mode's standard units."""
        standard = (self.inverses @ (position - self.centres)[..., None])[..., 0]
        # Student-t tails, since the approximations are often too narrow.
        distance = (5 + position.size) / 2 * np.log1p((standard**2).sum(1) / 5) + self.log_volumes
        mode = int(distance.argmin())
        return mode, standard[mode]

    def attempt(self, here: Spot, rng: np.random.Generator, in_full: bool) -> Spot:
        mode, standard = self.locate(here.position)
        other = (mode + rng.integers(1, len(self.centres))) % len(self.centres)
        proposal = self.centres[other] + self.factors[other] @ standard
        if not in_full or self.locate(proposal)[0] != other:  # or the move back would be another
            return here
        before = self.posterior.value(here.position) + self.log_volumes[mode]
        log_ratio = self.posterior.value(proposal) + self.log_volumes[other] - before
        return Spot.at(proposal) if -rng.standard_exponential() < log_ratio else here
