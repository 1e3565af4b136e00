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
from recoverycycle.api.sampling.progress import Progress
from recoverycycle.api.sampling.remarks import about_the_model, found_modes
from recoverycycle.custom_steps.compound import Sampler
from recoverycycle.custom_steps.modes.alignment import exchanges
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.options import Options
from recoverycycle.models.dependencies.pytensor import ancestors
from recoverycycle.models.levels import SMALL
from recoverycycle.models.pieces import spaced

MOST_THIN = 16  # the cap: each chain runs at most this many times its first length
ROUGH = 0.002  # the share of divergent draws at which a simple posterior is sampled again
CAUTIOUS = (0.97, 0.995)  # target acceptance rates to try in turn when too many draws diverge
RESTARTS = 2
MOST_JUDGED = 100  # small levels of groups whose convergence is checked
WORTH_A_RESTART = 2.0  # crossings that new jumps add, for each that the chains made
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

    def _again(self, title: str, steps: list[Any], starts: np.ndarray) -> Chains:
        chains = self._draw(title, steps, starts, self.effort.tune, self.effort.draws)
        if chains.interrupted:
            raise KeyboardInterrupt
        return chains

    def _flat(self, chains: Chains) -> np.ndarray:
        positions, discrete = posteriors.joined(chains)
        if self.graph.others:
            return next(
                iter(self.graph.evaluate([self.graph.packed], positions, discrete).values())
            )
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
            judged = posterior.isel(small_level=spaced(posterior.sizes["small_level"], MOST_JUDGED))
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
            target_accept=settings.target_accept or (0.8 if sampler.settled else 0.9),
            automatic_length=settings.draws is None and not sampler.fallback,
            search_starts=sampler.survey.starts,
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
            steps = self.sampler.steps(effort.target_accept)
        apart = self._apart(apart_model)
        so_far = self._judged(self._draw("Sampling", steps, starts, effort.tune, effort.draws))
        effort.interrupted = so_far.chains.interrupted
        self.restarts = 0
        try:
            with self._optional("Sampling on to convergence"):
                while effort.automatic_length and (longer := self._draw_until_converged(so_far)):
                    so_far = longer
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

    def _draw_until_converged(self, so_far: _Judged) -> _Judged | None:
        """More or better draws, or None if these will do or no more can be done."""
        sampler = self.sampler
        effort = self.effort
        convergence = so_far.convergence
        thin = effort.thin
        target = effort.target_accept
        stricter = None
        # A simple posterior is quick to sample again, so it is allowed fewer divergences.
        is_rough = sampler.settled and convergence.divergences > ROUGH * convergence.draws
        if convergence.too_divergent or (is_rough and target < CAUTIOUS[0]):
            stricter = next((rate for rate in CAUTIOUS if rate > target), None)
        if effort.interrupted or (convergence.converged and stricter is None):
            return None
        still_diverges = stricter is not None and target >= CAUTIOUS[0]
        if sampler.gives_up_stand_in(so_far.chains.stats["stand_in_accepted"], still_diverges):
            starts = sampler.dispersed(effort.chains, self.rng)
            title = "Sampling again, on all the loans at every step"
            return self._judged(self._again(title, sampler.steps(target, thin), starts))
        if stricter:
            sampler.drop_bends()  # one that fits badly diverges at any size of step
        hopeless = thin >= 4 and not convergence.table["r_hat"].max() < 1.5
        if stricter is None and (thin >= MOST_THIN or hopeless):
            return None
        with self._timed():
            positions = sampler.facing_the_modes(so_far.chains.positions)
            root = sampler.learn_from(positions)
            last = positions[:, -1]
            gain = sampler.learn_jumps(positions, thin, self.rng)
        stuck = gain > WORTH_A_RESTART and self.restarts < RESTARTS

        # Draws made while diverging are biased, and those made while stuck misjudge each share.
        if again := bool(stricter or stuck):
            how = "smaller steps" if stricter else "jumps learnt from the draws"
            title = f"Sampling again with {how}"
            target = stricter or target
            tune = effort.tune
            draws = effort.draws
        else:
            tune = 20 + (50 if root is not None else effort.tune // 2) // thin
            thin = min(thin + max(thin // 2, 1) if convergence.is_near else 2 * thin, MOST_THIN)
            draws = effort.draws - effort.draws * effort.thin // thin
            title = f"Not converged yet: sampling on, to {thin} times the length"
        small = so_far.chains.discrete[SMALL][:, -1] if SMALL in self.kept else None
        more = self._draw(title, sampler.steps(target, thin, root), last, tune, draws, small)
        if more.interrupted:
            raise KeyboardInterrupt
        longer = self._judged(more if again else so_far.chains.extended(more))
        effort.thin = thin
        effort.target_accept = target
        self.restarts += stuck
        return longer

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
