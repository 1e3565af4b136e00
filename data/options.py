"""The options for reading a file, an economy and loans."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

from recoverycycle.data.errors import InputError
from recoverycycle.data.keywords import Options

FORMS = ("recovery", "lgd", "recovered", "lost")


@dataclass(frozen=True, kw_only=True)
class FileOptions(Options):
    sheet: str | int | None = None
    """Which sheet of a workbook, by name or by number from 1. Also names a file in a zip archive,
    or a data frame in an R file."""
    encoding: str | None = None
    """The text encoding, such as cp1250. By default it is told from the bytes."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the file does not show it."""
    na_values: Sequence[str] = ()
    """Further values that mean missing, such as -999."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """For dates such as 01/02/2008, where the file does not show the order."""
    day_numbers: Literal["excel", "sas"] | None = None
    """For dates stored as counts of days."""


FILE_OPTIONS = tuple(field.name for field in fields(FileOptions))


@dataclass(frozen=True, kw_only=True)
class EconomyOptions(FileOptions):
    period: str | None = None
    """The column of dates or periods, if several could be meant. They may be daily, monthly,
    quarterly, yearly or plain integers, and no coarser than the loans' periods."""
    drivers: str
    """A formula, such as ``growth(prices) + lag(jobless)``. Beside the usual functions it has
    ``growth(x)``, in per cent, ``change(x)`` and ``lag(x)``. They can be nested, and each takes a
    number of the loans' periods, as in ``lag(growth(x), 2)``. ``level(x)`` is the index to which
    annualised growth rates, in per cent, compound."""
    series: str | None = None
    """The column that names each row's series, where the periods run across or the file is long."""
    value: str | None = None
    """The column of figures in a long file, which has a row for each series and period."""
    where: str | None = None
    """A condition that picks the rows to read, such as ``country == "NL"``."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions(FileOptions):
    """A fit keeps these, so that new loans are read the same way."""

    period: str | None = None
    """The column with the date or period of default. Without it there is no cycle to find."""
    recovery: str | None = None
    """The share of the exposure that was recovered."""
    lgd: str | None = None
    """Or the loss given default, which is one minus the recovery."""
    recovered: str | None = None
    """Or the amount recovered. Needs `exposure`."""
    lost: str | None = None
    """Or the amount lost. Needs `exposure`."""
    exposure: str | None = None
    """The exposure at default, such as ``lent - paid``. It also weights the averages of a book."""
    where: str | None = None
    """A condition that picks the rows to read, such as ``status == "Charged Off"``."""
    id: str | None = None
    """The column that identifies a loan. Repeats are refused, and forecasts carry it."""
    covariates: Sequence[str] | None = None
    """The columns that may explain recovery. By default, every other usable one."""
    formula: str | None = None
    """The covariates as a formula instead, such as ``log(size) + C(grade) + a:b``."""
    groups: Sequence[str] | None = None
    """Columns whose levels get shrunk effects, such as a region or a borrower. They are not
    covariates, and may have thousands of levels. A formula can name one as ``(1|state)``."""
    freq: Literal["year", "quarter", "month", "index"] | None = None
    """The length of a period. By default that of the labels, or a year for dates."""
    scale: Literal["fraction", "percent"] | None = None
    """The scale of `recovery` or `lgd`. By default it is told from the values."""
    out_of_range: Literal["clip", "keep", "drop", "refuse"] = "clip"
    """What to do with a recovery below 0 or above 1. What is kept counts in every figure."""
    missing: Literal["drop", "fill", "refuse"] = "drop"
    """What to do with a row that lacks a covariate. To fill is to use the median and a flag."""
    resolved: str | None = None
    """The column with the date or period in which each workout ended. A loan with a blank, or a
    date after `as_of`, is still open: it counts, and its target is not read. Needs `period`."""
    as_of: Any = None
    """The date at which the book is seen. A year, quarter or month means its end. Later defaults
    are dropped. By default, the latest date of default or resolution."""
    recovered_so_far: str | None = None
    """The cash that each open loan has recovered: an amount if the target is one, and otherwise a
    share on the target's scale. It may be the column of `recovery` or `recovered`."""
    resolved_since: Any = None
    """The records hold only workouts that ended in or after this period, or are still open.
    Earlier defaults are then a slow sample, and the fit allows for it."""
    unfinished: str | None = None
    """What marks the workouts still open, to leave them out: a flag, a status, an end date that is
    blank while open, or a condition. That understates LGD, so prefer `resolved`."""
    scale_found: str | None = None
    sign_found: int = 1  # -1 if the target is booked as negative amounts

    def check(self) -> None:
        """Refuse options that do not go together."""
        if self.covariates is not None and self.formula is not None:
            raise InputError("Give covariates or a formula, not both.")
        if self.freq is not None and self.period is None:
            raise InputError("freq groups the dates of period (--period), so it needs that too.")
        if self.resolved is None:
            for option in ("as_of", "recovered_so_far", "resolved_since"):
                if getattr(self, option) is not None:
                    raise InputError(
                        f"{option} (--{option.replace('_', '-')}) is for open workouts, so it "
                        "needs the column with the date of resolution (--resolved) too."
                    )
        elif self.period is None:
            raise InputError(
                "resolved (--resolved) gives the end of each workout, so it needs the column with "
                "the date of default (--period) too."
            )
        elif self.unfinished is not None:
            raise InputError(
                "Give resolved (--resolved), which counts open workouts, or unfinished "
                "(--unfinished), which leaves them out; not both."
            )

    @property
    def form(self) -> str:
        """Which of `FORMS` names the target."""
        given = [form for form in FORMS if getattr(self, form) is not None]
        if len(given) != 1:
            raise InputError(
                "Name the target in exactly one way: recovery (--recovery), lgd (--lgd), or "
                "recovered or lost (--recovered, --lost) with exposure (--exposure)."
            )
        if given[0] in ("recovered", "lost") and self.exposure is None:
            raise InputError(
                f"{given[0]} is an amount, so it needs the column of exposure (--exposure) too."
            )
        return given[0]

    @property
    def target(self) -> str:
        """The target's column or expression."""
        return str(getattr(self, self.form))

    @property
    def in_amounts(self) -> bool:
        """Whether the target is money, to be divided by the exposure."""
        return self.form in ("recovered", "lost")

    @property
    def is_loss(self) -> bool:
        """Whether the target is what was lost, and not what was recovered."""
        return self.form in ("lgd", "lost")

    @property
    def names_determinants(self) -> bool:
        """Whether the user chose the determinants."""
        return self.covariates is not None or self.formula is not None
