"""The options of `read_loans`, which a fit keeps so that new loans are read the same way."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from recoverycycle.data.errors import InputError

FORMS = ("recovery", "lgd", "recovered", "lost")
_CHOICES = {
    "freq": ("year", "quarter", "month", "index"),
    "date_order": ("dmy", "mdy", "ymd"),
    "day_numbers": ("excel", "sas"),
    "scale": ("fraction", "percent"),
    "out_of_range": ("clip", "keep", "drop", "refuse"),
    "missing": ("drop", "fill", "refuse"),
}


def as_texts(values: Sequence[Any] | str | float | None) -> tuple[str, ...]:
    """One value or several, as text."""
    if values is None:
        return ()
    return tuple(map(str, [values] if isinstance(values, str | int | float) else values))


class Options:
    """A dataclass of a call's arguments."""

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """From those of the `values` that it has. One that is absent takes its default."""
        names = inspect.signature(cls).parameters
        return cls(**{name: values[name] for name in names if name in values})


@dataclass(frozen=True)
class ReadOptions(Options):
    """What the user said about a file, as `read_loans` describes it, and what was then found."""

    period: str | None = None
    recovery: str | None = None
    lgd: str | None = None
    recovered: str | None = None
    lost: str | None = None
    exposure: str | None = None
    covariates: list[str] | None = None
    formula: str | None = None
    groups: Sequence[str] = ()
    freq: str | None = None
    date_order: str | None = None
    day_numbers: str | None = None
    scale: str | None = None
    out_of_range: str = "clip"
    missing: str = "drop"
    unfinished: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    na_values: Sequence[str] = ()
    where: str | None = None
    id: str | None = None
    resolved: str | None = None
    as_of: str | None = None
    recovered_so_far: str | None = None
    resolved_since: str | None = None
    scale_found: str | None = None
    sign_found: int = 1  # -1 if the target is booked as negative amounts

    def __post_init__(self) -> None:
        for option, allowed in _CHOICES.items():
            value = getattr(self, option)
            if value not in allowed and value != getattr(ReadOptions, option):
                raise InputError(f"{option} must be one of {', '.join(allowed)}, not {value!r}.")
        if self.covariates is not None and self.formula is not None:
            raise InputError("Give covariates or a formula, not both.")
        if self.freq is not None and self.period is None:
            raise InputError("freq groups the dates of period (--period), so it needs that too.")
        self._check_workouts()

    def _check_workouts(self) -> None:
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
