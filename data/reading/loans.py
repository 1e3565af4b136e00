"""From a file or a table in memory to `Loans`."""

import datetime
from collections.abc import Sequence

from recoverycycle.data import limits
from recoverycycle.data.cells.days import as_text
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source, open_table
from recoverycycle.data.findings import warn
from recoverycycle.data.formulas.expressions import columns_named
from recoverycycle.data.ledger.assembly import assemble_with_ledger
from recoverycycle.data.ledger.ledger import Ledger
from recoverycycle.data.loans import Loans
from recoverycycle.data.options import ReadOptions, as_texts
from recoverycycle.data.reading.assembly import assemble
from recoverycycle.data.workouts.assembly import assemble_with_open


def read_loans(
    source: Source | Ledger,
    *,
    period: str | None = None,
    recovery: str | None = None,
    lgd: str | None = None,
    recovered: str | None = None,
    lost: str | None = None,
    exposure: str | None = None,
    where: str | None = None,
    id: str | None = None,
    covariates: Sequence[str] | None = None,
    formula: str | None = None,
    groups: Sequence[str] | None = None,
    freq: str | None = None,
    date_order: str | None = None,
    day_numbers: str | None = None,
    scale: str | None = None,
    out_of_range: str = "clip",
    missing: str = "drop",
    resolved: str | None = None,
    as_of: str | int | datetime.date | None = None,
    recovered_so_far: str | None = None,
    resolved_since: str | int | datetime.date | None = None,
    balance: str | None = None,
    unfinished: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: Sequence[str] = (),
) -> Loans:
    """Read defaulted loans, one to a row, and check them.

    Name the target in one way: as `recovery`, as `lgd`, or as an amount `recovered` or `lost` with
    its `exposure`. Each of these is a column, or arithmetic on columns such as ``"funded - paid"``.

    Parameters
    ----------
    source : path, DataFrame, list of dict or Ledger
        A CSV, Excel, HTML, Parquet, Feather, Stata, SAS, SPSS or R file, which may be compressed,
        or a pandas or Polars frame. The result of `read_ledger` gives the recovery, the period, the
        exposure, the identifier and `as_of` itself, and needs `resolved`. That of
        `read_snapshots` gives `resolved` and `balance` too.
    period : str, optional
        The column with the date or period of default. Without it there is no cycle to find, and
        `fit` uses the static model.
    recovery : str, optional
        The share of the exposure that was recovered.
    lgd : str, optional
        The loss given default, which is one minus the recovery.
    recovered : str, optional
        The amount recovered. Needs `exposure`.
    lost : str, optional
        The amount lost. Needs `exposure`.
    exposure : str, optional
        The exposure at default. It also weights the averages of a book.
    where : str, optional
        A condition that picks the rows to read, such as ``'status == "Charged Off"'``.
    id : str, optional
        The column that identifies a loan. Repeats are refused, and forecasts carry it.
    covariates : list of str, optional
        The columns that may explain recovery. By default, every other usable one.
    formula : str, optional
        The covariates as a formula instead, such as ``"log(size) + C(grade) + a:b"``.
    groups : list of str, optional
        Columns whose levels get shrunk effects, such as a region or a borrower. They are not
        covariates, and may have thousands of levels. A formula can name one as ``(1|state)``.
    freq : {"year", "quarter", "month"}, optional
        The length of a period. By default that of the labels, or a year for dates.
    date_order : {"dmy", "mdy", "ymd"}, optional
        For dates such as 01/02/2008, where the file does not show the order.
    day_numbers : {"excel", "sas"}, optional
        For dates stored as counts of days.
    scale : {"fraction", "percent"}, optional
        The scale of `recovery` or `lgd`. By default it is told from the values.
    out_of_range : {"clip", "keep", "drop", "refuse"}, default "clip"
        What to do with a recovery below 0 or above 1. With "keep", what lies beyond counts in
        forecasts and risk figures.
    missing : {"drop", "fill", "refuse"}, default "drop"
        What to do with a row that lacks a covariate. "fill" uses the median and adds an indicator.
    resolved : str, optional
        The column with the date or period in which each workout ended. A loan with a blank, or a
        date after `as_of`, is still open: it counts, and its target is not read. Needs `period`.
    as_of : str, int or date, optional
        The date at which the book is seen. A year, quarter or month means its end. Later defaults
        are dropped. By default, the latest date of default or resolution.
    recovered_so_far : str, optional
        The cash that each open loan has recovered: an amount if the target is one, and otherwise
        a share on the target's scale. It may be the column of `recovery` or `recovered`.
    resolved_since : str, int or date, optional
        The records hold only workouts that ended in or after this period, or are still open.
        Earlier defaults are then a slow sample, and the fit allows for it.
    balance : str, optional
        With a ledger, the column with what each open loan still owes. By default, its exposure
        less its net cash so far.
    unfinished : str, optional
        What marks the workouts still open, to leave them out: a column of yes and no, of words
        such as Open and Closed, or of end dates that are blank while open; or a condition. That
        understates LGD, so prefer `resolved`.
    sheet : str or int, optional
        Which sheet of a workbook, by name or by number from 1. Also names a file in a zip archive,
        or a data frame in an R file.
    encoding : str, optional
        The text encoding, such as "cp1250". By default it is told from the bytes.
    decimal : {".", ","}, optional
        The decimal mark, where the file does not show it.
    na_values : list of str, optional
        Further values that mean missing, such as ``["-999"]``.

    Returns
    -------
    Loans
        The loans, ready for `fit`. `Loans.summary` shows what was understood.

    Raises
    ------
    InputError
        If the source cannot be read. The message names the place and the remedy.

    Warns
    -----
    RecoveryWarning
        For all that is dropped, clipped or filled, and for data that look wrong, such as loans
        that have not defaulted or a covariate that is an outcome.

    Examples
    --------
    >>> import recoverycycle as rc
    >>> table = rc.simulate(500, periods=10, random_seed=1).data
    >>> rc.read_loans(table, recovery="recovery", period="year")
    <Loans: 500 loans, 1987 to 1996, 20 covariates>
    >>> rc.read_loans(table, recovery="recovery", formula="log(LOANSIZE) + PREPACK").covariates
    ['log(LOANSIZE)', 'PREPACK']
    >>> table["closed"] = table["year"] + table.index % 3
    >>> rc.read_loans(
    ...     table, recovery="recovery", period="year", resolved="closed", as_of=1996,
    ...     covariates=["AIS"],
    ... ).covariates
    ['AIS', 'log(workout length)']
    """
    arguments = locals() | {
        "period": source.options.default_date if isinstance(source, Ledger) else period,
        "covariates": None if covariates is None else list(as_texts(covariates)),
        "groups": list(as_texts(groups)),
        "na_values": list(as_texts(na_values)),
        "as_of": as_text(as_of),
        "resolved_since": as_text(resolved_since),
    }
    if isinstance(source, Ledger) and source.snapshots:
        arguments["resolved"] = resolved or source.snapshots.resolved
        balance = balance or source.snapshots.balance
    options = ReadOptions.among(arguments)
    if isinstance(source, Ledger):
        loans = assemble_with_ledger(source, options, balance)
        warn(loans.findings)
        loans.account.findings[:0] = source.findings  # warned of already, but for the report
        return loans
    if balance is not None:
        raise InputError("balance is for loans that are read with their ledger (--ledger).")
    wanted = columns_named([options.target, period, exposure, resolved, recovered_so_far])
    table = open_table(
        source, wanted, sheet=sheet, encoding=encoding, decimal=decimal, na_values=options.na_values
    )
    try:
        loans = (assemble if resolved is None else assemble_with_open)(table, options)
    except MemoryError:
        raise limits.out_of_memory(table.source) from None
    warn(loans.findings)
    return loans
