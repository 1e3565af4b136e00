"""How the chains are to be run, and what to try next if they fall short."""

from dataclasses import dataclass, replace

MAX_THIN = 16  # each chain runs at most this many times its first length
ROUGH = 0.002  # the share of divergent draws at which a simple posterior is sampled again
CAUTIOUS = (0.97, 0.995)  # target acceptance rates to try in turn when too many draws diverge
HOPELESS = 1.5  # an R-hat, at four times the first length


@dataclass(frozen=True)
class Plan:
    target_accept: float = 0.9
    thin: int = 1  # transitions for each draw
    surrogate: bool = True  # this and the next: whether to use any that the posterior has
    transport: bool = True
    extends: bool = False  # whether the draws are added to those so far, or replace them
    title: str = "Sampling"  # shown while it runs, and kept in `summary["runs"]`


@dataclass(frozen=True)
class Diagnostics:
    """Of the draws so far."""

    converged: bool
    is_near: bool  # whether chains half as long again would probably converge
    max_rhat: float
    divergent: float  # the share of draws
    too_divergent: bool
    is_simple: bool  # whether the posterior has one mode, with every regime in use
    surrogate_fails: bool | None  # whether a chain seldom accepted it, or None if none was used
    shortfall: str = ""  # what keeps them from converging


def next_plan(plan: Plan, seen: Diagnostics) -> Plan | None:
    """The plan to try next, or None if the draws will do or no more can be done."""
    # A simple posterior is quick to sample again, so it is allowed fewer divergences.
    is_rough = seen.is_simple and seen.divergent > ROUGH and plan.target_accept < CAUTIOUS[0]
    rates = [rate for rate in CAUTIOUS if rate > plan.target_accept]
    is_stricter = bool(rates) and (seen.too_divergent or is_rough)
    if seen.converged and not is_stricter:
        return None
    still_diverges = is_stricter and plan.target_accept >= CAUTIOUS[0]
    if seen.surrogate_fails or (seen.surrogate_fails is not None and still_diverges):
        title = "The surrogate fits badly: sampling again, on all the loans at every step"
        return replace(plan, surrogate=False, transport=True, extends=False, title=title)
    if is_stricter:  # draws made while diverging are biased, and a bad bend diverges at any step
        title = f"{seen.divergent:.1%} of the draws diverged: sampling again with smaller steps"
        return replace(plan, target_accept=rates[0], transport=False, extends=False, title=title)
    if plan.thin >= MAX_THIN or (plan.thin >= 4 and not seen.max_rhat < HOPELESS):
        return None
    thin = min(plan.thin + max(plan.thin // 2, 1) if seen.is_near else 2 * plan.thin, MAX_THIN)
    title = f"Not converged yet ({seen.shortfall}): sampling on, to {thin} times the length"
    return replace(plan, thin=thin, extends=True, title=title)
