"""New loans with their outcomes: those that can be tested, and why each other row cannot."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.cells.days import as_text
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.design import MISSING_LEVEL, Determinants, rows_of
from recoverycycle.data.formulas.expressions import Condition, read_amount
from recoverycycle.data.loans import Account
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.book import NewLoans
from recoverycycle.data.reading.rows import Sieve, apply_where
from recoverycycle.data.reading.target import clip, read_outcomes, scale_of
from recoverycycle.data.table import Table
from recoverycycle.data.workouts.resolution import read_closings
from recoverycycle.data.workouts.unfinished import REASON as UNFINISHED

# What became of a row.
TESTED, OPEN, UNSCORABLE, EXCLUDED = STATUSES = "tested", "open", "unscorable", "excluded"


@dataclass(frozen=True)
class NewOutcomes:
    """`rows` has one for each row of the file. The arrays have an entry for each loan tested."""

    rows: pd.DataFrame
    x: np.ndarray
    level: np.ndarray | None
    recovery: np.ndarray
    position: np.ndarray
    dated: bool  # otherwise each is taken to default in the period after the sample
    determinants: Determinants  # of the rows that cannot be scored too
    segment: np.ndarray | None = None
    exposure: np.ndarray | None = None
    as_of: str | None = None  # the date by which all are known to have closed, if there is one
    closed_within: np.ndarray | None = None  # periods from each default to that date

    def __len__(self) -> int:
        return len(self.recovery)

    @property
    def lgd(self) -> np.ndarray:
        return 1 - self.recovery

    @property
    def weightings(self) -> dict[str, np.ndarray]:
        by_exposure = {} if self.exposure is None else {"exposure": self.exposure}
        return {"count": np.ones(len(self))} | by_exposure

    def count(self, status: str) -> int:
        return int((self.rows["status"] == status).sum())


def read_recoveries(
    table: Table, read: dict[str, Any], findings: list[Finding], is_open: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's recovery, as the fit reads them, and its status, which says whether it has one."""
    options = ReadOptions.among(read)
    exposure = options.exposure if options.in_amounts else None
    account = Account()
    options = replace(options, scale=_scale(table, options, account.findings), exposure=exposure)
    sieve = Sieve(table, refuse_missing=False)
    if options.where and all(map(table.matches, Condition(options.where, "where").columns)):
        apply_where(sieve, options, [])  # a small file need not hold every label
    is_excluded = ~sieve.kept
    rows = np.arange(len(table))
    closed = sieve
    if is_open is not None:
        sieve.drop(is_open, UNFINISHED)
        rows = rows[sieve.kept]
        closed = sieve.only(sieve.kept)
        closed.narrow()
    recovery = np.full(len(table), np.nan)
    is_blank = np.zeros(len(table), dtype=bool)
    if len(rows):
        target = read_outcomes(closed, options, account.findings)
        is_blank[rows] = target.is_blank
        rates = target.rates[closed.kept]
        keep = options.out_of_range == "keep"
        clipped = clip(rates, account, keep)
        recovery[rows[closed.kept]] = rates if keep else clipped
    for why, count in sieve.counts().items():
        account.findings.append(caution("rows_left_out", f"Left out {count:,} rows: {why}."))
    findings += account.findings
    cases = [is_excluded, is_blank | (sieve.reasons == UNFINISHED), sieve.reasons != ""]
    return recovery, np.select(cases, [EXCLUDED, OPEN, UNSCORABLE], TESTED).astype(object)


def _scale(table: Table, options: ReadOptions, findings: list[Finding]) -> Any:
    """The training file's, unless these outcomes are plainly on the other."""
    trained = options.scale or options.scale_found
    target = read_amount(table, options.target, f"the target ({options.form})")
    if options.in_amounts or target.column.percent:
        return trained
    values = target.column.values
    if trained != "percent":
        return scale_of(table, target.name, values, findings) if trained else trained
    if (values > 0).sum() < 5 or np.nanmax(values) > 1.5:
        return trained
    text = (
        f"{target.name!r} was in per cent in training. Here it is at most {np.nanmax(values):g}, "
        "so it was read as shares."
    )
    findings.append(caution("other_unit", text))
    return "fraction"


def _rows(new: NewLoans, status: np.ndarray) -> pd.DataFrame:
    reasons = {
        TESTED: "",
        UNSCORABLE: "the outcome is out of range, or lacks a positive exposure",
        OPEN: "the workout is open, or its outcome is blank",
        EXCLUDED: "the fit's where leaves it out",
    }
    reason = pd.Series(status).map(reasons).to_numpy(dtype=object, copy=True)
    faulty = [i for i in new.problems if status[i] == TESTED]
    status[faulty] = UNSCORABLE
    reason[faulty] = [new.problems[i] for i in faulty]
    ids = {"id": found[1]} if (found := new.ids()) else {}
    return pd.DataFrame(
        {"row": list(new.table.cells.index), **ids, "status": status, "reason": reason}
    )


def _segments(new: NewLoans, by: str) -> np.ndarray:
    labels = new.categories(by, "the segment")
    labels = np.where(pd.isna(labels), MISSING_LEVEL, labels)
    if len(set(labels)) > limits.LEVELS:
        raise InputError(f"{by!r} has more than {limits.LEVELS} values. Group them.")
    return labels


def read_tested(new: NewLoans, by: str | None, exposure: str | None, as_of: Any) -> NewOutcomes:
    position = new.positions()  # first, because it finds rows that cannot be scored
    periods = new.training.periods
    options = replace(ReadOptions.among(new.options), as_of=None)
    is_open, timeline = read_closings(new.table, options, periods, as_text(as_of), new.findings)
    if "ledger" in new.options:  # such a fit has no law of durations to allow for closing by
        timeline = None
        text = (
            "Only closed workouts can be tested, and those may be the ones that paid. A fit with a "
            "ledger does not allow for that, so test periods whose workouts have nearly all ended, "
            "and run the back-test of collections for the others."
        )
        new.findings.append(caution("closed_loans_only", text))
    recovery, status = read_recoveries(new.table, new.options, new.findings, is_open)
    rows = _rows(new, status)
    used = np.flatnonzero(rows["status"] == TESTED)
    if not len(used):
        first = f"Row {rows['row'][0]}: {rows['reason'][0].rstrip('.')}."
        raise InputError(
            f"{new.table.source} has no resolved loan that can be scored. {first} Give loans with "
            "their outcomes, in the columns of the training file."
        )
    is_known = rows["status"].isin([TESTED, UNSCORABLE]).to_numpy()
    tested = replace(new, table=new.table.take(used))  # a gap in another row does no harm
    weights = tested.amounts(exposure, "the exposure") if exposure else None
    if weights is not None and not weights.any():
        raise InputError(f"The exposure {exposure!r} is 0 for every loan. Name another column.")
    return NewOutcomes(
        rows=rows,
        x=new.x[used],
        level=None if (level := new.level) is None else level[used],
        recovery=recovery[used],
        position=np.full(len(used), periods.count) if position is None else position[used],
        dated=position is not None,
        determinants=rows_of(new.determinants, is_known),
        segment=_segments(tested, by) if by else None,
        exposure=weights,
        as_of=timeline.label if timeline else None,
        closed_within=timeline.take(used).watched(periods.freq) if timeline else None,
    )
