"""The commands that forecast from a saved fit, and test its forecasts."""

from typing import Any

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import number_or_text, one_scenario, scenario_options
from recoverycycle.api.cli.console import Output, deliver, say, with_rows
from recoverycycle.api.cli.ledger import say_provision
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import unwarned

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
_WORKOUTS = {"periods": "The downturn of lgd_in_default, as 2008,2009."}
_VALIDATE = o.DOWNTURN | {
    "estimate": (str, "expected", "The LGD to test: expected or downturn."),
    "as_of": "The date by which the loans had closed. By default, the latest.",
}


@o.with_options(out=o.TO_FILE, asked=_PREDICT, reading=o.FILE)
def predict(fitted: "rc.Fit", file: o.File, out: Output, asked: o.Given, reading: o.Given) -> None:
    """Forecast the recovery of each loan in a file."""
    table = fitted.predict(file, regime=asked["regime"], keep=asked["keep"] or (), **reading)
    if (table["reason"] != "").all():
        raise InputError(
            f"No row of {file.name} can be scored, so nothing was written. The first: "
            f"{table['reason'].iloc[0]}"
        )
    out.write(with_rows(table))
    mean = table["expected_recovery"].mean()
    say(f"Wrote {len(table):,} rows to {out.path}. Mean expected recovery: {mean:.1%}.")


@o.with_options(out=o.ALSO_TO_FILE, asked=_DOWNTURN, reading=o.FILE)
def downturn(
    fitted: "rc.Fit", out: Output | None, asked: o.Given, reading: o.Given, file: o.Book = None
) -> None:
    """Long-run and downturn LGD."""
    table = fitted.downturn(file, **asked, **reading)
    if not asked["per_loan"]:
        say(f"Downturn periods: {table['downturn_periods'][0]} ({table['downturn_basis'][0]}).")
    deliver(table, out, hidden=("downturn_periods", "downturn_basis"))


@o.with_options(out=o.ALSO_TO_FILE, asked=_LOSS | o.SEED, reading=o.FILE)
def loss(
    fitted: "rc.Fit", out: Output | None, asked: o.Given, reading: o.Given, file: o.Workouts = None
) -> None:
    """A portfolio's expected loss, VaR and expected shortfall."""
    both, bad, good = (number_or_text(asked.pop(name)) for name in ("pd", "pd_bad", "pd_good"))
    if (bad is None) != (good is None) or None not in (both, bad):
        raise InputError("Give --pd, or both --pd-bad and --pd-good.")
    chance: Any = {"bad": bad, "good": good} if bad is not None else 1.0 if both is None else both
    deliver(fitted.portfolio_loss(file, default_probability=chance, **asked, **reading), out)


@o.with_options(out=o.TO_FILE, asked=_WORKOUTS, scenarios=o.SCENARIO)
def workouts(fitted: "rc.Fit", out: Output, asked: o.Given, scenarios: o.Given) -> None:
    """Forecast the final recovery of each workout that was open in the training file."""
    table = fitted.open_workouts(scenario=one_scenario(scenarios), **asked)
    out.write(with_rows(table))
    mean = f" Mean expected LGD: {table['expected_lgd'].mean():.1%}." if len(table) else ""
    say(f"Wrote {len(table):,} open workouts to {out.path}.{mean}")
    if "provision" in table:
        say_provision(fitted, table)


@o.with_options(out=o.ALSO_TO_FILE)
def drivers(fitted: "rc.Fit", out: Output | None) -> None:
    """What one sd of each economic driver adds, in points of LGD."""
    deliver(fitted.drivers(), out)


@o.with_options(out=o.ALSO_TO_FILE)
def groups(fitted: "rc.Fit", out: Output | None) -> None:
    """Show what each level of a group adds to recovery."""
    deliver(fitted.groups(), out)


@o.with_options(out=o.ALSO_TO_FILE)
def sensitivity(fitted: "rc.Fit", out: Output | None) -> None:
    """How far each parameter follows its prior. Needs a fit with --log-prior."""
    deliver(fitted.sensitivity(), out)


@o.with_options(out=o.TO_FOLDER, asked=_STRESS | o.SEED, reading=o.FILE, scenarios=o.SCENARIOS)
def stress(
    fitted: "rc.Fit",
    out: Output,
    asked: o.Given,
    reading: o.Given,
    scenarios: o.Given,
    file: o.Book = None,
) -> None:
    """LGD and loss under economic scenarios."""
    files, weights = scenario_options(scenarios)
    out.claim(STRESS_FILES)
    deliver_stress(fitted, fitted.stress(file, files, weights=weights, **asked, **reading), out)


def deliver_stress(fitted: "rc.Fit", table: Any, out: Output) -> None:
    out.write_each({"stress.png": fitted.plot("stress", table), "stress.csv": table})
    deliver(table, None)


@o.with_options(out=o.TO_FOLDER, asked=_VALIDATE | o.SEED, reading=o.FILE)
def validate(fitted: "rc.Fit", file: o.File, out: Output, asked: o.Given, reading: o.Given) -> None:
    """Test a fit against new outcomes, and write a report and its tables."""
    from recoverycycle.analysis.validation.tables import NAMES

    out.claim(["report.html", "summary.json", *(f"{name}.csv" for name in NAMES)])
    with unwarned():  # all is said below
        result = fitted.validate(file, **asked, **reading)
    result.report(out.path / "report.html", overwrite=out.overwrite)
    out.write_each({"summary.json": result.summary} | {f"{n}.csv": vars(result)[n] for n in NAMES})
    for note in result.summary["notes"]:
        say(f"Note: {note}", error=True)
    say(f"{result.verdict}\nResults are in {out.path}. Open {out.path / 'report.html'} first.")
