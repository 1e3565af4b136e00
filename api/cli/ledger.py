"""The command that turns a ledger of cash flows into recovery rates."""

from pathlib import Path
from typing import Annotated, Any

import typer

import recoverycycle as rc
from recoverycycle.api.cli.arguments import ledger_options
from recoverycycle.api.cli.console import say, show
from recoverycycle.api.cli.options import FILE, LEDGER, OutFile, Overwrite, with_options
from recoverycycle.api.saving.writing import check_writable, write_csv


@with_options(flows=LEDGER, reading=FILE)
def discount(
    loans: Annotated[Path, typer.Argument(help="One row for each defaulted loan.")],
    out: OutFile,
    id: Annotated[str, typer.Option(help="The column that identifies a loan, in both files.")],
    exposure: Annotated[str, typer.Option(help="The loans' column with the exposure at default.")],
    flows: dict[str, Any],
    reading: dict[str, Any],
    ledger: Annotated[Path | None, typer.Argument(help="One row for each cash flow.")] = None,
    as_of: Annotated[str | None, typer.Option(help="Leave out the flows after this date.")] = None,
    where: Annotated[str | None, typer.Option(help="The same as --ledger-where.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Work out each loan's recovery rate from a ledger of cash flows."""
    check_writable([out], overwrite)
    options = ledger_options(flows | {"ledger_where": where or flows["ledger_where"]})
    found = rc.read_ledger(
        loans, ledger, id=id, exposure=exposure, as_of=as_of, **options, **reading
    )
    write_csv(found.table, out, overwrite)
    show(found.reconciliation.assign(amount=found.reconciliation["amount"].map("{:,.2f}".format)))
    say(
        f"Wrote {len(found.table):,} loans to {out}. Mean recovery: "
        f"{found.table['recovery'].mean():.1%}. Read them with --recovery recovery. If some are "
        "still open, give both files to fit (--ledger)."
    )
