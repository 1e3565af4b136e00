"""Each level of a group, such as a region or a borrower, has a shrunk effect in both equations.

A level's effects are independent normals, whose sds `group_scale` are learnt.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.constants import golden_ratio
from scipy.special import ndtri

from recoverycycle.data.economy.context import Context
from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.fitted.conditions import Book, Conditions, Shares
from recoverycycle.models.fitted.future import STREAMS, Horizon
from recoverycycle.models.kernel.blocks import SmallLevels
from recoverycycle.models.parts import Additions, Part, Recipe, drawn

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable as Tensor

    from recoverycycle.models.fitted.draws import Draws

SMALL = "small_effect_scaled"  # the variable of the levels that the sampler keeps apart
MOST_LARGE = 120
LEAST_LOANS = 20  # of a large level, where there are too many for all to count as large
_COPRIME = np.array([1, 7, 11, 13, 17, 19, 23, 29])  # with 30


class GroupEffects(Part):
    parameters = ("group_scale",)
    variables = ("group_effect",)

    def applies(self, loans: Loans, context: Context) -> bool:
        return bool(loans.design.groups)

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        recipe.priors["group_scale"] = priors.Gamma(2, 8)

    def declare(self, recipe: Recipe, declared: Mapping[str, "Tensor"]) -> dict[str, Any]:
        return {"group_scale": drawn(recipe.priors, "group_scale", ("group", "equation"))}

    def past(self, draws: "Draws") -> Shares:
        return _chances(draws, 0)

    def carry_on(self, draws: "Draws", path: Conditions, horizon: Horizon) -> Shares:
        return _chances(draws, horizon.seed)

    def usual(self, draws: "Draws", member: np.ndarray, seed: int) -> Shares:
        return _chances(draws, seed)

    def in_book(self, draws: "Draws", book: Book, conditions: Conditions) -> Additions:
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
        return total[..., 0], total[..., 1]


def _chances(draws: "Draws", seed: int) -> Shares:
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


def large_levels(loans: Loans) -> int:
    counts = np.array([count for _, _, count in loans.design.levels])
    if len(counts) <= MOST_LARGE:
        return len(counts)
    return int((counts[: MOST_LARGE // 2] >= LEAST_LOANS).sum())


def _information(loans: Loans) -> tuple[np.ndarray, np.ndarray]:
    """Each level's group, and roughly what its loans say of its two effects. It only saves time."""
    levels = loans.design.levels
    is_partial = np.abs(loans.y) < Y_FULL
    information = np.zeros((len(levels), 2))
    for codes in () if loans.level is None else loans.level.T:
        by_loan = np.column_stack(
            [np.full(len(loans), 0.4), 1.5 * is_partial / loans.y[is_partial].var()]
        )
        np.add.at(information, codes, by_loan)
    return np.array([loans.design.groups.index(level[0]) for level in levels]), information


def small_levels(loans: Loans) -> SmallLevels:
    group, information = _information(loans)
    first = large_levels(loans)
    return SmallLevels.of(group[first:], information[first:])


def group_coordinates(loans: Loans) -> dict[str, list[str]]:
    labels = [f"{group}={label}" for group, label, _ in loans.design.levels]
    first = large_levels(loans)
    dims = {
        "group": loans.design.groups,
        "level": labels,
        "large_level": labels[:first],
        "small_level": labels[first:],
    }
    return {dim: values for dim, values in dims.items() if values}


def level_effects(loans: Loans, size: str, scale: "Tensor") -> "Tensor":
    """Declare the effects of the "large" or the "small" levels, as `SmallLevels` describes."""
    import pymc as pm

    group, information = _information(loans)
    first = large_levels(loans)
    rows = slice(first) if size == "large" else slice(first, None)
    sd = scale[group[rows]]
    ratio = pm.math.sqrt(1 + information[rows] * sd**2)
    scaled = pm.Normal(f"{size}_effect_scaled", 0, ratio, dims=(f"{size}_level", "equation"))
    scaled.tag.keeps_coordinates = True
    return scaled * sd / ratio


def declare_effects(loans: Loans, p: Mapping[str, "Tensor"]) -> None:
    """Declare `group_effect`, from the parameters as the likelihood has marked them."""
    import pymc as pm

    # The scale is named so that the steps find it, even where no level is small.
    effects = [p["large_effect"] + 0 * p["group_scale"][0]] if "large_effect" in p else []
    if large_levels(loans) < len(loans.design.levels):
        effects.append(level_effects(loans, "small", p["group_scale"]))
    pm.Deterministic("group_effect", pm.math.concatenate(effects), dims=("level", "equation"))
