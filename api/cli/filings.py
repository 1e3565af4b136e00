"""The commands `ecl` and `capital`."""

from typing import Any

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import listed, scenario_options
from recoverycycle.api.cli.console import Output, say, show, with_rows
from recoverycycle.api.requests import CapitalRequest, LossTerms

_BY = {"by": "A column of the book to give totals by, as well."}
_ECL = o.group_of(LossTerms, required=True) | _BY | o.SEED


def _deliver(table: Any, keys: list[str], sums: list[str], out: Output) -> None:
    from recoverycycle.data.table import fold

    out.write(with_rows(table))
    sums = [name for name in table.loc[:, "exposure":] if name in sums or name.startswith("ecl_")]
    for name in (name for key in keys for name in table if fold(name) == fold(key)):
        show(table.groupby(name, dropna=False)[sums].sum().reset_index())
    totals = ", ".join(f"{name} {total:,.0f}" for name, total in table[sums].sum().items())
    say(f"Wrote {len(table):,} loans to {out.path}. In all: {totals}.")


@o.with_options(out=o.TO_FILE, asked=_ECL, reading=o.FILE, scenarios=o.SCENARIOS)
def ecl(
    fitted: "rc.Fit",
    file: o.File,
    out: Output,
    asked: o.Given,
    reading: o.Given,
    scenarios: o.Given,
) -> None:
    """Each loan's expected credit loss, with totals by stage."""
    files, weights = scenario_options(scenarios)
    by = listed(asked.pop("by")) or []
    table = fitted.expected_credit_loss(file, files or None, weights, keep=by, **asked, **reading)
    _deliver(table, ["stage", *by], ["exposure", "ecl"], out)


@o.with_options(out=o.TO_FILE, asked=o.group_of(CapitalRequest) | _BY, reading=o.FILE)
def capital(
    fitted: "rc.Fit", out: Output, asked: o.Given, reading: o.Given, file: o.Workouts = None
) -> None:
    """Each loan's LGD for capital and its IRB risk weight, with totals by class."""
    by = listed(asked.pop("by")) or []
    table = fitted.capital(file, keep=by, **asked, **reading)
    _deliver(table, ["asset_class", *by], ["exposure", "rwa", "expected_loss"], out)
