"""From a declared model to named, aligned draws: search, sample, and go on until converged."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from recoverycycle.analysis.findings.diagnostics import Convergence, FoundMode, diagnose
from recoverycycle.api.sampling import posteriors
from recoverycycle.api.sampling.apart import Apart, sample_apart
from recoverycycle.api.sampling.chains import Chains, run_chains
from recoverycycle.api.sampling.remarks import about_the_model, found_modes
from recoverycycle.custom_steps.compound import Sampler
from recoverycycle.custom_steps.geometry.surrogate import fails_in_use
from recoverycycle.custom_steps.modes.alignment import exchanges
from recoverycycle.custom_steps.plan import Diagnostics, Plan, next_plan
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.keywords import Options
from recoverycycle.models.dependencies.pytensor import ancestors
from recoverycycle.models.levels import SMALL
from recoverycycle.models.pieces import spaced
from recoverycycle.models.progress import Progress

MAX_JUDGED = 100  # small levels of groups whose convergence is checked
LARGE = 5_000, 20_000  # loans; beyond each, draws are dearer and the chains start shorter


@dataclass
class Settings(Options):
    chains: int
    draws: int | None
    tune: int | None
    cores: int
    target_accept: float | None
    seed: int
    keep_labels: bool
    log_prior: bool
    mp_ctx: Any
    own_priors: bool = True


@dataclass
class Effort:
    """How the draws were made. These are keys of `Fit.summary`."""

    chains: int
    draws: int
    tune: int
    target_accept: float
    automatic_length: bool
    search_starts: int
    runs: list[str]  # each run of the chains, with its reason
    thin: int = 1
    interrupted: bool = False
    sampling_cpu_seconds: float = 0.0
    compile_cpu_seconds: float = 0.0


@dataclass
class Result:
    groups: dict[str, xr.Dataset]
    convergence: Convergence
    modes: list[FoundMode]
    effort: Effort
    findings: list[Finding]


@dataclass
class _Judged:
    chains: Chains
    posterior: xr.Dataset
    convergence: Convergence


def _cpu_seconds() -> float:
    return sum(os.times()[:4])


def sample(model: pm.Model, apart: pm.Model, settings: Settings, progress: Progress) -> Result:
    """`apart` holds the parts that share no parameter with the recoveries, and may be empty."""
    with threadpool_limits(1):
        return _Run(model, settings, progress).finish(apart)


class _Run:
    def __init__(self, model: pm.Model, settings: Settings, progress: Progress) -> None:
        self.settings = settings
        self.progress = progress
        began = _cpu_seconds()
        progress.stage("Compiling")
        self.sampler = Sampler(
            model, [settings.seed, 0], progress.advance, settings.cores, settings.own_priors
        )
        import_module("arviz")  # PyMC 6 would import it later, and that would count as sampling
        self.compile_seconds = _cpu_seconds() - began
        self.sampling_seconds = 0.0

        self.graph = self.sampler.graph
        self.likelihood = self.sampler.graph.likelihood
        self.rng = np.random.default_rng([settings.seed, 1])
        self.findings: list[Finding] = []
        self.derived = [v for v in model.deterministics if v.name not in self.likelihood.parameters]
        needed = {name for part in self.likelihood.facts.recipe.parts for name in part.variables}
        # Forecasts need even those that the user has fixed.
        self.derived += [v for v in model.data_vars + model.observed_RVs if v.name in needed]
        self.kept = [rv.name for rv in self.graph.latent + self.graph.others if rv.name != "label"]
        if settings.keep_labels or self.likelihood.label in set(ancestors(self.derived)):
            self.kept.append("label")
        self.kept += [SMALL] * (self.graph.small is not None)
        self.sampler.labelled = "label" in self.kept or bool(self.sampler.fallback)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        began = _cpu_seconds()
        yield
        self.sampling_seconds += _cpu_seconds() - began

    @contextmanager
    def _optional(self, what: str) -> Iterator[None]:
        """Work that follows sampling. Its failure is reported, and never costs the draws."""
        try:
            yield
        except Exception as error:
            reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            text = f"{what} failed ({reason}), and was left out. The draws are kept."
            self.findings.append(caution("left_out", text))

    def _draw(
        self,
        title: str,
        steps: list[Any],
        positions: np.ndarray,
        tune: int,
        draws: int,
        small: np.ndarray | None = None,
    ) -> Chains:
        self.progress.stage(title, len(positions) * (tune + draws))
        initvals = self.sampler.initial_values(positions, self.rng, small)
        with self._timed():
            return run_chains(
                self.graph,
                steps,
                initvals,
                self.kept,
                self.progress.advance,
                random_seed=int(self.rng.integers(2**31)),
                cores=self.settings.cores,
                mp_ctx=self.settings.mp_ctx,
                tune=tune,
                draws=draws,
            )

    def _flat(self, chains: Chains) -> np.ndarray:
        positions, discrete = posteriors.joined(chains)
        if self.graph.others:
            (flat,) = self.graph.evaluate([self.graph.packed], positions, discrete).values()
            return flat
        return np.array([self.sampler.posterior.parameters(q) for q in positions])

    def _aligned(self, chains: Chains) -> Chains:
        if not self.sampler.survey.exchangeable:
            return chains
        loans = self.likelihood.loans
        state = posteriors.joined(chains)[1]["state"].astype(int)
        flip = exchanges(
            self.likelihood.structure, self._flat(chains), state, loans.x, loans.counts
        )
        flip = flip.reshape(*chains.positions.shape[:2], 1)
        return replace(
            chains,
            positions=np.where(flip, chains.positions[..., self.graph.mirror], chains.positions),
            discrete=chains.discrete | {"state": chains.discrete["state"] ^ flip},
        )

    def _judged(self, chains: Chains) -> _Judged:
        chains = self._aligned(chains)
        posterior = posteriors.posterior(self.graph, chains, self._flat(chains))
        skipped = ("state", "label", "free_cutpoints", "period_loglik")
        names = [str(name) for name in posterior.data_vars if name not in skipped]
        judged = posterior
        if SMALL in self.kept:
            judged = posterior.isel(small_level=spaced(posterior.sizes["small_level"], MAX_JUDGED))
        return _Judged(chains, posterior, diagnose(judged, names, chains.stats["diverging"]))

    def _first_effort(self) -> Effort:
        settings = self.settings
        sampler = self.sampler
        size = sum(len(self.likelihood.loans) > loans for loans in LARGE)
        if settings.tune is not None:
            tune = settings.tune
        elif sampler.fallback or sampler.survey.tethered.any():
            tune = 1000  # the metric has all to learn
        else:
            tune = 150 if size else 200
        return Effort(
            chains=settings.chains,
            draws=settings.draws or (1000, 750, 500)[size],
            tune=tune,
            target_accept=settings.target_accept or sampler.target_accept,
            automatic_length=settings.draws is None and not sampler.fallback,
            search_starts=sampler.survey.starts,
            runs=[Plan.title],
        )

    def _apart(self, model: pm.Model) -> Apart | None:
        """This comes first, so that its failure cannot cost the other draws."""
        if not model.free_RVs:
            return None
        self.progress.stage("Sampling durations and excess losses")
        effort = self.effort
        rng = np.random.default_rng([self.settings.seed, 2])
        with self._timed():
            return sample_apart(
                model, effort.chains, effort.draws, self.settings.draws is None, rng
            )

    def finish(self, apart_model: pm.Model) -> Result:
        self.progress.stage("Searching for modes")
        with self._timed():
            self.effort = effort = self._first_effort()
            starts = self.sampler.dispersed(effort.chains, self.rng)
            plan = Plan(effort.target_accept)
            steps = self.sampler.steps(plan)
        apart = self._apart(apart_model)
        so_far = self._judged(self._draw(plan.title, steps, starts, effort.tune, effort.draws))
        effort.interrupted = so_far.chains.interrupted
        try:
            with self._optional("Sampling on to convergence"):
                while effort.automatic_length and not effort.interrupted:
                    if (following := next_plan(plan, self._diagnostics(so_far))) is None:
                        break
                    plan, so_far = self._follow(following, plan, so_far)
                    effort.thin = plan.thin
                    effort.target_accept = plan.target_accept
                    effort.runs.append(plan.title)
        except KeyboardInterrupt:
            effort.interrupted = True

        effort.chains, effort.draws = so_far.chains.positions.shape[:2]
        effort.sampling_cpu_seconds = round(self.sampling_seconds, 2)
        effort.compile_cpu_seconds = round(self.compile_seconds, 2)
        groups = self._groups(so_far)
        modes = []
        with self._optional("The table of modes"):
            modes = found_modes(self.sampler)
            own_diverge = so_far.convergence.too_divergent and self.settings.own_priors
            self.findings += about_the_model(self.sampler, so_far.posterior, own_diverge)
        convergence = so_far.convergence
        if apart:
            # An interruption may have cut the other draws short.
            own = apart.posterior.isel(chain=slice(effort.chains), draw=slice(effort.draws))
            groups["posterior"] = groups["posterior"].merge(own, compat="override", join="exact")
            convergence += apart.convergence
        return Result(groups, convergence, modes, effort, self.findings)

    def _diagnostics(self, so_far: _Judged) -> Diagnostics:
        convergence = so_far.convergence
        accepted = so_far.chains.stats["stand_in_accepted"]
        return Diagnostics(
            converged=convergence.converged,
            is_near=convergence.is_near,
            max_rhat=convergence.table["r_hat"].max(),
            divergent=convergence.divergences / convergence.draws,
            too_divergent=convergence.too_divergent,
            is_simple=self.sampler.settled,
            surrogate_fails=fails_in_use(accepted, self.likelihood.loans),
            shortfall=convergence.shortfall,
        )

    def _follow(self, plan: Plan, last: Plan, so_far: _Judged) -> tuple[Plan, _Judged]:
        """The draws under the next plan, and that plan as it was run."""
        sampler = self.sampler
        tune = self.effort.tune
        draws = self.effort.draws
        factor = None
        with self._timed():
            if plan.surrogate != last.surrogate:
                starts = sampler.dispersed(self.effort.chains, self.rng)
            else:
                positions = sampler.facing_the_modes(so_far.chains.positions)
                plan, factor = sampler.metric_from(positions, plan)
                starts = positions[:, -1]
        if plan.extends:
            tune = 20 + (50 if factor is not None else tune // 2) // last.thin
            draws -= draws * last.thin // plan.thin
        small = so_far.chains.discrete[SMALL][:, -1] if SMALL in self.kept else None
        more = self._draw(plan.title, sampler.steps(plan, factor), starts, tune, draws, small)
        if more.interrupted:
            raise KeyboardInterrupt
        return plan, self._judged(so_far.chains.extended(more) if plan.extends else more)

    def _groups(self, final: _Judged) -> dict[str, xr.Dataset]:
        chains = final.chains
        model = self.graph.model
        lead = chains.positions.shape[:2]
        derived = dict[str, np.ndarray]()
        for variable in self.derived:
            with self._optional(f"Computing {variable.name!r}"):
                derived |= self.graph.evaluate([variable], *posteriors.joined(chains))
        if SMALL in self.kept:
            derived["group_effect"] = derived["group_effect"].astype(np.float32)
        stats = {name: values.ravel() for name, values in chains.stats.items()}
        stats = {name: values for name, values in stats.items() if not np.isnan(values).all()}
        if not self.sampler.fallback:
            prior = [self.sampler.posterior.prior(q)[0] for q in posteriors.joined(chains)[0]]
            stats["data_logp"] = stats["lp"] - prior
        groups = {
            "posterior": final.posterior,
            "sample_stats": posteriors.as_dataset(model, stats, lead),
        }
        with self._optional("Adding the deterministics"):
            groups["posterior"] = final.posterior.merge(posteriors.as_dataset(model, derived, lead))
        with self._optional("Keeping the model's data"):
            if data := posteriors.model_data(self.graph):
                groups["model_data"] = data
        if self.settings.log_prior:
            with self._optional("The log prior"):
                groups["log_prior"] = posteriors.log_prior(model, groups["posterior"])
        return groups
