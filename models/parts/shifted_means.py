"""The means of the partial recoveries move with the regime (`shift`) and covariates (`gamma`).

In the paper, covariates only move weight between components that stay where they are.
"""

from collections.abc import Mapping
from typing import Any

from recoverycycle.models.parts import Declares
from recoverycycle.models.recipe import Recipe, Tensor


class ShiftedMeans(Declares):
    name = "shifted_means"
    argument = "shift"

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        recipe.priors["shift"] = priors.Normal(0, round(0.3 * recipe.spread, 3))
        recipe.priors["gamma"] = priors.Shared(round(0.16 * recipe.spread, 4), recipe.spread)

    def declare(self, recipe: Recipe, declared: Mapping[str, Tensor]) -> dict[str, Any]:
        from recoverycycle.models import priors

        return {
            "shift": recipe.priors["shift"]("shift", ("regime",)),
            "gamma": priors.slopes(recipe.priors["gamma"], "gamma"),
        }
