"""How long each workout took, and the loans whose workouts are still open."""

from dataclasses import dataclass, field

import numpy as np

from recoverycycle.data.formulas.design import Determinants
from recoverycycle.data.formulas.terms import quoted
from recoverycycle.data.ledger.payments import Payments
from recoverycycle.data.periods import Periods
from recoverycycle.data.workouts.timeline import Timeline

# The determinant that holds a resolved loan's duration. No file of new loans has it.
DURATION = "workout length"
DURATION_TERM = f"log({quoted(DURATION)})"
DURATION_COVARIATE = f"log({DURATION})"


def duration(steps: np.ndarray, step: float) -> np.ndarray:
    """The middle of each duration's interval, in periods."""
    return np.maximum(steps, 0.25) * step


@dataclass(frozen=True, eq=False)
class OpenLoans:
    """Arrays have one entry for each open loan, in the file's order."""

    period: np.ndarray
    start: np.ndarray  # the time of default
    age: np.ndarray  # the workout is known to last longer than this
    determinants: Determinants  # without `DURATION`
    rows: np.ndarray  # in the file, or the labels of a DataFrame's index
    exposure: np.ndarray | None = None
    ids: np.ndarray | None = None
    recovered: np.ndarray | None = None  # so far, as a share of the exposure

    def __len__(self) -> int:
        return len(self.period)


@dataclass(frozen=True, eq=False)
class Workouts:
    """Times and durations are in periods, and times count from the start of the first period.

    A duration is known to the nearest `step`, so one of k steps lies between k - ½ and k + ½.
    """

    step: float
    as_of: str  # as a reader would write it
    start: np.ndarray  # each resolved loan's time of default
    steps: np.ndarray  # and its duration, as a whole number of steps from 0 up
    open: OpenLoans
    timeline: Timeline  # the dates behind all this
    max_workout: float | None = None  # if one was assumed
    payments: Payments | None = None  # if the loans were read with their ledger
    # The row of each open loan that could not be used, and the reason.
    dropped: list[tuple[str, str]] = field(default_factory=list)

    @classmethod
    def from_timeline(
        cls,
        timeline: Timeline,
        periods: Periods,
        period: np.ndarray,
        determinants: Determinants,
        **columns: np.ndarray | None,
    ) -> "Workouts":
        """The arguments after `periods` are fields of `OpenLoans`, for the open loans alone."""
        start = timeline.start(periods)
        resolved = timeline.resolved
        age = timeline.watched(periods.freq)[~resolved]
        rows = timeline.rows[~resolved]
        still_open = OpenLoans(period, start[~resolved], age, determinants, rows, **columns)
        step = timeline.step(periods.freq)
        steps = timeline.steps()
        return cls(step, timeline.label, start[resolved], steps, still_open, timeline)

    def merged(self, resolved: Determinants) -> Determinants:
        """The determinants of the resolved loans and of the open ones, in the file's order."""
        still_open = self.open.determinants
        return {name: self.timeline.merged(resolved[name], still_open[name]) for name in still_open}

    @property
    def longest(self) -> float:
        """The longest recovery period assumed."""
        seen = float(self.steps.max() * self.step)
        return seen if self.max_workout is None else self.max_workout
