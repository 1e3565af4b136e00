"""Every example in the README, the manual and the docstrings runs, on simulated loans."""

import doctest
import functools
import inspect
import os
import re
import shlex
import shutil
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import support
import surface

import recoverycycle as rc
from recoverycycle.analysis.backtest.result import Backtest
from recoverycycle.data.ledger.simulate import simulate_ledger

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
PAGES = [support.ROOT / "README.md", *sorted((support.ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
SHELL = re.compile(r"^```sh\n(.*?)^```", re.MULTILINE | re.DOTALL)
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FIGURE = r"-?\b\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"
TUTORIAL = support.ROOT / "docs" / "tutorial.md"
OTHERS = [page for page in PAGES if page != TUTORIAL]
PUBLIC = {name: getattr(rc, name) for name in rc.__all__ if name != "priors"}
PUBLIC |= {f"priors.{name}": getattr(rc.priors, name) for name in rc.priors.__all__}
PUBLIC |= {
    f"Fit.{name}": method
    for name, method in inspect.getmembers(rc.Fit, inspect.isfunction)
    if not name.startswith("_")
}


def as_a_lenders_file(table):
    rng = np.random.default_rng(0)
    return (
        table.rename(columns={"recovery": "rr", "size": "ltv"})
        .assign(
            loan_id=[f"L{i:04d}" for i in range(len(table))],
            default_date=table["year"].astype(str) + "-06-15",
            ead=rng.lognormal(10, 1, len(table)).round(),
            status="Charged Off",
            segment=rng.choice(["retail", "corporate"], len(table)),
        )
        .drop(columns="year")
    )


def with_workouts(table):
    loans = as_a_lenders_file(table)
    days = pd.to_timedelta(np.random.default_rng(1).exponential(500, len(table)).round(), "D")
    return loans.assign(closed_on=pd.to_datetime(loans["default_date"]) + days, collected=0.0)


ECONOMY = pd.DataFrame({"year": range(2000, 2010), "unemployment": 8 - 3 * support.STATE})
AT_RISK = pd.DataFrame({"period": range(2000, 2010), "at_risk": 4000 + 1000 * support.STATE})
FILES = {
    "economy.csv": ECONOMY,
    "at_risk.csv": AT_RISK,
    "baseline.csv": pd.DataFrame({"year": [2010, 2011], "unemployment": [5, 5]}),
    "severe.csv": pd.DataFrame({"year": [2010, 2011], "unemployment": [7, 8]}),
}


@pytest.fixture(scope="module")
def fits(table):
    options = {"recovery": "rr", "period": "default_date", "covariates": ["ltv", "secured"]}
    loans = rc.read_loans(as_a_lenders_file(table), **options)
    still_open = {"resolved": "closed_on", "as_of": 2009, "recovered_so_far": "collected"}
    linked = support.fit(
        rc.read_loans(with_workouts(table), **options, **still_open),
        economy=rc.read_economy(ECONOMY, period="year", drivers="unemployment"),
        regimes=1,
        chains=1,
        draws=50,
    )
    papers = {"fit": support.fit(loans), "static": support.fit(loans, regimes=1)}
    options = {"id": "loan_id", "default_date": "default_date", "exposure": "ead", "as_of": 2015}
    with warnings.catch_warnings(action="ignore"):
        ledger = rc.read_ledger(
            *simulate_ledger(300, 6, 1), date="booked_on", amount="cash", **options
        )
        paying = rc.read_loans(ledger, resolved="closed_on", covariates=["cover"])
    papers["with_ledger"] = support.fit(paying, regimes=1, chains=1, draws=30)
    regions = support.read(
        support.small_table().assign(region=lambda t: t.index % 5), groups="region"
    )
    papers["with_groups"] = support.fit(regions, regimes=1, chains=1, draws=30)
    return {"loans": loans, "linked": linked} | papers


@pytest.fixture
def names(fits, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    as_a_lenders_file(table).to_csv("loans.csv", index=False)
    as_a_lenders_file(table.tail(30).assign(year=2010)).to_csv("new_loans.csv", index=False)
    for name, frame in (FILES | {"workouts.csv": with_workouts(table)}).items():
        frame.to_csv(name, index=False)
    return fits | {"rc": rc, "pm": pm}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in OTHERS if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_a_pages_examples_run(page, names, monkeypatch):
    short = {"chains": 2, "draws": 100, "tune": 100, "cores": 1}
    for module, name in ((rc, "fit"), (rc, "backtest"), (pm, "sample")):
        monkeypatch.setattr(module, name, functools.partial(getattr(module, name), **short))
    if re.search('"book/|"provisions"', page.read_text("utf-8")):  # these files come from commands
        run(commands(TUTORIAL.read_text("utf-8"))[:1])
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(example, page.name, "exec"), names)


def commands(page):
    """The arguments of each of our commands in the page's shell blocks."""
    text = "".join(SHELL.findall(page)).replace("\\\n", "")
    lines = (shlex.split(line, comments=True) for line in text.splitlines())
    return [words[1:] for words in lines if words[:1] == ["recoverycycle"]]


def write_what_commands_read(table, fit):
    closed = with_workouts(table)
    closed.assign(recovery=closed["rr"]).tail(60).to_csv("outcomes.csv", index=False)
    closed.drop(columns=["rr", "collected"]).to_csv("defaults.csv", index=False)
    flows = {"booked_on": closed["closed_on"], "cash": closed["rr"] * closed["ead"]}
    closed[["loan_id"]].assign(**flows).to_csv("ledger.csv", index=False)
    shutil.copy("new_loans.csv", "book.csv")
    os.mkdir("results")
    fit.save("results/fit.nc")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in OTHERS if commands(p.read_text("utf-8")) and p.name != "README.md"],
    ids=lambda p: p.name,
)
def test_a_pages_commands_run(page, names, table):
    options = {"at_risk": AT_RISK} if page.name == "scenarios.md" else {}
    write_what_commands_read(
        table, support.fit(names["loans"], **options) if options else names["fit"]
    )
    run(commands(page.read_text("utf-8")))


def assert_shown(shown, printed):
    """The same words, with figures that differ only as another processor's draws would."""
    for fragment in filter(str.strip, shown.split("...")):
        words = [r"\s*".join(map(re.escape, w.split())) for w in re.split(FIGURE, fragment)]
        found = re.search(rf"\s*({FIGURE})\s*".join(words), printed)
        assert found, f"{fragment}\nis not in\n{printed}"
        wanted, real = (
            np.array([float(figure.replace(",", "")) for figure in figures])
            for figures in (re.findall(FIGURE, fragment), found.groups())
        )
        # A small line of a movement is a difference between large totals.
        slack = 0.002 * wanted.max() if "opening" in fragment else 0.002
        np.testing.assert_allclose(real, wanted, rtol=0.12, atol=slack, err_msg=printed)


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, printed = {}, ""
    for block in BLOCK.finditer(TUTORIAL.read_text("utf-8")):
        if block[1] == "sh":
            results = [support.command(*line) for line in commands(block[0])]
            assert [result.returncode for result in results] == [0] * len(results)
            printed = results[-1].stdout
        elif block[1] == "python":
            with pd.option_context("display.width", 200, "display.max_columns", 20):
                exec(block[2], names)
            printed = capsys.readouterr().out
        else:
            assert_shown(block[2], printed)


def test_the_readme_has_the_tutorials_first_commands_and_figures():
    readme, tutorial = (BLOCK.findall(p.read_text("utf-8")) for p in (PAGES[0], TUTORIAL))
    assert readme[-2] == tutorial[0] and readme[-1][1] in tutorial[1][1]


def run(lines):
    for name, *arguments in lines:
        for file in re.findall(r"(?:lending|sba|fdic|fed)_\w+\.csv(?:\.gz)?", " ".join(arguments)):
            shutil.copy(support.shared(file), file)
            if file == "sba_504_recoveries.csv":
                book = pd.read_csv("book.csv")
                pd.read_csv(file).head(len(book)).join(book, rsuffix="_").to_csv(
                    "book.csv", index=False
                )
        short = ["--chains", "1", "--draws", "40"] * (name in ("fit", "backtest"))
        short += ["--folds", "1"] * (name == "backtest") + ["--overwrite"] * ("--out" in arguments)
        result = support.command(name, *arguments, *short)
        assert result.returncode in (0, 3), result.stderr


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.joined
def test_a_public_name_documents_its_arguments_with_an_example_that_runs(name, names):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if name not in ("Fit", "Loans", "InputError", "RecoveryWarning"):  # the library makes these
        listed = re.findall(r"^\**([\w, ]+?)(?: : .*)?$", text, re.MULTILINE)
        documented = {word for line in listed for word in line.split(", ")}
        arguments = {a for a in inspect.signature(thing).parameters if a != "self" and a[0] != "_"}
        assert not arguments - documented
    test = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    assert test.examples and doctest.DocTestRunner().run(test).failed == 0


def test_the_reference_lists_every_public_name():
    page = (support.ROOT / "docs" / "reference.md").read_text("utf-8")
    assert not [
        name for name in (*rc.__all__, Backtest.__name__) if not re.search(rf"[ .]{name}\b", page)
    ]


def test_the_manual_lists_every_finding():
    codes = surface.codes()
    page = "".join(path.read_text("utf-8") for path in PAGES)
    assert len(codes) > 100 and not [code for code in codes if f"`{code}" not in page]


def test_every_finding_is_in_a_test():
    tests = "".join(path.read_text("utf-8") for path in (support.ROOT / "tests").glob("*.py"))
    assert not [code for code in surface.codes() if not re.search(rf"\b{code}", tests)]


def test_no_two_classes_share_a_name():
    text = "".join(path.read_text("utf-8") for path in support.SOURCES)
    names = pd.Series(re.findall(r"^class _?(\w+)", text, re.MULTILINE))
    assert len(names) > 100 and not names[names.duplicated()].tolist()
