"""Ready priors, for `rc.Priors` or for a model of your own."""

from recoverycycle.models.period_priors import Drifting, Wandering
from recoverycycle.models.priors import (
    Beta,
    Gamma,
    Horseshoe,
    InverseGamma,
    Lasso,
    LassoHierarchy,
    Normal,
    OrderedHalfNormal,
    OrderedNormal,
    Persistent,
    Pooled,
    StudentT,
    Walk,
)

__all__ = [
    "Beta",
    "Drifting",
    "Gamma",
    "Horseshoe",
    "InverseGamma",
    "Lasso",
    "LassoHierarchy",
    "Normal",
    "OrderedHalfNormal",
    "OrderedNormal",
    "Persistent",
    "Pooled",
    "StudentT",
    "Walk",
    "Wandering",
]
