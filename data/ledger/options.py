"""The options of `discount`, which describes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from recoverycycle.data.cells.numbers import parse
from recoverycycle.data.cells.ordinals import PER_YEAR
from recoverycycle.data.errors import InputError
from recoverycycle.data.files.opening import FILE_OPTIONS


def check_every(every: str) -> None:
    if every not in PER_YEAR:
        raise InputError(f"every must be one of {', '.join(PER_YEAR)}, not {every!r}.")


@dataclass(frozen=True, kw_only=True)
class LedgerOptions:
    id: str
    default_date: str
    exposure: str
    date: str | None = None
    amount: str | None = None
    cost: str | None = None
    rate: float | str = 0.07
    as_of: Any = None
    where: str | None = None
    debit: str | None = None
    flow_id: str | None = None
    cured: str | None = None
    cure_balance: str | None = None
    sold: str | None = None
    flow_columns: Sequence[str] | None = None
    every: str = "year"
    running_total: bool = False
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    day_numbers: str | None = None
    na_values: Sequence[str] | None = ()
    ledger_id: str | None = None
    ledger_sheet: str | int | None = None
    ledger_encoding: str | None = None
    ledger_decimal: str | None = None
    ledger_date_order: str | None = None
    ledger_day_numbers: str | None = None
    ledger_na_values: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if (self.cured is None) != (self.cure_balance is None):
            raise InputError("cured (--cured) and cure_balance (--cure-balance) go together.")
        check_every(self.every)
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
    """That at which loans read with these options were discounted: a number, or its column."""
    rate = read_options.get("ledger", {}).get("rate")
    return min(written.values.values(), key=abs) if (written := parse(str(rate))) else rate
