"""Missing values that take away more than a random few rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.evidence import Evidence
from recoverycycle.data.cautions.target import odd_periods
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.periods import Periods
from recoverycycle.data.table import listed
from recoverycycle.data.workouts.unfinished import REASON as UNFINISHED

_REMEDY = "Leave the column out (--covariates or --formula), or fill it (--missing fill)."


def gaps(evidence: Evidence, ordinals: np.ndarray, freq: str) -> Iterator[Finding]:
    """A warning for each column whose blanks cost whole periods, or shift the mean recovery."""
    outcomes = evidence.outcomes
    dated = ~np.isnan(ordinals) & (evidence.reasons != UNFINISHED)
    for name in filter(None, (outcomes.exposure_name, outcomes.name)):
        if not evidence.usable[dated].all():
            blank = evidence.reasons[dated] == f"missing {name}"
            yield from _lost_periods(name, blank, ordinals[dated], freq, "Supply it if you can.")
    if evidence.options.missing != "drop":
        return
    rows = evidence.usable
    for name, values in evidence.selection.data.items():
        if (blank := pd.isna(values)[rows]).any():
            lost = _lost_periods(name, blank, ordinals[rows], freq, _REMEDY)
            yield from lost or _shifted_mean(name, blank, outcomes.recovery[rows])


def _lost_periods(
    name: str, blank: np.ndarray, ordinals: np.ndarray, freq: str, remedy: str
) -> list[Finding]:
    used, period = np.unique(ordinals, return_inverse=True)
    odd = odd_periods(period, blank, 1, share=0.9)
    lost = np.isin(period, odd)
    if lost.sum() < 3:
        return []
    labels = [Periods(freq, int(ordinal), 1).label(0) for ordinal in used[odd]]
    periods = (
        listed(labels) if len(odd) <= 12 else f"{len(odd)} periods, {labels[0]} to {labels[-1]}"
    )
    every, all_but = ("every", "") if blank[lost].all() else ("nearly every", "all but ")
    text = (
        f"{name!r} is blank for {every} loan in {periods}, so those periods are {all_but}lost "
        f"({blank[lost].sum():,} loans). {remedy}"
    )
    return [caution("periods_lost", text)]


def _shifted_mean(name: str, blank: np.ndarray, recovery: np.ndarray) -> Iterator[Finding]:
    if blank.all():
        return
    before = recovery.mean()
    after = recovery[~blank].mean()
    error = recovery.std() * np.sqrt(1 / (~blank).sum() - 1 / len(blank))
    if abs(after - before) > max(0.02, 4 * error):
        yield caution(
            "blanks_not_random",
            f"{name!r} is not blank at random: dropping those {blank.sum():,} loans moves the mean "
            f"recovery from {before:.3f} to {after:.3f}. {_REMEDY}",
        )
