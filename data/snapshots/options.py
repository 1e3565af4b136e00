"""The options of `read_snapshots`."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from recoverycycle.data.errors import InputError
from recoverycycle.data.keywords import Options


@dataclass(frozen=True, kw_only=True)
class SnapshotOptions(Options):
    id: str
    """The column with the account."""
    date: str
    """The column with the reporting date."""
    balance: str
    """What is owed on that date. Each amount is a column, or arithmetic on columns."""
    in_default: str
    """A condition on a row, such as ``dpd > 90``. A default begins at its first such row, which
    gives its exposure and covariates. Cash counts from the next row."""
    paid: str | None = None
    """The cash since the row before. By default, the fall in the balance less `written_off`."""
    paid_to_date: str | None = None
    """Or the running total of that cash."""
    written_off: str | None = None
    """What was written off since the row before."""
    cost: str | None = None
    """What was spent since the row before."""
    sold: str | None = None
    """A condition that holds in the closing or last row of a loan that was sold."""
    vanished: Literal["written_off", "repaid", "unknown"] | None = None
    """What became of a defaulted account whose rows stop early with a balance. By default it was
    written off, or is unknown where performing accounts stop in bulk on that date."""
    probation: float = 3
    """The months after its last row in default at which a loan with a balance is cured."""
    rate: float | str = 0.07
    """The yearly discount rate, as in `discount`."""
    as_of: Any = None
    """No later row is seen. By default, the last date."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.paid and self.paid_to_date:
            raise InputError("Give paid (--paid) or paid_to_date (--paid-to-date), and not both.")
        if not (isinstance(self.probation, Real) and 0 <= self.probation <= 1200):
            raise InputError(f"probation is a number of months, not {self.probation!r}.")

    @property
    def of_the_workout(self) -> list[str]:
        """The columns that tell of arrears and cash, and so are no covariates by default."""
        from recoverycycle.data.formulas.expressions import Condition, columns_in

        amounts = filter(None, (self.paid, self.paid_to_date, self.written_off, self.cost))
        names = [name for text in amounts for name in (text, *columns_in(text))]
        names += Condition(self.in_default, "in_default").columns
        return [self.date, *names, *(Condition(self.sold, "sold").columns if self.sold else ())]
