"""Each period's number of defaults, as evidence about the cycle.

The log odds of default follow an autoregression with shocks of their own, since real counts vary
far more than binomially. They move with the LGD of an average loan, which holds the regime and the
period effects. A regime has no other way to move them, so the counts cannot claim the regimes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import digamma, polygamma

from recoverycycle.data.loans import Loans
from recoverycycle.models.parts import Part, Recipe, drawn, drivers

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable as Tensor

_SCALARS = "default_intercept", "default_memory", "default_loading", "default_sd"


@dataclass(frozen=True)
class Odds:
    """The observed log odds of default, less their `mean`, with their binomial `variance`."""

    mean: float
    observed: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, loans: Loans) -> "Odds":
        """The moments of the binomial likelihood under Jeffreys' prior, which allows for zeros."""
        assert loans.at_risk is not None
        failed = loans.at_risk.defaults + 0.5
        survived = loans.at_risk.loans - loans.at_risk.defaults + 0.5
        observed = digamma(failed) - digamma(survived)
        variance = polygamma(1, failed) + polygamma(1, survived)
        return cls(observed.mean(), observed - observed.mean(), variance)


def expected_odds(p: Mapping[str, Any], before: Any, lgd: Any, lifted_before: Any) -> Any:
    """The mean log odds, given the period `before`'s, for PyMC and for plain arrays alike.

    `lgd` is an average loan's, less the book's mean. `lifted_before` is what the effects of the
    period before added to it: that is in `before` already, and must not count twice.
    """
    news = lgd - p["default_memory"] * lifted_before
    return p["default_intercept"] + p["default_memory"] * before + p["default_loading"] * news


class DefaultCounts(Part):
    def variables(self, loans: Loans) -> tuple[str, ...]:
        if loans.at_risk is None:
            return ()
        return _SCALARS + (() if loans.drivers is None else ("default_slopes",))

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        defaults: dict[str, priors.Prior] = {
            "default_intercept": priors.Normal(0, 1),
            "default_memory": priors.Beta(2, 1.5),
            "default_loading": priors.Normal(0, 10),
            "default_sd": priors.Gamma(3, 8),
            "default_slopes": priors.StudentT(3, 0.1),
        }
        recipe.priors |= {name: defaults[name] for name in self.variables(recipe.loans)}

    def declare(self, recipe: Recipe, declared: Mapping[str, "Tensor"]) -> dict[str, Any]:
        import pytensor.tensor as pt

        loans = recipe.loans
        if loans.at_risk is None:
            return {}
        p = {name: drawn(recipe.priors, name, ()) for name in _SCALARS}
        odds = Odds.of(loans)

        def column(values: np.ndarray) -> "Tensor":
            return values[:, None]

        def earlier(values: np.ndarray) -> np.ndarray:
            return np.roll(values, 1, axis=0)

        lgd = _average_loans_lgd(recipe, declared) - loans.mean_lgd
        mean = expected_odds(p, column(earlier(odds.observed)), lgd[1:], lgd[:-1] - lgd[0])
        if loans.drivers is not None:
            z = drivers.in_sample(loans)
            slopes = drawn(recipe.priors, "default_slopes", ("driver",))
            news = z - p["default_memory"] * earlier(z)
            mean += (news * slopes).sum(-1, keepdims=True)
        noise = column(odds.variance) + p["default_memory"] ** 2 * column(earlier(odds.variance))
        variance = p["default_sd"] ** 2 + noise
        loglik = -0.5 * ((column(odds.observed) - mean) ** 2 / variance + pt.log(variance))
        # The first period has none before it, so its count is taken as given.
        return {"period_loglik": loglik * column(np.arange(loans.periods.count) > 0)}


def _average_loans_lgd(recipe: Recipe, p: Mapping[str, "Tensor"]) -> "Tensor":
    """With no period effects, and then with each period's, as (1 + period, regime)."""
    import pytensor.tensor as pt

    def cdf(z: "Tensor") -> "Tensor":
        return pt.erfc(-z / np.sqrt(2)) / 2

    effect = pt.concatenate([np.zeros((2, 1)), p["period_effect"]], axis=1)[..., None]
    score = p["intercept"] + effect[0]
    shift = p.get("shift", 0 * p["intercept"]) + effect[1]
    cuts = pt.as_tensor(p["cutpoints"])
    cuts = cuts if isinstance(p["cutpoints"], list) else pt.concatenate([[0.0], cuts])
    lost = cdf(-(p["mu"] + shift[..., None]) / pt.sqrt(1 + p["sigma2"]))
    if recipe.masses:
        one = pt.ones_like(lost[..., :1])
        parts = [one] * recipe.loans.has_none + [lost] + [0 * one] * recipe.loans.has_full
        lost = pt.concatenate(parts, axis=-1)
    up_to = cdf(cuts - score[..., None])  # P(label ≤ j)
    return lost[..., -1] + (up_to * (lost[..., :-1] - lost[..., 1:])).sum(-1)
