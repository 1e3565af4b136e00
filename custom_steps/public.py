"""`steps` and `starts`, for those who call `pm.sample` themselves."""

from typing import Any

import numpy as np
import pymc as pm

from recoverycycle.custom_steps.compiled.graph import Point
from recoverycycle.custom_steps.compound import Sampler
from recoverycycle.custom_steps.plan import Plan
from recoverycycle.data.findings import caution, warn
from recoverycycle.models.dependencies.pytensor import shared_inputs
from recoverycycle.models.seeds import Seed, as_integer

_latest: dict[Any, Sampler] = {}  # so that `steps` and `starts` share one search


def _sampler(model: pm.Model | None, seed: int) -> Sampler:
    model = pm.modelcontext(model)
    # A term added or data changed since the last call makes a different posterior.
    shared = shared_inputs(model.basic_RVs + model.potentials)
    data = tuple(hash(np.asarray(v.get_value(borrow=True)).tobytes()) for v in shared)
    key = (model, seed, tuple(model.named_vars), data)
    if key not in _latest:
        _latest.clear()
        _latest[key] = Sampler(model, seed)
    return _latest[key]


def steps(
    model: pm.Model | None = None, *, target_accept: float = 0.9, random_seed: Seed = 0
) -> list[Any]:
    """The gradient step and the Gibbs step, for ``pm.sample(step=rc.steps())``.

    They search for the posterior's modes first. Chains that are given no initial values start
    around those. The regimes may come out under either name; `fit` also aligns and names them.

    Parameters
    ----------
    model : pymc.Model, optional
        A model with a `recovery_likelihood`. By default, that of the enclosing ``with`` block.
    target_accept : float
        The acceptance rate for which the step size is tuned.
    random_seed : int or numpy.random.Generator
        Seeds the search. The draws take their seed from ``pm.sample``.

    Returns
    -------
    list
        The step methods, in the order in which they must run.

    References
    ----------
    Hoffman and Gelman (2014), *The No-U-Turn Sampler*, for the gradient step.

    Examples
    --------
    >>> [step.name for step in rc.steps(fit.model)]
    ['summed_out_nuts', 'states_and_labels']
    """
    sampler = _sampler(model, as_integer(random_seed))
    graph, rng = sampler.graph, np.random.default_rng([sampler.seed, 2])
    first, gibbs = sampler.steps(Plan(target_accept))
    if sampler.fallback:
        warn([caution("slow_path", sampler.fallback)])
    else:
        first.better_starts = sampler.dispersed(60, rng)
    if not np.isfinite(sampler.posterior(graph.start)[0]):
        # pm.sample would refuse such a start before any step could leave it.
        values = graph.evaluate(graph.rvs, sampler.dispersed(1, rng))
        for rv in graph.rvs:
            sampler.model.set_initval(rv, values[rv.name][0])
    return [first, gibbs]


def starts(chains: int = 4, model: pm.Model | None = None, *, random_seed: Seed = 0) -> list[Point]:
    """Initial values for ``pm.sample(initvals=...)``, that take the rival modes in turn.

    Parameters
    ----------
    chains : int
        How many chains will run.
    model : pymc.Model, optional
        A model with a `recovery_likelihood`. By default, that of the enclosing ``with`` block.
    random_seed : int or numpy.random.Generator
        Seeds the search for modes, and the spread around them.

    Returns
    -------
    list of dict
        For each chain, a value of every free variable.

    Examples
    --------
    >>> len(rc.starts(2, fit.model))
    2
    """
    sampler = _sampler(model, as_integer(random_seed))
    rng = np.random.default_rng([sampler.seed, 1])
    return sampler.initial_values(sampler.dispersed(chains, rng), rng)
