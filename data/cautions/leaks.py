"""Determinants that are really outcomes. They flatter a fit, and no forecast can know them."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.evidence import Evidence, Suspect, correlation
from recoverycycle.data.loans import Loans

AFTERWARDS = re.compile(
    "emerg|resol|workout|settle|recover|closed|closing|charge_?off|chgoff|write_?off|restype"
    "|payout|(?<!se)cure",
    re.IGNORECASE,
)
_WORKOUT_AMOUNT = re.compile(r"recover|collect|writ(e|ten)|charge|chgoff|loss|proceeds", re.I)
OUTCOME = "an outcome"
_ADVICE = "If it is known only after the workout, leave it out (--covariates or --formula)."


def known_only_afterwards(loans: Loans) -> list[str]:
    """Determinants whose names suggest that they are known only once a workout ends."""
    return [name for name in loans.design.at_default if AFTERWARDS.search(name)]


def leaks(evidence: Evidence) -> Iterator[Suspect]:
    """The determinants that follow the recovery more closely than any cause does."""
    recovery = evidence.outcomes.recovery[evidence.sample]
    bases = _bases(evidence, recovery)
    for name, values in evidence.selection.data.items():
        values = values[evidence.sample]
        if name in evidence.roles and name not in evidence.outcomes.target_columns:
            continue
        if values.dtype == object or len(pd.unique(values)) <= 12:
            yield from _bands(name, values, recovery)
        else:
            yield from _amount(name, values, bases, recovery)


def _bases(evidence: Evidence, recovery: np.ndarray) -> dict[str, np.ndarray]:
    """What an amount could be a share of: the exposure, or else the largest columns."""
    outcomes = evidence.outcomes
    if outcomes.exposure is not None:
        bases = {str(outcomes.exposure_name): outcomes.exposure[evidence.sample]}
    else:
        positive = {name: v for name, v in evidence.numbers.items() if (v > 0).mean() > 0.95}
        largest = sorted(positive, key=lambda name: -np.nanmedian(positive[name]))[:3]
        bases = {name: positive[name] for name in largest}
    # Anything over a column that itself follows the recovery would follow it too.
    return {name: v for name, v in bases.items() if abs(correlation(v, recovery, True)) < 0.6}


def _beyond(r: float, count: int, threshold: float) -> bool:
    """Whether a correlation exceeds the threshold, and cannot be far below it by chance."""
    least = np.tanh(np.arctanh(min(abs(r), 0.999999)) - 2 / np.sqrt(max(count - 3, 1)))
    return abs(r) > threshold and least > threshold - 0.1


def _amount(
    name: str, values: np.ndarray, bases: dict[str, np.ndarray], recovery: np.ndarray
) -> Iterator[Suspect]:
    if abs(correlation(values, recovery)) > 0.95:
        return  # said of the covariate, by `covariates.near_target`
    count = int(np.isfinite(values).sum())
    alone = correlation(values, recovery, ranks=True)
    if _beyond(alone, count, 0.95):
        text = f"{name!r} all but ranks the loans by recovery (correlation {alone:.2f})."
        yield Suspect(name, f"{text} It looks like an outcome. {_ADVICE}")
        return
    threshold = 0.5 if _WORKOUT_AMOUNT.search(name) else 0.85
    for base, sizes in bases.items():
        with np.errstate(all="ignore"):
            share = values / sizes
        r = max((correlation(share, recovery, ranks) for ranks in (False, True)), key=abs)
        if abs(r) > abs(alone) and _beyond(r, count, threshold):
            warning = (
                f"{name!r}, as a share of {base!r}, follows the recovery (correlation {r:.2f}), so "
                f"it looks like an outcome. {_ADVICE}"
            )
            yield Suspect(name, warning, OUTCOME if _beyond(r, count, 0.97) else None)
            return


def _bands(name: str, values: np.ndarray, recovery: np.ndarray) -> Iterator[Suspect]:
    """Categories whose ranges of recovery do not overlap were made from it."""
    ranges = pd.Series(recovery).groupby(values).agg(["min", "max", "size"])
    ranges = ranges.sort_values(["min", "max"])
    apart = (ranges["max"].to_numpy()[:-1] <= ranges["min"].to_numpy()[1:]).all()
    if not apart or ((ranges["size"] >= 10) & (ranges["min"] < ranges["max"])).sum() < 2:
        return
    text = f"Each value of {name!r} has its own range of recoveries, so it looks like an outcome."
    yield Suspect(name, f"{text} {_ADVICE}")
