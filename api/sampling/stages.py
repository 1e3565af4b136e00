"""Running the stages that a model's parts have before and after its sampling."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from recoverycycle.analysis.findings.diagnostics import Convergence
from recoverycycle.api.sampling.apart import stage_sampler
from recoverycycle.api.sampling.run import Result, Settings
from recoverycycle.data.errors import InputError
from recoverycycle.models.declaration import declare, recipe_of
from recoverycycle.models.fitted.draws import Draws, StageAfter
from recoverycycle.models.parts import StageBefore, Staged
from recoverycycle.models.progress import Progress
from recoverycycle.models.recipe import Recipe

NEEDS_A_FUNCTION = (
    "With a ledger, the fit completes the open loans before the model is declared. So give it a "
    'function, as in rc.fit(loans, model=lambda loans: rc.declare(loans, preset="forecast")).'
)


def declared(
    chosen: Recipe, model: Any, settings: Settings, progress: Progress
) -> tuple[pm.Model, Recipe, dict[str, Staged], list[Convergence]]:
    """The model to sample and its recipe, after the stages before. `model` is as `fit` takes it."""
    if isinstance(model, pm.Model) and any(isinstance(p, StageBefore) for p in chosen.parts):
        raise InputError(NEEDS_A_FUNCTION)
    beside = chosen.priors if model is not None else {}
    while True:
        seen, staged, chains = _run_before(chosen, settings, progress)
        made = declare(seen) if model is None else model(seen.loans) if callable(model) else model
        recipe = recipe_of(made, seen.loans, beside)
        # A function's model may bring an economy or priors that the stages have yet to see.
        own = {name: recipe.priors[name] for name in recipe.own}
        is_news = recipe.context.drivers and not chosen.context.drivers
        is_news = is_news or any(
            name.startswith(tuple(staged)) for name in own.keys() - chosen.priors.keys()
        )
        if not (staged and is_news):
            return made, recipe, staged, chains
        chosen = replace(chosen, context=recipe.context, priors=own)


def _run_before(
    recipe: Recipe, settings: Settings, progress: Progress
) -> tuple[Recipe, dict[str, Staged], list[Convergence]]:
    """The recipe with the loans to sample, each stage's outcome, and how its chains converged."""
    staged = {}
    chains: list[Convergence] = []
    sample = stage_sampler(settings.seed, chains)
    count = settings.chains * (settings.draws or 1000)
    for part in recipe.parts:
        if isinstance(part, StageBefore):
            progress.stage(part.title)
            staged[part.name] = part.before_sampling(recipe, sample, settings.seed, count)
            recipe = replace(recipe, loans=staged[part.name].loans)
    return recipe, staged, chains


def run_after(draws: Draws, own: frozenset[str], result: Result, seed: int) -> Draws:
    """Add each stage's variables to the draws and the `result`. A stage sees those before it."""
    posterior = result.groups["posterior"]
    lead = posterior.sizes["chain"], posterior.sizes["draw"]
    waiting = draws.parts_in(StageAfter)
    while waiting:
        so_far = draws.without(*(part.name for part in waiting))
        for name, found in waiting.pop(0).after_sampling(so_far, own, seed).items():
            values = np.ascontiguousarray(found.values)
            posterior[name] = ("chain", *found.dims), values.reshape(*lead, *values.shape[1:])
            draws = replace(draws, named=draws.named | {name: values})
    return draws
