"""Each period has an effect of its own on the score and on the means of partial recoveries.

Two regimes cannot hold the variation between real periods. `period_priors` declares the effects,
and `period_paths` has their law in plain arrays.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from recoverycycle.data.economy.context import Context
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.models.fitted.conditions import Conditions, Horizon, Shares
from recoverycycle.models.fitted.draws import Draws, Process
from recoverycycle.models.parts import Declares
from recoverycycle.models.period_paths import LEARNT, Law, paired_normals
from recoverycycle.models.recipe import Recipe, Tensor


class PeriodEffects(Declares, Process):
    name = "period_effects"
    argument = "period_effect"
    variables = ("period_effect_sd", *LEARNT)

    def applies(self, loans: Loans, context: Context) -> bool:
        return loans.has_periods

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models.period_priors import Wandering

        recipe.priors["period_effect"] = Wandering()

    def declare(self, recipe: Recipe, declared: Mapping[str, Tensor]) -> dict[str, Any]:
        import pytensor.tensor as pt

        from recoverycycle.models.period_priors import Drifting, Wandering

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

    def past(self, draws: Draws) -> Shares:
        return {"effect": draws.named["period_effect"]}

    def simulate_forward(self, draws: Draws, path: Conditions, horizon: Horizon) -> Shares:
        nearest = draws.named["period_effect"].take(horizon.periods, axis=-1, mode="clip")
        if not np.ptp(draws.named["period_effect"]):  # switched off, as by pm.do
            return {}
        run_on = _learnt if draws.structure.period_shock_nu else _stationary
        # The path's anchor holds the nearest period's drivers, so only their change is added.
        driver_change = path.shares["effect"] - nearest
        return {"effect": run_on(draws, nearest, horizon) + driver_change}

    def usual(self, draws: Draws, member: np.ndarray, seed: int) -> Shares:
        known = draws.named["period_effect"]
        mean = known.mean(-1, where=member[:, None])
        sd = known.std(-1, where=member[:, None])
        normals = paired_normals(len(draws), np.random.default_rng([seed]))
        if draws.structure.period_shock_nu:  # its two equations move together
            product = (known - mean[..., None]).prod(1).mean(-1, where=member)
            r = np.clip(product / np.maximum(sd.prod(1), 1e-12), -1, 1)
            normals[:, 1] = r * normals[:, 0] + np.sqrt(1 - r**2) * normals[:, 1]
        return {"effect": (mean + sd * normals)[..., None]}


def _learnt(draws: Draws, nearest: np.ndarray, horizon: Horizon) -> np.ndarray:
    """Each draw's path runs on under its own law."""
    shock_sd, memory, correlation, anchor = (draws.named[name] for name in LEARNT)
    law = Law(shock_sd.T, memory, correlation, draws.structure.period_shock_nu, np.inf)
    effect = nearest.copy()
    for k, neighbour, rng in horizon.outwards("effect"):
        shocks = law.shocks(paired_normals(len(draws), rng).T, rng).T
        effect[..., k] = anchor + memory[:, None] * (effect[..., neighbour] - anchor) + shocks
    return effect


def _stationary(draws: Draws, nearest: np.ndarray, horizon: Horizon) -> np.ndarray:
    """Each path run on with a fixed memory and normal shocks; one for a period taken alone."""
    known = draws.named["period_effect"]
    sd = draws.named.get("period_effect_sd", np.sqrt((known**2).mean(-1)))
    effect = nearest.copy()
    for k, neighbour, _ in horizon.outwards("effect"):
        t = int(horizon.periods[k])
        start = effect[..., neighbour] if horizon.joint else nearest[..., k]
        steps = 1 if horizon.joint else max(-t, t - horizon.last)
        kept = draws.structure.period_memory**steps
        normals = paired_normals(len(draws), np.random.default_rng([horizon.seed, t % 2**32]))
        effect[..., k] = kept * start + np.sqrt(1 - kept**2) * sd * normals
    return effect
