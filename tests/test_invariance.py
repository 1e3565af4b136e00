"""What should not matter to a figure does not, for each kind of fit. The ledger is simulated.

A new kind of fit, change or figure joins with one line in `KINDS`, `CHANGES` or `FIGURES`.
"""

import functools
from dataclasses import dataclass, replace

import cash as study
import numpy as np
import pandas as pd
import provision
import pytest
import support

import recoverycycle as rc
from recoverycycle.data.ledger.simulate import simulate_ledger

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")]
NAMES = study.NAMES | study.CURES
DRAWS = 500
# A figure's Monte Carlo error is its posterior sd over the root of its effective draws, taken as a
# fifth of all. Two fits may differ by four sds of their difference.
ROOM = 4 * np.sqrt(2 / (DRAWS / 5))


@dataclass(frozen=True, eq=False)
class Lender:
    defaults: pd.DataFrame
    flows: pd.DataFrame
    seed: int = 1
    unit: float = 1.0
    as_of: str = "2018-01-31"


def simulated():
    defaults, flows = simulate_ledger(500, 8, 1)
    return Lender(defaults.assign(region=defaults.index % 5), flows)


def shuffled(lender):
    files = (table.sample(frac=1, random_state=0) for table in (lender.defaults, lender.flows))
    return replace(lender, **dict(zip(("defaults", "flows"), files)))


def in_cents(lender):
    defaults = lender.defaults.copy()
    defaults[["ead", "balance_at_cure"]] *= 100
    flows = lender.flows.assign(cash=100 * lender.flows["cash"])
    return replace(lender, defaults=defaults, flows=flows, unit=100 * lender.unit)


def respelt(lender):
    files = (
        t.assign(loan_id="ü/" + t["loan_id"].str[::-1]) for t in (lender.defaults, lender.flows)
    )
    return replace(lender, **dict(zip(("defaults", "flows"), files)))


def with_a_thin_period(lender):
    """Three more loans default in January. Their recoveries in the end are unremarkable."""
    ids = ["new 1", "new 2", "new 3"]
    dates = {"default_date": pd.Timestamp("2018-01-05"), "closed_on": pd.Timestamp("2018-06-01")}
    new = lender.defaults.query("cured_on != cured_on")[:3].assign(loan_id=ids, **dates)
    paid = {"loan_id": ids, "booked_on": dates["closed_on"], "cash": new["ead"] * [0, 0.2, 0.6]}
    defaults, flows = (
        pd.concat([lender.defaults, new]),
        pd.concat([lender.flows, pd.DataFrame(paid)]),
    )
    return replace(lender, defaults=defaults, flows=flows)


def recoveries(lender, **options):
    table = rc.discount(lender.defaults, lender.flows, **NAMES)
    columns = {"recovery": "recovery", "period": "default_date", "exposure": "ead", "id": "loan_id"}
    return rc.read_loans(table, **columns, covariates=["cover"], out_of_range="clip", **options)


def with_ledger(lender):
    ledger = rc.read_ledger(lender.defaults, lender.flows, **NAMES, as_of=lender.as_of)
    return rc.read_loans(ledger, resolved="closed_on", covariates=["cover"], freq="quarter")


PRESET = {"preset": "forecast", "regimes": 1}
KINDS = {
    "paper": (recoveries, {"regimes": 1}),
    "preset with groups": (functools.partial(recoveries, groups="region"), PRESET),
    "preset with a cycle": (recoveries, {"preset": "forecast"}),
    "open": (lambda lender: recoveries(lender, resolved="closed_on", as_of=lender.as_of), PRESET),
    "ledger": (with_ledger, PRESET),
}
CHANGES = {
    "seed": lambda lender: replace(lender, seed=lender.seed + 1),
    "order of rows": shuffled,
    "unit of money": in_cents,
    "identifiers": respelt,
    "thin period": with_a_thin_period,
}
LENDER = simulated()
BOOK = LENDER.defaults[["cover", "region", "ead"]][:40]


def banded(table, name):
    """A figure, and its posterior sd."""
    return table[name].to_numpy(), (table[f"{name}_high"] - table[f"{name}_low"]).to_numpy() / 4


def loss(table, measure):
    return table.set_index("measure")["loss"][[measure, "sd"]]


def of_open_loans(fit, unit):
    found = fit.portfolio_loss(exposure="ead", levels=[0.9], scenarios=500)
    new = fit.open_workouts().query("loan_id.str.contains('new|wen')")
    total, sd = loss(found, "expected loss")
    return (total - new["expected_lgd"] @ new["exposure"]) / unit, sd / unit


# From a fit and its unit of money to a figure and its sd, or to None if the fit has no such figure.
FIGURES = {
    "next year": lambda fit, _: banded(
        fit.predict(BOOK.assign(default_date=next_year(fit))), "expected_recovery"
    ),
    "long run": lambda fit, _: banded(fit.downturn(BOOK), "long_run_lgd"),
    "downturn": lambda fit, _: banded(fit.downturn(BOOK, per_loan=True), "downturn_lgd"),
    "VaR": lambda fit, _: loss(
        fit.portfolio_loss(BOOK, exposure="ead", levels=[0.9], scenarios=3000), "VaR 90%"
    ),
    "open loss": lambda fit, unit: fit.loans.workouts and of_open_loans(fit, unit),
    "cash": lambda fit, unit: (
        fit.loans.payments and np.divide(banded(fit.collections()[:2], "expected_cash"), unit)
    ),
}


def next_year(fit):
    return "2018Q3" if fit.loans.periods.freq == "quarter" else 2019


@functools.cache
def figures(kind, changes):
    lender = functools.reduce(lambda one, name: CHANGES[name](one), changes, LENDER)
    read, options = KINDS[kind]
    fit = support.fit(read(lender), chains=1, draws=DRAWS, random_seed=lender.seed, **options)
    return {name: figure(fit, lender.unit) for name, figure in FIGURES.items()}


def assert_unmoved(kind, changes):
    for name, before in figures(kind, ()).items():
        if before is not None:
            (value, sd), (other, _) = before, figures(kind, changes)[name]
            assert (np.abs(other - value) <= ROOM * sd).all(), name


@pytest.mark.parametrize("kind", KINDS)
def test_no_figure_moves_under_all_the_changes_together(kind):
    assert_unmoved(kind, tuple(reversed(CHANGES)))


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", KINDS)
def test_no_figure_moves_under_each_change_alone(kind, change):
    assert_unmoved(kind, (change,))


@functools.cache
def filed(odd_rows):
    files = LENDER.defaults, LENDER.flows
    for name in odd_rows:
        files = provision.ODD_ROWS[name](*files, pd.Timestamp("2017-12-31"))
    ledger = rc.read_ledger(*files, **NAMES, as_of=2017)
    loans = rc.read_loans(ledger, resolved="closed_on", covariates=["cover"], out_of_range="keep")
    fit = support.fit(loans, regimes=1, chains=1, draws=DRAWS, tune=50)
    return provision.filed(fit), banded(fit.downturn(BOOK), "long_run_lgd")


@pytest.mark.parametrize("name", provision.ODD_ROWS)
def test_an_odd_row_does_not_move_the_book(name):
    (plain, (lgd, sd)), (odd, (other, _)) = filed(()), filed((name,))
    assert ((odd / plain - 1).abs() < [0.01, 0.1, 0.03]).all()
    assert abs(other - lgd) < ROOM * sd
