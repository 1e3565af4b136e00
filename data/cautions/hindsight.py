"""Determinants that are known only once a workout has ended, as the open workouts show."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.evidence import Evidence, Suspect, correlation
from recoverycycle.data.cautions.leaks import AFTERWARDS
from recoverycycle.data.formulas.design import Determinants

_REASON = "known only afterwards"
_TIME = re.compile("duration|length|time|days|months|quarters|years", re.IGNORECASE)
_ADVICE = "If so, leave it out (--covariates or --formula)."


def hindsight(evidence: Evidence, steps: np.ndarray, still_open: Determinants) -> Iterator[Suspect]:
    """`steps` holds the durations of the evidence's rows, and `still_open` the open loans."""
    for name, values in evidence.selection.data.items():
        if seen := _lacking(values[evidence.sample], still_open[name]):
            yield Suspect(name, f"{name!r} {seen}, so it seems to be {_REASON}. {_ADVICE}", _REASON)
        elif name in evidence.numbers:
            yield from _duration(name, evidence.numbers[name], steps[evidence.sample])


def _lacking(resolved: np.ndarray, still_open: np.ndarray) -> str | None:
    """How a column sets the open loans apart, if they are blank or have a status of their own."""
    if len(still_open) < 5 or pd.isna(resolved).mean() > 0.5:
        return None
    # Where blanks are common, a few open loans can all have one by chance.
    by_chance = pd.isna(resolved).mean() ** len(still_open) > 1e-4
    if pd.isna(still_open).mean() >= 0.95 and not by_chance:
        return "is blank for the open workouts and not for the resolved ones"
    if resolved.dtype == object and pd.Series(still_open).isin(pd.unique(resolved)).mean() < 0.05:
        return "has other values for the open workouts than for any resolved one"
    return None


def _duration(name: str, values: np.ndarray, steps: np.ndarray) -> Iterator[Suspect]:
    r = max(correlation(values, steps.astype(float), ranks) for ranks in (False, True))
    # Durations known only to the year follow the exact ones loosely, so the heading counts too.
    if r < (0.7 if _TIME.search(name) or AFTERWARDS.search(name) else 0.9):
        return
    warning = (
        f"{name!r} looks like the duration of the workout (correlation {r:.2f}), which the model "
        f"takes from resolved, and which is {_REASON}. {_ADVICE}"
    )
    yield Suspect(name, warning, _REASON if r > 0.97 else None)
