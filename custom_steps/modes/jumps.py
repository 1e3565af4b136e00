"""A Metropolis move between rival modes, which a gradient step would seldom or never make."""

import numpy as np

from recoverycycle.custom_steps.modes.curvature import Density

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

    def __init__(self, centres: list[np.ndarray], roots: list[np.ndarray]) -> None:
        self.centres = np.array(centres)
        self.roots = np.array([roots[0], *(_stretched(roots[0], root) for root in roots[1:])])
        self.inverses = np.linalg.inv(self.roots)
        self.log_volumes = np.linalg.slogdet(self.roots)[1]

    def locate(self, position: np.ndarray) -> tuple[int, np.ndarray]:
        """The mode that claims a position, and the position in that mode's standard units."""
        standard = (self.inverses @ (position - self.centres)[..., None])[..., 0]
        # Student-t tails, since the approximations are often too narrow.
        distance = (5 + position.size) / 2 * np.log1p((standard**2).sum(1) / 5) + self.log_volumes
        mode = int(distance.argmin())
        return mode, standard[mode]

    def attempt(
        self, posterior: Density, position: np.ndarray, logp: float, rng: np.random.Generator
    ) -> np.ndarray:
        """A new position, or the very same one. `logp` is the log posterior there."""
        here, standard = self.locate(position)
        there = (here + rng.integers(1, len(self.centres))) % len(self.centres)
        proposal = self.centres[there] + self.roots[there] @ standard
        if self.locate(proposal)[0] != there:  # the move back would be a different one
            return position
        new_logp = posterior(proposal)[0]
        log_ratio = new_logp - logp + self.log_volumes[there] - self.log_volumes[here]
        return proposal if -rng.standard_exponential() < log_ratio else position
