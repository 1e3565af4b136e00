"""Each level of a group, such as a region or a borrower, has a shrunk effect in both equations.

A level's effects are independent normals, whose sds `group_scale` are learnt.
"""

import numpy as np
from scipy.constants import golden_ratio
from scipy.special import ndtri

from recoverycycle.data.economy.context import Context
from recoverycycle.data.loans import Loans
from recoverycycle.models.fitted.conditions import STREAMS, Book, Conditions, Horizon, Shares
from recoverycycle.models.fitted.draws import Draws, LoanEffect, Process
from recoverycycle.models.fitted.mixture import Additions
from recoverycycle.models.parts import Prepares
from recoverycycle.models.recipe import Recipe

_COPRIME = np.array([1, 7, 11, 13, 17, 19, 23, 29])  # with 30


class GroupEffects(Prepares, Process, LoanEffect):
    name = "groups"
    variables = ("group_effect",)

    def applies(self, loans: Loans, context: Context) -> bool:
        return bool(loans.design.groups)

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        recipe.priors["group_scale"] = priors.Gamma(2, 8)

    def past(self, draws: Draws) -> Shares:
        return _chances(draws, 0)

    def simulate_forward(self, draws: Draws, path: Conditions, horizon: Horizon) -> Shares:
        return _chances(draws, horizon.seed)

    def usual(self, draws: Draws, member: np.ndarray, seed: int) -> Shares:
        return _chances(draws, seed)

    def additions(self, draws: Draws, book: Book, conditions: Conditions) -> Additions:
        total = np.zeros((1, 1, 2))
        known = draws.named["group_effect"]
        for group, codes in enumerate(() if book.level is None else book.level.T):
            is_new = codes < 0
            effect = known[:, codes.clip(0)] * ~is_new[:, None] if known.size else 0.0
            if is_new.any():
                scale = draws.named["group_scale"][:, None, group]
                normals = _normals(-codes, conditions.shares["new_levels"])
                effect = effect + scale * normals * is_new[:, None]
            total = total + effect
        return Additions(total[..., 0], total[..., 1])


def _chances(draws: Draws, seed: int) -> Shares:
    """An even grid over 0 to 1, with a point for each draw."""
    start = np.random.default_rng([seed, STREAMS["new_levels"]]).random()
    return {"new_levels": (np.arange(len(draws))[:, None] + start) / len(draws)}


def _normals(keys: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """As (draw, loan, equation): standard normals that are a function of a level's key.

    So its loans share them, in whatever pieces a book is forecast. Each key winds the grid of
    chances round at its own speed, which keeps the grid even and leaves two keys independent.
    """
    keys = np.column_stack([keys, keys * 40503 // 97])
    speed = 30 * (keys // 8 % 2**20) + _COPRIME[keys % 8]
    return ndtri(((chance[..., None] * speed + keys * golden_ratio % 1) % 1).clip(1e-9))
