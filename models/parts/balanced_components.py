"""Priors under which every interior component keeps a fair share of the loans.

Many books need only one. Under the paper's priors the other then empties, its mean and variance
are left to wander, and chains take very long to cover that.
"""

from dataclasses import dataclass

import numpy as np

from recoverycycle.models.parts import Prepares
from recoverycycle.models.recipe import Dims, Recipe, Tensor


@dataclass(frozen=True)
class FromShares:
    """Cut-points, from Dirichlet shares of the labels after the first, for an average loan.

    An interior component has the concentration `interior`. Full recovery, if any, has 1.
    """

    interior: float
    has_full: bool

    def __call__(self, name: str, dims: Dims) -> Tensor:
        import pymc as pm

        from recoverycycle.models.distributions import cutpoints_from_shares
        from recoverycycle.models.priors import length

        cuts = length(dims)
        model = pm.modelcontext(None)
        concentration = np.r_[np.full(cuts, self.interior), 1 if self.has_full else self.interior]
        score = model["intercept"].mean() if "intercept" in model.named_vars else 0.0
        return cutpoints_from_shares(name, score, concentration, dims)


class BalancedComponents(Prepares):
    name = "balanced_components"

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        recipe.priors["cutpoints"] = FromShares(3, recipe.loans.has_full)
        if not recipe.loans.has_none:  # then the intercept sets the share of an interior component
            recipe.priors["intercept"] = priors.Normal(0, 0.6)
