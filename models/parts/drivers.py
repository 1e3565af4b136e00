"""Economic drivers move the period effects, on top of their own path.

A history has few periods however many loans it has. So the slopes are shrunk hard, with tails
heavy enough to let a strong driver through, and the path's shocks set their uncertainty.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from recoverycycle.data.context import DriverPath
from recoverycycle.data.loans import Loans
from recoverycycle.models.parts import Part, Recipe, drawn
from recoverycycle.models.parts.period_effects.paths import FURTHEST

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable as Tensor


class Drivers(Part):
    def variables(self, loans: Loans) -> tuple[str, ...]:
        return () if loans.drivers is None else ("driver_slopes",)

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        if recipe.loans.drivers is not None:
            recipe.priors["driver_slopes"] = priors.StudentT(3, 0.05)

    def declare(self, recipe: Recipe, declared: Mapping[str, "Tensor"]) -> dict[str, Any]:
        import pymc as pm

        loans = recipe.loans
        if loans.drivers is not None:
            pm.modelcontext(None).add_coord("driver", loans.drivers.names)
            slopes = drawn(recipe.priors, "driver_slopes", ("equation", "driver"))
            recipe.driven = (slopes[:, None] * in_sample(loans)).sum(-1)
        return {}


def standardised(loans: Loans, values: np.ndarray) -> np.ndarray:
    """In sds of the sample's periods, from the mean over its loans."""
    assert loans.drivers is not None
    past = loans.drivers.rows(0, loans.periods.count)
    return (values - np.average(past, axis=0, weights=loans.counts)) / past.std(0, ddof=1)


def in_sample(loans: Loans) -> np.ndarray:
    """The standardised drivers, as (period, driver)."""
    assert loans.drivers is not None
    return standardised(loans, loans.drivers.rows(0, loans.periods.count))


def in_periods(
    loans: Loans, wanted: np.ndarray, count: int, seed: int, scenario: DriverPath | None = None
) -> np.ndarray:
    """Standardised drivers as (draw, driver, wanted period).

    Beyond the last known period, each follows its own AR(1), with the shocks of a past period.
    """
    path = scenario or loans.drivers
    assert path is not None
    known = standardised(loans, path.values)
    nearest = known[np.clip(wanted, 0, path.stop - 1) - path.first]
    out = np.repeat(nearest.T[None], count, axis=0)
    distance = np.minimum(wanted - path.stop + 1, FURTHEST)
    if distance.max() > 0:
        centre = known.mean(0)
        rng = np.random.default_rng([seed, 2])
        past = known - centre
        memory = (past[1:] * past[:-1]).sum(0) / (past**2).sum(0)
        shocks = past[1:] - memory * past[:-1]
        now = past[-1]
        for step in range(1, distance.max() + 1):
            now = memory * now + shocks[rng.integers(len(shocks), size=count)]
            out[..., distance == step] = (centre + now)[..., None]
    return out


def movement(
    draws: Mapping[str, np.ndarray],
    loans: Loans,
    wanted: np.ndarray,
    seed: int,
    scenario: DriverPath | None,
) -> np.ndarray:
    """What the drivers add to effects that are carried on from the sample's nearest period."""
    slopes = draws["driver_slopes"]
    carried = in_sample(loans)[np.clip(wanted, 0, loans.periods.count - 1)].T
    return slopes @ (in_periods(loans, wanted, len(slopes), seed, scenario) - carried)
