"""The options of `discount` and `read_ledger`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from recoverycycle.data.cells.numbers import parse
from recoverycycle.data.errors import InputError
from recoverycycle.data.options import FILE_OPTIONS, FileOptions

Every = Literal["year", "quarter", "month"]


def check_every(every: str) -> None:
    if every not in get_args(Every):
        raise InputError(f"every must be one of {', '.join(get_args(Every))}, not {every!r}.")


@dataclass(frozen=True, kw_only=True)
class LedgerOptions(FileOptions):
    id: str
    """The column that identifies a loan, in both files. Identifiers are matched as written."""
    default_date: str
    """The loans' column with the date of default."""
    exposure: str
    """The loans' column with the exposure at default, or arithmetic on columns."""
    date: str | None = None
    """The ledger's column with the date of each flow."""
    amount: str | None = None
    """The ledger's column with the cash received. Negative amounts are costs or drawings."""
    cost: str | None = None
    """A column of the ledger with costs, which are subtracted."""
    rate: float | str = 0.07
    """The yearly discount rate: a share, text such as 7%, or a column of the loans."""
    as_of: Any = None
    """Later flows are left out. A year, quarter or month means its end."""
    where: str | None = None
    """A condition that picks the ledger's rows to count, such as ``type == "Payment"``. It may use
    the loans' columns too."""
    debit: str | None = None
    """A condition that says which of the ledger's rows are paid out, such as ``side == "DR"``."""
    flow_id: str | None = None
    """The ledger's column that identifies a flow. A repeat is an error."""
    cured: str | None = None
    """The loans' column with the date of a return to health. Later flows are left out."""
    cure_balance: str | None = None
    """The loans' column with the balance then, which counts as recovered on that date."""
    sold: str | None = None
    """A condition on the loans, such as ``how == "sale"``, that marks those sold as they closed.
    The price counts in the recovery, but neither a payment nor a closing is learnt from it."""
    flow_columns: Sequence[str] | None = None
    """In place of a ledger, the loans' columns with the cash of the first and later periods since
    default. Each falls at its period's end. Headings that are dates give its date."""
    every: Every = "year"
    """The length of those periods."""
    running_total: bool = False
    """The amounts and any costs are each loan's totals so far, so their changes are the flows."""
    ledger_id: str | None = None
    """The ledger's name for `id`, if it has another."""
    ledger_sheet: str | int | None = None
    """As `sheet`, for the ledger."""
    ledger_encoding: str | None = None
    """As `encoding`, where the ledger differs from the loans."""
    ledger_decimal: str | None = None
    """As `decimal`, for the ledger."""
    ledger_na_values: Sequence[str] | None = None
    """As `na_values`, for the ledger."""
    ledger_date_order: str | None = None
    """As `date_order`, for the ledger."""
    ledger_day_numbers: str | None = None
    """As `day_numbers`, for the ledger."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.cured is None) != (self.cure_balance is None):
            raise InputError("cured (--cured) and cure_balance (--cure-balance) go together.")
        if self.running_total and (self.debit or self.flow_id):
            raise InputError("A running total (--running-total) takes no debit or flow_id.")

    def check_source(self, has_file: bool) -> None:
        of_rows = self.date, self.amount, self.cost, self.where, self.debit, self.flow_id
        is_long = has_file and self.date and self.amount and not self.flow_columns
        if not (is_long or (self.flow_columns and not has_file and not any(of_rows))):
            raise InputError(
                "Give a ledger with its date (--date) and amount (--amount). Or give the loans "
                "alone with flow_columns (--flow-columns), and none of the ledger's options."
            )

    def of_file(self, prefix: str = "") -> dict[str, Any]:
        """How to read the loans, or with the prefix "ledger_", the ledger."""
        own = {name: getattr(self, prefix + name) for name in FILE_OPTIONS}
        shared = {name: getattr(self, name) for name in FILE_OPTIONS if name != "sheet"}
        return shared | {name: value for name, value in own.items() if value is not None}


def ledger_rate(read_options: Mapping[str, Any]) -> float | str | None:
    """The rate at which loans read with these options were discounted, or its column."""
    rate = read_options.get("ledger", {}).get("rate")
    return min(written.values.values(), key=abs) if (written := parse(str(rate))) else rate
