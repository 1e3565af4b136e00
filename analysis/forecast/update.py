"""The cycle, given loans that were resolved after the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from recoverycycle.analysis.forecast.outlook import chance_of_bad
from recoverycycle.data.errors import InputError
from recoverycycle.data.scale import Y_FULL, to_probit
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import future
from recoverycycle.models.kernel.blocks import arrange
from recoverycycle.models.kernel.summed import log_likelihood


def updated_cycle(
    draws: Draws, book: Book, recovery: np.ndarray, position: np.ndarray
) -> tuple[pd.DataFrame, float]:
    """P(bad) by period given newly resolved loans too, and the effective number of draws behind it.

    Each draw's chain is smoothed again over old and new loans, and weighted by its likelihood of
    the new ones.
    """
    if draws.as_read.workouts:
        raise InputError(
            "A fit with open workouts cannot be updated, since its new resolutions change the "
            "durations too. Read the loans with a later as_of, and fit again."
        )
    loans = draws.loans
    some = draws.thinned(2000)
    y = to_probit(recovery)
    if draws.structure.masses and (
        (y.min() <= -Y_FULL and not loans.has_none) or (y.max() >= Y_FULL and not loans.has_full)
    ):
        raise InputError(
            "The new loans reach a boundary, 0 or 1, that no training loan did. Fit again with "
            "them."
        )
    first = min(int(position.min()), 0)
    last = max(int(position.max()), loans.periods.count - 1) + 1
    every = np.arange(first, last + 1)
    structure = replace(draws.for_kernel, periods=len(every))
    effects = future(some, every, regime=0).shares.get("effect")
    named: dict[str, Any] = some.named | {"period_effect": effects}
    named["large_effect"] = named.get("group_effect")
    if structure.stay_rows:
        structure = replace(structure, stay_rows=len(every))
        named["stay"] = np.stack([some.stay_into(int(t)) for t in every], axis=1)
    if structure.evidence:  # of which the new periods have none
        padding = (0, 0), (-first, last + 1 - loans.periods.count), (0, 0)
        named["period_loglik"] = np.pad(named["period_loglik"], padding)
    old = arrange(structure, loans.x, loans.y, loans.period - first, loans.level)
    new = arrange(replace(structure, evidence=False), book.x, y, position - first, book.level)
    smoothed = np.empty((len(some), len(every)))
    gain = np.empty(len(some))
    nothing = np.empty(0)
    for d, flat in enumerate(structure.pack(named)):
        before = log_likelihood(flat, old, nothing)
        new.clamp[:] = old.loglik
        gain[d] = log_likelihood(flat[: new.offsets[-1]], new, nothing) - before
        smoothed[d] = new.smoothed[:, 0]
    weight = softmax(gain)
    table = {
        "period": [loans.periods.label(t) for t in every],
        "new_loans": np.bincount(position - first, minlength=len(every)),
        "p_bad_before": chance_of_bad(draws, every).mean(0),
        "p_bad": weight @ smoothed,
    }
    return pd.DataFrame(table), float(1 / (weight @ weight))
