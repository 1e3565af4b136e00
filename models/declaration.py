"""From a preset and the user's priors to a PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import pymc as pm

from recoverycycle.data.economy.context import NO_CONTEXT, Context
from recoverycycle.data.economy.reading import Economy
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import with_rows
from recoverycycle.data.table import listed
from recoverycycle.models import forecast, paper
from recoverycycle.models.dependencies.pytensor import ancestors
from recoverycycle.models.likelihood import add_likelihood, coords
from recoverycycle.models.parts import Declares, DeclaresIndependent, Prepares, StageBefore
from recoverycycle.models.priors import describe
from recoverycycle.models.recipe import Prior, Recipe
from recoverycycle.models.roles import likelihood_of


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
    cash_intercept, cash_slopes, cash_interactions, cash_shocks : prior, optional
        The model of open loans' further cash. For loans read with their ledger.
    cash_decay, cash_decay_share : prior, optional
        At the far end of that model, the yearly fall in the log odds of cash, and the share of the
        age curve's own fall with log age that goes on beside it.
    cash_driver_slopes : prior, optional
        What one sd of each driver adds to that model's calendar. For a ledger with `economy`.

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
    cash_decay_share: Prior | None = None
    cash_driver_slopes: Prior | None = None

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


def chosen_recipe(
    loans: Loans,
    preset: str | None,
    priors: Priors | None = None,
    regimes: int | None = None,
    components: int | None = None,
    economy: Economy | None = None,
    at_risk: Any = None,
    without: Sequence[str] = (),
) -> Recipe:
    """The user's choices, with the list of parts that they call for."""
    if not isinstance(with_rows(loans), Loans):
        raise InputError(
            "Give the result of rc.read_loans(file or DataFrame, recovery=..., period=...)."
        )
    context = NO_CONTEXT
    if economy is not None or at_risk is not None:
        if preset not in (None, "forecast"):
            raise InputError('economy and at_risk move the period effects of preset="forecast".')
        context = Context.read(loans, economy, at_risk)
        preset = "forecast"
    presets = {"paper": (), "forecast": forecast.PARTS}
    name = str(preset or "paper")
    if name not in presets:
        raise InputError(f"There is no preset {preset!r}. Choose from {', '.join(presets)}.")
    if not isinstance(priors, Priors | None):
        raise InputError(f"priors takes rc.Priors(beta=...), not {priors!r}.")
    left_out = [without] if isinstance(without, str) else list(without or ())
    optional = [part.name for part in forecast.PARTS if part.is_optional]
    if left_out and (name != "forecast" or not all(stage in optional for stage in left_out)):
        raise InputError(
            f'without (--without) names optional parts of preset="forecast": {listed(optional)}. '
            f"It got {left_out}, for the preset {name!r}."
        )
    offered = (*presets[name], *forecast.FROM_THE_LOANS)
    parts = tuple(p for p in offered if p.name not in left_out and p.applies(loans, context))
    own = priors._changed() if priors else {}
    if regimes is None:
        is_one_purchase = loans.periods.count == 1 and "ledger" in loans.account.options
        regimes = 2 if loans.has_periods and not is_one_purchase else 1
    return Recipe(loans, regimes, own, context, components, frozenset(own), name, parts)


def own_recipe(loans: Loans, given: Mapping[str, Any]) -> Recipe:
    """The recipe of a user's own model, from the arguments of its likelihood."""
    recipe = Recipe(loans, 1 if given["stay"] is None else 2, {}, masses=bool(given["masses"]))
    recipe.given = loans
    recipe.parts = tuple(p for p in forecast.FROM_THE_LOANS if p.applies(loans, NO_CONTEXT))
    _prepare(recipe)
    named = {name for name, value in given.items() if value is not None and value is not False}
    recipe.parts = (*(part for part in forecast.PARTS if part.argument in named), *recipe.parts)
    return recipe


def _prepare(recipe: Recipe) -> None:
    for part in recipe.parts:
        if isinstance(part, Prepares):
            part.prepare(recipe)


def declare(chosen: Recipe) -> pm.Model:
    """The paper's model with the recipe's parts added."""
    recipe = replace(chosen, priors=dict(paper.PRIORS), given=chosen.loans)
    _prepare(recipe)
    if unknown := sorted(recipe.own - recipe.priors.keys()):
        raise InputError(
            f'This model has no {" or ".join(unknown)}. Such priors are for preset="forecast", or '
            "for an option that this fit does not use: see rc.Priors."
        )
    recipe.priors |= chosen.priors

    dimensions = coords(recipe.loans, recipe.regimes, recipe.components, masses=recipe.masses)
    with pm.Model(coords=dimensions) as model:
        declared = paper.parameters(recipe.priors)
        for part in recipe.parts:
            added = part.declare(recipe, declared) if isinstance(part, Declares) else {}
            if "period_loglik" in added.keys() & declared.keys():  # evidence adds up
                added["period_loglik"] = added["period_loglik"] + declared["period_loglik"]
            declared |= added
        add_likelihood(recipe, declared)
    recipe.terms = frozenset(term.name for term in model.basic_RVs + model.potentials)
    recipe.sources = prior_blocks(model)
    return model


def prior_blocks(model: pm.Model) -> dict[str, frozenset[str]]:
    """The names of the random variables in each block's prior, with its hyperpriors."""
    likelihood = likelihood_of(model)
    priors = likelihood.facts.recipe.priors
    named = {name: model[name] for name in priors if name in model.named_vars}
    blocks = {n: g for n, g in (named | likelihood.parameters).items() if hasattr(Priors, n)}
    free = set(model.free_RVs)
    behind = {n: frozenset(v.name for v in free & {*ancestors([g])}) for n, g in blocks.items()}
    # A prior may read another block, as the period effects' reads the slopes.
    return {
        n: own.difference(*(b for b in behind.values() if b < own)) for n, own in behind.items()
    }


def recipe_of(model: pm.Model, loans: Loans, beside: Mapping[str, Prior]) -> Recipe:
    """The recipe of a model that a user gives for these loans, with the priors given `beside` it.

    A block that the user has changed since `declare`, as by `pm.do`, is among its `own`.
    """
    if not isinstance(model, pm.Model):
        raise InputError(
            f"model takes a pm.Model, or a function of the loans that returns one; not {model!r}."
        )
    likelihood = likelihood_of(model)
    recipe = likelihood.facts.recipe
    if likelihood.loans.digest() != loans.digest():
        if likelihood.loans is not recipe.loans:
            raise InputError(
                "This model's covariates or outcomes were replaced, as by pm.set_data or "
                "pm.observe, so they are not those of these loans. Read the new loans with "
                "rc.read_loans, and declare the model on them."
            )
        if recipe.given is None or recipe.given.digest() != loans.digest():
            raise InputError(
                "This model was declared on other loans. Pass the ones that it was declared on; a "
                "function must declare it on those that it is given."
            )
    outside = replace(recipe, loans=loans, priors={})
    for part in recipe.parts:
        is_outside = isinstance(part, StageBefore | DeclaresIndependent)
        if is_outside and isinstance(part, Prepares):
            part.prepare(outside)
    if inside := sorted(beside.keys() - outside.priors.keys()):
        raise InputError(
            f"Beside a model, priors are for the blocks outside it: durations, excess losses and "
            f"cash, where the loans have them. Declare {' and '.join(inside)} in the model itself, "
            "or leave out what these loans have no use for."
        )
    terms = {term.name: term for term in model.basic_RVs + model.potentials}
    added = {v.name for v in ancestors([t for n, t in terms.items() if n not in recipe.terms])}
    now = prior_blocks(model) if recipe.sources else {}
    changed = {n for n, was in recipe.sources.items() if now.get(n) != was or was & added}
    return replace(
        recipe,
        priors=recipe.priors | dict(beside),
        own=recipe.own | changed | beside.keys(),
        terms=recipe.terms if recipe.terms == terms.keys() else frozenset(),
    )


def declare_independent(recipe: Recipe) -> pm.Model:
    """The model of all that shares no parameter with the recoveries. It may be empty."""
    with pm.Model(model=None) as model:
        for part in recipe.parts:
            if isinstance(part, DeclaresIndependent):
                part.declare_independent(recipe)
    return model
