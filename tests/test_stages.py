"""The stages beside the declared model reach every figure: the tilt, and a ledger's completion.

All books are simulated.
"""

import json

import arviz as az
import cash as study
import heaped
import numpy as np
import pandas as pd
import pytest
import support
from scipy.special import ndtr

import recoverycycle as rc
from recoverycycle.data.ledger.simulate import simulate_ledger

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
SHORT = {"preset": "forecast", "regimes": 1, "chains": 1, "draws": 200}
HEAPED = heaped.book(0, each=400, most=0.18, by_size=0.15)
DEFAULTS, FLOWS = simulate_ledger(500, 8, 2)
LAST = DEFAULTS.index[-3:]
DEFAULTS.loc[LAST, "default_date"] = pd.Timestamp("2018-01-05")
FLOWS = FLOWS[~FLOWS["loan_id"].isin(DEFAULTS["loan_id"][LAST])]


@pytest.fixture(scope="module")
def tilted():
    return support.fit(support.read(HEAPED), **SHORT)


@pytest.fixture(scope="module")
def untilted():
    return support.fit(support.read(HEAPED), without=["tilt"], **SHORT)


@pytest.fixture(scope="module")
def ledgers():
    """Three seeds, on a ledger whose last quarter has three loans."""
    ledger = rc.read_ledger(DEFAULTS, FLOWS, **study.NAMES, **study.CURES, as_of="2018-01-31")
    loans = rc.read_loans(ledger, resolved="closed_on", covariates=["cover"], freq="quarter")
    return [support.fit(loans, random_seed=seed, **SHORT) for seed in (1, 2, 3)]


def test_what_the_tilt_takes_up_of_the_years_reaches_the_var_and_is_a_finding(tilted):
    yearly = 1 - HEAPED.groupby("year")["recovery"].mean()
    book = HEAPED[:400].assign(share=1 / 400)
    expected, _, var, _ = tilted.portfolio_loss(book, exposure="share", levels=[0.99])["loss"]
    assert var - expected > 1.7 * yearly.std() and var > yearly.nlargest(2).min()
    assert "periods_unexplained" in tilted.summary["findings"]


def test_the_tilt_reaches_the_intervals(tilted, untilted):
    wide, narrow = (
        np.ptp(
            f.downturn(periods=[2003]).loc[0, ["downturn_lgd_low", "downturn_lgd_high"]].tolist()
        )
        for f in (tilted, untilted)
    )
    error = HEAPED.query("year == 2003")["recovery"].sem()
    assert wide > max(narrow, 3 * error)


def test_the_tilt_undoes_no_prior_of_the_users(tilted):
    def gap(fit):
        book = pd.DataFrame({"size": [-1.5, 1.5], "year": 2005})
        return fit.predict(book)["expected_recovery"].diff()[1]

    nothing = rc.priors.Normal(0, 1e-3)
    priors = rc.Priors(beta=nothing, gamma=nothing, period_effect=nothing)
    held = support.fit(support.read(HEAPED), priors=priors, **SHORT)
    assert abs(gap(held)) < 0.005 and gap(tilted) > 0.04  # the generator's is about 0.09
    by_year = held.predict(pd.DataFrame({"size": 0, "year": range(2000, 2012)}))
    assert np.ptp(by_year["expected_recovery"]) < 0.005


def test_a_prior_on_the_level_stands():
    table = support.small_table(each=30)
    priors = rc.Priors(mu=rc.priors.Normal(-1.5, 0.01), shift=rc.priors.Normal(0, 0.01))
    fit = support.fit(support.read(table), priors=priors, components=3, **SHORT)
    declared = ndtr(fit.idata.posterior_predictive["y"].values).mean()
    assert fit.predict(table)["expected_recovery"].mean() == pytest.approx(declared, abs=0.01)
    assert "mean_missed" in fit.summary["findings"]


@pytest.mark.slow
def test_stages_can_be_left_out(tilted, untilted, tmp_path):
    assert set(tilted.summary["parts"]) - set(untilted.summary["parts"]) == {"tilt"}
    for options in ({"without": ["tlit"], "preset": "forecast"}, {"without": ["tilt"]}):
        with pytest.raises(rc.InputError, match="interactions, tilt"):
            rc.fit(untilted.loans, **options)
    support.small_table(each=20).to_csv(file := tmp_path / "loans.csv", index=False)
    options = "--recovery recovery --period year --static --draws 20 --chains 1 --preset forecast"
    support.command("fit", file, *options.split(), "--without=tilt,interactions", "--out", tmp_path)
    parts = json.loads((tmp_path / "summary.json").read_text())["parts"]
    assert "period_effects" in parts and not {"tilt", "interactions"} & set(parts)


def test_scores_and_replicates_are_of_the_declared_model(tilted, untilted):
    """The two fits share their seed, and so their draws."""
    table = rc.compare({"tilted": tilted, "untilted": untilted}).loo
    assert (table[["binned_diff", "loo_diff"]] == 0).all(axis=None)
    for group in ("posterior_predictive", "log_likelihood"):
        np.testing.assert_array_equal(tilted.idata[group]["y"], untilted.idata[group]["y"])


@pytest.mark.joined
def test_a_thin_last_period_leaves_no_luck_in_the_future(ledgers):
    book = DEFAULTS[["cover"]]
    for period in ("2018Q1", "2018Q2", "2025Q1"):
        found = pd.concat(f.predict(book[:30].assign(default_date=period)) for f in ledgers)
        width = (found["expected_recovery_high"] - found["expected_recovery_low"]).mean()
        # Each has 200 draws, of which perhaps a fifth count.
        assert found.groupby(level=0)["expected_lgd"].std().mean() < 3 * width / 4 / np.sqrt(40)
    lift = ledgers[0].idata.posterior["cash_lift"].std(("chain", "draw")).values
    assert lift[-1] < 1.5 * lift[-2]  # three loans' luck is not their period's


def test_a_completion_is_balanced_and_keeps_the_shape_of_the_futures(ledgers):
    fit = ledgers[0]
    table = fit.open_workouts()
    completion = fit.idata["cash"]["completion"].values
    luck = completion - table["expected_recovery"]
    by_chance = luck.std() * np.sqrt(len(luck))
    cover = fit.loans.workouts.open.determinants["cover"]
    for weights in (np.ones(len(luck)), (cover - cover.mean()) / cover.std()):
        assert abs(luck @ weights) < 0.1 * by_chance
    for column, is_there in (
        ("p_no_recovery", completion <= 0),
        ("p_full_recovery", completion >= 1),
    ):
        assert is_there.sum() == pytest.approx(table[column].sum(), abs=3)


def test_observed_means_observed(ledgers, tmp_path):
    fit, other = ledgers[:2]
    np.testing.assert_array_equal(fit.idata.observed_data["y"], fit.loans.y)
    assert sum(bar.get_height() for bar in fit.plot("histograms").axes[0].patches) == len(fit.loans)

    checks = fit.checks()
    pd.testing.assert_series_equal(checks["observed"], other.checks()["observed"])
    seen = FLOWS[FLOWS["booked_on"] <= "2018-01-31"].merge(DEFAULTS)
    cured = DEFAULTS[DEFAULTS["cured_on"] <= "2018-01-31"]
    collected = (seen["cash"] / seen["ead"]).sum() + (cured["balance_at_cure"] / cured["ead"]).sum()
    row = checks.set_index("statistic").loc["mean recovery so far"]
    assert row["observed"] == pytest.approx(collected / len(DEFAULTS), abs=1e-4)
    assert row["predicted"] == pytest.approx(row["observed"], abs=row["high"] - row["low"])
    for name in ("cash by age", "cash by period"):
        part = checks[checks["statistic"] == name]
        assert len(part) > 7 and part["observed"].between(part["low"], part["high"]).mean() > 0.7

    table = fit.downturn()
    years = [int(year) for year in table["worst_years"][0].split(" and ")]
    theirs = DEFAULTS[DEFAULTS["default_date"].dt.year.isin(years)]
    is_open = theirs["closed_on"] > "2018-01-31"
    assert table["worst_years_forecast_share"][0] == pytest.approx(is_open.mean())
    assert "includes_forecasts" in table["findings"][0]
    fit.report(tmp_path / "report.html")
    assert f"{is_open.mean():.0%} of those loans are still open" in (
        tmp_path / "report.html"
    ).read_text("utf-8")


def test_fits_of_one_ledger_are_compared_on_its_closed_loans(ledgers):
    fits = {"one": ledgers[0], "other": ledgers[1]}
    found = rc.compare(fits)
    assert "closed_loans_only" in [finding.code for finding in found.findings]
    for name, fit in fits.items():
        assert fit.idata.log_likelihood.sizes["loan"] == len(fit.loans)
        loo = az.loo(fit.idata)
        total = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
        assert found.loo["elpd_loo"][name] == pytest.approx(total, abs=0.5)


def test_a_saved_ledger_of_format_3_keeps_no_thin_lift_for_ever():
    fit = rc.load(support.ROOT / "tests" / "saved" / "format3-pymc6-thin.nc")
    book = pd.DataFrame({"kind": "term", "region": 0, "defaulted": ["1999Q1", "1999Q2"]})
    before = fit.predict(book)["expected_lgd"]
    fit = rc.load(support.ROOT / "tests" / "saved" / "format3-pymc6-thin.nc")
    fit._draws.named["cash_lift"][:, -1] += 1
    moved = (fit.predict(book)["expected_lgd"] - before).abs()
    assert moved[0] > 0.1 and moved[1] < 0.01


def test_three_open_loans_do_not_make_a_reference_year():
    def reference(defaults):
        ledger = rc.read_ledger(defaults, FLOWS, **study.NAMES, as_of="2018-01-31")
        loans = rc.read_loans(ledger, resolved="closed_on", covariates=["cover"])
        return support.fit(loans, regimes=1, chains=1, draws=30).downturn()["reference_years"][0]

    hopeless = DEFAULTS.assign(cover=DEFAULTS["cover"].mask(DEFAULTS.index.isin(LAST), -1))
    assert "2018" not in reference(hopeless)
