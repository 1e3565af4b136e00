"""Defaulted loans, ready to model."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.days import first_day
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding
from recoverycycle.data.formulas.design import Design, Determinants, rows_of, with_gaps
from recoverycycle.data.ledger.payments import Payments
from recoverycycle.data.periods import Periods
from recoverycycle.data.scale import EPSILON, to_probit
from recoverycycle.data.workouts.durations import Workouts


@dataclass
class Account:
    """How the loans came from the file."""

    options: dict[str, Any] = field(default_factory=dict)
    rows_read: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    clipped: dict[str, int] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    # By the period's label: every default that was read, open and dropped ones too.
    defaults_read: dict[str, int] = field(default_factory=dict)
    # By the period's label: the share of it that the file covers, if that is not all.
    covered: dict[str, float] = field(default_factory=dict)
    reconciliation: list[list[Any]] = field(default_factory=list)  # the rows of a ledger's

    @property
    def warnings(self) -> list[str]:
        return [finding.text for finding in self.findings if finding.severity != "info"]

    @property
    def file_notes(self) -> list[str]:
        """How the file was decoded."""
        return [finding.text for finding in self.findings if finding.severity == "info"]


@dataclass(frozen=True, eq=False, repr=False)
class Loans:
    """Defaulted loans, ready to model, as `read_loans` returns them.

    Arrays have one entry for each loan used, in the file's order. `len(loans)` counts the loans.

    Attributes
    ----------
    recovery : numpy.ndarray
        The share of each exposure that was recovered, from 0 to 1.
    period : numpy.ndarray
        Each loan's position in `periods`, from 0.
    x : numpy.ndarray
        The covariates, of shape (loan, covariate), each with mean 0 and standard deviation 1.
    periods : Periods
        Every period from the first default to the last. `periods.labels` names them.
    design : Design
        How `x` was made from the determinants, so that it can be made for new loans.
    determinants : dict of str to numpy.ndarray
        The columns behind `x`, and those of any groups, as they were read.
    account : Account
        The options used, what was dropped, clipped or left out, and the warnings.
    exposure : numpy.ndarray or None
        Each loan's exposure at default, if `exposure` was given.
    dropped : pandas.DataFrame
        The `row` and the `reason` of each row of the file that is not used.
    ids : numpy.ndarray or None
        Each loan's identifier as it was written, if `id` was given.
    excess : numpy.ndarray or None
        With ``out_of_range="keep"``, how far each recovery lies below 0 or above 1.
    workouts : Workouts or None
        With `resolved`, each loan's duration, and the loans that are still open. Those are in no
        other array here.

    See Also
    --------
    read_loans : Makes one from a file or a table.

    Examples
    --------
    >>> import recoverycycle as rc
    >>> table = rc.simulate(500, periods=10, random_seed=1).data
    >>> loans = rc.read_loans(table, recovery="recovery", period="year", covariates=["AIS", "GDP"])
    >>> loans.x.shape
    (500, 2)
    >>> loans.periods.labels[:3]
    [1987, 1988, 1989]
    >>> loans.summary()["rows_used"]
    500
    """

    recovery: np.ndarray
    period: np.ndarray
    x: np.ndarray
    periods: Periods
    design: Design
    determinants: Determinants
    account: Account
    exposure: np.ndarray | None = None
    dropped: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["row", "reason"]))
    ids: np.ndarray | None = None
    excess: np.ndarray | None = None
    workouts: Workouts | None = None
    _is_forecast: np.ndarray | None = None  # set by `with_open`

    def __len__(self) -> int:
        return len(self.recovery)

    def __repr__(self) -> str:
        span = f"{self.periods.label(0)} to {self.periods.label(self.periods.count - 1)}"
        span = span if self.has_periods else "no periods"
        more = "" if self.workouts is None else f" and {len(self.workouts.open):,} open"
        return f"<Loans: {len(self):,} loans{more}, {span}, {len(self.covariates)} covariates>"

    @cached_property
    def y(self) -> np.ndarray:
        """Recovery on the probit scale."""
        return to_probit(self.recovery)

    @cached_property
    def level(self) -> np.ndarray | None:
        """With groups, each loan's level in each, as a number."""
        return self.design.level_of(self.determinants)

    @property
    def observed(self) -> np.ndarray:
        """Whether each recovery was seen, and is not the forecast of an open workout."""
        return np.ones(len(self), dtype=bool) if self._is_forecast is None else ~self._is_forecast

    @property
    def covariates(self) -> list[str]:
        """The name of each column of `x`."""
        return list(self.design.names)

    @property
    def findings(self) -> list[Finding]:
        """All that the reader warned of, as `Finding` records."""
        return list(self.account.findings)

    @property
    def is_duration(self) -> np.ndarray:
        """Which covariates are made from the length of the workout."""
        return self.design.is_later

    @property
    def has_periods(self) -> bool:
        """False if the loans were read without `period`. They then share one period."""
        return self.account.options.get("period", "") is not None

    @property
    def has_none(self) -> bool:
        """Whether any loan recovered nothing."""
        return bool((self.recovery <= EPSILON).any())

    @property
    def has_full(self) -> bool:
        """Whether any loan recovered in full."""
        return bool((self.recovery >= 1 - EPSILON).any())

    @property
    def has_excess(self) -> bool:
        """Whether any recovery was kept below 0 or above 1."""
        return self.excess is not None and bool(self.excess.any())

    @property
    def mean_lgd(self) -> float:
        """The mean LGD of the resolved loans, within 0 and 1."""
        return float(1 - self.recovery.mean())

    @property
    def ranges(self) -> np.ndarray:
        """The lowest and the highest value of each covariate."""
        return np.array([self.x.min(0), self.x.max(0)])

    def some(self, most: int) -> np.ndarray:
        """At most this many rows that stand for all, and that the file's order does not change."""
        if len(self) <= most:
            return np.arange(len(self))
        return self._sorted[((np.arange(most) + 0.5) * len(self) / most).astype(int)]

    @cached_property
    def _sorted(self) -> np.ndarray:
        mixed = self.x @ np.random.default_rng(0).uniform(0.5, 1, self.x.shape[1])
        return np.lexsort([self.recovery, self.period, mixed.round(9)])

    def typical(self, name: str) -> np.ndarray:
        """Values of a determinant, against which to check those of new loans."""
        return self.determinants[name]

    @property
    def counts(self) -> np.ndarray:
        """Loans in each period."""
        return np.bincount(self.period, minlength=self.periods.count)

    @property
    def defaults(self) -> np.ndarray:
        """Loans in each period, with the open workouts."""
        if self.workouts is None:
            return self.counts
        return self.counts + np.bincount(self.workouts.open.period, minlength=self.periods.count)

    @property
    def realised(self) -> np.ndarray:
        """Recoveries with what lies beyond 0 and 1, if that was kept."""
        return self.recovery if self.excess is None else self.recovery + self.excess

    def matrix(self, data: Determinants, rows: int) -> tuple[np.ndarray, dict[int, str]]:
        """The covariates of other loans, and the reason for each row that has none."""
        return self.design.matrix(data, rows)

    def digest(self) -> str:
        """A hash of all that the model sees, rounded so that it is the same on every machine."""
        digest = hashlib.sha256(repr((self.periods.labels, self.covariates)).encode())
        seen = [self.recovery, self.period, *self.x.T, self.excess, self.level]
        if (workouts := self.workouts) is not None:
            still_open = workouts.open
            seen += [np.array([workouts.step]), workouts.start, workouts.steps]
            seen += [still_open.period, still_open.start, still_open.age, still_open.recovered]
            seen += list(self.design.matrix(still_open.determinants, len(still_open))[0].T)
        if self.payments is not None:
            seen += [self.payments.owner, self.payments.month, self.payments.share]
        for values in (values for values in seen if values is not None):
            digest.update((np.round(values, 8) + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()

    def before(self, position: int) -> "Loans":
        """The loans of earlier periods, as if the later ones had never been read.

        With `workouts`, they are as they stood at the end of the period before this one.
        """
        if self.payments is not None:
            raise InputError("To see a ledger as it stood, read it again with an earlier as_of.")
        if self.workouts is not None:
            return self._as_they_stood(self.workouts, position)
        return self._only(self.period < position, self.design)

    def _only(self, rows: np.ndarray, design: Design) -> "Loans":
        """These resolved loans, with the design learnt from them alone."""
        data = rows_of(self.determinants, rows)
        count = int(rows.sum())
        design = design.learn(data, count)
        account = self.account
        return Loans(
            self.recovery[rows],
            self.period[rows],
            design.matrix(data, count)[0],
            replace(self.periods, count=int(self.period[rows].max()) + 1),
            design,
            data,
            Account(
                account.options, count, defaults_read=account.defaults_read, covered=account.covered
            ),
            None if self.exposure is None else self.exposure[rows],
            ids=None if self.ids is None else self.ids[rows],
            excess=None if self.excess is None else self.excess[rows],
        )

    def _as_they_stood(self, workouts: Workouts, position: int) -> "Loans":
        now = workouts.timeline
        still_open = workouts.open
        then = now.at(int(first_day(self.periods.first + position, self.periods.freq)) - 1)
        if not then.resolved.any():
            raise InputError(f"No workout had ended by {then.label}. Choose a later period.")
        period = now.merged(self.period, still_open.period)
        data = workouts.merged(self.determinants)
        was_open = np.flatnonzero((period < position) & ~then.resolved)
        own = rows_of(data, was_open)
        design = replace(self.design, also_filled=with_gaps(own))
        loans = self._only(then.resolved[now.resolved], design)
        was_open = np.delete(was_open, list(loans.design.matrix(own, len(was_open))[1]))

        exposure = now.merged(self.exposure, still_open.exposure)
        ids = now.merged(self.ids, still_open.ids)
        columns = rows_of({"exposure": exposure, "ids": ids}, was_open)
        used = np.union1d(np.flatnonzero(then.resolved), was_open)
        periods = replace(self.periods, count=int(period[used].max()) + 1)
        earlier = Workouts.from_timeline(
            then.take(used), periods, period[was_open], rows_of(data, was_open), **columns
        )
        options = self.account.options | {"as_of": then.label, "recovered_so_far": None}
        return replace(
            loans,
            periods=periods,
            account=replace(loans.account, options=options, rows_read=len(used)),
            workouts=replace(earlier, max_workout=workouts.max_workout),
        )

    @property
    def payments(self) -> Payments | None:
        """Each loan's history of cash, if they were read with their ledger."""
        return None if self.workouts is None else self.workouts.payments

    def with_open(self, recovery: np.ndarray) -> "Loans":
        """Every default in the file's order, with the open ones at these recoveries."""
        assert self.workouts is not None
        still = self.workouts.open
        merged = self.workouts.timeline.merged
        return replace(
            self,
            recovery=merged(self.recovery, recovery.clip(0, 1)),
            excess=merged(self.excess, recovery - recovery.clip(0, 1)),
            period=merged(self.period, still.period),
            x=merged(self.x, self.design.matrix(still.determinants, len(still))[0]),
            determinants=self.workouts.merged(self.determinants),
            exposure=merged(self.exposure, still.exposure),
            ids=merged(self.ids, still.ids),
            workouts=None,
            _is_forecast=~self.workouts.timeline.resolved,
        )

    def with_terms(self, terms: list[list[str]]) -> "Loans":
        """The same loans with more terms in the design, after those that it has."""
        design = self.design.widened(terms, self.determinants, len(self))
        return replace(self, design=design, x=design.matrix(self.determinants, len(self))[0])

    def describe(self) -> pd.DataFrame:
        """The recovery and each covariate in its own unit, as in the paper's descriptive table."""
        design = self.design
        values = pd.DataFrame(self.x * design.sds + design.means, columns=design.names).round(10)
        values.insert(0, "recovery", self.realised, allow_duplicates=True)
        names = ["n", "mean", "sd", "min", "q25", "median", "q75", "max"]
        found = values.describe().T.set_axis(names, axis=1)
        table = found[["n", "mean", "median", "q25", "q75", "min", "max", "sd"]].astype({"n": int})
        return table.assign(binary=[False, *design.binary]).rename_axis("variable")

    def summary(self) -> dict[str, Any]:
        """What was understood, as `recoverycycle check --json` prints it."""
        account = self.account
        design = self.design
        workouts = self.workouts
        of_workouts = {}
        if workouts is not None:
            of_workouts = {"open_workouts": len(workouts.open), "as_of": workouts.as_of}
        levels = Counter(group for group, _, _ in design.levels)
        return {
            "rows_read": account.rows_read,
            "rows_used": len(self),
            **of_workouts,
            "dropped": account.dropped,
            "clipped": account.clipped,
            "mean_recovery": _mean(self.realised),
            "share_none": _mean(self.recovery <= EPSILON),
            "share_full": _mean(self.recovery >= 1 - EPSILON),
            "freq": self.periods.freq,
            "periods": {
                str(label): int(count) for label, count in zip(self.periods.labels, self.counts)
            },
            "covariates": [
                {
                    "name": name,
                    "type": "flag" if binary else "number",
                    "mean": _rounded(mean),
                    "sd": _rounded(sd),
                }
                for name, binary, mean, sd in zip(
                    design.names, design.binary, design.means, design.sds
                )
            ],
            **({"groups": dict(levels)} if levels else {}),
            "left_out": account.left_out,
            "warnings": account.warnings,
        }


def _mean(values: np.ndarray) -> float | None:
    """None where no loan has closed."""
    return _rounded(values.mean()) if len(values) else None


def _rounded(value: float) -> float:
    return float(f"{value:.8g}")
