"""A ledger's provision holds steady: odd rows, sales, young books, stage 3 and scenarios.

All books are simulated.
"""

import functools

import cash as study
import numpy as np
import pandas as pd
import pytest
import support
from scipy import integrate, stats

import recoverycycle as rc
from recoverycycle.data.ledger.reversals import reversed_pairs
from recoverycycle.data.ledger.simulate import simulate_ledger
from recoverycycle.models.parts.cash import equations

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
DEFAULTS, FLOWS = simulate_ledger(700, 9, 3)
SHORT = {"regimes": 1, "chains": 1, "draws": 150, "tune": 50}
END = pd.Timestamp("2018-12-31")


def read(defaults=DEFAULTS, flows=FLOWS, as_of=2018, freq=None, **options):
    cures = study.CURES if "cured_on" in defaults else {}
    ledger = rc.read_ledger(defaults, flows, **study.NAMES, **cures, as_of=as_of, **options)
    return rc.read_loans(ledger, resolved="closed_on", covariates=["cover"], freq=freq)


def codes(thing):
    return [finding.code for finding in thing.findings]


@pytest.fixture(scope="module")
def fit():
    return support.fit(read(), **SHORT)


def test_a_payment_and_its_reversal_cancel_but_a_cost_or_a_drawing_stands():
    defaults = {"loan_id": list("abcde"), "default_date": ["2020-01-01"] * 5, "ead": [100] * 5}
    rows = [
        ("a", "2020-12-30", 80, 0),
        ("a", "2021-01-04", -80, 0),
        ("b", "2020-02-01", -30, 0),  # drawn, and repaid later
        ("b", "2020-06-01", 30, 0),
        ("c", "2020-02-01", 20, 0),
        ("c", "2020-02-02", 0, 20),  # a fee of the same amount
        ("d", "2020-02-01", 10, 0),
        ("d", "2020-03-01", 10, 0),
        ("d", "2020-03-03", -10, 0),
        ("e", "2020-03-03", -80, 0),
    ]
    flows = pd.DataFrame(rows, columns=["loan_id", "booked_on", "cash", "fee"])
    ledger = rc.read_ledger(defaults, flows, **study.NAMES, cost="fee")
    assert ledger.reconciliation[["rows", "amount"]].to_numpy().tolist() == [
        [10, -70],
        [6, -70],
        [4, 0],
    ]
    assert ledger.table["recovery"][0] == 0 and ledger.table["last_flow"][3].month == 2
    early = rc.read_ledger(defaults, flows, **study.NAMES, cost="fee", as_of=2020)
    assert early.table["recovery"][0] > 0.7  # the reversal is not yet known


def test_reversals_keep_each_loans_total_in_any_order_of_rows():
    rng = np.random.default_rng(0)
    owner, day = rng.integers(30, size=600), rng.permutation(3000)[:600].astype(float)
    net = rng.choice([-20.0, -10, 0, 10, 10, 20, 30], 600)
    cancels = reversed_pairs(owner, day, net)
    assert cancels.sum() > 50 and not np.bincount(owner, net * cancels).any()
    order = rng.permutation(600)
    np.testing.assert_array_equal(
        reversed_pairs(owner[order], day[order], net[order]), cancels[order]
    )
    for i in np.flatnonzero(~cancels & (net < 0)):
        is_earlier = (day[i] - day >= 0) & (day[i] - day <= 400)
        assert not (~cancels & (owner == owner[i]) & (net == -net[i]) & is_earlier).any()


@pytest.mark.parametrize("power", [0, 1])
def test_costs_scale_as_the_ledger_shows_whatever_one_tiny_loan_does(power):
    rng = np.random.default_rng(0)
    size = rng.lognormal(0, 0.8, 300)
    share = 0.02 * size**-power * rng.lognormal(0, 0.2, 300)
    found, pool = equations._pool_of_money(np.r_[share, 150], np.r_[size, 3 / 22_000])
    assert found == pytest.approx(power, abs=3 * 0.2 / 0.8 / np.sqrt(150))
    assert (pool.mean() * size ** (1 - found)).sum() == pytest.approx(share @ size, rel=0.01)


def with_a_sale():
    """The 150 oldest open loans are sold at a tenth of their balances."""
    old = DEFAULTS[DEFAULTS["closed_on"] > END].head(150)
    day = pd.Timestamp("2018-11-20")
    kept = FLOWS[~(FLOWS["loan_id"].isin(old["loan_id"]) & (FLOWS["booked_on"] >= day))]
    paid = old["loan_id"].map(kept.groupby("loan_id")["cash"].sum()).fillna(0)
    prices = old[["loan_id"]].assign(booked_on=day, cash=(0.1 * (old["ead"] - paid)).round(2))
    is_sold = DEFAULTS.index.isin(old.index)
    defaults = DEFAULTS.assign(how=np.where(is_sold, "sale", None))
    defaults.loc[is_sold, ["closed_on", "cured_on"]] = [day, pd.NaT]
    return defaults, pd.concat([kept, prices])


def test_a_sale_teaches_nothing_of_the_other_loans(fit, tmp_path):
    defaults, flows = with_a_sale()
    assert "looks_like_a_sale" in codes(read(defaults, flows))
    marked = support.fit(read(defaults, flows, sold='how == "sale"'), **SHORT)
    assert "looks_like_a_sale" not in codes(marked) + codes(marked.loans) + codes(fit.loans)
    rest, before = (f.open_workouts().set_index("loan_id") for f in (marked, fit))
    expected = before["further_recovery"][rest.index].mean()
    assert rest["further_recovery"].mean() == pytest.approx(expected, rel=0.12)
    is_sold = np.isin(marked.loans.ids, defaults.dropna(subset="how")["loan_id"])
    assert marked.loans.recovery[is_sold].min() > 0
    marked.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(rc.load(tmp_path / "fit.nc").checks(), marked.checks())
    with pytest.raises(rc.InputError, match="needs the date of the sale"):
        read(
            defaults.assign(closed_on=defaults["closed_on"].mask(defaults["how"] == "sale")),
            flows,
            sold='how == "sale"',
        )


def test_a_ledger_that_stops_early_names_its_date():
    cut = FLOWS[FLOWS["booked_on"] < "2018-11"]
    stray = pd.concat([cut, FLOWS[FLOWS["booked_on"].between("2018-12-10", END)][:1]])
    for flows in (cut, stray):
        (found,) = [f for f in read(flows=flows).findings if f.code == "ledger_ends_early"]
        assert "give 2018-10-31 as as_of" in found.text
    monthly = FLOWS.assign(booked_on=FLOWS["booked_on"].dt.to_period("M").dt.start_time)
    for loans in (
        read(),
        read(flows=cut, as_of="2018-10"),
        read(flows=monthly[monthly["booked_on"] <= END]),
    ):
        assert "ledger_ends_early" not in codes(loans)


@pytest.mark.parametrize("on_one_day", [False, True])
@pytest.mark.joined
def test_a_ledger_in_which_nothing_has_closed_is_fitted(on_one_day, tmp_path):
    defaults, flows = simulate_ledger(300, 1, 1)
    defaults = defaults.drop(columns=list(study.CURES.values())).assign(closed_on=None)
    if on_one_day:
        began = flows["loan_id"].map(defaults.set_index("loan_id")["default_date"])
        flows = flows.assign(booked_on=flows["booked_on"] - (began - pd.Timestamp("2010-01-01")))
        defaults = defaults.assign(default_date="2010-01-01")
    loans = read(defaults, flows, 2010, None if on_one_day else "quarter")
    options = SHORT | {"regimes": None} if on_one_day else SHORT
    support.fit(loans, preset="forecast", **options).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    assert len(loans) == 0 and "nothing_closed" in fit.open_workouts()["findings"].iloc[0]
    first = fit.collections().iloc[0]
    later = flows[flows["booked_on"].dt.year == 2011]["cash"].sum()
    assert first["expected_cash_low"] < later < first["expected_cash_high"]
    fit.report(tmp_path / "report.html")
    assert "nan" not in (tmp_path / "report.html").read_text("utf-8").split("base64")[0]
    fit.save(tmp_path / "shared.nc", loans=False)
    assert rc.load(tmp_path / "shared.nc").predict(defaults[:3])["expected_lgd"].between(0, 1).all()
    assert fit.idata.observed_data.sizes["loan"] == 0 and len(fit.capital()) == len(defaults)


def stage_3(fit, book, **options):
    contracts = {"exposure": "owed", "default_probability": 0.02, "stage": 3, "term": 1}
    return fit.expected_credit_loss(book, **{"rate": 0.07} | contracts | options)


def book_of(fit):
    table = fit.open_workouts()
    return (
        table[["loan_id", "provision"]].assign(owed=table["balance"], cover=0.5).query("owed > 0")
    )


@pytest.mark.finds("rates_differ")
def test_stage_3_is_the_books_exposure_less_further_cash_at_the_books_rate(fit):
    book = book_of(fit)
    found = stage_3(fit, book)
    np.testing.assert_allclose(found["ecl"], book["provision"])
    assert "balances_differ" not in " ".join(found.get("findings", []))
    more = stage_3(fit, book.assign(owed=book["owed"] + 1000))
    lost = book["provision"] > 0
    np.testing.assert_allclose((more["ecl"] - found["ecl"])[lost], 1000)
    assert "balances_differ" in more["findings"].iloc[0]
    assert not stage_3(fit, book.assign(owed=0))["ecl"].any()
    # Undiscounted, with so much owed that no loan is at the floor, it is the cash to come.
    every = fit.open_workouts()[["loan_id"]].assign(owed=1e7, cover=0.5)
    further = (1e7 - stage_3(fit, every, rate=0.0)["ecl"]).sum()
    cured = fit._draws.staged["cash"].exposure @ fit._draws.staged["cash"].paths.cured.sum(1)
    assert further == pytest.approx(fit.collections()["expected_cash"].sum() + cured)


def test_stage_3_minds_its_identifiers(fit):
    book = book_of(fit)[:5]
    with pytest.raises(rc.InputError, match="would count twice"):
        stage_3(fit, pd.concat([book, book[:1]], ignore_index=True))
    tranches = pd.concat([book, book[:1]], ignore_index=True)
    assert "repeated_identifiers" in stage_3(fit, tranches, stage=2)["findings"][0]
    lower = book.assign(loan_id=book["loan_id"].str.lower())
    assert "identifiers_almost_match" in stage_3(fit, lower)["findings"].iloc[0]


def test_without_a_ledger_the_books_exposure_counts_too():
    fit = rc.load(support.ROOT / "tests" / "saved" / "format2-pymc6-workouts.nc")
    table = fit.open_workouts()[:8]
    book = table[["loan"]].assign(kind="term", LOANSIZE=table["exposure"])
    owed = table["exposure"] * (1 - table["recovered_so_far"])
    found, more = (stage_3(fit, book.assign(owed=owed + extra))["ecl"] for extra in (0, 5))
    np.testing.assert_allclose(found, table["expected_lgd"] * table["exposure"])
    np.testing.assert_allclose(more - found, 5)


@functools.cache
def driven(strength):
    return study.driven_fit(1, strength, loans=900, **SHORT)


@pytest.mark.joined
def test_a_scenario_reaches_the_open_loans(tmp_path):
    fit, scenarios, truth = driven(0.4)
    fit.save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    base, severe = (fit.open_workouts(scenario=s)["provision"].sum() for s in scenarios.values())
    assert 0.5 < (severe - base) / (truth["severe"] - truth["baseline"]) < 1.5
    book = book_of(fit)
    weights = {"baseline": 0.7, "severe": 0.3}
    found = stage_3(fit, book, scenarios=scenarios, weights=weights)
    assert found[["ecl_baseline", "ecl_severe"]].sum().tolist() == pytest.approx(
        [base, severe], rel=1e-3
    )

    scenarios["severe"].to_csv(tmp_path / "severe.csv", index=False)
    out = tmp_path / "cash.csv"
    support.command("collections", tmp_path, "--scenario", tmp_path / "severe.csv", "--out", out)
    assert pd.read_csv(out)["expected_cash"][0] < 0.8 * fit.collections()["expected_cash"][0]


@pytest.mark.joined
def test_a_driver_of_noise_leaves_the_provision_alone():
    fit, scenarios, _ = driven(0.0)
    base, severe = (fit.open_workouts(scenario=s)["provision"].sum() for s in scenarios.values())
    assert severe == pytest.approx(base, rel=0.02)


def test_a_fit_that_cannot_follow_a_scenario_says_so(fit):
    with pytest.raises(rc.InputError, match="no economic drivers"):
        fit.open_workouts(scenario={"year": [2019], "jobless": [7]})
    old = rc.load(support.ROOT / "tests" / "saved" / "format3-pymc6-parts.nc")
    table = old.open_workouts(scenario={"year": [1999], "jobless": [7]})
    assert "scenario_misses_workouts" in table["findings"].iloc[0]


@pytest.mark.parametrize("estimate, error", [(0.4, 0.06), (0.2, 0.1), (0.0, 0.3)])
def test_the_drivers_slopes_are_drawn_from_their_posterior(estimate, error):
    precision = np.array([[error**-2.0]])
    draws = equations._under_student_t(
        precision, precision[0] * estimate, 4000, np.random.default_rng(0)
    )
    nu, scale = equations.DRIVERS

    def moment(k):
        def density(b):
            return b**k * stats.t.pdf(b / scale, nu) * stats.norm.pdf(b, estimate, error)

        return integrate.quad(density, -3, 3, points=[0, estimate + 0.01])[0]

    assert draws.mean() == pytest.approx(moment(1) / moment(0), abs=4 * draws.std() / np.sqrt(4000))


@pytest.mark.finds("options_unused")
def test_the_back_test_checks_its_options_and_shows_steadiness():
    loans = read(DEFAULTS[:250], as_of=2014)
    for options in ({"preset": "nonsense"}, {"max_wrokout": 3}, {"without": ["tlit"]}):
        with pytest.raises(rc.InputError):
            rc.backtest(loans, **options)
    with pytest.warns(rc.RecoveryWarning, match="does not use preset"):
        found = rc.backtest(loans, folds=1, preset="forecast", progressbar=False)
    table = found.steadiness
    assert table["as_of"].tolist()[::7] == ["2013-03", "2014-12"] and table["loans"].nunique() == 1
    assert (table["final_recovery"] > table["recovered_so_far"]).all()
    assert table["change"].abs().mean() < 0.03 and "moved by" in found.verdict
