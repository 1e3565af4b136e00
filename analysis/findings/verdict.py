"""What to make of a fit: its findings, the most important first."""

from collections.abc import Iterator
from typing import Any

from recoverycycle.analysis.findings import history
from recoverycycle.analysis.findings.diagnostics import (
    MAX_DIVERGENT,
    MAX_RHAT,
    MIN_ESS,
    FoundMode,
)
from recoverycycle.data.findings import EVERYTHING, RISK_FIGURES, Finding, caution, remark
from recoverycycle.models.fitted.draws import NO_SECOND_REGIME, Draws, Reports


def findings_of(draws: Draws, summary: dict[str, Any], modes: list[FoundMode]) -> list[Finding]:
    return [
        _convergence(summary),
        *history.findings(draws, summary["seed"]),
        *history.about_the_model(draws),
        *(finding for part in draws.parts_in(Reports)[::-1] for finding in part.findings(draws)),
        *_cycle(draws, summary["p_bad_is_lower"]),
        *_modes(modes),
        *_boundaries(draws),
    ]


def _not_converged(why: str) -> Finding:
    return Finding("not_converged", "error", f"Not converged: {why}", EVERYTHING)


def _convergence(summary: dict[str, Any]) -> Finding:
    total = summary["chains"] * summary["draws"]
    if summary["interrupted"]:
        return _not_converged(
            f"sampling was interrupted, and only {total:,} draws were kept. Run the fit again."
        )
    if None in (summary["max_rhat"], summary["min_ess_bulk"], summary["min_ess_tail"]):
        return _not_converged(
            "there are too few distinct draws to judge. Leave draws (--draws) at its default."
        )
    ess = min(summary["min_ess_bulk"], summary["min_ess_tail"])
    figures = (
        f"the largest R-hat is {summary['max_rhat']:.3f} (at most {MAX_RHAT} is needed), the "
        f"smallest effective sample size is {ess:,.0f} (at least {MIN_ESS}), and "
        f"{summary['divergences']:,} of {total:,} draws diverged (at most {MAX_DIVERGENT:.0%})"
    )
    if summary["converged"]:
        return remark("converged", f"Converged: {figures}.")
    if not summary["automatic_length"]:
        remedy = (
            "Leave draws (--draws) at its default, and the fit will draw for as long as it needs, "
            "up to a cap."
        )
    elif summary["max_rhat"] > 1.05 or summary["divergences"] > MAX_DIVERGENT * total:
        static = ", or the static model" if summary["regimes"] == 2 else ""
        remedy = f"Try fewer components or covariates, or tighter priors{static}."
    else:
        more = 4 * summary["draws"] * summary["thin"]
        remedy = f"It is close: ask for more draws, such as {more:,} (--draws)."
    return _not_converged(f"{figures}. Do not rely on these results. {remedy}")


def _cycle(draws: Draws, bad_is_lower: float) -> Iterator[Finding]:
    if draws.structure.regimes == 1:
        return
    single, sparse = draws.single
    if not draws.has_cycle:
        few = f", and {sparse:.0%} that any other holds too few loans to describe"
        chance = f"the probability is {single:.0%} that one regime holds every loan"
        advice = (
            "The period effects hold the variation over time."
            if draws.structure.period_effects
            else "Use the static model (regimes=1, --static)."
        )
        yield caution(
            "no_second_regime",
            f"{NO_SECOND_REGIME}: {chance}{few if sparse - single > 0.005 else ''}. {advice} No "
            "figure for a bad regime, and no coefficient of the unused one, is shown.",
        )
        return
    bad, good = draws.recoveries.mean(0)
    yield remark(
        "two_regimes",
        f"The data show two regimes. The same loans would recover {bad:.1%} on average in the bad "
        f"one and {good:.1%} in the good one, and the probability that bad is the lower is "
        f"{_chance(bad_is_lower)}.",
    )
    if bad_is_lower < 0.5:
        yield caution(
            "regimes_misnamed",
            "Warning: the names contradict the recoveries. Your priors tell the regimes apart, so "
            "they were not renamed, and the one called bad recovers more. Check which prior "
            "belongs to which regime.",
            ("predict", *RISK_FIGURES),
        )
    elif bad_is_lower < 0.95:
        yield caution(
            "regimes_alike_in_level",
            "The regimes differ more in what drives recovery than in its level, so bad may not "
            "mean a downturn.",
        )
    if sparse > 0.05:
        yield caution(
            "weak_cycle",
            f"The cycle is weak: with probability {sparse:.0%} one regime holds few loans or "
            "none. Figures for a regime assume that both exist.",
            () if draws.structure.period_effects else ("downturn",),
        )


def _chance(p: float) -> str:
    return "over 99%" if p > 0.99 else "under 1%" if p < 0.01 else f"{p:.0%}"


def _modes(modes: list[FoundMode]) -> Iterator[Finding]:
    if (sampled := sum(mode.sampled for mode in modes)) > 1:
        yield caution(
            "rival_modes",
            f"The posterior has {sampled} rival modes of comparable mass. Chains started in the "
            "largest and could jump between all, so R-hat covers them, and estimates average over "
            "them.",
        )
    if any(mode.rival and not mode.sampled for mode in modes):
        text = (
            "Other modes of comparable mass were left out of the sampling; see the table of modes."
        )
        yield caution("modes_left_out", text)
    if modes and max(mode.found for mode in modes) < 2:
        yield caution(
            "search_unconfirmed",
            "The search reached no mode twice, so a better one may exist. Compare a fit with "
            "another seed.",
        )


def _boundaries(draws: Draws) -> Iterator[Finding]:
    for edge, reached in (("0", draws.loans.has_none), ("1", draws.loans.has_full)):
        if not reached:
            yield caution(
                f"no_boundary_at_{edge}",
                f"No loan has a recovery of exactly {edge}, so the model has no component for "
                "that boundary.",
            )
