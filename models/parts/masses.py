"""Exact point masses at no recovery and at full recovery.

The paper gives each boundary a narrow Gaussian, whose density depends on how near to 0 and 1 the
recoveries are held. With masses, only the partial recoveries have means and variances, so their
priors can be scaled to the data. The variances get a floor, or a component could shrink onto one
heap of recoveries, such as a price at which debts were sold, and bend the model to follow it.
"""

from recoverycycle.models.parts import Prepares
from recoverycycle.models.recipe import Recipe


class Masses(Prepares):
    name = "masses"
    argument = "masses"

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        recipe.masses = True
        recipe.priors["mu"] = priors.OrderedNormal(0, 2)
        variance = recipe.spread**2
        recipe.priors["sigma2"] = priors.Floored(round(variance / 16, 5), 2, round(variance / 4, 4))
