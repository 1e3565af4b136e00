"""Recoveries below 0 and above 1, for loans read with ``out_of_range="keep"``.

The mixture says whether a loan reaches a boundary. Of those that do, a share goes beyond it, by a
Gamma-distributed amount. Neither shares a parameter with the mixture.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import EPSILON
from recoverycycle.models.parts import Part, Recipe, drawn

_NAMES = "excess_share", "excess_mean", "excess_shape"
_SIGNS = np.array([-1.0, 1.0])


class KeptExcess(Part):
    def variables(self, loans: Loans) -> tuple[str, ...]:
        return _NAMES if loans.has_excess else ()

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        if recipe.loans.has_excess:
            recipe.priors |= {
                "excess_share": priors.Beta(1, 1),
                "excess_mean": priors.Gamma(1, 5),
                "excess_shape": priors.Gamma(2, 1),
            }

    def declare_apart(self, recipe: Recipe) -> None:
        import pymc as pm

        loans = recipe.loans
        prior = recipe.priors
        dims = ("boundary",)
        if loans.excess is None or not self.variables(loans):
            return
        pm.modelcontext(None).add_coord("boundary", ["below 0", "above 1"])
        reached = [(loans.recovery <= EPSILON).sum(), (loans.recovery >= 1 - EPSILON).sum()]
        sizes = loans.excess[loans.excess != 0]
        side = (sizes > 0).astype(int)
        passed = np.bincount(side, minlength=2)

        share = prior["excess_share"]("excess_share_if_any", dims)
        mean = drawn(prior, "excess_mean", dims)
        shape = drawn(prior, "excess_shape", dims)
        pm.Binomial("excess_count", np.array(reached), share, observed=passed)
        pm.Gamma("excess_size", shape[side], (shape / mean)[side], observed=np.abs(sizes))
        # A boundary that no loan passed is a limit, and the prior alone must not cross it.
        pm.Deterministic("excess_share", share * (passed > 0), dims=dims)


@dataclass(frozen=True)
class Excess:
    """Arrays are (boundary, draw, 1)."""

    share: np.ndarray
    mean: np.ndarray
    shape: np.ndarray

    @classmethod
    def of(cls, draws: Mapping[str, np.ndarray]) -> "Excess | None":
        return cls(*(draws[name].T[..., None] for name in _NAMES)) if _NAMES[0] in draws else None

    def expected(self, side: int) -> np.ndarray:
        """For a loan at that boundary."""
        return _SIGNS[side] * self.share[side] * self.mean[side]

    def sample(self, side: int, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        amount = rng.gamma(self.shape[side], self.mean[side] / self.shape[side], size)
        return _SIGNS[side] * amount * (rng.random(size) < self.share[side])

    def quantiles(self, side: int, p_boundary: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """What lies beyond a boundary at each level, as (loan, level), under the mean draw."""
        share, mean, shape = (values[side].mean() for values in (self.share, self.mean, self.shape))
        further = 1 - levels if side else levels
        of_those_beyond = further / np.maximum(share * p_boundary[:, None], further)
        return _SIGNS[side] * gammainccinv(shape, of_those_beyond) * mean / shape
