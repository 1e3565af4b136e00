"""What the search and the draws tell of a model: its modes, and findings about its priors."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from recoverycycle.analysis.findings.diagnostics import FoundMode
from recoverycycle.custom_steps.compound import Sampler
from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.models.dependencies.pytensor import ancestors


def about_the_model(
    sampler: Sampler, posterior: xr.Dataset, own_diverge: bool
) -> Iterator[Finding]:
    """`own_diverge` says that too many draws diverged, under priors of the user's own."""
    likelihood = sampler.graph.likelihood
    survey = sampler.survey
    if sampler.fallback:
        yield caution("slow_path", sampler.fallback)
    if reason := sampler.posterior.functions.untaped:
        text = f"The priors were compiled by PyTensor, which is slow to start. The tape: {reason}."
        yield remark("not_taped", text)
    if not survey.sampled[0].misnamed and any(
        mode.rival and mode.misnamed for mode in survey.modes
    ):
        yield caution(
            "regimes_fit_exchanged",
            "Your priors differ between the regimes, and the data would also fit with the "
            "regimes exchanged. The draws are those in which bad has the lower recoveries.",
        )
    if own_diverge:
        yield from _why_divergent(sampler)
    mu = posterior["mu"].values[..., likelihood.structure.inner]
    for hold in likelihood.facts.holds:
        if (np.abs(mu - hold) < 0.1).mean((0, 1)).max() > 0.25:
            yield caution(
                "mean_held",
                f"A partial component's mean presses against {hold:.2f} on the probit scale, "
                "where it is held so that it cannot take over a boundary. To lift the hold, "
                "give mu a prior that is centred out there.",
                ("components",),
            )


def _why_divergent(sampler: Sampler) -> Iterator[Finding]:
    graph = sampler.graph
    tethered = sampler.survey.tethered
    scales = [rv.name for rv, part in zip(graph.rvs, graph.slices) if tethered[part].any()]
    if scales:
        yield caution(
            "funnel",
            f"The posterior narrows to a funnel as {', '.join(scales)} goes to its bound, and "
            "draws diverge there. Write the variables that depend on it in non-centred form, "
            "as a standard variable times the scale, or give it a prior that avoids 0.",
        )
    for name in ("mu", "cutpoints"):
        behind = set(ancestors([graph.likelihood.parameters[name]])) & set(graph.rvs)
        transforms = [graph.model.rvs_to_transforms[rv] for rv in behind]
        if behind and not any(getattr(t, "ndim_supp", 0) for t in transforms):
            yield caution(
                "order_is_a_wall",
                f"As {name} is declared, the sampler cannot keep it in order, and draws "
                f"diverge if they reach a tie. Pass a random variable itself as {name}, with "
                "the same bounds for all its elements, or build it from positive gaps.",
            )


def found_modes(sampler: Sampler) -> list[FoundMode]:
    structure = sampler.graph.likelihood.structure
    loans = sampler.graph.likelihood.loans
    found = []
    for mode in sampler.survey.modes[:20]:
        named = structure.unpack(sampler.posterior.parameters(mode.position))
        bad = (mode.p_first > 0.5) & (loans.counts > 0) & (structure.regimes == 2)
        periods = " ".join(str(loans.periods.label(t)) for t in np.flatnonzero(bad))
        found.append(
            FoundMode(
                log_mass=None if np.isnan(mode.log_mass) else round(float(mode.log_mass), 2),
                log_density=round(float(mode.log_density), 2),
                found=mode.found,
                sampled=mode.sampled,
                rival=mode.rival and not mode.misnamed,
                bad_periods="(one regime)" if mode.single else periods,
                mu=" ".join(f"{v:.2f}" for v in named["mu"]),
                sigma2=" ".join(f"{v:.2g}" for v in named["sigma2"]),
            )
        )
    return found
