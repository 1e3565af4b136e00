"""The commands that forecast from a saved fit."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import number_or_text, one_scenario, scenario_options
from recoverycycle.api.cli.console import deliver, say
from recoverycycle.api.cli.ledger import say_provision
from recoverycycle.api.saving.writing import check_writable, write_csv, write_figure
from recoverycycle.data.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

STRESS_FILES = ("stress.csv", "stress.png")
_REGIME = "bad, good, next, long-run, or a probability of bad."
_PERFORMING = bool, False, "Simulate defaults too. Needs a fit with --at-risk."
_PREDICT = {"regime": _REGIME, "keep": "Columns to copy to the output, as A,B."}
_DOWNTURN = o.DOWNTURN | {"per_loan": (bool, False, "One row for each loan.")}
_LOSS = {
    "exposure": (str, ..., "The exposure column."),
    "performing": _PERFORMING,
    "pd_bad": "Default probability in the bad regime: a number or a column.",
    "pd_good": "The same in the good regime.",
    "pd": "Or one for both. By default, every loan has defaulted.",
    "regime": (str, "next", _REGIME),
    "scenarios": (int, 20_000, "How many to simulate."),
}
_STRESS = {"exposure": "The exposure column.", "performing": _PERFORMING}


@o.with_options(asked=_PREDICT, reading=o.FILE)
def predict(
    fitted: "rc.Fit",
    file: o.File,
    out: o.OutFile,
    asked: o.Given,
    reading: o.Given,
    overwrite: o.Overwrite = False,
) -> None:
    """Forecast the recovery of each loan in a file."""
    table = fitted.predict(file, regime=asked["regime"], keep=asked["keep"] or (), **reading)
    if (table["reason"] != "").all():
        raise InputError(
            f"No row of {file.name} can be scored, so nothing was written. The first: "
            f"{table['reason'].iloc[0]}"
        )
    write_csv(table.reset_index(allow_duplicates=True), out, overwrite)
    mean = table["expected_recovery"].mean()
    say(f"Wrote {len(table):,} rows to {out}. Mean expected recovery: {mean:.1%}.")


@o.with_options(asked=_DOWNTURN, reading=o.FILE)
def downturn(
    fitted: "rc.Fit",
    asked: o.Given,
    reading: o.Given,
    file: o.Book = None,
    out: o.MaybeOut = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Long-run and downturn LGD."""
    table = fitted.downturn(file, **asked, **reading)
    if not asked["per_loan"]:
        say(f"Downturn periods: {table['downturn_periods'][0]} ({table['downturn_basis'][0]}).")
    deliver(table, out, overwrite, hidden=("downturn_periods", "downturn_basis"))


@o.with_options(asked=_LOSS, reading=o.FILE)
def loss(
    fitted: "rc.Fit",
    asked: o.Given,
    reading: o.Given,
    file: o.Workouts = None,
    seed: o.Seed = 0,
    out: o.MaybeOut = None,
    overwrite: o.Overwrite = False,
) -> None:
    """A portfolio's expected loss, VaR and expected shortfall."""
    both, bad, good = (number_or_text(asked.pop(name)) for name in ("pd", "pd_bad", "pd_good"))
    if (bad is None) != (good is None) or None not in (both, bad):
        raise InputError("Give --pd, or both --pd-bad and --pd-good.")
    chance: Any = {"bad": bad, "good": good} if bad is not None else 1.0 if both is None else both
    asked |= {"default_probability": chance, "random_seed": seed}
    deliver(fitted.portfolio_loss(file, **asked, **reading), out, overwrite)


@o.with_options(
    asked={"periods": "The downturn of lgd_in_default, as 2008,2009."}, scenarios=o.SCENARIO
)
def workouts(
    fitted: "rc.Fit",
    out: o.OutFile,
    asked: o.Given,
    scenarios: o.Given,
    overwrite: o.Overwrite = False,
) -> None:
    """Forecast the final recovery of each workout that was open in the training file."""
    table = fitted.open_workouts(scenario=one_scenario(scenarios), **asked)
    write_csv(table.reset_index(allow_duplicates=True), out, overwrite)
    mean = f" Mean expected LGD: {table['expected_lgd'].mean():.1%}." if len(table) else ""
    say(f"Wrote {len(table):,} open workouts to {out}.{mean}")
    if "provision" in table:
        say_provision(fitted, table)


@o.with_options()
def drivers(fitted: "rc.Fit", out: o.MaybeOut = None, overwrite: o.Overwrite = False) -> None:
    """What one sd of each economic driver adds, in points of LGD."""
    deliver(fitted.drivers(), out, overwrite)


@o.with_options()
def groups(fitted: "rc.Fit", out: o.MaybeOut = None, overwrite: o.Overwrite = False) -> None:
    """Show what each level of a group adds to recovery."""
    deliver(fitted.groups(), out, overwrite)


@o.with_options()
def sensitivity(fitted: "rc.Fit", out: o.MaybeOut = None, overwrite: o.Overwrite = False) -> None:
    """How far each parameter follows its prior. Needs a fit with --log-prior."""
    deliver(fitted.sensitivity(), out, overwrite)


@o.with_options(asked=_STRESS, reading=o.FILE, scenarios=o.SCENARIOS)
def stress(
    fitted: "rc.Fit",
    out: o.OutFolder,
    asked: o.Given,
    reading: o.Given,
    scenarios: o.Given,
    file: o.Book = None,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
) -> None:
    """LGD and loss under economic scenarios."""
    files, weights = scenario_options(scenarios)
    check_writable([out / name for name in STRESS_FILES], overwrite)
    table = fitted.stress(file, files, weights=weights, random_seed=seed, **asked, **reading)
    deliver_stress(fitted, table, out, overwrite)


def deliver_stress(fitted: "rc.Fit", table: "DataFrame", out: Path, overwrite: bool) -> None:
    write_figure(fitted.plot("stress", table), out / "stress.png", overwrite)
    deliver(table, out / "stress.csv", overwrite)
