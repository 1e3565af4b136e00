"""Targets that are not realised recoveries on one scale: floors, heaps and mixed units."""

from collections.abc import Iterator

import numpy as np

from recoverycycle.data.cautions.evidence import Evidence
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import EPSILON
from recoverycycle.data.table import listed

_TINY = 0.0105  # a share that has been divided by 100 or more, with room for rounding


def target(loans: Loans, evidence: Evidence) -> Iterator[Finding]:
    partial = loans.recovery[(loans.recovery > EPSILON) & (loans.recovery < 1 - EPSILON)]
    yield from _uniform_periods(loans)
    if text := _units(loans, evidence) or _small_percentages(evidence):
        yield caution("other_unit", text)
    else:  # rounding makes heaps of values that are in the wrong unit
        yield from list(_bounds(loans, evidence, partial)) or _heap(partial)


def odd_periods(period: np.ndarray, hit: np.ndarray, least: int, share: float = 1) -> np.ndarray:
    """The periods of `least` loans or more in which this share are hits, though few others are."""
    counts = np.bincount(period)
    hits = np.bincount(period, hit)
    uniform = (hits >= share * counts) & (counts >= least)
    elsewhere = (hit.sum() - hits[uniform].sum() + 1) / (len(hit) - counts[uniform].sum() + 2)
    # Where hits are common, a small period can have nothing else by chance.
    return np.flatnonzero(uniform & (elsewhere**hits < 0.05 / max(int((counts > 0).sum()), 1)))


def _uniform_periods(loans: Loans) -> Iterator[Finding]:
    for value, at_edge in ((0, loans.recovery <= EPSILON), (1, loans.recovery >= 1 - EPSILON)):
        if len(odd := odd_periods(loans.period, at_edge, 2)):
            periods = ", ".join(str(loans.periods.label(t)) for t in odd)
            text = (
                f"Every loan shows a recovery of exactly {value} in {periods}. If amounts "
                "were not recorded then, remove those rows (--where): the model will take "
                "them for a regime."
            )
            yield caution("period_at_boundary", text)


def _units(loans: Loans, evidence: Evidence) -> str | None:
    """Shares a hundred times too small or more, in all loans, in whole periods or in some."""
    options = evidence.options
    outcomes = evidence.outcomes
    shares = 1 - loans.recovery if options.is_loss else loans.recovery
    period = loans.period[shares > 0]
    shares = shares[shares > 0]
    tiny = shares <= _TINY
    name = repr(outcomes.name)
    if options.in_amounts:
        cause = f"{name} and {outcomes.exposure_name!r} seem to be in different units"
    else:
        cause = f"{name} seems to have been divided by 100 once too often"
    if tiny.mean() >= 0.95:
        typical = f"The typical share is {np.median(shares):.2g}"
        return f"{cause}. {typical}, and few or none exceed 1%. Check the units."
    odd = odd_periods(period, tiny, 5)
    # Real books have bad years too, but not a hundred times worse than the others.
    limit = np.median(shares[~np.isin(period, odd)]) / 30
    odd = np.array([t for t in odd if np.median(shares[period == t]) < limit])
    if len(odd):
        periods = listed(loans.periods.label(t) for t in odd)
        return f"{cause} in {periods}, where no share exceeds 1%. Use one unit throughout."
    if options.in_amounts and (count := _thousandths(shares)):
        return f"{cause} in {count:,} rows, where the share is under 0.1%. Use one unit."
    return None


def _thousandths(shares: np.ndarray) -> int:
    """How many shares form a copy of the others at a thousandth of the size, if any do."""
    small = shares[shares <= _TINY / 10]
    between = int((shares <= _TINY).sum()) - len(small)
    apart = len(small) > max(5 * (between + 1), 0.1 * len(shares))
    # Rounding errors are smaller still, and token payments are all alike.
    spread = apart and np.median(small) > 1e-4 and len(np.unique(small.round(5))) >= 5
    return len(small) if spread else 0


def _small_percentages(evidence: Evidence) -> str | None:
    """Shares stop at 1, or heap there and run a little over. Percentages run straight through."""
    options = evidence.options
    outcomes = evidence.outcomes
    if options.scale or options.in_amounts or outcomes.scale == "percent":
        return None
    rates = outcomes.rates[np.isfinite(outcomes.rates)]
    values = 1 - rates if options.is_loss else rates
    well_over = (values > 1.25).sum() >= max(3, 0.07 * len(values))
    far_over = (values > 1.5).sum() >= max(2, 0.03 * len(values))
    if not (well_over or far_over) or (values == 1).mean() > 0.05:
        return None
    return (
        f"{outcomes.name!r} runs past 1, up to {values.max():g}, and was read as fractions. "
        "It may be in per cent: if so, give scale (--scale percent). If not, --scale "
        "fraction says so."
    )


def _bounds(loans: Loans, evidence: Evidence, partial: np.ndarray) -> Iterator[Finding]:
    """A heap at the very end of the partial recoveries, short of 0 or 1."""
    values, counts = np.unique(partial.round(4), return_counts=True)
    for edge, inward in ((1, slice(None, None, -1)), (0, slice(None))):
        value = values[inward][0]
        count, *neighbours = counts[inward][:6]
        some_beyond = loans.has_full if edge else loans.has_none
        gap = abs(edge - value)
        # A few loans just short of an edge, as at 0.98, change little.
        least = (0.03 if gap > 0.045 else 0.15) * len(loans)
        heaped = count >= max(5, least, 3 * max(neighbours, default=count))
        if gap < (0.03 if some_beyond else 0.005) or not heaped or len(values) < 10:
            continue
        is_loss = evidence.options.is_loss
        verb, side = ("floored", "lower") if bool(edge) == is_loss else ("capped", "higher")
        but = f" but those at {edge ^ is_loss}" if some_beyond else ""
        text = (
            f"{evidence.outcomes.name!r} looks {verb}: {count:,} loans are at "
            f"{1 - value if is_loss else value:.4g}, and none is {side}{but}. The model needs "
            "realised values, before any floor or cap."
        )
        yield caution("target_bounded", text)


def _heap(partial: np.ndarray) -> Iterator[Finding]:
    values, counts = np.unique(partial.round(10), return_counts=True)
    if counts.max() >= max(20, 0.2 * len(partial)):
        yield caution(
            "target_heaped",
            f"{counts.max():,} loans share the recovery {values[counts.argmax()]:g}. "
            "If that is an assumed rate and not an outcome, remove them.",
        )
