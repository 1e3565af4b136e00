"""The commands `ecl` and `capital`."""

from pathlib import Path
from typing import TYPE_CHECKING

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import listed, scenario_options
from recoverycycle.api.cli.console import say, show
from recoverycycle.api.requests import CapitalRequest, LossTerms
from recoverycycle.api.saving.writing import write_csv

if TYPE_CHECKING:
    from pandas import DataFrame

_BY = {"by": "A column of the book to give totals by, as well."}


def _deliver(
    table: "DataFrame", keys: list[str], sums: list[str], out: Path, overwrite: bool
) -> None:
    from recoverycycle.data.table import fold

    write_csv(table.reset_index(allow_duplicates=True), out, overwrite)
    sums = [name for name in table.loc[:, "exposure":] if name in sums or name.startswith("ecl_")]
    for name in (name for key in keys for name in table if fold(name) == fold(key)):
        show(table.groupby(name, dropna=False)[sums].sum().reset_index())
    totals = ", ".join(f"{name} {total:,.0f}" for name, total in table[sums].sum().items())
    say(f"Wrote {len(table):,} loans to {out}. In all: {totals}.")


@o.with_options(
    asked=o.group_of(LossTerms, required=True) | _BY, reading=o.FILE, scenarios=o.SCENARIOS
)
def ecl(
    fitted: "rc.Fit",
    file: o.File,
    out: o.OutFile,
    asked: o.Given,
    reading: o.Given,
    scenarios: o.Given,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
) -> None:
    """Each loan's expected credit loss, with totals by stage."""
    files, weights = scenario_options(scenarios)
    by = listed(asked.pop("by")) or []
    asked |= {"keep": by, "random_seed": seed}
    table = fitted.expected_credit_loss(file, files or None, weights, **asked, **reading)
    _deliver(table, ["stage", *by], ["exposure", "ecl"], out, overwrite)


@o.with_options(asked=o.group_of(CapitalRequest) | _BY, reading=o.FILE)
def capital(
    fitted: "rc.Fit",
    out: o.OutFile,
    asked: o.Given,
    reading: o.Given,
    file: o.Workouts = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Each loan's LGD for capital and its IRB risk weight, with totals by class."""
    by = listed(asked.pop("by")) or []
    table = fitted.capital(file, keep=by, **asked, **reading)
    _deliver(table, ["asset_class", *by], ["exposure", "rwa", "expected_loss"], out, overwrite)
