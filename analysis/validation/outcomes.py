"""The loans of a file that can be tested, and why each other row cannot."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.cells.columns import as_categories, as_numbers
from recoverycycle.data.errors import InputError
from recoverycycle.data.formulas.design import MISSING_LEVEL
from recoverycycle.data.formulas.expressions import Condition, read_amount
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.book import NewLoans
from recoverycycle.data.reading.rows import Sieve, apply_where
from recoverycycle.data.workouts.durations import DURATION

# What became of a row.
TESTED = "tested"
OPEN = "open"
UNSCORABLE = "unscorable"
EXCLUDED = "excluded"


@dataclass(frozen=True)
class Outcomes:
    """`rows` has one for each row of the file. The arrays have an entry for each loan tested."""

    rows: pd.DataFrame
    x: np.ndarray
    recovery: np.ndarray
    position: np.ndarray
    dated: bool  # otherwise each is taken to default in the period after the sample
    determinants: dict[str, np.ndarray]
    segment: np.ndarray | None
    exposure: np.ndarray | None

    def __len__(self) -> int:
        return len(self.recovery)

    @property
    def realised(self) -> np.ndarray:
        return 1 - self.recovery

    @property
    def weightings(self) -> dict[str, np.ndarray]:
        by_exposure = {} if self.exposure is None else {"exposure": self.exposure}
        return {"count": np.ones(len(self))} | by_exposure

    def count(self, status: str) -> int:
        return int((self.rows["status"] == status).sum())


def _recoveries(new: NewLoans) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's recovery, whether it has one, and whether its workout is open."""
    resolved, recovery, still_open = new.realised()
    options = ReadOptions.from_saved(new.options)
    blank = np.isnan(read_amount(new.table, options.target, "the target").column.values)
    return recovery, resolved, ~resolved & (blank | still_open)


def _excluded(new: NewLoans) -> np.ndarray:
    """The rows that the fit's `where` leaves out, if the file has its columns."""
    options = ReadOptions.from_saved(new.options)
    sieve = Sieve(new.table, refuse_missing=False)
    if options.where and all(map(new.table.matches, Condition(options.where, "where").columns)):
        apply_where(sieve, options, [])
    return ~sieve.kept


def _determinants(new: NewLoans) -> dict[str, np.ndarray]:
    design = new.training.design
    table = new.table
    found = {}
    for name, kind in design.kinds.items():
        if name == DURATION:
            continue
        column = table.find(name, "a determinant of this fit")
        if kind == "category":
            # These rows were scored, so "NA" is a category unless the fit fills in blanks.
            keep_na = None if name in design.fills else True
            found[name] = as_categories(table, column, keep_na).values
        else:
            found[name] = as_numbers(table, column).values
    return found


def _segments(new: NewLoans, by: str) -> np.ndarray:
    labels = new.categories(by, "the segment")
    labels = np.where(pd.isna(labels), MISSING_LEVEL, labels)
    if len(set(labels)) > limits.LEVELS:
        raise InputError(f"{by!r} has more than {limits.LEVELS} values. Group them.")
    return labels


def _rows(new: NewLoans, resolved: np.ndarray, still_open: np.ndarray) -> pd.DataFrame:
    status = np.full(len(resolved), TESTED, object)
    reason = np.full(len(resolved), "", object)
    status[list(new.problems)] = UNSCORABLE
    reason[list(new.problems)] = list(new.problems.values())
    for which, state, why in (
        (~resolved, UNSCORABLE, "the outcome is out of range, or lacks a positive exposure"),
        (still_open, OPEN, "the workout is open, or its outcome is blank"),
        (_excluded(new), EXCLUDED, "the fit's where leaves it out"),
    ):
        status[which] = state
        reason[which] = why
    ids = {"id": found[1]} if (found := new.ids()) else {}
    return pd.DataFrame(
        {"row": list(new.table.cells.index), **ids, "status": status, "reason": reason}
    )


def read(new: NewLoans, by: str | None, exposure: str | None) -> Outcomes:
    position = new.positions()  # first, because it finds rows that cannot be scored
    recovery, resolved, still_open = _recoveries(new)
    rows = _rows(new, resolved, still_open)
    used = np.flatnonzero(rows["status"] == TESTED)
    if not len(used):
        first = f" Row {rows['row'][0]}: {rows['reason'][0].rstrip('.')}." if len(rows) else ""
        raise InputError(
            f"{new.table.source} has no resolved loan that can be scored.{first} Give loans with "
            "their outcomes, in the columns of the training file."
        )
    tested = replace(new, table=new.table.take(used))  # a gap in another row does no harm
    weights = tested.amounts(exposure, "the exposure") if exposure else None
    if weights is not None and not weights.any():
        raise InputError(f"The exposure {exposure!r} is 0 for every loan. Name another column.")
    return Outcomes(
        rows=rows,
        x=new.x[used],
        recovery=recovery[used],
        position=np.full(len(used), new.training.periods.count)
        if position is None
        else position[used],
        dated=position is not None,
        determinants=_determinants(tested),
        segment=_segments(tested, by) if by else None,
        exposure=weights,
    )
