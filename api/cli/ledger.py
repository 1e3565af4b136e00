"""The command that turns a ledger of cash flows into recovery rates."""

from pathlib import Path
from typing import Annotated, Any

import typer

from recoverycycle.api.cli.console import say
from recoverycycle.api.cli.options import FILE, OutFile, Overwrite, with_options
from recoverycycle.api.saving.writing import check_writable, write_csv


@with_options(reading=FILE)
def discount(
    loans: Annotated[Path, typer.Argument(help="One row for each defaulted loan.")],
    ledger: Annotated[Path, typer.Argument(help="One row for each cash flow.")],
    out: OutFile,
    id: Annotated[str, typer.Option(help="The column that identifies a loan, in both files.")],
    default_date: Annotated[str, typer.Option(help="The loans' column with the date of default.")],
    exposure: Annotated[str, typer.Option(help="The loans' column with the exposure at default.")],
    date: Annotated[str, typer.Option(help="The ledger's column with the date of each flow.")],
    amount: Annotated[str, typer.Option(help="The cash received. Negative amounts are costs.")],
    reading: dict[str, Any],
    cost: Annotated[str | None, typer.Option(help="A column of costs, to subtract.")] = None,
    rate: Annotated[
        str, typer.Option(help="The yearly discount rate: 0.07, 7%, or a column of the loans.")
    ] = "0.07",
    as_of: Annotated[str | None, typer.Option(help="Leave out the flows after this date.")] = None,
    ledger_id: Annotated[
        str | None, typer.Option(help="The ledger's name for --id, if it has another.")
    ] = None,
    ledger_sheet: Annotated[
        str | None, typer.Option(help="The ledger's sheet. --sheet is that of the loans.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Work out each loan's recovery rate from a ledger of cash flows."""
    from recoverycycle.data.workouts.ledger import discount as discounted

    check_writable([out], overwrite)
    table = discounted(
        loans,
        ledger,
        id=id,
        default_date=default_date,
        exposure=exposure,
        date=date,
        amount=amount,
        cost=cost,
        rate=rate,
        as_of=as_of,
        ledger_id=ledger_id,
        ledger_sheet=ledger_sheet,
        **reading,
    )
    write_csv(table, out, overwrite)
    say(
        f"Wrote {len(table):,} loans to {out}. Mean recovery: {table['recovery'].mean():.1%}. Read "
        "them with --recovery recovery. If some are still open, add --resolved and "
        "--recovered-so-far recovery."
    )
