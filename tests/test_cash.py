"""Open workouts valued from their ledger. All books are simulated."""

import json
from dataclasses import replace

import cash as study
import numpy as np
import pandas as pd
import pytest
import support
from scipy import stats
from scipy.special import expit

import recoverycycle as rc
from recoverycycle.api.sampling.apart import stage_sampler
from recoverycycle.data.ledger.payments import Payments
from recoverycycle.data.ledger.simulate import simulate_ledger
from recoverycycle.models.parts import cash as part
from recoverycycle.models.parts.cash import equations, history, model
from recoverycycle.models.parts.cash.panel import Panel

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
DEFAULTS, FLOWS = simulate_ledger(900, 10, 1)
YEAR = 2018
SHORT = {"regimes": 1, "chains": 1, "draws": 120}


def read(defaults=DEFAULTS, flows=FLOWS, rate=0.06, **options):
    ledger = rc.read_ledger(defaults, flows, **study.NAMES, **study.CURES, rate=rate, as_of=YEAR)
    return rc.read_loans(ledger, resolved="closed_on", **{"out_of_range": "keep"} | options)


@pytest.fixture(scope="module")
def fit():
    return support.fit(read(), preset="forecast", **SHORT)


@pytest.fixture(scope="module")
def truth():
    table = rc.discount(DEFAULTS, FLOWS, **study.NAMES, **study.CURES, rate=0.06)
    return table.set_index("loan_id")["recovery"]


def test_open_loans_and_new_defaults_lose_their_bias(fit, truth):
    table = fit.open_workouts()
    errors = table["expected_recovery"] - truth[table["loan_id"]].to_numpy()
    # Beside the loans' own luck, they share a calendar that is worth some hundredths.
    assert abs(errors.mean()) < 3 * np.hypot(errors.sem(), 0.015)
    seen = DEFAULTS[DEFAULTS["default_date"].dt.year <= YEAR]
    assert fit.predict(seen)["expected_recovery"].mean() == pytest.approx(
        truth[seen["loan_id"]].mean(), abs=0.035
    )
    assert fit.loans.covariates[:2] == ["cover", "borrower[T.person]"]


def test_without_the_ledger_the_lag_is_a_finding():
    table = rc.discount(DEFAULTS, FLOWS, **study.NAMES, **study.CURES, as_of=2012)
    options = {
        "recovery": "recovery",
        "period": "default_date",
        "covariates": ["cover"],
        "exposure": "ead",
    }
    options |= {"resolved": "closed_on", "as_of": 2012, "recovered_so_far": "recovery"}
    options |= {"out_of_range": "keep"}
    lagging = support.fit(rc.read_loans(table, **options), **SHORT)
    for found in (
        lagging.open_workouts(),
        lagging.downturn(),
        lagging.portfolio_loss(exposure="ead"),
    ):
        assert "cash_lags_forecasts" in found["findings"].iloc[0]
    at_the_end = table.assign(recovery=table["recovery"].where(table["closed_on"] < "2013", 0))
    quiet = support.fit(rc.read_loans(at_the_end, **options), **SHORT)
    assert "cash_lags_forecasts" not in quiet.summary["findings"]


def test_the_provision_is_the_balance_less_further_cash_valued_today(fit):
    table = fit.open_workouts().set_index("loan_id")
    so_far = FLOWS[FLOWS["booked_on"].dt.year <= YEAR].groupby("loan_id")["cash"].sum()
    balance = (table["exposure"] - so_far.reindex(table.index, fill_value=0)).clip(lower=0)
    began = DEFAULTS.set_index("loan_id")["default_date"][table.index]
    years = (pd.Timestamp(f"{YEAR}-12-31") - began).dt.days / 365.25
    further = table["further_recovery"] * 1.06**years * table["exposure"]
    np.testing.assert_allclose(table["balance"], balance, atol=0.05)
    np.testing.assert_allclose(
        table["elbe"] * balance, table["provision"].where(balance > 0), atol=0.05
    )
    assert (
        abs(table["provision"] - (balance - further).clip(lower=0)) < 1e-3 * table["exposure"]
    ).all()
    worse = (table["lgd_in_default"] - table["elbe"]).dropna()
    assert worse.min() >= 0 and worse.mean() > 0.01


def test_collections_and_vintages_agree_with_the_ledger_and_each_other(fit):
    yearly = fit.collections()
    later = FLOWS[
        FLOWS["loan_id"].isin(fit.loans.workouts.open.ids)
        & (FLOWS["booked_on"].dt.year == YEAR + 1)
    ]
    first = yearly.iloc[0]
    assert (
        first["period"] == YEAR + 1
        and first["expected_cash_low"] < later["cash"].sum() < first["expected_cash_high"]
    )
    for other in (
        fit.collections("quarter"),
        fit.collections("month"),
        fit.collections(by="borrower"),
    ):
        for column in ("expected_cash", "triangle_cash"):
            assert other[column].sum() == pytest.approx(yearly[column].sum())

    curves = fit.vintages().set_index(["period", "age"])
    loans = DEFAULTS[DEFAULTS["default_date"].dt.year == 2012]
    own = FLOWS.merge(loans)
    limit = own["default_date"] + pd.DateOffset(years=5)
    recovered = own["cash"][own["booked_on"] <= limit].sum() + loans["balance_at_cure"].sum()
    assert curves["recovered"][2012, 5] == pytest.approx(recovered / loans["ead"].sum(), abs=0.003)
    assert not curves["forecast"][2012, 6] and curves["forecast"][YEAR, 1]


def test_the_triangle_is_the_average_of_the_loans_open_at_each_age():
    # Three loans of 100 default in 2020's first quarter, and one in its third.
    payments = Payments(
        3, np.array([0, 1, 1]), np.array([7.0, 7, 10]), np.array([0.6, 0.3, 0.1]), *np.zeros((3, 4))
    )
    ended = np.array([7, np.nan, np.nan, np.nan])
    panel = Panel(
        payments, np.array([1.0, 1, 1, 7]), ended, 12, np.full(4, 100.0), np.zeros((4, 0)), []
    )
    np.testing.assert_allclose(panel.triangle(3), [[0, 0, 0], [0, 0, 0], [0.3, 2 / 3 * 0.05, 0]])


def test_other_completions_widen_the_intervals(fit):
    lift = fit._draws.named["cash_lift"]
    assert lift[:, -1].std() > 3 * lift[:, 0].std()  # the last year is nearly all open
    named = fit._draws.named | {"cash_lift": 0 * lift}
    single = rc.Fit(fit._record, draws=replace(fit._draws, named=named))
    wide, narrow = (
        np.ptp(
            f.downturn(DEFAULTS[:50])
            .loc[0, ["long_run_lgd_low", "long_run_lgd_high"]]
            .to_numpy(float)
        )
        for f in (fit, single)
    )
    assert wide > narrow
    assert (fit.idata["cash"]["completion"] == 0).any()  # means would have no mass at 0


def test_a_stage_3_loan_is_its_workout_and_has_capital_for_a_downturn(fit, tmp_path):
    table = fit.open_workouts().set_index("loan_id")
    book = DEFAULTS[DEFAULTS["loan_id"].isin(table.index)][::-1]
    contracts = {"exposure": "ead", "default_probability": 0.02, "stage": 3, "term": 1}
    book = book.assign(ead=table["balance"][book["loan_id"]].to_numpy()).query("ead > 0")
    found = fit.expected_credit_loss(book, **contracts, rate=0.06)
    np.testing.assert_allclose(found["ecl"], table["provision"][book["loan_id"]])
    with pytest.warns(rc.RecoveryWarning, match="discounted at 0.06"):
        lower = fit.expected_credit_loss(book, **contracts, rate=0.04)
    assert lower["ecl"].sum() < found["ecl"].sum()
    fit.save(tmp_path / "shared.nc", loans=False)
    unmatched = rc.load(tmp_path / "shared.nc").expected_credit_loss(book, **contracts, rate=0.06)
    assert "workouts_unmatched" in unmatched["findings"].iloc[0]

    weighted = fit.capital(margin=0.01).set_index("loan_id")
    extra = table["lgd_in_default"] - table["elbe"] + 0.01 + weighted["margin_c"]
    np.testing.assert_allclose(weighted["rwa"], (12.5 * extra * table["balance"]).fillna(0))
    assert 0.001 < weighted["margin_c"].iloc[0] < 0.05


def test_a_saved_fit_is_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = rc.load(tmp_path / "fit.nc")
    for name in ("open_workouts", "collections", "vintages", "cycle"):
        pd.testing.assert_frame_equal(getattr(again, name)(), getattr(fit, name)())
    assert again.summary == fit.summary and json.dumps(fit.summary)
    fit.save(tmp_path / "shared.nc", loans=False)
    with pytest.raises(rc.InputError, match="saved without them"):
        rc.load(tmp_path / "shared.nc").collections()


def test_a_longest_workout_ends_the_cash():
    loans = read(DEFAULTS.assign(owed=500.0), balance="owed", covariates=["cover"])
    table = support.fit(loans, max_workout=3, **SHORT).open_workouts()
    old = table[table["age"] > 3]
    assert (
        len(old) > 20
        and (old["further_recovery"].abs() < 1e-6).all()
        and (old["provision"] == 500).all()
    )


@pytest.mark.parametrize("since", ["2017-01", "2018-07"])
def test_a_break_in_the_records_is_found(fit, since):
    cut = FLOWS.assign(cash=FLOWS["cash"].mask(FLOWS["booked_on"] >= since, FLOWS["cash"] / 5))
    month, ratio = part._break(Panel.of(read(flows=cut)))
    assert abs(pd.Period(month).ordinal - pd.Period(since).ordinal) <= 3 and ratio < 0.3
    assert "break_in_records" not in fit.summary["findings"]


def test_a_young_book_and_one_unlike_its_triangle_are_findings():
    ledger = rc.read_ledger(DEFAULTS, FLOWS, **study.NAMES, as_of=2012)
    young = support.fit(rc.read_loans(ledger, resolved="closed_on", covariates=["cover"]), **SHORT)
    assert "ages_unseen" in young.collections()["findings"][0]
    dry = FLOWS[FLOWS["booked_on"] < f"{YEAR - 1}-04"]
    assert {"far_from_triangle", "break_in_records"} <= set(
        support.fit(read(flows=dry), **SHORT).summary["findings"]
    )


def test_cash_in_yearly_columns_is_a_ledger():
    merged = FLOWS.merge(DEFAULTS)
    year = (merged["booked_on"] - merged["default_date"]).dt.days.clip(lower=0) // 365
    wide = merged.pivot_table("cash", "loan_id", year, "sum").add_prefix("y")
    names = {name: study.NAMES[name] for name in ("id", "default_date", "exposure")}
    ledger = rc.read_ledger(
        DEFAULTS.join(wide, "loan_id"), **names, flow_columns=list(wide), as_of=YEAR
    )
    fit = support.fit(rc.read_loans(ledger, resolved="closed_on", covariates=["cover"]), **SHORT)
    first = fit.collections().iloc[0]
    whole = rc.read_ledger(DEFAULTS.join(wide, "loan_id"), **names, flow_columns=list(wide)).flows
    is_open = DEFAULTS["loan_id"].isin(fit.loans.workouts.open.ids).to_numpy()[whole.owner]
    collected = whole.net[is_open & (pd.to_datetime(whole.day, unit="D").year == YEAR + 1)].sum()
    assert first["expected_cash_low"] < collected < first["expected_cash_high"] < 2 * collected


@pytest.mark.slow
def test_the_back_test_knows_nothing_later(fit):
    found = rc.backtest(fit.loans, periods=[2016], progressbar=False)
    changed = FLOWS.assign(cash=FLOWS["cash"].mask(FLOWS["booked_on"] >= "2016", 2 * FLOWS["cash"]))
    other = rc.backtest(read(flows=changed), periods=[2016], progressbar=False).book
    plain = rc.backtest(read(), periods=[2016], progressbar=False).book
    assert other["expected_cash"][0] == plain["expected_cash"][0]
    assert other["realised_cash"][0] == pytest.approx(2 * found.book["realised_cash"][0])
    assert (
        found.scores["rmse"]["cash model"] < found.scores["rmse"]["triangle"] and found.plot().axes
    )


def test_the_simulation_follows_the_closed_form_of_a_constant_hazard():
    """At each step a loan pays in full with chance p, or else is written off with chance q."""
    loans, steps, p, q = 40_000, 30, 0.1, 0.05
    slopes = np.zeros((loans, len(history.EQUATIONS), len(history.TERMS)))
    slopes[:, :, 0] = -100
    slopes[:, [history.PAYS, history.CLOSES], 0] = np.log([p / (1 - p), q / (1 - q)])
    slopes[:, [history.FULL, history.CLOSES + 2], 0] = 100
    cash, cured = np.zeros((2, loans, steps))
    keys = np.random.default_rng(0).integers(2**63, size=loans, dtype=np.uint64)
    start = np.zeros((loans, history.STATE)), np.ones(loans)
    laws = slopes, np.zeros((steps, len(history.EQUATIONS))), np.zeros((7, 5)), np.zeros(2)
    history.run_on(
        *start,
        *laws,
        (0.25, 99.0, 99.0, 99.0),
        np.ones((loans, 2)),
        np.zeros((loans, 2)),
        keys,
        cash,
        cured,
        np.empty(len(history.TERMS)),
    )
    exact = p * ((1 - p) * (1 - q)) ** np.arange(steps)
    assert (abs(cash.mean(0) - exact) < 4 * np.sqrt(exact / loans)).all()


def test_the_expansion_is_calibrated_by_simulation():
    """Coefficients come from the prior, and rows from the exact likelihood."""
    rng = np.random.default_rng(0)
    ranks = []
    for _ in range(300):
        theta = rng.normal(0, 1, 6)
        design = np.column_stack([np.ones(3000), rng.random((3000, 5)) - 0.5])
        y = 1.0 * (rng.random(3000) < expit(design @ theta))
        precision, pull = equations._expanded(design, y, np.ones(6))
        sizes = dict.fromkeys(equations.SCALES, 0) | {"cash_slopes": 6}
        ranks.append(
            (
                equations.Equation(precision, pull, sizes, *np.zeros((3, 0))).draw(400, rng) < theta
            ).mean(0)
        )
    assert min(stats.kstest(column, "uniform").pvalue for column in np.array(ranks).T) > 0.001


@pytest.mark.slow
def test_the_declared_model_gives_the_direct_draws_and_takes_other_priors():
    panel = Panel.of(read(DEFAULTS[:300], covariates=["cover"]))
    chains = []
    sample = stage_sampler(1, chains)
    direct = model.sample_cash(panel, {}, sample, 1)
    same = model.sample_cash(panel, {"cash_decay": rc.priors.Gamma(*model.DECAY)}, sample, 1)
    assert [one.converged for one in chains] == [True]
    for name in ("by_history", "calendar", "decay"):
        sd = direct[name].std("draw")
        assert (
            abs(same[name].mean("draw") - direct[name].mean("draw")) <= 5 * sd / np.sqrt(500)
        ).all()
        assert (abs(same[name].std("draw") - sd) <= 0.25 * sd).all()
    held = model.sample_cash(panel, {"cash_slopes": rc.priors.Normal(0, 0.01)}, sample, 1)
    assert (
        abs(held["by_covariate"].mean("draw")).max()
        < 0.03
        < abs(direct["by_covariate"].mean("draw")).max()
    )


@pytest.mark.joined
def test_one_command_goes_from_two_files_to_a_provision(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written = support.command("simulate", "--ledger", "--loans=300", "--seed=1", "--out=book")
    done = support.command(
        *written.stdout.split("recoverycycle ")[1].split(), "--static", "--chains=1", "--draws=40"
    )
    total = pd.read_csv("results/open_workouts.csv")["provision"].sum()
    assert f"The provision is {total:,.0f}, " in done.stdout
    assert f"{total:,.0f}" in (tmp_path / "results" / "report.html").read_text("utf-8")
    assert "triangle_cash" in support.command("collections", "results", "--every=quarter").stdout
