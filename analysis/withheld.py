"""What stands in for the training loans in a fit that was saved without them."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from recoverycycle.data.context import AtRisk, DriverPath
from recoverycycle.data.errors import InputError
from recoverycycle.data.formulas.design import Design
from recoverycycle.data.loans import Account, Loans
from recoverycycle.data.periods import Periods

LEAST_LOANS = 10  # behind any figure that is kept
Figures = dict[str, Any]


@dataclass(frozen=True)
class Summaries:
    """All that is kept of the loans, in the types of JSON."""

    counts: list[int]
    defaults: list[int]
    has_none: bool
    has_full: bool
    has_excess: bool
    mean_lgd: float
    ranges: list[list[float]]
    typical: dict[str, list[Any]]  # for each determinant: its categories, or means of groups
    summary: Figures
    classes: Figures | None  # of duration
    worst: Figures | None  # the downturn's default periods
    lost: dict[str, dict[str, dict[str, Figures]]]  # by determinant, segment and weighting
    baseline: Figures  # for validation


def _refuse(*_: Any) -> NoReturn:
    raise InputError(
        "This needs the training loans, and the fit was saved without them (loans=False). Give a "
        "book of loans where the method takes one, or use the whole fit."
    )


class _NoWorkouts:
    """Shows that the fit has workouts, and holds none."""

    open = steps = step = start = property(_refuse)


_ROWS: Any = property(_refuse)


class Withheld(Loans):
    """Whatever would read a row raises an error that says why."""

    summaries: Summaries
    recovery = period = x = determinants = exposure = dropped = ids = excess = _ROWS

    def __init__(
        self,
        periods: Periods,
        design: Design,
        account: Account,
        drivers: DriverPath | None,
        at_risk: AtRisk | None,
        summaries: Summaries,
    ) -> None:
        vars(self).update(periods=periods, design=design, account=account, summaries=summaries)
        workouts = None if summaries.classes is None else _NoWorkouts()
        vars(self).update(drivers=drivers, at_risk=at_risk, workouts=workouts)

    def __len__(self) -> int:
        return sum(self.summaries.counts)

    def __repr__(self) -> str:
        return f"<Loans: {len(self):,} loans, withheld>"

    @property
    def counts(self) -> np.ndarray:
        return np.array(self.summaries.counts)

    @property
    def defaults(self) -> np.ndarray:
        return np.array(self.summaries.defaults)

    @property
    def has_none(self) -> bool:
        return self.summaries.has_none

    @property
    def has_full(self) -> bool:
        return self.summaries.has_full

    @property
    def has_excess(self) -> bool:
        return self.summaries.has_excess

    @property
    def mean_lgd(self) -> float:
        return self.summaries.mean_lgd

    @property
    def ranges(self) -> np.ndarray:
        return np.array(self.summaries.ranges)

    def typical(self, name: str) -> np.ndarray:
        kind = object if self.design.kinds[name] == "category" else float
        return np.array(self.summaries.typical[name], dtype=kind)

    def summary(self) -> dict[str, Any]:
        return self.summaries.summary

    def before(self, position: int) -> Loans:
        _refuse()
