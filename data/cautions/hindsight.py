"""Determinants that are known only once a workout has ended, as the open workouts show."""

import re

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.evidence import Evidence, Suspect, correlation
from recoverycycle.data.cautions.leaks import AFTERWARDS
from recoverycycle.data.formulas.design import Determinants

_REASON = "known only afterwards"
_TIME = re.compile("duration|length|time|days|months|quarters|years", re.IGNORECASE)
_ADVICE = "If so, leave it out (--covariates or --formula)."


def hindsight(evidence: Evidence, steps: np.ndarray, still_open: Determinants) -> list[Suspect]:
    """`steps` holds the durations of the evidence's rows, and `still_open` the open loans."""
    found = []
    for name, values in evidence.selection.data.items():
        suspect = _lacking(name, values[evidence.sample], still_open[name])
        if suspect is None and name in evidence.numbers:
            suspect = _duration(name, evidence.numbers[name], steps[evidence.sample])
        found += [suspect] if suspect else []
    return found


def _lacking(name: str, resolved: np.ndarray, still_open: np.ndarray) -> Suspect | None:
    """Open loans are blank, or have a status of their own."""
    if len(still_open) < 5 or pd.isna(resolved).mean() > 0.5:
        return None
    # Where blanks are common, a few open loans can all have one by chance.
    by_chance = pd.isna(resolved).mean() ** len(still_open) > 1e-4
    if pd.isna(still_open).mean() >= 0.95 and not by_chance:
        seen = "is blank for the open workouts and not for the resolved ones"
    elif resolved.dtype == object and pd.Series(still_open).isin(pd.unique(resolved)).mean() < 0.05:
        seen = "has other values for the open workouts than for any resolved one"
    else:
        return None
    return Suspect(
        name,
        "covariate_is_outcome",
        f"{name!r} {seen}, so it seems to be {_REASON}. {_ADVICE}",
        _REASON,
    )


def _duration(name: str, values: np.ndarray, steps: np.ndarray) -> Suspect | None:
    r = max(correlation(values, steps.astype(float), ranks) for ranks in (False, True))
    # Durations known only to the year follow the exact ones loosely, so the heading counts too.
    if r < (0.7 if _TIME.search(name) or AFTERWARDS.search(name) else 0.9):
        return None
    warning = (
        f"{name!r} looks like the duration of the workout (correlation {r:.2f}), which the model "
        f"takes from resolved, and which is {_REASON}. {_ADVICE}"
    )
    return Suspect(name, "covariate_is_outcome", warning, _REASON if r > 0.97 else None)
