"""A Metropolis move between rival modes, which a gradient step would seldom or never make."""

import numpy as np

from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.modes.moves import Spot

CLEAR, UNLIKE = 0.2, 0.5  # logs of a ratio of sds
FAR_WEIGHT = 0.1  # how often a mode that is not close is proposed, beside one that is


def _stretched(first: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`first`, stretched to the width of `other` where they clearly differ; and the unlike axes.

    A jump leaves the other directions as they are, with whatever is not Gaussian about them.
    """
    axes, ratios, _ = np.linalg.svd(np.linalg.solve(first, other))
    gaps = np.abs(np.log(ratios))
    return first @ (axes * np.where(gaps < CLEAR, 1, ratios)) @ axes.T, axes[:, gaps > UNLIKE]


class Jumps:
    """Carries a point from its place in one mode's Gaussian to the same place in another's.

    The first `close` modes share most of the mass, so there are two tries for each of them. All
    but the first try reflect the place at random along the modes' unlike axes, to propose anew.
    """

    def __init__(
        self, posterior: Posterior, modes: list[tuple[np.ndarray, np.ndarray]], close: int = 0
    ) -> None:
        """Each of the `modes` is a centre and a covariance factor."""
        centres, factors = zip(*modes)
        factors, self.axes = zip(*(_stretched(factors[0], factor) for factor in factors))
        self.posterior, self.centres, self.factors = posterior, np.array(centres), np.array(factors)
        self.inverses = np.linalg.inv(self.factors)
        self.log_volumes = np.linalg.slogdet(self.factors)[1]
        self.tries = max(2 * close, 1)
        weights = np.where(np.arange(len(modes)) < close, 1, FAR_WEIGHT) * (1 - np.eye(len(modes)))
        self.chances = weights / weights.sum(1, keepdims=True)  # by present mode and proposed one

    def locate(self, position: np.ndarray) -> tuple[int, np.ndarray]:
        """The mode that claims a position, and the position in that mode's standard units."""
        standard = (self.inverses @ (position - self.centres)[..., None])[..., 0]
        # Student-t tails, since the approximations are often too narrow.
        distance = (5 + position.size) / 2 * np.log1p((standard**2).sum(1) / 5) + self.log_volumes
        mode = int(distance.argmin())
        return mode, standard[mode]

    def attempt(self, here: Spot, rng: np.random.Generator, in_full: bool) -> Spot:
        if not in_full:
            return here
        mode, standard = self.locate(here.position)
        height = self.posterior.value(here.position) + self.log_volumes[mode]
        for k in range(self.tries):
            other = int(rng.multinomial(1, self.chances[mode]).argmax())
            place = standard
            for axes in (self.axes[mode], self.axes[other]) if k else ():
                place = place - axes @ (place @ axes * rng.integers(2, size=axes.shape[1]) * 2)
            proposal = self.centres[other] + self.factors[other] @ place
            if self.locate(proposal)[0] != other:  # the move back would be another
                continue
            there = self.posterior.value(proposal) + self.log_volumes[other]
            odds_back = self.chances[other, mode] / self.chances[mode, other]
            if -rng.standard_exponential() < there - height + np.log(odds_back):
                here, mode, standard, height = Spot.at(proposal), other, place, there
        return here
