"""Running the stages that a model's parts have before and after its sampling."""

from dataclasses import replace

import numpy as np

from recoverycycle.analysis.findings.diagnostics import Convergence
from recoverycycle.api.sampling.apart import stage_sampler
from recoverycycle.api.sampling.progress import Progress
from recoverycycle.api.sampling.run import Result, Settings
from recoverycycle.models.fitted.draws import Draws, StageAfter
from recoverycycle.models.parts import StageBefore, Staged
from recoverycycle.models.recipe import Recipe


def run_before(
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
