"""Features are switched on and off so that every pair occurs, and each fit must agree with itself.

A new feature joins with one line in `FEATURES`.
"""

import functools
import itertools
import warnings

import banks
import numpy as np
import pandas as pd
import pytest
import support

import recoverycycle as rc

pytestmark = [
    pytest.mark.joined,
    pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning"),
]
BANK = banks.Bank(1, years=8, at_risk=3000, driver=0.3, toll=1.5, dependence=0.3, costs=True)
LAST = banks.FIRST_YEAR + BANK.years - 1
LOANS = BANK.loans().sample(frac=1, random_state=0, ignore_index=True)
LOANS["cash"] = 0.7 * LOANS["recovery"].clip(0, 1)
LOANS["region"] = LOANS.index % 6
BOOK = LOANS[["ltv", "flat", "ead", "region"]].head(40)
QUARTERS = pd.period_range(f"{banks.FIRST_YEAR}Q1", f"{LAST + 1}Q4", freq="Q")
# It runs a year past the loans, so that a scenario of that year is what `predict` takes as known.
JOBLESS = pd.DataFrame({"when": QUARTERS.astype(str), "u": np.r_[BANK.unemployment, 2].repeat(4)})

# Each loan pays a third of its recovery half-way through its workout, and the rest at its end.
HALFWAY = LOANS["default_date"] + (LOANS["closed_on"] - LOANS["default_date"]) / 2
FLOWS = pd.concat(
    LOANS[["loan_id"]].assign(on=when, paid=share * LOANS["recovery"] * LOANS["ead"])
    for when, share in ((HALFWAY, 1 / 3), (LOANS["closed_on"], 2 / 3))
)
with warnings.catch_warnings(action="ignore"):
    NAMES = {"id": "loan_id", "default_date": "default_date", "exposure": "ead", "date": "on"}
    LEDGER = rc.read_ledger(LOANS, FLOWS, **NAMES, amount="paid", rate=0, as_of=LAST)

# What each adds to the arguments of `read_loans`, of `fit` and of `save`, and what it needs.
FEATURES = {
    "preset": {"fit": {"preset": "forecast"}},
    "one regime": {"fit": {"regimes": 1}},
    "open": {"read": {"resolved": "closed_on", "as_of": LAST}},
    "cash": {"read": {"recovered_so_far": "cash"}, "needs": "open"},
    "ledger": {"read": {"source": LEDGER}, "needs": "open", "instead of": "cash"},
    "excess": {"read": {"out_of_range": "keep"}},
    "economy": {
        "fit": {"economy": rc.read_economy(JOBLESS, period="when", drivers="u")},
        "needs": "preset",
    },
    "counts": {"fit": {"at_risk": BANK.at_risk}, "needs": "preset"},
    "quarters": {"read": {"freq": "quarter"}},
    "groups": {"read": {"groups": "region"}},
    "no loans": {"save": {"loans": False}},
}


def pairs(on):
    return set(itertools.combinations([(name, name in on) for name in FEATURES], 2))


def covering():
    """Few sets of features, among which each possible pair of settings occurs."""
    sets = (on for n in range(len(FEATURES) + 1) for on in itertools.combinations(FEATURES, n))
    possible = [on for on in sets if all(FEATURES[f].get("needs", f) in on for f in on)][::-1]
    possible = [on for on in possible if not any(FEATURES[f].get("instead of") in on for f in on)]
    left = set().union(*map(pairs, possible))
    while left:
        yield (best := max(possible, key=lambda on: len(pairs(on) & left)))
        left -= pairs(best)


@pytest.fixture(scope="module", params=list(covering()), ids=lambda on: "+".join(on) or "none")
def on(request):
    return request.param


def arguments(on, step):
    return {name: value for f in on for name, value in FEATURES[f].get(step, {}).items()}


SHORT = {"chains": 2, "draws": 150, "tune": 100}


def inputs(on):
    target = {"recovery": None} if "ledger" in on else {}
    columns = {"source": LOANS, **banks.READ, **target, "exposure": "ead", "id": "loan_id"}
    loans = rc.read_loans(**columns | arguments(on, "read"))
    options = arguments(on, "fit")
    if "at_risk" in options:
        options["at_risk"] = dict.fromkeys(loans.periods.labels, options["at_risk"])
    return loans, options


@pytest.fixture(scope="module")
def whole(on):
    loans, options = inputs(on)
    return support.fit(loans, **SHORT, **options)


@pytest.fixture(scope="module")
def fit(on, whole, tmp_path_factory):
    path = tmp_path_factory.mktemp("combination") / "fit.nc"
    whole.save(path, **arguments(on, "save"))
    return rc.load(path)


def dated(fit, position):
    return BOOK.assign(default_date=fit.loans.periods.label(position))


@functools.cache
def tables(fit, on):
    found = {
        "predict": fit.predict(BOOK),
        "downturn": fit.downturn(BOOK, exposure="ead"),
        "portfolio_loss": fit.portfolio_loss(BOOK, exposure="ead", levels=[0.9], scenarios=600),
    }
    contracts = {"exposure": "ead", "default_probability": 0.02}
    found["expected_credit_loss"] = fit.expected_credit_loss(
        BOOK, **contracts, stage=3, rate=0.0, term=1
    )
    found["capital"] = fit.capital(BOOK, **contracts, asset_class="retail")
    if "economy" in on:
        found["stress"] = fit.stress(BOOK, {"known": JOBLESS[-4:]}, exposure="ead")
    return found


def test_a_saved_fit_gives_the_same_figures(fit, whole, on):
    for before, after in zip(tables(whole, on).values(), tables(fit, on).values()):
        pd.testing.assert_frame_equal(before, after)


@pytest.mark.slow
def test_a_declared_model_gives_the_ready_fits_figures(whole, on):
    loans, options = inputs(on)
    declare = functools.partial(rc.declare, **options)
    own = support.fit(loans, model=declare if "ledger" in on else declare(loans), **SHORT)
    assert (own.summary["parts"], own.findings) == (whole.summary["parts"], whole.findings)
    for ready, declared in zip(tables(whole, on).values(), tables(own, on).values()):
        pd.testing.assert_frame_equal(ready, declared)


def test_every_method_gives_the_same_loss_for_the_next_period(fit, on):
    found = tables(fit, on)
    lgd = found["predict"]["expected_lgd"]
    book = dated(fit, fit.loans.periods.count).assign(recovery=0.5)
    validation = fit.validate(book, exposure="ead")
    assert validation.loans["estimated_lgd"].tolist() == pytest.approx(lgd.tolist())
    # The shocks of 300 draws, in opposite pairs, leave an error of a few thousandths.
    expected = pytest.approx(lgd @ BOOK["ead"], abs=0.012 * BOOK["ead"].sum())
    assert found["portfolio_loss"]["loss"][0] == expected
    assert found["expected_credit_loss"]["ecl"].sum() == expected
    assert found["capital"]["downturn_lgd"].mean() == pytest.approx(
        found["downturn"]["downturn_lgd"][0]
    )
    assert "stress" not in found or found["stress"]["expected_loss"][0] == expected

    loss = fit.portfolio_loss(BOOK, exposure="ead", levels=[0.95], scenarios=3000)
    error = 5 * np.hypot(loss["simulation_error"][2], 0.07 * loss["loss"][1])
    high = validation.book["predictive_q95"][1] * BOOK["ead"].sum()
    assert loss["loss"][2] == pytest.approx(high, abs=error)


def test_every_method_gives_the_same_lgd_for_a_past_period(fit, on):
    label = fit.loans.periods.label(4)
    lgd = fit.predict(dated(fit, 4))["expected_lgd"]
    found = fit.downturn(BOOK, periods=[label], per_loan=True)["downturn_lgd"]
    # A downturn is taken from the draws that use both regimes, and a forecast from all.
    assert found.mean() == pytest.approx(lgd.mean(), abs=0.01 if "one regime" not in on else 1e-9)
    assert fit.downturn(BOOK, periods=[label])["downturn_lgd"][0] == pytest.approx(found.mean())
    if "economy" in on:
        replay = fit.stress(BOOK, {"replay": JOBLESS}).set_index("period")
        assert replay["expected_lgd"][label] == pytest.approx(lgd.mean())


def test_the_open_loans_and_a_performing_book_add_up(whole, on):
    if "open" in on:
        table = whole.open_workouts()
        total = whole.portfolio_loss(exposure="ead", levels=[0.9], scenarios=300)["loss"][0]
        assert total == pytest.approx(table["expected_lgd"] @ table["exposure"])
    if {"counts", "economy"} <= set(on):
        how = {"exposure": "ead", "performing": True}
        loss = whole.portfolio_loss(BOOK, **how, levels=[0.9], scenarios=6000)
        stress = whole.stress(BOOK, {"known": JOBLESS[-4:]}, **how)["expected_loss"][0]
        assert loss["loss"][0] == pytest.approx(stress, rel=0.12)


def test_rows_keep_their_order(fit, whole, on):
    book = LOANS[:60].drop(columns="closed_on")
    for method in (fit.predict, lambda loans: fit.downturn(loans=loans, per_loan=True)):
        forwards = method(book)
        assert forwards["loan_id"].tolist() == book["loan_id"].tolist()
        pd.testing.assert_frame_equal(method(book[::-1])[::-1], forwards, atol=2e-3)
    if "open" in on:
        assert whole.downturn(per_loan=True)["loan_id"].tolist() == LOANS["loan_id"].tolist()
        still_open = LOANS["loan_id"][LOANS["closed_on"] > f"{LAST}-12-31"]
        assert whole.open_workouts()["loan_id"].tolist() == still_open.tolist()


def test_a_finding_is_on_every_table_that_it_affects(fit, whole, on):
    found = tables(fit, on) | {"cycle": whole.cycle()}
    if "open" in on:
        found["open_workouts"] = whole.open_workouts()
    if "ledger" in on:
        found |= {"collections": whole.collections(), "vintages": whole.vintages()}
    if "economy" in on:
        found["drivers"] = whole.drivers()
    assert fit.findings == whole.findings
    for method, table in found.items():
        shown = table["findings"].iloc[0].split() if "findings" in table else []
        assert {f.code for f in fit.findings if method in f.affects} <= set(shown)
        assert ("warning" in table) == (not fit.converged)
