"""From a list of defaults and a ledger of cash flows to realised recovery rates."""

from typing import Any

import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.files import Source
from recoverycycle.data.findings import warn
from recoverycycle.data.keywords import refuse_unknown, with_keywords
from recoverycycle.data.ledger.ledger import Ledger
from recoverycycle.data.ledger.matching import match
from recoverycycle.data.ledger.options import LedgerOptions


@with_keywords
def discount(
    loans_file: Source, ledger_file: Source | None = None, *, options: LedgerOptions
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
    {options}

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
    return read_ledger(loans_file, ledger_file, **vars(options)).table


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
    refuse_unknown(options, LedgerOptions.__dataclass_fields__, "See the options of rc.discount.")
    with limits.within_memory("The ledger"):
        ledger = match(loans_file, ledger_file, LedgerOptions(**options))
    warn(ledger.findings)
    return ledger
