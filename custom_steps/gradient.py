"""The gradient step: every continuous variable at once, with states and labels summed out."""

from typing import Any

import numpy as np
from numba import typeof, types

from recoverycycle.custom_steps.adaptation import Adaptation
from recoverycycle.custom_steps.base import Step, flatten
from recoverycycle.custom_steps.graph import Graph, Point
from recoverycycle.custom_steps.jumps import Jumps
from recoverycycle.custom_steps.nuts import transition
from recoverycycle.custom_steps.posterior import Posterior
from recoverycycle.data.errors import InputError


class GradientStep(Step):
    """NUTS on the summed-out posterior. It leaves states and labels stale, so the Gibbs step must follow it.

    `root` is a square root of the starting metric. Each draw is `thin` transitions on from the last.
    """

    name = "summed_out_nuts"
    stats_dtypes_shapes: dict[str, Any] = {
        "lp": (np.float64, []),
        "energy": (np.float64, []),
        "acceptance_rate": (np.float64, []),
        "step_size": (np.float64, []),
        "n_steps": (np.int64, []),
        "tree_depth": (np.int64, []),
        "diverging": (bool, []),
    }

    def __init__(
        self,
        graph: Graph,
        posterior: Posterior,
        root: np.ndarray,
        jumps: Jumps | None = None,
        target_accept: float = 0.9,
        thin: int = 1,
        keep_metric: bool = False,
    ) -> None:
        self.vars = graph.values
        self.names, self.slices, self.shapes = graph.names, graph.slices, graph.shapes
        self.posterior, self.root, self.jumps = posterior, root, jumps
        self.target_accept, self.thin, self.keep_metric = target_accept, thin, keep_metric
        self.set_rng(np.random.default_rng())  # PyMC replaces it before every chain

    @staticmethod
    def compile(posterior: Posterior) -> None:
        vector, matrix, number = types.float64[::1], types.float64[:, ::1], types.float64
        generator = typeof(np.random.default_rng(0))
        transition.compile((typeof(posterior.target), vector, vector, number, matrix, matrix, number, generator))

    def set_rng(self, rng: np.random.Generator) -> None:
        self.rng, self.tune = rng, True
        self.adaptation = Adaptation(self.root, self.target_accept, self.keep_metric)
        self.position, self.logp, self.gradient = np.empty(0), -np.inf, np.empty(0)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        position = flatten(point, self.names)
        if not np.array_equal(position, self.position):
            self.logp, self.gradient = self.posterior(position)
            if not np.isfinite(self.logp):
                raise InputError("The chain starts where the posterior is zero. Pass initvals=rc.starts(chains).")
        tuned, total_steps = self.adaptation, 0
        for _ in range(self.thin):
            if self.jumps and (landing := self.jumps.attempt(self.posterior, position, self.logp, self.rng)):
                position, self.logp, self.gradient = landing
            size = tuned.step_size(self.tune)
            self.logp, acceptance, steps, depth, diverged, energy = transition(
                self.posterior.target, position, self.gradient, self.logp, tuned.root, tuned.root_t, size, self.rng
            )
            total_steps += steps
            if self.tune:
                tuned.update(position, self.gradient, acceptance)
        self.position = position.copy()
        moved = {name: position[part].reshape(shape) for name, part, shape in zip(self.names, self.slices, self.shapes)}
        stats = {
            "lp": self.logp,
            "energy": energy,
            "acceptance_rate": acceptance,
            "step_size": size,
            "n_steps": total_steps,
            "tree_depth": depth,
            "diverging": diverged,
        }
        return point | moved, [stats]
