"""The command `validate`."""

import json
import warnings

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.console import say
from recoverycycle.api.saving.writing import check_writable, write_csv, write_text
from recoverycycle.data.findings import RecoveryWarning

_VALIDATE = o.DOWNTURN | {
    "estimate": (str, "expected", "The LGD to test: expected or downturn."),
    "as_of": "The date by which the loans had closed. By default, the latest.",
}


@o.with_options(asked=_VALIDATE, reading=o.FILE)
def validate(
    fitted: "rc.Fit",
    file: o.File,
    out: o.OutFolder,
    asked: o.Given,
    reading: o.Given,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
) -> None:
    """Test a fit against new outcomes, and write a report and its tables."""
    from recoverycycle.analysis.validation.tables import NAMES

    files = ["report.html", "summary.json", *(f"{name}.csv" for name in NAMES)]
    check_writable([out / name for name in files], overwrite)
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):  # all is said below
        result = fitted.validate(file, random_seed=seed, **asked, **reading)
    result.report(out / "report.html", overwrite=overwrite)
    write_text(json.dumps(result.summary, indent=2) + "\n", out / "summary.json", overwrite)
    for name in NAMES:
        write_csv(getattr(result, name), out / f"{name}.csv", overwrite)
    for note in result.summary["notes"]:
        say(f"Note: {note}", error=True)
    say(f"{result.verdict}\nResults are in {out}. Open {out / 'report.html'} first.")
