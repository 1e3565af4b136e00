"""The Gibbs step: the whole path of states, with labels summed out, then each label given it."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.custom_steps.compiled.graph import Graph, Point, flatten
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.ffbs import draw_labels, draw_states
from recoverycycle.data.errors import InputError
from recoverycycle.models.chain import log_moves
from recoverycycle.models.dependencies.pymc import Competence, Step
from recoverycycle.models.kernel.blocks import Blocks
from recoverycycle.models.kernel.summed import STAY, given_states
from recoverycycle.models.roles import roles_in

_NOTHING = np.empty(0)


def states_given(flat: np.ndarray, posterior: Posterior, rng: Generator) -> np.ndarray:
    """A draw of the states given the parameters, with the labels summed out."""
    periods = posterior.structure.periods
    if posterior.structure.regimes == 1:
        return np.zeros(periods, dtype=np.int64)
    summed = posterior.summed(flat)
    if not np.isfinite(summed.total):
        raise InputError(
            "The chain is where the posterior is zero. Pass initvals=rc.starts(chains)."
        )
    return draw_states(_stay(flat, posterior.blocks), summed.by_period, rng.random(periods))


def draw_latent(
    flat: np.ndarray, posterior: Posterior, rng: Generator, label_rng: Generator | None
) -> Point:
    """A joint draw of states and labels given the parameters. Labels need a `label_rng`."""
    state = states_given(flat, posterior, rng)
    drawn = {"state": state} if posterior.blocks.regimes == 2 else {}
    if label_rng is not None:
        drawn["label"] = _labels(flat, posterior.blocks, state, label_rng)
    return drawn


def _stay(flat: np.ndarray, blocks: Blocks) -> np.ndarray:
    return flat[blocks.offsets[STAY] : blocks.offsets[STAY + 1]]


def _labels(flat: np.ndarray, blocks: Blocks, state: np.ndarray, rng: Generator) -> np.ndarray:
    loans = blocks.size.sum()
    chances = np.zeros((loans, blocks.labels))
    given_states(flat, blocks, state, _NOTHING, chances)
    return draw_labels(chances, rng.random(loans))


class GibbsStep(Step):
    """The step method that draws ``state`` and ``label`` exactly, given all other variables.

    `steps` includes it, and plain ``pm.sample()`` chooses it for those two variables. It works
    beside any step for the others, such as ``pm.NUTS``.

    Where another term of the model reads states or labels, the draw is no longer their full
    conditional. It then serves as a Metropolis proposal, and smaller proposals follow in case the
    whole one is seldom accepted.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    **assigned
        What ``pm.sample`` passes to a step that it has chosen. It is ignored.

    References
    ----------
    Forward filtering and backward sampling, as in the sampler of Wang, Forbes, Fenech and Vaz.

    Examples
    --------
    >>> [variable.name for variable in rc.GibbsStep(fit.model).vars]
    ['state', 'label']
    """

    name = "states_and_labels"
    stats_dtypes_shapes: dict[str, Any] = {"latent_accepted": (bool, [])}

    def __init__(
        self,
        model: pm.Model | None = None,
        *,
        _shared: tuple[Graph, Posterior] | None = None,
        _labelled: bool = True,
        **assigned: Any,
    ) -> None:
        graph = _shared[0] if _shared else Graph(pm.modelcontext(model))
        self.posterior = _shared[1] if _shared else Posterior(graph)
        model = graph.model
        self.vars = [model.rvs_to_values[rv] for rv in graph.latent]
        self.names, self.period = graph.names, graph.likelihood.loans.period
        self.inputs = [value.name for value in model.value_vars]
        self.labelled = _labelled  # labels are left out if nothing will read or keep them

        options = {"inputs": model.value_vars, "on_unused_input": "ignore", "point_fn": False}
        self.read = self.other_terms = None
        if graph.others:  # the posterior's own function holds other discrete variables fixed
            self.read = model.compile_fn(graph.flat_parameters, **options)
        if graph.entangled:
            self.other_terms = model.compile_fn(model.logp(vars=graph.entangled), **options)
        self.set_rng(np.random.default_rng())  # PyMC replaces it before every chain

    @staticmethod
    def competence(var: Tensor, has_grad: bool) -> Competence:
        """Tell PyMC which variables this step is for."""
        is_ours = var.name in ("state", "label") and bool(roles_in([var]))
        return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Return the point with new states and labels, and this step's statistics."""
        self.posterior.refresh()
        self.posterior.take_small(point)
        if self.read:
            flat = np.ascontiguousarray(self.read(*(point[name] for name in self.inputs)))
        else:
            flat = self.posterior.parameters(flatten(point, self.names))
        proposal = point | draw_latent(flat, self.posterior, self.rng, self.label_rng)
        if self.other_terms is None:
            return proposal, [{"latent_accepted": True}]
        point = self._choose(point, proposal)
        accepted = point is proposal
        if "state" in point:
            point = self._redraw_each_period(point, flat)
        return self._redraw_some_labels(point, flat), [{"latent_accepted": accepted}]

    def set_rng(self, rng: Generator) -> None:
        """Begin a chain."""
        # Labels have their own stream, so that the states are the same with or without them.
        own = np.random.default_rng(rng.integers(2**63))
        self.rng, self.label_rng = rng, own if self.labelled else None

    def _choose(self, point: Point, proposal: Point) -> Point:
        """Metropolis, for a proposal that is exact but for the model's other terms."""
        assert self.other_terms is not None
        old = float(self.other_terms(*(point[name] for name in self.inputs)))
        new = float(self.other_terms(*(proposal[name] for name in self.inputs)))
        return proposal if old == -np.inf or -self.rng.standard_exponential() < new - old else point

    def _redraw_each_period(self, point: Point, flat: np.ndarray) -> Point:
        """Propose one period's state, given its neighbours, together with its loans' labels."""
        blocks, loglik = self.posterior.blocks, self.posterior.summed(flat).by_period
        periods = len(loglik)
        under = [_labels(flat, blocks, np.full(periods, s), self.rng) for s in (0, 1)]
        first, moves = log_moves(_stay(flat, blocks), periods)
        for t in range(periods):
            state = point["state"].copy()
            arriving = moves[t - 1, state[t - 1]] if t else first
            leaving = moves[t, :, state[t + 1]] if t + 1 < periods else 0
            state[t] = np.argmax(loglik[t] + arriving + leaving + self.rng.gumbel(size=2))
            label = np.where(self.period == t, under[state[t]], point["label"])
            point = self._choose(point, point | {"state": state, "label": label})
        return point

    def _redraw_some_labels(self, point: Point, flat: np.ndarray) -> Point:
        blocks, rng, loans = self.posterior.blocks, self.rng, len(self.period)
        state = point.get("state", np.zeros(len(blocks.loglik), dtype=np.int64))
        fresh = _labels(flat, blocks, state, rng)
        size = int(np.ceil(loans ** rng.random()))
        for some in np.split(rng.permutation(loans), range(size, loans, size))[:50]:
            label = point["label"].copy()
            label[some] = fresh[some]
            point = self._choose(point, point | {"label": label})
        return point
