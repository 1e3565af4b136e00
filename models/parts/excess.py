"""Recoveries below 0 and above 1, for loans read with ``out_of_range="keep"``.

The mixture says whether a loan reaches a boundary. Of those that do, a share goes beyond it, by a
Gamma-distributed amount. Neither shares a parameter with the mixture.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from recoverycycle.data.economy.context import Context
from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import EPSILON, Y_MARGIN
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Adjusts, Draws
from recoverycycle.models.fitted.mixture import Mixture
from recoverycycle.models.parts import DeclaresIndependent
from recoverycycle.models.recipe import Recipe, drawn

_NAMES = "excess_share", "excess_mean", "excess_shape"
TINY = 0.1  # of the median exposure
_SIGNS = np.array([-1.0, 1.0])


class KeptExcess(DeclaresIndependent, Adjusts):
    name = "excess"
    variables = _NAMES

    def applies(self, loans: Loans, context: Context) -> bool:
        return loans.has_excess

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        recipe.priors |= {
            "excess_share": priors.Beta(1, 1),
            "excess_mean": priors.Gamma(1, 5),
            "excess_shape": priors.Gamma(2, 1),
        }

    def declare_independent(self, recipe: Recipe) -> None:
        import pymc as pm

        loans = recipe.loans
        prior = recipe.priors
        dims = ("boundary",)
        assert loans.excess is not None
        pm.modelcontext(None).add_coord("boundary", ["below 0", "above 1"])
        reached = [(loans.recovery <= EPSILON).sum(), (loans.recovery >= 1 - EPSILON).sum()]
        sizes = loans.excess[loans.excess != 0]
        side = (sizes > 0).astype(int)
        passed = np.bincount(side, minlength=2)

        share = prior["excess_share"]("excess_share_if_any", dims)
        mean = drawn(prior, "excess_mean", dims)
        shape = drawn(prior, "excess_shape", dims)
        pm.Binomial("excess_count", np.array(reached), share, observed=passed)
        law = pm.Gamma.dist(shape[side], (shape / mean)[side])
        pm.Potential("excess_size", (_weights(loans) * pm.logp(law, np.abs(sizes))).sum())
        # A boundary that no loan passed is a limit, and the prior alone must not cross it.
        pm.Deterministic("excess_share", share * (passed > 0), dims=dims)

    def adjustment(self, draws: Draws, book: Book) -> "Excess":
        return Excess(*(draws.named[name].T[..., None] for name in _NAMES))


def _weights(loans: Loans) -> np.ndarray | float:
    """For the loans with an excess. A fee can be many times a tiny loan, which counts for less."""
    if loans.exposure is None:
        return 1.0
    return np.minimum(loans.exposure / (TINY * np.median(loans.exposure)), 1)[loans.excess != 0]


@dataclass(frozen=True)
class Excess:
    """Arrays are (boundary, draw, 1)."""

    share: np.ndarray
    mean: np.ndarray
    shape: np.ndarray

    def expected(self, law: Mixture, recovery: np.ndarray, with_gains: bool) -> np.ndarray:
        costs, gains = self.share * self.mean
        return recovery - law.below(-Y_MARGIN) * costs + with_gains * law.above(Y_MARGIN) * gains

    def sampled(self, y: np.ndarray, recovery: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        for side, sign in enumerate(_SIGNS):
            amount = rng.gamma(self.shape[side], self.mean[side] / self.shape[side], y.shape)
            passes = (rng.random(y.shape) < self.share[side]) & (sign * y >= Y_MARGIN)
            recovery = recovery + sign * amount * passes
        return recovery

    def figures(self, found: dict[str, np.ndarray], levels: np.ndarray) -> None:
        """Quantiles beyond a boundary are those under the mean draw."""
        for side, further in enumerate((levels, 1 - levels)):
            share, mean, shape = (v[side].mean() for v in (self.share, self.mean, self.shape))
            of_those_beyond = further / np.maximum(share * found["masses"][side][:, None], further)
            found["quantiles"] += _SIGNS[side] * gammainccinv(shape, of_those_beyond) * mean / shape
