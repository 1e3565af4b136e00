"""What each level of a group does to recovery."""

import numpy as np
import pandas as pd

from recoverycycle.data.errors import InputError
from recoverycycle.data.outline import Outline
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.intervals import estimates, with_sign
from recoverycycle.models.pieces import chunks, spaced

TYPICAL_LOANS = 30


def groups(draws: Draws) -> pd.DataFrame:
    """Points of recovery against a level with no effect, for the same loans and periods."""
    design = draws.outline.design
    if not design.groups:
        raise InputError(
            "This fit has no groups. Read the loans with groups (--groups), and fit again."
        )
    some = draws.thinned(400)
    if isinstance(draws.outline, Outline):
        x = np.zeros((1, draws.structure.covariates))
    else:
        x = draws.loans.x[spaced(len(draws.loans), TYPICAL_LOANS)]
    # Each draw takes one period, in proportion to their loans.
    counts = draws.outline.counts
    shares = (np.arange(len(some)) + 0.5) / len(some)
    own = some.past.at_own(np.searchsorted(counts.cumsum() / counts.sum(), shares))

    def recovery(level: np.ndarray | None) -> np.ndarray:
        tiled = np.tile(x, (1 if level is None else len(level), 1))
        by_loan = None if level is None else level.repeat(len(x))[:, None]
        book = Book(tiled, resolved=True, level=by_loan)
        return some.law(book, own).expected_recovery().reshape(len(some), -1, len(x)).mean(-1)

    places = np.arange(len(design.levels))
    found = [recovery(places[piece]) for piece in chunks(len(places), 4)]
    points = 100 * (np.concatenate([np.zeros((len(some), 0)), *found], axis=1) - recovery(None))
    table = pd.DataFrame(design.levels, columns=["group", "level", "loans"])
    table = with_sign(table.assign(**estimates(points)))
    return table.sort_values("group", kind="stable", ignore_index=True)
