"""One call of `pm.sample`, keeping raw positions so that draws can be aligned and extended."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from recoverycycle.custom_steps.compiled.graph import Graph, Point, flatten
from recoverycycle.models.dependencies.pymc import UnkeptTrace, was_interrupted_while_tuning
from recoverycycle.models.levels import SMALL
from recoverycycle.models.pieces import spaced

_STATS = (
    "lp",
    "model_logp",
    "energy",
    "acceptance_rate",
    "step_size",
    "n_steps",
    "tree_size",
    "diverging",
    "stand_in_accepted",
)
_STORED_AS = {"state": np.int8, "label": np.int8, SMALL: np.float32}
_RENAMED = {"model_logp": "lp", "tree_size": "n_steps"}


@dataclass
class Chains:
    """Arrays of shape (chain, draw, ...)."""

    positions: np.ndarray
    discrete: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    interrupted: bool = False

    def extended(self, later: "Chains") -> "Chains":
        """These chains, thinned to make room for all of `later`."""
        draws = self.positions.shape[1]
        kept = spaced(draws, draws - later.positions.shape[1])

        def join(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.concatenate([old[:, kept], new], axis=1)

        discrete = {
            name: join(values, later.discrete[name]) for name, values in self.discrete.items()
        }
        stats = {name: join(values, later.stats[name]) for name, values in self.stats.items()}
        return Chains(join(self.positions, later.positions), discrete, stats)


class _Stopped(Exception):
    pass


def run_chains(
    graph: Graph,
    steps: list[Any],
    initvals: list[Point],
    kept: list[str],
    advance: Callable[[], None],
    **options: Any,
) -> Chains:
    """`kept` names the discrete variables to store, and `options` go to `pm.sample`."""
    chains = len(initvals)
    draws = options["draws"]
    tune = options["tune"]
    positions = np.empty((chains, draws, graph.start.size))
    discrete: dict[str, np.ndarray] = {}
    stats: dict[str, np.ndarray] = {}
    done = np.zeros(chains, dtype=int)

    def store(where: dict[str, np.ndarray], name: str, at: tuple[int, int], value: Any) -> None:
        if name not in where:
            dtype = _STORED_AS.get(name, np.asarray(value).dtype)
            where[name] = np.zeros((chains, draws, *np.shape(value)), dtype)
        where[name][at] = value

    def record(trace: Any, draw: Any) -> None:
        # On one core PyMC answers Ctrl-C by going on to the next chain.
        if options["cores"] == 1 and draw.chain and done[draw.chain - 1] < draws:
            raise _Stopped
        if draw.draw_idx >= tune:
            at = draw.chain, draw.draw_idx - tune
            positions[at] = flatten(draw.point, graph.names)
            for name in kept:
                store(discrete, name, at, draw.point[name])
            for name in _STATS:
                if name in draw.stats[0]:
                    store(stats, _RENAMED.get(name, name), at, draw.stats[0][name])
            done[draw.chain] += 1
        advance()

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", message="More chains .* than draws|.*multi-threaded, use of fork"
            )
            pm.sample(
                step=steps,
                initvals=initvals,
                chains=chains,
                model=graph.model,
                trace=UnkeptTrace.of(graph.model, graph.values[0], graph.shapes[0]),
                callback=record,
                blas_cores=options["cores"],
                quiet=True,
                compute_convergence_checks=False,
                idata_kwargs={"include_transformed": True},
                **options,
            )
    except (_Stopped, KeyboardInterrupt):
        pass
    except ValueError as error:
        if not was_interrupted_while_tuning(error):
            raise
    # After Ctrl-C, keep the chains and the length that together give the most draws.
    length = max(done, key=lambda n: n * (done >= n).sum())
    if length < 2 and length < draws:
        raise KeyboardInterrupt
    cut = np.flatnonzero(done >= length), slice(length)
    return Chains(
        positions[cut],
        {name: values[cut] for name, values in discrete.items()},
        {name: values[cut] for name, values in stats.items()},
        interrupted=bool((done < draws).any()),
    )
