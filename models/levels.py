"""The levels of groups in the likelihood: which are large, and their effects in PyMC."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.kernel.blocks import SmallLevels

SMALL = "small_effect_scaled"  # the variable of the levels that the sampler keeps apart
MAX_LARGE = 120
MIN_LOANS = 20  # of a large level, where there are too many for all to count as large


def large_levels(loans: Loans) -> int:
    counts = np.array([count for _, _, count in loans.design.levels])
    if len(counts) <= MAX_LARGE:
        return len(counts)
    return int((counts[: MAX_LARGE // 2] >= MIN_LOANS).sum())


def _information(loans: Loans) -> tuple[np.ndarray, np.ndarray]:
    """Each level's group, and roughly what its loans say of its two effects. It only saves time."""
    levels = loans.design.levels
    is_partial = np.abs(loans.y) < Y_FULL
    information = np.zeros((len(levels), 2))
    for codes in () if loans.level is None else loans.level.T:
        np.add.at(information[:, 0], codes, 0.4)
        np.add.at(information[:, 1], codes, 1.5 * is_partial / loans.y[is_partial].var())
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


def level_effects(loans: Loans, size: str, scale: Tensor) -> Tensor:
    """Declare the effects of the "large" or the "small" levels, as `SmallLevels` describes."""
    group, information = _information(loans)
    first = large_levels(loans)
    rows = slice(first) if size == "large" else slice(first, None)
    sd = scale[group[rows]]
    ratio = pm.math.sqrt(1 + information[rows] * sd**2)
    scaled = pm.Normal(f"{size}_effect_scaled", 0, ratio, dims=(f"{size}_level", "equation"))
    scaled.tag.keeps_coordinates = True
    return scaled * sd / ratio


def declare_effects(loans: Loans, p: Mapping[str, Tensor]) -> None:
    """Declare `group_effect`, from the parameters as the likelihood has marked them."""
    # The scale is named so that the steps find it, even where no level is small.
    effects = [p["large_effect"] + 0 * p["group_scale"][0]] if "large_effect" in p else []
    if large_levels(loans) < len(loans.design.levels):
        effects.append(level_effects(loans, "small", p["group_scale"]))
    pm.Deterministic("group_effect", pm.math.concatenate(effects), dims=("level", "equation"))
