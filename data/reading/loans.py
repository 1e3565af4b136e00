"""From a file or a table in memory to `Loans`."""

from dataclasses import replace

from recoverycycle.data import limits
from recoverycycle.data.cells.days import as_text
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source, open_table
from recoverycycle.data.findings import warn
from recoverycycle.data.formulas.expressions import columns_named
from recoverycycle.data.keywords import as_texts, with_keywords
from recoverycycle.data.ledger.assembly import assemble_with_ledger
from recoverycycle.data.ledger.ledger import Ledger
from recoverycycle.data.loans import Loans
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.assembly import assemble
from recoverycycle.data.workouts.assembly import assemble_with_open


@with_keywords
def read_loans(
    source: Source | Ledger, *, options: ReadOptions, balance: str | None = None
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
    {options}
    balance : str, optional
        With a ledger, the column with what each open loan still owes. By default, its exposure
        less its net cash so far.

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
    options = replace(
        options,
        period=source.options.default_date if isinstance(source, Ledger) else options.period,
        covariates=None if options.covariates is None else list(as_texts(options.covariates)),
        groups=list(as_texts(options.groups)),
        na_values=list(as_texts(options.na_values)),
        as_of=as_text(options.as_of),
        resolved_since=as_text(options.resolved_since),
    )
    if isinstance(source, Ledger) and source.snapshots:
        options = replace(options, resolved=options.resolved or source.snapshots.resolved)
        balance = balance or source.snapshots.balance
    options.check()
    if isinstance(source, Ledger):
        loans = assemble_with_ledger(source, options, balance)
        warn(loans.findings)
        loans.account.findings[:0] = source.findings  # warned of already, but for the report
        return loans
    if balance is not None:
        raise InputError("balance is for loans that are read with their ledger (--ledger).")
    of_workouts = options.resolved, options.recovered_so_far
    wanted = columns_named([options.target, options.period, options.exposure, *of_workouts])
    how = {name: getattr(options, name) for name in ("sheet", "encoding", "decimal", "na_values")}
    table = open_table(source, wanted, **how)
    with limits.within_memory(table.source):
        loans = (assemble if options.resolved is None else assemble_with_open)(table, options)
    warn(loans.findings)
    return loans
