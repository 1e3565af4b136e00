"""Each period has an effect of its own on the score and on the means of partial recoveries.

Two regimes cannot hold the variation between real periods. `priors` declares the effects, and
`paths` carries them beyond the sample.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from recoverycycle.data.errors import InputError
from recoverycycle.models.parts import Additions, Part, Recipe

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable as Tensor


class PeriodEffects(Part):
    parameters = ("period_effect",)

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models.parts.period_effects.priors import Wandering

        if recipe.loans.has_periods:
            recipe.priors["period_effect"] = Wandering()

    def declare(self, recipe: Recipe, declared: Mapping[str, "Tensor"]) -> dict[str, Any]:
        import pytensor.tensor as pt

        from recoverycycle.models.parts.period_effects.priors import Drifting, Wandering

        if "period_effect" not in recipe.priors:
            return {}
        prior = recipe.priors["period_effect"]
        loans = recipe.loans
        dims = ("equation", "period")
        if recipe.driven is not None and not isinstance(prior, Wandering):
            raise InputError("With an economy, the prior of period_effect must be a Wandering.")
        if isinstance(prior, Drifting):
            return {"period_effect": prior("period_effect", dims, loans.counts)}
        if not isinstance(prior, Wandering):
            return {"period_effect": prior("period_effect", dims)}
        slopes = None
        if loans.covariates:
            beta = declared["beta"]
            slopes = pt.stack([beta.mean(0), declared.get("gamma", 0 * beta).mean(0)])
        return {"period_effect": prior("period_effect", dims, loans, slopes, recipe.driven)}

    def in_model(
        self, p: Mapping[str, "Tensor"], x: "Tensor", period: "Tensor", regime: "Tensor"
    ) -> Additions:
        return p["period_effect"][0, period], p["period_effect"][1, period]

    def in_forecast(
        self,
        draws: Mapping[str, np.ndarray],
        x: np.ndarray,
        regime: int | np.ndarray,
        effect: np.ndarray | None,
    ) -> Additions:
        return (0.0, 0.0) if effect is None else (effect[:, 0], effect[:, 1])
