"""Moves that trade a regime's offset, its intercept and shift, against the period effects.

The loans of a period pin the sum of the two. So a period cannot change regime unless its effect
makes up the difference at the same moment, which no gradient step would do. The moves start from a
path of states, and then work where those sums stay fixed. The law of the effects only shapes the
proposals: the model's own density accepts or refuses them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.ffbs import draw_path
from recoverycycle.custom_steps.modes.moves import Spot
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.chain import log_moves
from recoverycycle.models.kernel.blocks import holding
from recoverycycle.models.period_paths import NOISE, Frame, Law, Layout

GAP_SD = 0.6  # shocks: about a gap's posterior sd
MAX_REFLECTED = 3  # empty periods, before each trajectory
_NOTHING = np.empty(0)
_EQUATIONS = (("intercept", "beta"), ("shift", "gamma"))


@dataclass
class _Now:
    """What no move changes, and the path of states that they start from."""

    law: Law
    frame: Frame
    state: np.ndarray
    loglik: np.ndarray  # each period's, in its present state


class Offsets:
    @classmethod
    def of(cls, graph: Graph, posterior: Posterior) -> "Offsets | None":
        """The moves, for a model with two regimes, shifted means and a ready path of effects."""
        structure, layout = graph.likelihood.structure, graph.likelihood.facts.layout
        if layout is None or structure.regimes == 1 or not structure.shifted or graph.obstacle:
            return None
        needed = {layout.path, layout.sd, layout.memory, layout.agreement} - {None}
        return cls(graph, posterior, layout) if needed <= {rv.name for rv in graph.rvs} else None

    def __init__(self, graph: Graph, posterior: Posterior, layout: Layout) -> None:
        loans, self.structure = graph.likelihood.loans, graph.likelihood.structure
        self.layout, self.at = layout, {rv.name: part for rv, part in zip(graph.rvs, graph.slices)}
        self.posterior = posterior
        self.to_sizes = np.linalg.inv(layout.basis.shapes).T
        periods, self.used = self.structure.periods, loans.counts > 0
        self.empty = 1 + np.flatnonzero(~self.used[1:-1])

        # Every loan informs the score, and only partial recoveries the shift.
        informing = np.array([np.ones(len(loans)), np.abs(loans.y) < Y_FULL])
        self.counts = np.array([np.bincount(loans.period, w, periods) for w in informing])
        sums = [[np.bincount(loans.period, w * x, periods) for x in loans.x.T] for w in informing]
        self.mean_x = np.reshape(sums, (2, -1, periods)) / np.maximum(self.counts, 1)[:, None]

        change = _trial_changes(posterior, graph.start)
        # Evidence that reads the effects, as default counts do, is judged like a part of the prior.
        by_path = self.structure.unpack(change[:, self.at[layout.path]])
        self.evidence_moves = bool(by_path.get("period_loglik", _NOTHING).any())
        response = self._response(self._without_evidence(change))
        self.together = _directions(response, [1.0, 1.0])
        apart = _directions(response, [-0.5, 0.5])
        self.parting = np.flatnonzero(apart.any(1))  # the equations whose regimes can part
        self.apart, gaps = apart[self.parting], np.diff(response)[..., 0].T[self.parting]
        # How far the loans let the regimes part depends on the states. So the metric keeps to what
        # any states allow, and `free_ways` widen it for the present ones.
        precision = np.sqrt(self.counts.sum(1, keepdims=True) / 2 / NOISE)[self.parting]
        self.limits: Sequence[np.ndarray] = list(gaps * precision)

    def _without_evidence(self, flat: np.ndarray) -> np.ndarray:
        flat = flat.copy()
        if self.evidence_moves:
            self.structure.unpack(flat)["period_loglik"][:] = 0
        return flat

    def _evidence(self, position: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The evidence that moves with the effects, by period."""
        if not self.evidence_moves:
            return np.zeros(len(state))
        evidence = self.structure.unpack(self.posterior.parameters(position))["period_loglik"]
        return evidence[np.arange(len(state)), state]

    def _height(self, position: np.ndarray, state: np.ndarray) -> float:
        """The log density of all but the loans and the chain of states."""
        height = self.posterior.log_prior(position)
        if self.evidence_moves:
            height += self._evidence(position, state).sum()
        return height

    def _response(self, change: np.ndarray) -> np.ndarray:
        """The offsets' change for a unit of each coordinate, as (coordinate, equation, regime).

        Priors can be anything, so this finds by trial the coordinates that move the offsets alone,
        and in proportion. For any other it is 0.
        """
        steady = np.ptp(change, axis=0).max(1) < 1e-12
        named = self.structure.unpack(change[0])
        response = np.stack([named["intercept"], named["shift"]], axis=1)
        named["intercept"][:] = named["shift"][:] = 0
        return response * (steady & (np.abs(change[0]).max(1) < 1e-12))[:, None, None]

    def _raising(self, change: np.ndarray, frame: Frame) -> np.ndarray:
        """The step that adds `change[equation, period]` to the effects, as the loans see them."""
        # Effects that are centred give up their mean, which both regimes' offsets must take on.
        step = (change @ self.layout.basis.weights) @ self.together
        step[self.at[self.layout.path]] = frame.coordinates(change @ self.to_sizes).ravel()
        return step

    def _path(self, position: np.ndarray, now: _Now) -> np.ndarray:
        """The effects before any centring, as (equation, period)."""
        sizes = now.frame.sizes(position[self.at[self.layout.path]].reshape(2, -1))
        return sizes @ self.layout.basis.shapes.T

    def _as_loans_see(self, flat: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The parameters, with each period's offset folded into its effect."""
        flat = self._without_evidence(flat)
        named = self.structure.unpack(flat)
        named["period_effect"][:] += [named["intercept"][state], named["shift"][state]]
        named["period_effect"][:, ~self.used] = named["intercept"][:] = named["shift"][:] = 0
        return flat

    def _look_alike(self, first: np.ndarray, second: np.ndarray, state: np.ndarray) -> bool:
        """A prior with a kink can pass the trials, and then move an offset by less than planned."""
        seen = [self._as_loans_see(flat, state) for flat in (first, second)]
        return bool(((seen[0] == seen[1]) | (np.abs(seen[0] - seen[1]) < 1e-8)).all())

    def attempt(self, here: Spot, rng: np.random.Generator, in_full: bool) -> Spot:
        if not (in_full or self.empty.size):
            return here
        position, state, _ = here
        law, frame = self._law_at(position)
        by_period = self.posterior.summed(self.posterior.parameters(position)).by_period
        own = by_period[np.arange(len(state)), state]
        now = _Now(law, frame, state, own - self._evidence(position, state))
        with np.errstate(invalid="ignore"):
            position = self._reflected(position, now, rng) if self.empty.size else position
            redrawn = self._new_states(position, now, rng) if in_full else None
        return redrawn or here._replace(position=position)

    def _law_at(self, position: np.ndarray) -> tuple[Law, Frame]:
        law = self.layout.law({name: position[part] for name, part in self.at.items()})
        return law, Frame(law, self.layout.basis.information, self.layout.basis.sums)

    def free_ways(self, position: np.ndarray, states: np.ndarray) -> np.ndarray:
        """For each gap, a step of about an sd that changes no loan's likelihood, near a position.

        `states` are those of the periods with loans.
        """
        law, frame = self._law_at(position)
        sides = np.zeros(len(self.used))
        sides[self.used] = 0.5 - states
        raising = [self._raising(c, frame) for c in np.eye(2)[self.parting, :, None] * sides]
        ways = self.apart + np.reshape(raising, self.apart.shape)
        return GAP_SD * ways * law.shock_sd[self.parting, None]

    def _reflected(self, position: np.ndarray, now: _Now, rng: np.random.Generator) -> np.ndarray:
        """Reflect some empty periods' effects between their neighbours'.

        With heavy tails a large shock came either before such a period or after it, and little
        lies between the two.
        """
        pull = now.law.memory / (1 + now.law.memory**2)
        moved, here = position, self._height(position, now.state)
        # In a random order the whole is reversible, and so can be refused as one.
        for t in rng.permutation(self.empty)[:MAX_REFLECTED]:
            path = self._path(moved, now)
            change = np.zeros_like(path)
            change[:, t] = 2 * (pull * (path[:, t - 1] + path[:, t + 1]) - path[:, t])
            proposal = moved + self._raising(change, now.frame)
            if -rng.standard_exponential() < (there := self._height(proposal, now.state)) - here:
                moved, here = proposal, there
        flats = self.posterior.parameters(position), self.posterior.parameters(moved)
        return moved if self._look_alike(*flats, now.state) else position

    def _new_states(self, position: np.ndarray, now: _Now, rng: np.random.Generator) -> Spot | None:
        """Redraw the whole path of states, with each period's effect moved to suit."""
        flat = self._without_evidence(self.posterior.parameters(position))
        t, law = np.arange(len(now.state)), now.law
        named = self.structure.unpack(flat)
        effect, stay = named["period_effect"].copy(), named["stay"]
        # change[equation, period, regime]: an effect makes up as much as its loans would ask of it.
        typical = np.array(
            [named[a] + (named[b] @ x).T for (a, b), x in zip(_EQUATIONS, self.mean_x)]
        )
        information = 2 * self.counts * law.shock_sd[:, None] ** 2 / NOISE
        gap = typical[:, t, now.state, None] - typical
        change = (information / (1 + information))[..., None] * gap

        named["period_effect"][:] = effect + change[:, t, 1 - now.state]
        with holding(self.posterior.blocks, t, 1 - now.state):
            self.posterior.kernel(flat, self.posterior.blocks, _NOTHING)
        single = self.posterior.blocks.loglik.copy()
        single[t, now.state] = now.loglik
        path = self._path(position, now)[..., None] + change
        path /= law.shock_sd[:, None, None]
        first = law.log_kernel(path[:, 0] * np.sqrt(law.first_precision))
        paired = law.log_kernel(path[:, 1:, None, :] - law.memory * path[:, :-1, :, None])
        start, moves = log_moves(stay, len(t))
        single[0] += first + start
        new = draw_path(single, np.ascontiguousarray(paired + moves), rng.random(len(t)))
        if np.array_equal(new, now.state):
            return None

        # The states were drawn under the law alone, and other terms may read the effects too.
        proposal = position + self._raising(change[:, t, new], now.frame)
        before, after = (
            first[s[0]] + paired[t[:-1], s[:-1], s[1:]].sum() for s in (now.state, new)
        )
        gain = self._height(proposal, new) - self._height(position, now.state)
        named["period_effect"][:] = effect + change[:, t, new]
        accepted = -rng.standard_exponential() < gain - (after - before)
        as_planned = accepted and self._look_alike(self.posterior.parameters(proposal), flat, new)
        return Spot(proposal, new, proposal) if as_planned else None


def _trial_changes(posterior: Posterior, start: np.ndarray) -> np.ndarray:
    """The parameters' change for a unit of each coordinate, as (trial, coordinate, parameter)."""
    trials = start + 0.3 * np.random.default_rng(0).standard_normal((3, start.size))
    stepped = [[posterior.parameters(q + step) for step in np.eye(start.size)] for q in trials]
    before = np.array([posterior.parameters(q) for q in trials])[:, None]
    return np.subtract(stepped, before, where=np.isfinite(before), out=np.zeros_like(stepped))


def _directions(response: np.ndarray, wanted: list[float]) -> np.ndarray:
    """For each equation, the step that changes its regimes' offsets by `wanted`, or else zeros."""
    matrix = response.reshape(len(response), 4).T
    goals = np.kron(np.eye(2), wanted)
    steps = np.linalg.lstsq(matrix, goals.T)[0].T
    return steps * np.isclose(steps @ matrix.T, goals).all(1, keepdims=True)
