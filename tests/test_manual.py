"""Every example in the README, the manual and the docstrings runs, on simulated loans."""

import doctest
import functools
import inspect
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import support

import recoverycycle as rc
from recoverycycle.api.backtesting import Backtest

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
PAGES = [support.ROOT / "README.md", *sorted((support.ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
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
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_a_pages_examples_run(page, names, monkeypatch):
    short = {"chains": 2, "draws": 100, "tune": 100, "cores": 1}
    for module, name in ((rc, "fit"), (rc, "backtest"), (pm, "sample")):
        monkeypatch.setattr(module, name, functools.partial(getattr(module, name), **short))
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(example, page.name, "exec"), names)


@pytest.mark.parametrize("name", PUBLIC)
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
    sources = [*(support.ROOT / "analysis").rglob("*.py"), *(support.ROOT / "api").rglob("*.py")]
    text = "".join(path.read_text("utf-8") for path in sources)
    codes = set(re.findall(r'(?:Finding|_found)\(\s*f?"(\w+)', text))
    page = "".join(path.read_text("utf-8") for path in PAGES)
    assert len(codes) > 15 and not [code for code in codes if f"`{code}" not in page]
