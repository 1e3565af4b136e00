"""The commands of a close: `roll` and `movement`."""

import json
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import context_options
from recoverycycle.api.cli.console import deliver, finish, say, show
from recoverycycle.api.cli.ledger import say_provision
from recoverycycle.api.cli.reading import (
    as_fitted,
    given_options,
    read,
    show_reconciliation,
    tables_of,
)
from recoverycycle.api.saving.writing import check_writable, write_csv, write_text
from recoverycycle.data.findings import RecoveryWarning

_ECONOMY = {name: option for name, option in o.CONTEXT.items() if "at_risk" not in name}
_FILES = (
    "fit.nc",
    "summary.json",
    "report.html",
    "open_workouts.csv",
    "collections.csv",
    "movement.csv",
)


@o.with_options(data=o.DATA, flows=o.WITH_LEDGER, context=_ECONOMY)
def roll(
    fitted: "rc.Fit",
    out: o.OutFolder,
    data: o.Given,
    flows: o.Given,
    context: o.Given,
    file: Annotated[Path | None, typer.Argument(help="The later loans or snapshots.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Take a fit to a later date, and explain the move. Files are read as the fit's were."""
    loans, ledger = None, None
    if file is not None:
        loans, ledger = read(file, as_fitted(fitted.loans) | given_options(data, flows))
    show_reconciliation(ledger)
    tables = tables_of(ledger)
    check_writable([out / name for name in (*_FILES, *tables)], overwrite)
    if context["economy"] and (known := fitted._draws.context.economy):
        usual = {f"economy_{name}": value for name, value in asdict(known.layout).items()}
        context |= usual | {"drivers": known.drivers} | o.changed(context, _ECONOMY)
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):  # see the verdict
        later = fitted.roll_forward(
            loans, context_options(context | {"at_risk": None}).get("economy")
        )
        if getattr(later.loans, "workouts", None):
            tables["open_workouts.csv"] = later.open_workouts().reset_index(allow_duplicates=True)
        has_cash = getattr(later.loans, "payments", None) is not None
        codes = [finding.code for finding in later.findings + fitted.findings]
        is_whole = has_cash and "open_workouts_dropped" not in codes
        if has_cash:
            tables["collections.csv"] = later.collections()
        later.save(out / "fit.nc", overwrite=overwrite)
        if later._has_loans:
            later.report(
                out / "report.html", since=fitted if is_whole else None, overwrite=overwrite
            )
    write_text(json.dumps(later.summary, indent=2) + "\n", out / "summary.json", overwrite)
    say(f"\n{later.verdict}")
    if is_whole:
        with warnings.catch_warnings(record=True, action="always") as caught:
            tables["movement.csv"] = rc.movement(fitted, later)
        say("\n".join(str(w.message) for w in caught if str(w.message) not in later.verdict))
        show(tables["movement.csv"].round())
    if has_cash:
        say_provision(later, tables["open_workouts.csv"])
    for name, table in tables.items():
        write_csv(table, out / name, overwrite)
    say(f"Results are in {out}.")


def movement(
    opening: o.Saved,
    closing: o.Saved,
    by: Annotated[str | None, typer.Option(help="A determinant to segment by.")] = None,
    out: o.MaybeOut = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Explain the move from one fit's provision to a later one's."""
    fits = rc.load(opening), rc.load(closing)
    deliver(rc.movement(*fits, by), out, overwrite)
    finish(*(fit.converged for fit in fits))
