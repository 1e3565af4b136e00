"""From a list of defaults and a ledger of cash flows to realised recovery rates."""

import datetime
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.files import Source
from recoverycycle.data.findings import warn
from recoverycycle.data.ledger.ledger import Ledger
from recoverycycle.data.ledger.matching import match
from recoverycycle.data.ledger.options import LedgerOptions


def discount(
    loans_file: Source,
    ledger_file: Source | None = None,
    *,
    id: str,
    default_date: str,
    exposure: str,
    date: str | None = None,
    amount: str | None = None,
    cost: str | None = None,
    rate: float | str = 0.07,
    as_of: str | int | datetime.date | None = None,
    ledger_id: str | None = None,
    sheet: str | int | None = None,
    ledger_sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    day_numbers: str | None = None,
    na_values: Sequence[str] = (),
    where: str | None = None,
    debit: str | None = None,
    flow_id: str | None = None,
    cured: str | None = None,
    cure_balance: str | None = None,
    sold: str | None = None,
    flow_columns: Sequence[str] | None = None,
    every: str = "year",
    running_total: bool = False,
    **of_ledger: Any,
) -> pd.DataFrame:
    """Work out each loan's recovery rate from a ledger of cash flows.

    The recovery is the sum of ``(amount - cost) / (1 + rate) ** years`` over the loan's flows,
    divided by its exposure. Years count from the date of default, and have 365.25 days. A payment
    and its reversal cancel.

    Parameters
    ----------
    loans_file : path or DataFrame
        One row for each defaulted loan, in any form that `read_loans` takes.
    ledger_file : path or DataFrame, optional
        One row for each cash flow, in any order. Without it, give `flow_columns`.
    id : str
        The column that identifies a loan, in both. Identifiers are matched as written.
    default_date : str
        The loans' column with the date of default.
    exposure : str
        The loans' column with the exposure at default, or arithmetic on columns.
    date : str
        The ledger's column with the date of each flow.
    amount : str
        The ledger's column with the cash received. Negative amounts are costs or drawings.
    cost : str, optional
        A column of the ledger with costs, which are subtracted.
    rate : float or str, default 0.07
        The yearly discount rate: a share, text such as "7%", or a column of the loans.
    as_of : str, int or date, optional
        Later flows are left out. A year, quarter or month means its end.
    ledger_id : str, optional
        The ledger's name for `id`, if it has another.
    sheet, ledger_sheet : str or int, optional
        Which sheet of each workbook, by name or by number from 1.
    encoding, decimal, date_order, day_numbers, na_values : optional
        As in `read_loans`. They apply to both files.
    where : str, optional
        A condition that picks the ledger's rows to count, such as ``'type == "Payment"'``. It may
        use the loans' columns too.
    debit : str, optional
        A condition that says which of the ledger's rows are money paid out.
    flow_id : str, optional
        The ledger's column that identifies a flow. A repeat is an error.
    cured, cure_balance : str, optional
        The loans' columns with the date of a return to health, and the balance then. That balance
        counts as recovered on that date, and later flows are left out.
    sold : str, optional
        A condition on the loans, such as ``'how == "sale"'``, that marks those sold as they closed.
        The price counts in the recovery, but `fit` learns neither a payment nor a closing from it.
    flow_columns : list of str, optional
        The loans' columns with the cash of the first, second and later periods since default, in
        place of a ledger. Each falls at its period's end. Headings that are dates give its date.
    every : {"year", "quarter", "month"}
        The length of those periods.
    running_total : bool
        The amounts and any costs are each loan's totals so far, so their changes are the flows.
    **of_ledger
        ``ledger_encoding``, ``ledger_decimal``, ``ledger_date_order``, ``ledger_day_numbers`` and
        ``ledger_na_values``, where the ledger differs from the loans.

    Returns
    -------
    pandas.DataFrame
        The loans in their order, with `recovery`, unclipped, and `last_flow`, the date of the last
        flow that counts. A loan with no flows has recovered 0. A last flow is not a resolution.

    Raises
    ------
    InputError
        If a loan is repeated, a flow has no date or no loan, or a rate such as 7 cannot be meant.

    Warns
    -----
    RecoveryWarning
        For the flows left out, for loans with no flows, and for rows that do not look like cash.

    See Also
    --------
    read_loans : Reads the result.

    Examples
    --------
    >>> import recoverycycle as rc
    >>> defaults = {"loan": ["A", "B"], "defaulted": ["2020-01-01"] * 2, "ead": [100, 200]}
    >>> flows = {"loan": ["A", "B", "B"], "on": ["2024-01-01", "2020-01-01", "2024-01-01"]}
    >>> flows["paid"] = [80, -10, 150]
    >>> rc.discount(
    ...     defaults, flows, id="loan", default_date="defaulted", exposure="ead", date="on",
    ...     amount="paid", rate=0.05,
    ... )["recovery"].round(3).tolist()
    [0.658, 0.567]
    """
    given = dict(locals())
    return read_ledger(**given.pop("of_ledger"), **given).table


def read_ledger(loans_file: Source, ledger_file: Source | None = None, **options: Any) -> Ledger:
    """Read defaulted loans together with their cash flows.

    Given the result, `read_loans` keeps each loan's history of payments, and `fit` values the open
    workouts from it.

    Parameters
    ----------
    loans_file, ledger_file : path or DataFrame
        As in `discount`.
    **options
        Those of `discount`.

    Returns
    -------
    Ledger
        Its ``table`` is what `discount` returns. Its ``reconciliation`` has the ledger's rows and
        their sums: those read, those used, and those left out for each cause.

    Examples
    --------
    >>> defaults = {"loan": ["A", "B"], "defaulted": ["2020-01-01"] * 2, "ead": [100, 200]}
    >>> flows = {"loan": ["A", "B"], "on": ["2024-01-01", "2021-01-01"], "paid": [80, 150]}
    >>> ledger = rc.read_ledger(
    ...     defaults, flows, id="loan", default_date="defaulted", exposure="ead", date="on",
    ...     amount="paid",
    ... )
    >>> ledger.reconciliation["amount"].tolist()
    [230.0, 230.0]
    """
    if unknown := options.keys() - {field.name for field in fields(LedgerOptions)}:
        raise TypeError(f"Unknown option {unknown.pop()!r}. See the options of rc.discount.")
    try:
        ledger = match(loans_file, ledger_file, LedgerOptions(**options))
    except MemoryError:
        raise limits.out_of_memory("The ledger") from None
    warn(ledger.findings)
    return ledger
