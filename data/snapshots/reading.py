"""`read_snapshots`."""

from collections.abc import Sequence
from typing import Any

from recoverycycle.data import limits
from recoverycycle.data.files import Source
from recoverycycle.data.findings import warn
from recoverycycle.data.formulas.expressions import columns_in
from recoverycycle.data.keywords import refuse_unknown, with_keywords
from recoverycycle.data.ledger.ledger import Ledger
from recoverycycle.data.options import FILE_OPTIONS
from recoverycycle.data.snapshots.assembly import to_ledger
from recoverycycle.data.snapshots.extracts import open_extracts
from recoverycycle.data.snapshots.options import SnapshotOptions
from recoverycycle.data.snapshots.rows import in_order


@with_keywords
def read_snapshots(
    file: Source | Sequence[Source], *, options: SnapshotOptions, **read: Any
) -> Ledger:
    """Find the defaults, cures and cash in a file with a row for each account and reporting date.

    Parameters
    ----------
    file : path, DataFrame or list of those
        The snapshots, or a folder or list of extracts. Their dates are about evenly spaced.
    {options}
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
    refuse_unknown(read, FILE_OPTIONS, "See the options of rc.read_snapshots.")
    wanted = [options.id, options.balance, *columns_in(options.balance), *options.of_the_workout]
    with limits.within_memory("The file of snapshots"):
        table = open_extracts(file, wanted, read)
        ledger = to_ledger(in_order(table, options), options, read)
    warn(ledger.findings)
    return ledger
