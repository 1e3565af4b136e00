"""The gradient step: every continuous variable at once, with states and labels summed out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from recoverycycle.custom_steps.compiled.graph import Flattened, Point, flatten
from recoverycycle.custom_steps.geometry.adaptation import Adaptation, widened
from recoverycycle.custom_steps.geometry.nuts import transition
from recoverycycle.custom_steps.geometry.transport import TransportMap, pulled_back
from recoverycycle.custom_steps.gibbs import draw_latent
from recoverycycle.custom_steps.modes.moves import DrawStates, Move, Spot
from recoverycycle.data.errors import InputError
from recoverycycle.models.dependencies.pymc import Step
from recoverycycle.models.kernel.blocks import holding
from recoverycycle.models.levels import SMALL

LOANS_A_TRAJECTORY = 10_000  # a pass over so many costs about as much as one on a surrogate
MAX_REPEATS = 5
TRUE_SHARE = 0.04  # of trajectories that a surrogate leaves to the true density, for its tails


class GradientStep(Step):
    """NUTS on the summed-out posterior.

    It leaves states and labels stale, so the Gibbs step must follow it.

    It works in the straight coordinates of `transport`, in which `factor` is the starting metric's
    covariance factor. Each transition is preceded by the `moves`, and each draw is `thin`
    transitions on from the last. The `limits` of `Adaptation` narrow the metric, and
    `free_ways(states)` gives the directions in which to widen it again under the held states.

    The states of the `held` periods, which one of the moves must draw, are conditioned on. That
    saves their loans' terms in the other regime. When they are all in one regime, the other is only
    its prior, which is a much wider and simpler posterior. `alone` has a starting factor for that
    case, by the regime in use, and it is then tuned apart.

    With a `surrogate`, most trajectories run on that, and where they end is accepted with the ratio
    of the true likelihood to the surrogate's. NUTS is reversible, so the draws stay exact. The
    surrogate's expanded periods must be among the held, and it must have no small levels.

    With no moves, held periods or better starts, `posterior` may be any `Density`.

    A chain that is left at the model's default start begins at one of `better_starts`, if any.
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
        "stand_in_accepted": (np.float64, []),
    }

    def __init__(
        self,
        graph: Flattened,
        posterior: Any,
        factor: np.ndarray,
        transport: TransportMap | None = None,
        *,
        moves: Sequence[Move] = (),
        limits: Sequence[np.ndarray] = (),
        target_accept: float = 0.9,
        thin: int = 1,
        keep_metric: bool = False,
        held: Sequence[int] = (),
        alone: Mapping[int, np.ndarray] | None = None,
        surrogate: Any = None,
        free_ways: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.has_small = graph.small is not None
        small = [graph.model.rvs_to_values[graph.small]] if self.has_small else []
        self.vars = graph.values + small
        self.names, self.slices, self.shapes = graph.names, graph.slices, graph.shapes
        self.posterior, self.factor, self.moves, self.limits = posterior, factor, moves, limits
        self.transport = transport or TransportMap.none(len(factor))
        self.held = np.array(held, dtype=int)
        self.alone = alone or {}
        self.surrogate = surrogate
        self.free_ways = free_ways
        loans = int(posterior.blocks.size.sum())
        self.repeats = min(max(loans // LOANS_A_TRAJECTORY, 2), MAX_REPEATS)
        self.target_accept, self.thin, self.keep_metric = target_accept, thin, keep_metric
        self.default_start, self.better_starts = graph.start, np.empty((0, graph.start.size))
        self.data_changes = posterior.refresh()
        # The small levels set the step size, which leaves room for the rest to move faster.
        self.haste = np.clip(posterior.blocks.small.point.shape[1] / len(factor) / 2, 1, 5) ** 0.25
        self.set_rng(np.random.default_rng())  # PyMC replaces it before every chain

    def set_rng(self, rng: np.random.Generator) -> None:
        self.rng, self.tune = rng, True
        self.adaptation = Adaptation(self.factor, self.target_accept, self.keep_metric, self.limits)
        bolder = max(2 * self.target_accept - 1, min(self.target_accept, 0.8))
        target = self.target_accept if self.free_ways else bolder  # period effects make funnels
        self.tunings = {s: Adaptation(f, target, False, ()) for s, f in self.alone.items()}
        self.work, self.position, self.states = self.transport.workspace(), np.empty(0), np.empty(0)

    def _go_to(self, density: Any, position: np.ndarray) -> None:
        self.straight = np.r_[
            self.transport.straighten(position), self.posterior.blocks.small.point[0]
        ]
        self.gradient = np.empty(self.straight.size)
        self.logp = pulled_back(
            density.target, self.transport, self.straight, self.gradient, self.work
        )
        if not np.isfinite(self.logp):
            raise InputError(
                "The chain starts where the posterior is zero. Pass initvals=rc.starts(chains)."
            )
        self.landed = self.work[0].copy()
        self.position = self.landed[: position.size]

    def as_point(self, position: np.ndarray) -> Point:
        layout = zip(self.names, self.slices, self.shapes)
        return {name: position[part].reshape(shape) for name, part, shape in layout}

    def _begin(self, point: Point) -> Point:
        """The point that a chain starts from."""
        is_default = np.allclose(flatten(point, self.names), self.default_start)
        if not (is_default and len(self.better_starts)):
            return point
        position = self.better_starts[self.rng.integers(len(self.better_starts))]
        flat = self.posterior.parameters(position)
        latent = draw_latent(flat, self.posterior, self.rng, self.rng)
        return point | self.as_point(position) | latent

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if not self.position.size:
            point = self._begin(point)
        if self.has_small and point[SMALL].any():  # if all are 0, the search's draw is better
            self.posterior.take_small(point)
        if (changes := self.posterior.refresh()) != self.data_changes:
            self.data_changes, self.position = changes, np.empty(0)  # its density is out of date
            self.surrogate = None
        position, total_steps = flatten(point, self.names), 0
        for _ in range(self.thin):
            stats = self._transition(self._moved(position))
            position, total_steps = self.position, total_steps + stats["n_steps"]
        stats |= {"n_steps": total_steps, "lp": self._summed_logp(position)}
        small = {SMALL: self.posterior.small.reshape(-1, 2).copy()} if self.has_small else {}
        return point | self.as_point(position.copy()) | small, [stats]

    def _summed_logp(self, position: np.ndarray) -> float:
        """The log posterior with no state held, as a float, which is quick to send."""
        is_summed = not self.held.size and self.surrogate is None
        is_known = is_summed and np.array_equal(position, self.position)
        return float(self.landed[position.size] if is_known else self.posterior.value(position))

    def _moved(self, position: np.ndarray) -> Spot:
        """Where the next trajectory starts."""
        # Beside a surrogate, the moves that read every loan would cost more than its trajectories.
        in_full = self.surrogate is None or self.rng.random() < 1 / self.repeats
        here = Spot.at(position)
        for move in self.moves:
            here = move.attempt(here, self.rng, in_full)
        return here

    def _excess(self, position: np.ndarray, states: np.ndarray) -> float:
        """The true log likelihood less the surrogate's."""
        blocks = self.surrogate.blocks
        flat = self.posterior.parameters(position)
        with holding(blocks, self.held, states):
            self.surrogate.kernel(flat, blocks, np.empty(0))
        state = np.zeros(len(blocks.loglik), dtype=int)
        state[self.held] = states
        own = blocks.expansions.period, state[blocks.expansions.period]
        return float((self.posterior.summed(flat).by_period[own] - blocks.loglik[own]).sum())

    def _tuning_for(self, states: np.ndarray) -> Adaptation:
        is_alone = self.tunings and states[0] in self.tunings and (states == states[0]).all()
        return self.tunings[states[0]] if is_alone else self.adaptation

    def _factor_for(self, tuned: Adaptation, states: np.ndarray) -> np.ndarray:
        if self.free_ways and tuned is self.adaptation:
            return self.haste * widened(tuned.factor, tuned.inverse, self.free_ways(states))
        return self.haste * tuned.factor

    def _transition(self, start: Spot) -> dict[str, Any]:
        """Move by one trajectory, or by several on the surrogate. Returns the statistics."""
        position = start.position.copy()  # it may be a view of where the trajectory lands
        states = start.state[self.held]
        if self.surrogate is None or self.rng.random() < TRUE_SHARE:
            stats = self._trajectory(self.posterior, position, states)
            return stats | {"stand_in_accepted": np.nan}
        before = self._excess(start.twin, states)
        stats = self._trajectory(self.surrogate, position, states)
        for _ in range(self.repeats - 1):
            later = self._trajectory(self.surrogate, self.position, states)
            stats = later | {name: stats[name] + later[name] for name in ("n_steps", "diverging")}
        stats["diverging"] = bool(stats["diverging"])
        accepted = -self.rng.standard_exponential() < self._excess(self.position, states) - before
        if not accepted:
            self.position = position
        return stats | {"stand_in_accepted": float(accepted)}

    def _trajectory(self, density: Any, position: np.ndarray, states: np.ndarray) -> dict[str, Any]:
        tuned = self._tuning_for(states)
        size = tuned.step_size(self.tune)
        factor = self._factor_for(tuned, states)
        with holding(density.blocks, self.held, states):
            is_here = self.surrogate is None and np.array_equal(position, self.position)
            if not (is_here and np.array_equal(states, self.states)):
                self._go_to(density, position)
            self.states, before = states, (self.straight.copy(), self.gradient.copy())
            self.logp, acceptance, steps, depth, diverged, energy = transition(
                density.target,
                self.transport,
                self.work,
                self.landed,
                self.straight,
                self.gradient,
                self.logp,
                factor,
                np.ascontiguousarray(factor.T),
                size,
                self.rng,
            )
        if self.has_small:
            self.posterior.take_small({SMALL: self.straight[position.size :]})
        if self.tune:
            seen = np.array([self.straight, self.gradient])
            if any(not isinstance(move, DrawStates) for move in self.moves):
                # The metric should fit a mode, and not the leaps between modes.
                seen -= before
            moved, pulled = seen[:, : position.size]
            tuned.update(moved, pulled, acceptance)
        return {
            "energy": energy,
            "acceptance_rate": acceptance,
            "step_size": size,
            "n_steps": steps,
            "tree_depth": depth,
            "diverging": diverged,
        }
