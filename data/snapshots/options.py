"""The options of `read_snapshots`, which describes them."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from recoverycycle.data.errors import InputError
from recoverycycle.data.formulas.expressions import Condition, columns_in
from recoverycycle.data.options import Options

VANISHED = "written_off", "repaid", "unknown"


@dataclass(frozen=True)
class SnapshotOptions(Options):
    id: str
    date: str
    balance: str
    in_default: str
    paid: str | None
    paid_to_date: str | None
    written_off: str | None
    cost: str | None
    sold: str | None
    vanished: str | None
    probation: float
    rate: float | str
    as_of: Any

    def __post_init__(self) -> None:
        if self.paid and self.paid_to_date:
            raise InputError("Give paid (--paid) or paid_to_date (--paid-to-date), and not both.")
        if self.vanished not in (None, *VANISHED):
            raise InputError(f"vanished is one of {', '.join(VANISHED)}, not {self.vanished!r}.")
        if not (isinstance(self.probation, Real) and 0 <= self.probation <= 1200):
            raise InputError(f"probation is a number of months, not {self.probation!r}.")

    @property
    def of_the_workout(self) -> list[str]:
        """The columns that tell of arrears and cash, and so are no covariates by default."""
        amounts = filter(None, (self.paid, self.paid_to_date, self.written_off, self.cost))
        names = [name for text in amounts for name in (text, *columns_in(text))]
        names += Condition(self.in_default, "in_default").columns
        return [self.date, *names, *(Condition(self.sold, "sold").columns if self.sold else ())]

    @property
    def columns(self) -> list[str]:
        return [self.id, self.balance, *columns_in(self.balance), *self.of_the_workout]
