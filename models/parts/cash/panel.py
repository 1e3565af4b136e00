"""A ledger as a table of loans by steps of time, counted back from the day on which it is seen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recoverycycle.data.cells.ordinals import PER_YEAR
from recoverycycle.data.ledger.payments import Payments, months
from recoverycycle.data.loans import Loans
from recoverycycle.data.workouts.timeline import elapsed
from recoverycycle.models.parts.cash import history

MIN_AT_AGE = 30  # open loans, for an age to count as seen
ON_THE_CURVE = 0.85  # of the steps in which loans were open; the others tell only of its end


@dataclass(frozen=True, eq=False)
class Panel:
    """Every default, in the file's order. Cash is in shares of exposure, and ages are in years."""

    payments: Payments
    began: np.ndarray  # in months, as `ended` and `now` are
    ended: np.ndarray  # NaN while open
    now: float
    exposure: np.ndarray
    x: np.ndarray  # the covariates, and the log of the exposure
    names: list[str]

    @classmethod
    def of(
        cls, loans: Loans, names: list[str] | None = None, like: "Panel | None" = None
    ) -> "Panel":
        """`names` are the covariates that a fitted model has. `like` is the panel of its fit."""
        assert loans.workouts is not None and loans.payments is not None
        dates = loans.workouts.timeline
        every = loans.with_open(np.zeros(len(loans.workouts.open)))
        assert every.exposure is not None
        size = np.log(every.exposure if like is None else like.exposure)
        columns = dict(zip(every.covariates, every.x.T))
        columns["(log exposure)"] = (np.log(every.exposure) - size.mean()) / max(size.std(), 1e-6)
        names = names or list(columns)
        x = np.column_stack([columns[name] for name in names]).clip(-4, 4)
        began = months(dates.default, dates.default_precision)
        now = float(elapsed(np.array(dates.as_of + 1), "month"))
        return cls(
            loans.payments,
            np.minimum(began, now - 0.01),
            months(dates.end),
            now,
            every.exposure,
            x,
            names,
        )

    def at(self, month: float) -> "Panel":
        """As it stood when that month began."""
        rows = np.flatnonzero(self.began < month)
        ended = np.where(self.ended < month, self.ended, np.nan)[rows]
        payments = self.payments.of_loans(rows, month)
        return Panel(
            payments, self.began[rows], ended, month, self.exposure[rows], self.x[rows], self.names
        )

    @property
    def step(self) -> float:
        return self.payments.step / 12

    @property
    def is_open(self) -> np.ndarray:
        return np.isnan(self.ended)

    @cached_property
    def is_lost(self) -> np.ndarray:
        """Whether a loan left the records while open. It is completed, but is in no provision."""
        seen = self.payments.last_seen
        return np.zeros(len(self.began), dtype=bool) if seen is None else seen < self.now - 0.01

    @cached_property
    def unseen(self) -> np.ndarray:
        """The whole steps since each loan was last seen."""
        seen = self.payments.last_seen
        late = 0 if seen is None else np.nan_to_num(self.now - seen) // self.payments.step
        return (self.is_lost * late).astype(int)

    @cached_property
    def steps(self) -> int:
        return int((self.now - self.began.min()) // self.payments.step) + 1

    @property
    def ends(self) -> np.ndarray:
        """The month in which each step ends."""
        return self.now - self.payments.step * np.arange(self.steps)[::-1]

    def ordinals(self, every: str, ahead: int = 0) -> np.ndarray:
        """The calendar period in which each step has its middle, or each of so many to come."""
        ends = self.now + self.payments.step * np.arange(1, ahead + 1) if ahead else self.ends
        return ((ends - self.payments.step / 2) // (12 // PER_YEAR[every])).astype(int)

    def step_of(self, month: np.ndarray) -> np.ndarray:
        return np.minimum(np.searchsorted(self.ends, month, side="right"), self.steps - 1)

    @cached_property
    def net(self) -> np.ndarray:
        """As (loan, step)."""
        flows = self.payments
        step = self.step_of(np.maximum(flows.month, self.began[flows.owner]))
        net = np.bincount(
            flows.owner * self.steps + step, flows.share, len(self.began) * self.steps
        )
        return np.where(np.abs(net) < 1e-7, 0.0, net).reshape(-1, self.steps)

    @property
    def cured(self) -> np.ndarray:
        """Each loan's balance at cure, or 0."""
        return np.nan_to_num(self.payments.cure_share) * ~self.is_open

    @property
    def so_far(self) -> np.ndarray:
        """What each loan has recovered, undiscounted."""
        return self.net.sum(1) + self.cured

    @property
    def age(self) -> np.ndarray:
        """At the end of each step, as (loan, step). It is 0 or less before the default."""
        return (self.ends - self.began[:, None]) / 12

    @cached_property
    def closing(self) -> np.ndarray:
        """The step in which each loan closed, or one beyond the last."""
        closed = self.step_of(np.fmax(self.ended, self.began))
        return np.where(self.is_open, self.steps, closed)

    @cached_property
    def is_followed(self) -> np.ndarray:
        """Whether a step is after a loan's default, and before it was sold or left the records."""
        followed = self.age > 0
        if self.payments.last_seen is not None:
            followed &= ~(self.ends > self.payments.last_seen[:, None] + 0.01)
        if self.payments.sold is not None:
            step = np.arange(self.steps)
            last_paid = np.where(self.net > 0, step, -1).max(1)
            sale = np.where(last_paid == self.closing - 1, last_paid, self.closing)
            followed &= ~(self.payments.sold & ~self.is_open)[:, None] | (step < sale[:, None])
        return followed

    @cached_property
    def was_open(self) -> np.ndarray:
        """Whether a loan was open in any part of a step that is followed."""
        return self.is_followed & (np.arange(self.steps) <= self.closing[:, None])

    @cached_property
    def oldest(self) -> float:
        """The highest age that enough open loans have reached."""
        reached = np.sort(np.where(self.was_open, self.age, 0).max(1))
        return max(float(reached[-min(MIN_AT_AGE, len(reached) // 2 + 1)]), self.step)

    @cached_property
    def far_end(self) -> tuple[float, float]:
        """The age at which the curve ends, and the mean age of the steps that set its end."""
        ages = self.age[self.was_open]
        end = float(np.clip(np.quantile(ages, ON_THE_CURVE), self.step, self.oldest))
        return end, float(np.mean([end, *ages[ages >= end]]))

    def replayed(
        self, curve_end: float, wanted: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each loan's state now; and the terms before and after each `wanted[loan, step]`."""
        row = np.full(self.net.shape, -1, dtype=np.int32)
        count = 0 if wanted is None else int(wanted.sum())
        if wanted is not None:
            row[wanted] = np.arange(count)
        terms = np.empty((count, 2, len(history.TERMS)))
        first_age = (self.ends[0] - self.began) / 12 - self.unseen * self.step
        net = self.net.copy() if self.is_lost.any() else self.net
        for i in np.flatnonzero(self.unseen):  # so that its last step is the last that was seen
            net[i] = np.roll(net[i], self.unseen[i])
            row[i] = np.roll(row[i], self.unseen[i])
        return history.replay(net, first_age, self.step, curve_end, row, terms), terms

    def triangle(self, steps: int) -> np.ndarray:
        """A plain run-off of the open loans, as (open loan, future step).

        At each age they collect, and stay open, as the exposure that was open at that age did.
        """
        loan, t = np.nonzero(self.was_open)
        band = t - self.step_of(self.began)[loan]
        weight = self.exposure[loan]
        size = self.steps + steps + 1
        held = np.maximum(np.bincount(band, weight, size), 1e-300)
        collects = np.bincount(band, weight * self.net[loan, t], size) / held
        stays = np.bincount(band, weight * (t < self.closing[loan]), size) / held
        ahead = (self.steps - self.step_of(self.began[self.is_open]))[:, None] + np.arange(steps)
        still = np.cumprod(np.column_stack([np.ones(len(ahead)), stays[ahead[:, :-1]]]), axis=1)
        return still * collects[ahead]
