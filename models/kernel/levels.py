"""The kernel's terms for the levels of groups: their effects, and the gradient in those."""

import math

import numpy as np
from numba import njit

from recoverycycle.models.dependencies.numba import INLINED, UNCOUNTED
from recoverycycle.models.kernel.blocks import Blocks
from recoverycycle.models.kernel.special import FAST, LOG_ROOT_2PI
from recoverycycle.models.parameters import NAMES

SCALES = NAMES.index("group_scale")
LARGE = NAMES.index("large_effect")
inner = njit(fastmath=FAST, error_model="numpy", **INLINED, **UNCOUNTED)


@inner
def load_effects(flat: np.ndarray, d: Blocks) -> None:
    large = (d.offsets[LARGE + 1] - d.offsets[LARGE]) // 2
    small = d.small
    for e in range(2):
        for k in range(large):
            d.effects[0, e, k] = flat[d.offsets[LARGE] + 2 * k + e]
        for k in range(small.group.size):
            scale = flat[d.offsets[SCALES] + 2 * small.group[k] + e]
            ratio = math.sqrt(1 + small.information[k, e] * scale * scale)
            d.effects[0, e, large + k] = small.point[0, 2 * k + e] * scale / ratio


@inner
def add_effects(d: Blocks, b: int, n: int, equation: int, out: np.ndarray) -> None:
    effects = d.effects[0, equation]
    for g in range(d.level.shape[1]):
        level = d.level[b, g]
        for i in range(n):
            out[i] += effects[level[i]]


@inner
def gather_pulls(d: Blocks, b: int, s: int, weight: float) -> None:
    """Add block b's loans to the gradient in their levels' effects."""
    for e in range(2):
        pull = d.pulls[b, s, e]
        total = d.effects[1, e]
        for g in range(d.level.shape[1]):
            level = d.level[b, g]
            for i in range(d.size[b]):
                total[level[i]] += weight * pull[i]


@inner
def finish_levels(flat: np.ndarray, d: Blocks, gradient: np.ndarray) -> float:
    """Return the small levels' log prior, and carry any gradient back from the effects."""
    large = (d.offsets[LARGE + 1] - d.offsets[LARGE]) // 2
    small = d.small
    prior = 0.0
    for e in range(2):
        pull = d.effects[1, e]
        for k in range(large if gradient.size else 0):
            gradient[d.offsets[LARGE] + 2 * k + e] += pull[k]
        for k in range(small.group.size):
            at = d.offsets[SCALES] + 2 * small.group[k] + e
            rise = small.information[k, e] * flat[at]
            inverse = 1 / math.sqrt(1 + rise * flat[at])
            score = small.point[0, 2 * k + e] * inverse
            prior += math.log(inverse) - 0.5 * score * score - LOG_ROOT_2PI
            if gradient.size:
                small.point[1, 2 * k + e] = (pull[large + k] * flat[at] - score) * inverse
                gradient[at] += (pull[large + k] * score + rise * (score * score - 1)) * inverse**2
        for k in range(pull.size):
            pull[k] = 0.0
    return prior
