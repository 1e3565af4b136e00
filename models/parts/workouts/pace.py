"""The pace of workouts outside the sample.

A period's pace has three terms: the drivers', with declared slopes; one that follows the regime and
the period effects; and a remainder, which wanders as an AR(1). The last two are fitted to each
draw's own path, since durations and recoveries are sampled apart.
"""

import numpy as np

from recoverycycle.models.fitted.conditions import Conditions, Horizon
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import wandered

RIDGE = 0.03**2  # periods that differ by under 3 points of LGD say little of how the pace follows
MAX_MEMORY = 0.995


def _terms(draws: Draws, path: Conditions) -> tuple[np.ndarray | float, np.ndarray]:
    """What the drivers add to the pace, and an average loan's LGD without them."""
    if "drivers" not in path.shares:
        return 0.0, draws.average_lgd(path.regime, path.shares.get("effect"))
    driven = (draws.named["driver_duration_slopes"][:, None] @ path.shares["drivers"])[:, 0]
    return driven, draws.average_lgd(path.regime, path.shares["effect"] - path.shares["driven"])


def carried_on(draws: Draws, path: Conditions, horizon: Horizon) -> np.ndarray:
    """As (draw, period)."""
    used = draws.outline.counts > 0
    driven, lgd = _terms(draws, draws.past)
    undriven = draws.past.shares["pace"] - driven
    spread = lgd[:, used] - lgd[:, used].mean(1, keepdims=True)
    loading = ((spread * undriven[:, used]).sum(1) / ((spread**2).sum(1) + RIDGE))[:, None]
    remainder = wandered(undriven - loading * lgd, horizon, "pace", MAX_MEMORY)
    driven, lgd = _terms(draws, path)
    return driven + loading * lgd + remainder
