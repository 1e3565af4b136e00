"""From a preset and the user's priors to a PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields

import pymc as pm

from recoverycycle.data.economy.context import NO_CONTEXT, Context
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.models import forecast, paper
from recoverycycle.models.likelihood import coords, recovery_likelihood
from recoverycycle.models.parts import Part, Recipe
from recoverycycle.models.priors import Prior, describe

PRESETS: dict[str, Sequence[Part]] = {"paper": (), "forecast": forecast.PARTS}


@dataclass(frozen=True, repr=False, kw_only=True)
class Priors:
    """One prior for each block of parameters, to pass to `fit`.

    Each is a ready prior from `recoverycycle.priors`, or a function ``(name, dims)`` that makes a
    PyMC variable. The defaults are the paper's. The forecast preset has its own default for each
    block that you leave unset.

    Parameters
    ----------
    intercept : prior, optional
        The score's intercept in each regime.
    beta : prior, optional
        The score's slopes, by regime and covariate.
    cutpoints : prior, optional
        The cut-points after the first, which is 0. They are kept in increasing order.
    mu : prior, optional
        The components' means on the probit scale. They are kept in increasing order.
    sigma2 : prior, optional
        The components' variances.
    stay : prior, optional
        The probability that each regime lasts another period.
    shift, gamma : prior, optional
        The intercepts and slopes that move the partial recoveries. For the preset only.
    period_effect : prior, optional
        Each period's own effects, by equation and period. For the preset only.
    group_scale : prior, optional
        The sd of the levels' effects, by group and equation. For loans read with `groups`.
    duration_intercept, duration_slopes, duration_sd, duration_effect : prior, optional
        The log-normal law of a workout's length, in periods. For loans read with `resolved`.
    excess_share, excess_mean, excess_shape : prior, optional
        By boundary, the share of its loans that go beyond it, and the Gamma law of how far. For
        loans read with ``out_of_range="keep"``.
    driver_slopes : prior, optional
        What one sd of each driver adds to the period effects. For a fit with `economy`.
    default_intercept, default_memory, default_loading, default_sd, default_slopes : prior, optional
        The law of the log odds of default. For a fit with `at_risk`.
    driver_duration_slopes : prior, optional
        What one sd of each driver adds to a workout's log length. For `economy` with `resolved`.
    cash_intercept, cash_slopes, cash_interactions, cash_shocks, cash_decay : prior, optional
        The model of open loans' further cash. For loans read with their ledger.

    Examples
    --------
    >>> priors = rc.Priors(beta=rc.priors.Horseshoe(), stay=rc.priors.Persistent(bad=2, good=6))
    >>> priors.beta
    Horseshoe(scale=0.2, slab=1.0)
    """

    intercept: Prior = field(default=paper.PRIORS["intercept"])
    beta: Prior = field(default=paper.PRIORS["beta"])
    cutpoints: Prior = field(default=paper.PRIORS["cutpoints"])
    mu: Prior = field(default=paper.PRIORS["mu"])
    sigma2: Prior = field(default=paper.PRIORS["sigma2"])
    stay: Prior = field(default=paper.PRIORS["stay"])
    shift: Prior | None = None
    gamma: Prior | None = None
    period_effect: Prior | None = None
    group_scale: Prior | None = None
    duration_intercept: Prior | None = None
    duration_slopes: Prior | None = None
    duration_sd: Prior | None = None
    duration_effect: Prior | None = None
    excess_share: Prior | None = None
    excess_mean: Prior | None = None
    excess_shape: Prior | None = None
    driver_slopes: Prior | None = None
    default_intercept: Prior | None = None
    default_memory: Prior | None = None
    default_loading: Prior | None = None
    default_sd: Prior | None = None
    default_slopes: Prior | None = None
    driver_duration_slopes: Prior | None = None
    cash_intercept: Prior | None = None
    cash_slopes: Prior | None = None
    cash_interactions: Prior | None = None
    cash_shocks: Prior | None = None
    cash_decay: Prior | None = None

    def __post_init__(self) -> None:
        for name, prior in self._changed().items():
            if not callable(prior) or isinstance(prior, type):
                raise InputError(
                    f"Priors({name}=...) takes a ready prior such as rc.priors.Normal(0, 1), or a "
                    f"function (name, dims) -> PyMC variable. It got {prior!r}."
                )

    def __repr__(self) -> str:
        chosen = paper.PRIORS | self._changed()
        lines = [f"    {name}={describe(prior)},\n" for name, prior in chosen.items()]
        return f"Priors(\n{''.join(lines)})"

    def _changed(self) -> dict[str, Prior]:
        given = {f.name: getattr(self, f.name) for f in fields(self)}
        return {name: p for name, p in given.items() if p is not paper.PRIORS.get(name)}


def declare(
    loans: Loans,
    preset: str | Sequence[Part] | None,
    priors: Priors | None,
    regimes: int,
    components: int | None,
    context: Context = NO_CONTEXT,
) -> tuple[pm.Model, dict[str, Prior]]:
    """The paper's model with the preset's parts added, and the prior of each of its blocks."""
    parts = preset if isinstance(preset, tuple) else PRESETS.get(str(preset or "paper"))
    if parts is None:
        raise InputError(f"There is no preset {preset!r}. Choose from {', '.join(PRESETS)}.")
    if not isinstance(priors, Priors | None):
        raise InputError(f"priors takes rc.Priors(beta=...), not {priors!r}.")

    own = priors._changed() if priors else {}
    recipe = Recipe(loans, regimes, dict(paper.PRIORS), context, components, frozenset(own))
    parts = [part for part in (*parts, *forecast.FROM_THE_LOANS) if part.applies(loans, context)]
    for part in parts:
        part.prepare(recipe)
    if unknown := sorted(own.keys() - recipe.priors.keys()):
        raise InputError(
            f'This model has no {" or ".join(unknown)}. Such priors are for preset="forecast", or '
            "for an option that this fit does not use: see rc.Priors."
        )
    recipe.priors |= own

    dimensions = coords(recipe.loans, regimes, recipe.components, masses=recipe.masses)
    with pm.Model(coords=dimensions) as model:
        declared = paper.parameters(recipe.priors)
        for part in parts:
            added = part.declare(recipe, declared)
            if "period_loglik" in added.keys() & declared.keys():  # evidence adds up
                added["period_loglik"] = added["period_loglik"] + declared["period_loglik"]
            declared |= added
        recovery_likelihood(recipe.loans, masses=recipe.masses, **declared)
    return model, recipe.priors


def declare_apart(
    loans: Loans, priors: Mapping[str, Prior], context: Context = NO_CONTEXT
) -> tuple[pm.Model, dict[str, Prior]]:
    """The model of durations and of excess losses, and its priors. It may be empty."""
    recipe = Recipe(loans, 1, {}, context)
    parts = [p for p in forecast.FROM_THE_LOANS if p.applies(loans, context) and not p.parameters]
    for part in parts:
        part.prepare(recipe)
    recipe.priors = {name: priors.get(name, default) for name, default in recipe.priors.items()}
    with pm.Model(model=None) as model:
        for part in parts:
            part.declare_apart(recipe)
    return model, recipe.priors
