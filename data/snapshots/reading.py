"""`read_snapshots`."""

import datetime
from collections.abc import Sequence
from typing import Any

from recoverycycle.data import limits
from recoverycycle.data.files import Source
from recoverycycle.data.files.opening import check_file_options
from recoverycycle.data.findings import warn
from recoverycycle.data.ledger.ledger import Ledger
from recoverycycle.data.snapshots.assembly import to_ledger
from recoverycycle.data.snapshots.extracts import open_extracts
from recoverycycle.data.snapshots.options import SnapshotOptions
from recoverycycle.data.snapshots.rows import in_order


def read_snapshots(
    file: Source | Sequence[Source],
    *,
    id: str,
    date: str,
    balance: str,
    in_default: str,
    paid: str | None = None,
    paid_to_date: str | None = None,
    written_off: str | None = None,
    cost: str | None = None,
    sold: str | None = None,
    vanished: str | None = None,
    probation: float = 3,
    rate: float | str = 0.07,
    as_of: str | int | datetime.date | None = None,
    **read: Any,
) -> Ledger:
    """Find the defaults, cures and cash in a file with a row for each account and reporting date.

    Parameters
    ----------
    file : path, DataFrame or list of those
        The snapshots, or a folder or list of extracts. Their dates are about evenly spaced.
    id, date : str
        The columns with the account and the reporting date.
    balance : str
        What is owed on that date. Each amount is a column, or arithmetic on columns.
    in_default : str
        A condition on a row, such as ``"dpd > 90"``. A default begins at its first such row, which
        gives its exposure and covariates. Cash counts from the next row.
    paid, paid_to_date : str, optional
        The cash since the row before, or its running total. With neither, it is the fall in the
        balance less `written_off`.
    written_off, cost : str, optional
        What was written off, and what was spent, since the row before.
    sold : str, optional
        A condition that holds in the closing or last row of a loan that was sold.
    vanished : {"written_off", "repaid", "unknown"}, optional
        What became of a defaulted account whose rows stop early with a balance. By default the
        first, or the last where performing accounts stop in bulk on that date.
    probation : float
        The months after its last row in default at which a loan with a balance is cured.
    rate : float or str
        The yearly discount rate, as in `discount`.
    as_of : str, int or date, optional
        No later row is seen. By default, the last date.
    **read
        ``sheet``, ``encoding``, ``decimal``, ``na_values``, ``date_order`` and ``day_numbers``, as
        in `read_loans`.

    Returns
    -------
    Ledger
        For `read_loans`. Its ``table`` has a row for each default, and its ``reconciliation``
        accounts for them and for the cash. ``performing`` is the book at `as_of`, and ``at_risk``
        counts the performing accounts, for `fit`.

    Examples
    --------
    >>> rows = {"account": ["A"] * 4, "month": ["2020-01", "2020-02", "2020-03", "2020-04"]}
    >>> rows |= {"owed": [100, 100, 70, 0], "dpd": [60, 91, 91, 0], "paid": [0, 0, 30, 10]}
    >>> ledger = rc.read_snapshots(
    ...     rows, id="account", date="month", balance="owed", in_default="dpd > 90", paid="paid",
    ...     rate=0,
    ... )
    >>> ledger.table[["outcome", "recovery"]].values.tolist()
    [['written off', 0.4]]
    """
    options = SnapshotOptions.among(locals())
    check_file_options(read)
    try:
        table = open_extracts(file, options.columns, read)
        ledger = to_ledger(in_order(table, options, table.named_notes), options, read)
    except MemoryError:
        raise limits.out_of_memory("The file of snapshots") from None
    warn(ledger.findings)
    return ledger
