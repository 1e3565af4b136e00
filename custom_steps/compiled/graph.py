"""A PyMC model seen as functions of one flat, unconstrained position.

Whatever the priors are, the steps need only two things of them: the kernel's parameters at a
position, and the prior's log density with the chain rule back from those parameters.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.custom_steps.compiled import tape
from recoverycycle.custom_steps.compiled.functions import frozen, pieces
from recoverycycle.custom_steps.compiled.recording import Untraceable
from recoverycycle.custom_steps.compiled.tracing import trace
from recoverycycle.data.errors import InputError
from recoverycycle.models.dependencies.pymc import rewrite_pregrad, starting_values
from recoverycycle.models.dependencies.pytensor import (
    ancestors,
    clone_replace,
    graph_inputs,
    vectorize_graph,
)
from recoverycycle.models.graphs import interpret
from recoverycycle.models.parameters import DIMS
from recoverycycle.models.roles import likelihood_of

Point = dict[str, np.ndarray]
Evaluator = Callable[[np.ndarray, Point], list[np.ndarray]]  # of positions and discrete draws


def flatten(point: Point, names: list[str]) -> np.ndarray:
    return np.concatenate([point[name] for name in names], axis=None, dtype=float)


class Flattened:
    """The continuous variables of a model, flattened in the order of `names`."""

    def __init__(
        self, model: pm.Model, latent: Sequence[Tensor] = (), small: Tensor | None = None
    ) -> None:
        """The `latent` variables and the `small` levels of groups are no part of a position."""
        self.model = model
        self.latent = list(latent)
        self.small = small
        declared = [rv for rv in model.free_RVs if rv not in (*latent, small)]
        self.rvs = [rv for rv in declared if rv.dtype.startswith("float")]
        self.others = [rv for rv in declared if rv not in self.rvs]
        if not self.rvs:
            raise InputError(
                "Every parameter of this model is a constant, so there is nothing to fit."
            )
        self.values = [model.rvs_to_values[rv] for rv in self.rvs]
        self.names = [value.name for value in self.values]
        self.prior_terms = model.basic_RVs + model.potentials

        self._evaluators: dict[tuple[Any, ...], Evaluator] = {}
        start = self.starter(model.rvs_to_initial_values)()
        self.held = {model.rvs_to_values[rv]: start[rv] for rv in self.others}
        self.shapes = [start[rv].shape for rv in self.rvs]
        self.layout = dict(zip(self.values, self.shapes))
        edges = np.cumsum([0] + [start[rv].size for rv in self.rvs])
        self.slices = [slice(int(a), int(b)) for a, b in zip(edges, edges[1:])]
        self.start = np.concatenate([start[rv].ravel() for rv in self.rvs]).astype(float)

    def starter(
        self, strategies: dict[Tensor, Any], seed: int = 0
    ) -> Callable[[], dict[Tensor, np.ndarray]]:
        """A function that gives each variable an unconstrained value, as by PyMC's `initval`."""
        behind = set(ancestors(self.rvs + self.others))
        needed = [rv for rv in self.model.free_RVs if rv in behind]
        run = interpret([], starting_values(needed, self.model.rvs_to_transforms, strategies), seed)
        return lambda: dict(zip(needed, map(np.asarray, run())))

    def _holding(self, graphs: list[Tensor]) -> list[Tensor]:
        """The graphs with any discrete variables of the user's at their starting values."""
        fixed = {value: pt.constant(held, dtype=value.dtype) for value, held in self.held.items()}
        return clone_replace(graphs, fixed, rebuild_strict=False) if fixed else graphs

    def with_prior(self, parameters: Tensor) -> list[Tensor]:
        """`parameters` and the log prior, in the stable form in which PyMC would compile them."""
        graphs = self._holding([parameters, self.model.logp(vars=self.prior_terms)])
        return list(rewrite_pregrad(graphs))

    def evaluate(
        self, variables: list[Tensor], positions: np.ndarray, discrete: Point | None = None
    ) -> Point:
        """Named variables at many positions. `discrete` has matching draws of any they need."""
        hold = discrete is None and bool(self.others)
        if (key := (*variables, hold)) not in self._evaluators:
            graphs = self.model.replace_rvs_by_values(variables)
            self._evaluators[key] = self._evaluator(self._holding(graphs) if hold else graphs)
        results = self._evaluators[key](positions, discrete or {})
        return {variable.name: result for variable, result in zip(variables, results)}

    def _evaluator(self, graphs: list[Tensor]) -> Evaluator:
        """A function of many positions, for graphs of the value variables."""
        outside = set(self.model.value_vars) - set(self.values)
        discrete = [v for v in graph_inputs(graphs) if v in outside]
        with suppress(Untraceable):
            if not discrete:
                return self._on_tape(graphs)
        position = pt.tensor("position", dtype="float64", shape=self.start.shape)
        graphs = clone_replace(frozen(graphs), pieces(position, self.layout), rebuild_strict=False)
        run = batched([position, *discrete], graphs)
        return lambda positions, point: run(positions, *(point[v.name] for v in discrete))

    def _on_tape(self, graphs: list[Tensor]) -> Evaluator:
        recorded, shapes = trace(self.layout, graphs, None)
        edges = np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1]

        def run(positions: np.ndarray, _: Point) -> list[np.ndarray]:
            flat = np.array([tape.forward(np.array(q), *recorded)[0] for q in positions])
            parts = zip(np.split(flat, edges, axis=1), shapes, graphs)
            return [part.reshape(len(flat), *shape).astype(g.dtype) for part, shape, g in parts]

        return run


class Graph(Flattened):
    """The flattened variables of a model with a `recovery_likelihood`."""

    def __init__(self, model: pm.Model) -> None:
        self.likelihood = likelihood = likelihood_of(model)
        latent = [v for v in (likelihood.state, likelihood.label) if v is not None]
        super().__init__(model, latent, likelihood.small)
        in_kernel = (*latent, likelihood.y, likelihood.evidence, likelihood.small)
        terms = [term for term in self.prior_terms if term not in in_kernel]
        # Summing out states and labels is valid only if nothing else reads them.
        self.entangled = [term for term in terms if set(ancestors([term])) & set(self.latent)]
        self.prior_terms = [term for term in terms if term not in self.entangled]

    @property
    def obstacle(self) -> str | None:
        """Why the summed-out gradient step cannot serve this model, if it cannot."""
        if self.entangled:
            return f"{', '.join(t.name for t in self.entangled)} depends on state or label"
        return f"{', '.join(rv.name for rv in self.others)} is discrete" if self.others else None

    @cached_property
    def packed(self) -> Tensor:
        """The kernel's parameter vector, as a graph of the random variables."""
        parameters, shapes = self.likelihood.parameters, self.likelihood.structure.shapes
        blocks = [parameters[name].ravel() for name, shape in shapes.items() if all(shape)]
        return pt.concatenate(blocks).copy("(parameters)")

    @cached_property
    def flat_parameters(self) -> Tensor:
        """The kernel's parameter vector, as a graph of the value variables."""
        return self.model.replace_rvs_by_values([self.packed])[0]

    def coordinates_of(self, chosen: list[Tensor]) -> np.ndarray:
        """Which elements of a position belong to the chosen variables."""
        sizes = [part.stop - part.start for part in self.slices]
        return np.repeat([rv in chosen for rv in self.rvs], sizes)

    @cached_property
    def mirror(self) -> np.ndarray:
        """The reordering of a position that exchanges the regimes, by twins, dims or shape."""
        order, parameters = np.arange(self.start.size), self.likelihood.parameters
        sources = {n: set(ancestors([p])) for n, p in parameters.items() if "regime" in DIMS[n]}
        twins = self._twins(sources)
        for k, (rv, part, shape) in enumerate(zip(self.rvs, self.slices, self.shapes)):
            dims = tuple(self.model.named_vars_to_dims.get(rv.name) or ())
            is_source = any(rv in behind for behind in sources.values())
            if k in twins:
                order[part] = np.r_[self.slices[twins[k]]]
            elif "regime" in dims or (not dims and is_source and shape[:1] == (2,)):
                axis = dims.index("regime") if dims else 0
                order[part] = np.flip(order[part].reshape(shape), axis).ravel()
        return order

    def _twins(self, sources: dict[str, set[Tensor]]) -> dict[int, int]:
        """By place in `rvs`, the pairs of variables that do the same for one regime each."""
        alike = defaultdict(list)
        for k, (rv, shape) in enumerate(zip(self.rvs, self.shapes)):
            if blocks := tuple(name for name, behind in sources.items() if rv in behind):
                alike[blocks, shape, str(rv.owner.op)].append(k)
        structure = self.likelihood.structure
        if structure.regimes == 1 or all(len(group) == 1 for group in alike.values()):
            return {}
        base = self.start + 0.1 * np.random.default_rng(0).standard_normal(self.start.size)
        moved = [base + 0.1 * self.coordinates_of([rv]) for rv in self.rvs]
        (flat,) = self.evaluate([self.packed], np.array([base, *moved])).values()
        place = np.arange(flat.shape[1])
        regime = np.sign(structure.swapped(place) - place)  # 1 in the first, -1 in the second
        moves = [set(regime[row != flat[0]]) for row in flat[1:]]
        for k, rv in enumerate(self.rvs):  # a hyperparameter serves its variables' regimes
            children = (j for j, other in enumerate(self.rvs) if rv in ancestors([other]))
            moves[k] = set().union(*(moves[j] for j in children))
        twins: dict[int, int] = {}
        for group in alike.values():
            first, second = ([k for k in group if moves[k] == {side}] for side in (1, -1))
            twins |= dict(zip(first, second)) | dict(zip(second, first))
        return twins


def batched(inputs: list[Tensor], graphs: list[Tensor]) -> Callable[..., list[np.ndarray]]:
    """A function that evaluates `graphs` for many draws of `inputs`, along a new first axis."""
    batches = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]

    @cache
    def vectorised() -> Callable[..., list[np.ndarray]]:
        return interpret(batches, vectorize_graph(graphs, dict(zip(inputs, batches))))

    def run(*draws: np.ndarray) -> list[np.ndarray]:
        try:
            found = map(np.asarray, vectorised()(*draws))
            return [
                np.broadcast_to(r, (len(draws[0]), *r.shape[r.ndim - g.ndim :])).copy()
                for g, r in zip(graphs, found)
            ]
        except Exception:  # not every operation of a user's can be vectorised
            one = interpret(inputs, graphs)
            results = [[np.array(r) for r in one(*draw)] for draw in zip(*draws)]
            return [np.array(column) for column in zip(*results)]

    return run
