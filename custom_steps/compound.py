"""The compound step and its starting points, chosen to suit the modes and the book."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from threadpoolctl import threadpool_limits

from recoverycycle.custom_steps.compiled.graph import Graph, Point
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.compiled.precompile import compile_shared
from recoverycycle.custom_steps.geometry.adaptation import misfit, refined_factor
from recoverycycle.custom_steps.geometry.ridges import fit_transport
from recoverycycle.custom_steps.geometry.surrogate import (
    is_better_bent,
    looseness,
    nearby,
    passes_trial,
    surrogate,
    unsure_loans,
    worth_expanding,
)
from recoverycycle.custom_steps.geometry.transport import PulledBack, TransportMap
from recoverycycle.custom_steps.gibbs import GibbsStep, draw_latent
from recoverycycle.custom_steps.gradient import GradientStep
from recoverycycle.custom_steps.modes.curvature import fitted_gaussian
from recoverycycle.custom_steps.modes.declared import refuse_collapse
from recoverycycle.custom_steps.modes.jumps import Jumps
from recoverycycle.custom_steps.modes.moves import DrawStates
from recoverycycle.custom_steps.modes.offsets import Offsets
from recoverycycle.custom_steps.modes.search import search
from recoverycycle.custom_steps.modes.survey import Survey
from recoverycycle.custom_steps.plan import Plan
from recoverycycle.models.kernel.blocks import WIDTH
from recoverycycle.models.levels import SMALL
from recoverycycle.models.pieces import spaced

CERTAIN = 40.0  # log odds
CLOSE = 2.5  # log units of mass
MAX_CLOSE = 4
PILOT = 75  # draws


class Sampler:
    """A model made ready to sample: compiled, and searched for modes when first needed."""

    def __init__(
        self,
        model: pm.Model,
        seed: Any,
        progress: Callable[[], None] = lambda: None,
        cores: int = 2,
        own_priors: bool = True,
    ) -> None:
        """Compiles everything now, so that forked chains inherit it."""
        self.model, self.seed, self.progress, self.own_priors = model, seed, progress, own_priors
        self.cores = cores
        self.graph = Graph(model)
        self.posterior = Posterior(self.graph)
        compile_shared()
        self.posterior(self.graph.start)
        if own_priors:
            refuse_collapse(self.graph, self.posterior)
        self.offsets = Offsets.of(self.graph, self.posterior)
        self.labelled = True  # whether the draws need their labels

    @cached_property
    def survey(self) -> Survey:
        rng = np.random.default_rng(self.seed)
        how = self.progress, self.own_priors, self._settle, self.cores
        with threadpool_limits(1):
            return search(self.graph, self.posterior, rng, *how)

    def _settle(self, position: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Run a short chain, which leaves the posterior with a likely draw of the small levels."""
        small = np.random.default_rng(0).standard_normal(self.posterior.small.size)
        step = GradientStep(self.graph, self.posterior, factor, target_accept=0.7)
        self._pilot(step, step.as_point(position) | {SMALL: small})
        return step.position.copy()

    def _pilot(self, step: GradientStep, point: Point, length: int = PILOT) -> pd.DataFrame:
        """The statistics of a short chain."""
        step.set_rng(np.random.default_rng(self.seed))
        rows = []
        for _ in range(length):
            point, stats = step.step(point)
            rows += stats
        return pd.DataFrame(rows)

    @property
    def settled(self) -> bool:
        """Whether the posterior has one mode of any weight, and every regime is in use there."""
        modes = self.survey.sampled
        return not (
            self.fallback or self.survey.tethered.any() or len(modes) > 1 or modes[0].single
        )

    @property
    def target_accept(self) -> float:
        """Lower where there is one mode, or the rivals differ in their states beside effects."""
        return 0.8 if self.settled or (self.offsets and not self._alone()) else 0.9

    @cached_property
    def surrogate(self) -> Posterior | None:
        """The quadratic surrogate, or None if its pilot chain is accepted too seldom."""
        loans = self.graph.likelihood.loans
        periods = worth_expanding(self.posterior, loans)
        if self.fallback or not periods.size:
            return None
        mode = self.survey.sampled[0]
        with threadpool_limits(1):
            spread = looseness(self.posterior, loans, mode)
            if is_better_bent(spread, self.posterior.structure):
                return None
            unsure = unsure_loans(spread)
            cheap = surrogate(self.posterior, loans, periods, mode.position, unsure)[0]
            held = np.flatnonzero(loans.counts * (self.posterior.structure.regimes - 1)).tolist()
            how: Any = {"moves": [DrawStates(self.posterior)], "held": held, "surrogate": cheap}
            step = GradientStep(self.graph, self.posterior, mode.factor, target_accept=0.8, **how)
            tried = self._pilot(step, step.as_point(mode.position), 2 * PILOT)[PILOT // 2 :]
        return cheap if passes_trial(tried, loans, bool(unsure.any())) else None

    @cached_property
    def transport(self) -> TransportMap:
        with threadpool_limits(1):
            rng = np.random.default_rng(self.seed)
            return fit_transport(self.posterior, self.survey.sampled, self.settled, rng)

    def _transport_of(self, plan: Plan) -> TransportMap:
        """A map is fitted from a true mode, and a surrogate has no ridge to straighten."""
        is_idle = self.survey.tethered.any() or (plan.surrogate and self.surrogate)
        return (
            self.transport
            if plan.transport and not is_idle
            else TransportMap.none(self.graph.start.size)
        )

    @property
    def fallback(self) -> str | None:
        reason = self.graph.obstacle
        return reason and (
            f"In this model {reason}, so states and labels cannot be summed out. "
            "It is sampled by the Gibbs step with PyMC's own NUTS, which is far slower."
        )

    def steps(self, plan: Plan, factor: np.ndarray | None = None) -> list[Any]:
        """The two steps. `factor` fixes the metric, which else starts from the best mode's."""
        gibbs = GibbsStep(_shared=(self.graph, self.posterior), _labelled=self.labelled)
        if self.fallback:
            continuous = self.model.continuous_value_vars
            return [pm.NUTS(continuous, target_accept=plan.target_accept, model=self.model), gibbs]
        alone = self._alone()
        cheap = self.surrogate if plan.surrogate else None
        held = self._held(bool(alone), cheap)
        offsets = [self.offsets] if self.offsets else []
        shifting = None if self.settled else self.offsets  # large periods may change state
        centre = self.survey.sampled[0].position
        step = GradientStep(
            self.graph,
            self.posterior,
            self._first_factor(bool(alone)) if factor is None else factor,
            self._transport_of(plan),
            moves=[*self.mode_jumps, *[DrawStates(self.posterior)] * bool(held), *offsets],
            limits=shifting.limits if shifting else (),
            free_ways=partial(shifting.free_ways, centre) if shifting else None,
            target_accept=plan.target_accept,
            thin=plan.thin,
            keep_metric=factor is not None,
            held=held,
            surrogate=cheap,
            alone=alone,
        )
        return [step, gibbs]

    @cached_property
    def mode_jumps(self) -> list[Jumps]:
        modes = self.survey.sampled
        if len(modes) == 1:
            return []
        gaussians = [(mode.position, mode.factor) for mode in modes]
        close = sum(mode.log_mass > modes[0].log_mass - CLOSE for mode in modes[:MAX_CLOSE])
        if not self.offsets or close == 1:
            return [Jumps(self.posterior, gaussians)]
        # Beside period effects a mode's mass lies far from its peak, and a jump seldom lands in it.
        loans = self.graph.likelihood.loans
        densities = [nearby(self.posterior, loans, m.position).twin() for m in modes[:close]]
        rngs = np.random.default_rng(self.seed).spawn(close)
        with threadpool_limits(1), ThreadPoolExecutor(self.cores) as pool:
            gaussians[:close] = pool.map(fitted_gaussian, densities, *zip(*gaussians), rngs)
        return [Jumps(self.posterior, gaussians, close)]

    def _first_factor(self, has_alone: bool) -> np.ndarray:
        """The best mode's factor; of those with both regimes, if the rest are tuned apart."""
        for mode in self.survey.modes if has_alone else ():
            if mode.factor is not None and not mode.single:
                return mode.factor
        return self.survey.sampled[0].factor

    def _held(self, has_alone: bool, cheap: Posterior | None) -> list[int]:
        """The periods whose states the gradient step takes as given."""
        # With period effects, summing over a state is idle: only the offsets can move it.
        if has_alone or self.offsets:
            return np.flatnonzero(self.graph.likelihood.loans.counts).tolist()
        held = self._certain_periods()
        if cheap and self.posterior.structure.regimes == 2:
            return np.union1d(held, cheap.blocks.expansions.period).astype(int).tolist()
        return held

    def _alone(self) -> dict[int, np.ndarray]:
        """By regime, the factor of the best sampled mode in which it holds every loan."""
        counts, factors = self.graph.likelihood.loans.counts, {}
        for mode in reversed([mode for mode in self.survey.sampled if mode.single]):
            regime = mode.main_regime(counts)
            factors[regime] = mode.factor
            if self.survey.exchangeable:
                factors[1 - regime] = mode.factor[self.graph.mirror]
        return factors

    def _certain_periods(self) -> list[int]:
        """The large periods whose regime is so sure that to hold it costs the chain nothing."""
        if not self.settled or self.posterior.structure.regimes == 1:
            return []
        self.posterior(self.survey.sampled[0].position)
        odds = np.abs(np.diff(self.posterior.blocks.loglik)[:, 0])
        is_large = self.graph.likelihood.loans.counts >= WIDTH
        return np.flatnonzero((odds > CERTAIN) & is_large).tolist()

    def metric_from(self, positions: np.ndarray, plan: Plan) -> tuple[Plan, np.ndarray | None]:
        """The plan, less its transport map if the draws fit better so, and any metric of use."""
        if self.posterior.small.size:
            return plan, None
        positions = positions.reshape(-1, positions.shape[-1])
        affordable = np.clip(10**7 // len(self.graph.likelihood.loans), 400, 2000)
        positions = positions[spaced(len(positions), affordable)]
        is_bent = bool(self._transport_of(plan).drivers.size)
        fits = []
        for tried in [plan] + [replace(plan, transport=False)] * is_bent:
            transport = self._transport_of(tried)
            density = PulledBack(self.posterior.target, transport)
            straight = np.array([*map(transport.straighten, positions)])
            gradients = np.array([density(point)[1] for point in straight])
            factor = refined_factor(self.survey.sampled[0].factor, straight, gradients)
            fits.append((misfit(factor, straight, gradients), tried, factor))
        _, plan, factor = min(fits, key=lambda fit: fit[0])
        # Period effects spread far more over paths of states than within one.
        return plan, None if self.offsets else factor

    def facing_the_modes(self, positions: np.ndarray) -> np.ndarray:
        """`positions[chain, draw]`, or their mirror images if those lie nearer the modes."""

        def distance(q: np.ndarray) -> float:
            gaps = [np.linalg.solve(m.factor, (q - m.position).T) for m in self.survey.sampled]
            return np.linalg.norm(gaps, axis=1).min(0).mean()

        some = positions[:, ::20].reshape(-1, positions.shape[-1])
        mirror = self.graph.mirror
        is_mirrored = self.survey.exchangeable and distance(some[:, mirror]) < distance(some)
        return positions[..., mirror] if is_mirrored else positions

    def dispersed(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        """One position for each chain, taking the rival modes in turn."""
        modes, positions = self.survey.sampled, []
        for chain in range(chains):
            mode = modes[chain % len(modes)]
            step = mode.factor @ rng.standard_normal(mode.position.size)
            # A draw from the Gaussian approximation can land behind a wall.
            plausible = mode.log_density - 2 * step.size - 10
            while not self.posterior(mode.position + step)[0] > plausible:
                step *= 0.7
            positions.append(mode.position + step)
        return np.array(positions)

    def initial_values(
        self, positions: np.ndarray, rng: np.random.Generator, small: np.ndarray | None = None
    ) -> list[Point]:
        """`small` has each chain's small levels. By default, all take the present ones."""
        values = self.graph.evaluate(self.graph.rvs, positions)
        if self.posterior.small.size:
            present = np.tile(self.posterior.small.reshape(-1, 2), (len(positions), 1, 1))
            values[SMALL] = present if small is None else small.astype(float)
        return [
            {name: value[chain] for name, value in values.items()}
            | draw_latent(self.posterior.parameters(position), self.posterior, rng, rng)
            for chain, position in enumerate(positions)
        ]
