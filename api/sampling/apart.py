"""Sampling the parts that share no parameter with the recoveries."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

from recoverycycle.analysis.findings.diagnostics import Convergence, diagnose
from recoverycycle.api.sampling.posteriors import as_dataset
from recoverycycle.custom_steps.compiled.graph import Flattened
from recoverycycle.custom_steps.compiled.posterior import Density
from recoverycycle.custom_steps.gradient import GradientStep
from recoverycycle.custom_steps.modes.curvature import axis_scales, climb, covariance_factor
from recoverycycle.data.errors import InputError

TUNE = 200
# How many times the length, and the target acceptance rate. One lone excess makes a funnel.
ATTEMPTS = ((1, 0.8), (4, 0.95), (4, 0.995))
FEW_DIVERGENT = 0.003  # these add to the divergences of the recoveries' model


@dataclass
class Apart:
    posterior: xr.Dataset
    convergence: Convergence


def sample_apart(
    model: pm.Model, chains: int, draws: int, automatic: bool, rng: np.random.Generator
) -> Apart:
    """If the length is `automatic`, draws that have not converged are made again with more care."""
    if model.discrete_value_vars:
        raise InputError("The priors of durations and of excess losses must be continuous.")
    graph = Flattened(model)
    density = Density(graph)
    mode = graph.start
    scales = np.full(mode.size, 0.05)
    for _ in range(2):
        scales = np.minimum(axis_scales(density, mode, scales), 1)
        mode = climb(density, mode, np.diag(scales))
    factor = covariance_factor(density, mode, scales, rng)

    for thin, target_accept in ATTEMPTS:
        step = GradientStep(graph, density, factor, target_accept=target_accept, thin=thin)
        made = (draw for _ in range(chains) for draw in _chain(step, mode, draws, rng))
        positions, diverging = map(np.array, zip(*made))
        values = graph.evaluate(model.free_RVs + model.deterministics, positions)
        posterior = as_dataset(model, values, (chains, draws))
        convergence = diagnose(posterior, list(values), diverging)
        is_smooth = convergence.divergences <= FEW_DIVERGENT * convergence.draws
        if (convergence.converged and is_smooth) or not automatic:
            break
    return Apart(posterior, convergence)


def _chain(
    step: GradientStep, mode: np.ndarray, draws: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, bool]]:
    """Each draw's position, and whether it diverged."""
    step.set_rng(rng)
    point = step.as_point(mode + step.factor @ rng.standard_normal(mode.size))
    for i in range(-TUNE, draws):
        step.tune = i < 0
        point, (stats,) = step.step(point)
        if i >= 0:
            yield step.position.copy(), stats["diverging"]


def stage_sampler(seed: int, chains: list[Convergence]) -> Callable[[pm.Model], xr.Dataset]:
    """A function from a stage's model to its posterior, which adds its convergence to `chains`."""

    def sample(model: pm.Model) -> xr.Dataset:
        found = sample_apart(model, 4, 500, True, np.random.default_rng([seed, 11]))
        chains.append(found.convergence)
        return found.posterior

    return sample
