"""The regimes' coefficients are shrunk towards each other: a short history has few bad periods."""

from recoverycycle.models.parts import Prepares
from recoverycycle.models.recipe import Recipe


class PooledRegimes(Prepares):
    name = "pooled_regimes"

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        if recipe.regimes == 1:
            recipe.priors["beta"] = priors.Normal(0, 0.5)
            return
        recipe.priors["beta"] = priors.Distinct(0.5, 0.15)
        recipe.priors["intercept"] = priors.Nearby(recipe.priors["intercept"], 0.5)
