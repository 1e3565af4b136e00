"""The command that turns a ledger of cash flows into recovery rates."""

from pathlib import Path
from typing import Annotated, Any

import typer

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import one_scenario
from recoverycycle.api.cli.console import deliver, say
from recoverycycle.api.cli.reading import read_cash, show_reconciliation
from recoverycycle.api.saving.writing import check_writable, write_csv
from recoverycycle.data.errors import InputError


@o.with_options(flows=o.LEDGER, reading=o.FILE)
def discount(
    loans: Annotated[Path, typer.Argument(help="One row for each defaulted loan.")],
    out: o.OutFile,
    id: Annotated[str, typer.Option(help="The column that identifies a loan, in both files.")],
    exposure: Annotated[str, typer.Option(help="The loans' column with the exposure at default.")],
    flows: o.Given,
    reading: o.Given,
    ledger: Annotated[Path | None, typer.Argument(help="One row for each cash flow.")] = None,
    as_of: Annotated[str | None, typer.Option(help="Leave out the flows after this date.")] = None,
    where: Annotated[str | None, typer.Option(help="The same as --ledger-where.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Work out each loan's recovery rate from a ledger of cash flows."""
    if where and flows["ledger_where"]:
        raise InputError("Give --where or --ledger-where. Join two conditions with &.")
    named = {
        "ledger": ledger,
        "id": id,
        "exposure": exposure,
        "as_of": as_of,
        "ledger_where": where,
    }
    given = o.changed(flows, o.LEDGER) | o.changed(reading, o.FILE)
    found = read_cash(loans, given | {name: v for name, v in named.items() if v is not None})
    if found is None:
        raise InputError("Give a ledger, or name the loans' columns of cash (--flow-columns).")
    write_csv(found.table, out, overwrite)
    show_reconciliation(found)
    say(
        f"Wrote {len(found.table):,} loans to {out}. Mean recovery: "
        f"{found.table['recovery'].mean():.1%}. Read them with --recovery recovery. If some are "
        "still open, give both files to fit (--ledger)."
    )


_EVERY = {"every": (str, "year", "year, quarter or month.")}


@o.with_options(asked=_EVERY | {"by": "A determinant to segment by."}, scenarios=o.SCENARIO)
def collections(
    fitted: "rc.Fit",
    asked: o.Given,
    scenarios: o.Given,
    out: o.MaybeOut = None,
    overwrite: o.Overwrite = False,
) -> None:
    """The cash expected from the open workouts in each coming period."""
    deliver(fitted.collections(scenario=one_scenario(scenarios), **asked), out, overwrite)


@o.with_options(asked=_EVERY)
def vintages(
    fitted: "rc.Fit", asked: o.Given, out: o.MaybeOut = None, overwrite: o.Overwrite = False
) -> None:
    """Recovery by age for each period of default, observed and then forecast."""
    deliver(fitted.vintages(**asked), out, overwrite)


def say_provision(fitted: "rc.Fit", table: Any) -> None:
    if "open_workouts_dropped" in fitted.summary["findings"]:
        return say("There is no total provision, since some open workouts were dropped.")
    balance, provision = table[["balance", "provision"]].sum()
    rate = fitted._draws.now.as_read.account.options["ledger"]["rate"]
    say(
        f"The {len(table):,} open workouts still owe {balance:,.0f}. The provision is "
        f"{provision:,.0f}, with cash discounted at --rate {rate}."
    )


def write_simulated(out: Path, loans: int, years: int, seed: int | None, overwrite: bool) -> None:
    """The two files as they stand at the end of the last year."""
    import numpy as np

    from recoverycycle.data.ledger.simulate import FIRST_MONTH, simulate_ledger

    paths = out / "defaults.csv", out / "flows.csv"
    check_writable(paths, overwrite)
    defaults, flows = simulate_ledger(loans, years, seed)
    end = FIRST_MONTH + np.timedelta64(years, "Y")
    defaults.loc[defaults["closed_on"] >= end, ["closed_on", "cured_on", "balance_at_cure"]] = None
    for table, path in zip((defaults, flows[flows["booked_on"] < end]), paths):
        write_csv(table, path, overwrite)
    say(
        f"Wrote {loans:,} simulated defaults and their flows to {out}. Fit them with:\n"
        f"recoverycycle fit {paths[0]} --ledger {paths[1]} --id loan_id --default-date "
        "default_date --exposure ead --date booked_on --amount cash --resolved closed_on --cured "
        f"cured_on --cure-balance balance_at_cure --as-of {int(str(end)[:4]) - 1} --out-of-range "
        "keep --preset forecast --static --out results"
    )


def write_snapshots(out: Path, loans: int, years: int, seed: int | None, overwrite: bool) -> None:
    from recoverycycle.data.ledger.simulate import simulate_snapshots

    write_csv(simulate_snapshots(loans, years, seed), out, overwrite)
    say(
        f"Wrote the simulated month-ends of {loans:,} defaults, and of as many sound loans, to "
        f"{out}. Fit them with:\nrecoverycycle fit {out} --snapshots --id account --date month "
        "--balance balance --in-default 'days_past_due > 90' --paid paid --written-off "
        "written_off --out-of-range keep --preset forecast --static --out results"
    )
