"""Each period's number of defaults, as evidence about the cycle.

The log odds of default follow an autoregression with shocks of their own, since real counts vary
far more than binomially. They move with the LGD of an average loan, which holds the regime and the
period effects. A regime has no other way to move them, so the counts cannot claim the regimes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import digamma, expit, polygamma

from recoverycycle.data.economy.at_risk import AtRisk
from recoverycycle.data.economy.context import Context
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.loans import Loans
from recoverycycle.models.fitted.conditions import STREAMS, Conditions, Horizon, Shares
from recoverycycle.models.fitted.draws import Draws, Process, Reports
from recoverycycle.models.parts import Declares
from recoverycycle.models.parts.drivers import standardised
from recoverycycle.models.recipe import Recipe, Tensor, drawn

_SCALARS = "default_intercept", "default_memory", "default_loading", "default_sd"


@dataclass(frozen=True)
class Odds:
    """The observed log odds of default, less their `mean`, with their binomial `variance`."""

    mean: float
    observed: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, context: Context) -> "Odds":
        """The moments of the binomial likelihood under Jeffreys' prior, which allows for zeros."""
        counts = required(context)
        failed = counts.defaults + 0.5
        survived = counts.trials - counts.defaults + 0.5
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


class DefaultCounts(Declares, Process, Reports):
    name = "default_counts"
    variables = (*_SCALARS, "default_slopes")

    def applies(self, loans: Loans, context: Context) -> bool:
        return context.at_risk is not None

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        recipe.priors |= {
            "default_intercept": priors.Normal(0, 1),
            "default_memory": priors.Beta(2, 1.5),
            "default_loading": priors.Normal(0, 10),
            "default_sd": priors.Gamma(3, 8),
        }
        if recipe.context.drivers:
            recipe.priors["default_slopes"] = priors.StudentT(3, 0.1)

    def declare(self, recipe: Recipe, declared: Mapping[str, Tensor]) -> dict[str, Any]:
        import pytensor.tensor as pt

        loans = recipe.loans
        p = {name: drawn(recipe.priors, name, ()) for name in _SCALARS}
        odds = Odds.of(recipe.context)

        before = np.arange(loans.periods.count) - 1

        lgd = _average_loans_lgd(recipe, declared) - loans.mean_lgd
        mean = expected_odds(p, odds.observed[before, None], lgd[1:], lgd[:-1] - lgd[0])
        if recipe.context.drivers:
            z = standardised(loans, recipe.context)
            slopes = drawn(recipe.priors, "default_slopes", ("driver",))
            news = z - p["default_memory"] * z[before]
            mean += (news * slopes).sum(-1, keepdims=True)
        noise = odds.variance[:, None] + p["default_memory"] ** 2 * odds.variance[before, None]
        variance = p["default_sd"] ** 2 + noise
        loglik = -0.5 * ((odds.observed[:, None] - mean) ** 2 / variance + pt.log(variance))
        # The first period has none before it, so its count is taken as given.
        return {"period_loglik": loglik * (before >= 0)[:, None]}

    def past(self, draws: Draws) -> Shares:
        odds = Odds.of(draws.context)
        return {"default_odds": np.broadcast_to(odds.mean + odds.observed, draws.state.shape)}

    def simulate_forward(self, draws: Draws, path: Conditions, horizon: Horizon) -> Shares:
        """A period of the sample keeps the shock that its own count shows."""
        odds = Odds.of(draws.context)
        memory = draws.named["default_memory"]
        history = draws.past.at(horizon.periods)
        # The first count is taken as given, so nothing before it may move it.
        shares = {
            n: np.where(horizon.periods < 0, v, path.shares[n]) for n, v in history.shares.items()
        }
        pushes = _pushes(draws, replace(path, shares=shares))  # column k - 1 is for period k
        past_pushes = _pushes(draws, history)
        log_odds = np.empty((len(draws), len(horizon.periods)))
        away = 0.0  # what the scenario has added to a period of the sample
        for k, t in enumerate(np.maximum(horizon.periods, 0)):
            rng = np.random.default_rng([horizon.seed, STREAMS["default_odds"], t + 1])
            normal = rng.standard_normal(len(draws))
            if t > horizon.last:
                shock = draws.named["default_sd"] * normal
                log_odds[:, k] = pushes[:, k - 1] + memory * log_odds[:, k - 1] + shock
            else:
                away = pushes[:, k - 1] - past_pushes[:, k - 1] + memory * away if k else away
                log_odds[:, k] = odds.observed[t] + np.sqrt(odds.variance[t]) * normal + away
        return {"default_odds": odds.mean + log_odds}

    def usual(self, draws: Draws, member: np.ndarray, seed: int) -> Shares:
        return {"default_odds": self.past(draws)["default_odds"].mean(1, where=member)[:, None]}

    def findings(self, draws: Draws) -> Iterator[Finding]:
        covered = required(draws.context).covered
        for t in np.flatnonzero(covered < 1):
            yield caution(
                "period_incomplete",
                f"The loans' dates cover only {covered[t]:.0%} of "
                f"{draws.outline.periods.label(t)}, so its defaults are counted against that "
                "share of its loans at risk. If late defaults are still to be recorded, its rate "
                "is too low: leave the period out (--where).",
                ("cycle", "portfolio_loss", "stress"),
            )


def by_period(draws: Draws) -> dict[str, np.ndarray]:
    """The rate of default is each period's count, shrunk to what the model expected of it."""
    counts = required(draws.context)
    odds = Odds.of(draws.context)
    mean, variance = expected_log_odds(draws.thinned(500))
    observed = odds.mean + odds.observed
    trust = variance / (variance + odds.variance[1:])
    rate = np.r_[expit(observed[0]), expit(mean + trust * (observed[1:] - mean)).mean(0)]
    return {"at_risk": counts.loans, "defaults": counts.defaults, "default_rate": rate}


def required(context: Context) -> AtRisk:
    if context.at_risk is None:
        raise InputError(
            "This fit has no default counts, which a performing book needs. Fit with at_risk "
            "(--at-risk), or give default_probability (--pd) without performing."
        )
    return context.at_risk


def _pushes(draws: Draws, path: Conditions) -> np.ndarray:
    """The mean log odds in each period but the first, had those of the one before been 0."""
    effect = path.shares["effect"]
    regime = path.regime if isinstance(path.regime, int) else path.regime[:, 1:]
    now = draws.average_lgd(regime, effect[..., 1:])
    lifted_before = draws.average_lgd(regime, effect[..., :-1]) - draws.average_lgd(regime, None)
    p = {name: draws.named[name][:, None] for name in _SCALARS}
    pushes = expected_odds(p, 0, now - draws.outline.mean_lgd, lifted_before)
    if "drivers" in path.shares:
        driven = (draws.named["default_slopes"][:, None] @ path.shares["drivers"])[:, 0]
        pushes += driven[:, 1:] - p["default_memory"] * driven[:, :-1]
    return pushes


def expected_log_odds(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """For each period after the first: the mean and variance before its count is seen."""
    odds = Odds.of(draws.context)
    memory = draws.named["default_memory"][:, None]
    variance = draws.named["default_sd"][:, None] ** 2 + memory**2 * odds.variance[:-1]
    return odds.mean + _pushes(draws, draws.past) + memory * odds.observed[:-1], variance


def _average_loans_lgd(recipe: Recipe, p: Mapping[str, Tensor]) -> Tensor:
    """With no period effects, and then with each period's, as (1 + period, regime)."""
    import pytensor.tensor as pt

    def cdf(z: Tensor) -> Tensor:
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
