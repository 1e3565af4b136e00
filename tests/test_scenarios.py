"""Economic drivers, scenarios and default counts."""

from dataclasses import replace

import banks
import numpy as np
import pandas as pd
import pytest
import support
from scipy import stats

import recoverycycle as rc
from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.models.parts.default_counts import Odds, expected_log_odds

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
BANK = banks.Bank(4, years=20, at_risk=2000, driver=0.5, own=0.15, dependence=0.4)
TABLE, BOOK = BANK.loans(), BANK.book(100)
PATHS = {"baseline": BANK.scenario([0, 0]), "severe": BANK.scenario([1, 5])}


@pytest.fixture(scope="module")
def fit():
    loans = rc.read_loans(TABLE, **banks.READ, exposure="ead")
    economy = rc.read_economy(BANK.economy(), period="year", drivers="unemployment")
    return support.fit(loans, economy=economy, at_risk=BANK.performing(), chains=2, draws=200)


def test_a_strong_driver_gets_through_the_shrinking(fit):
    lgd = [1 - BANK.outcomes(TABLE, np.full((50, 1), f))[1].mean() for f in (0.25, -0.25)]
    row, true = fit.drivers().iloc[0], 100 * (lgd[1] - lgd[0]) * BANK.unemployment.std(ddof=1)
    assert row["sign"] == "+" and abs(row["mean"] - true) < 3 * row["sd"]
    assert "driver_unclear" not in fit.summary["findings"]


def test_stress_weights_its_scenarios(fit):
    table = fit.stress(BOOK, PATHS, weights={"baseline": 0.75, "severe": 0.25}, exposure="ead")
    lgd = table.pivot(index="period", columns="scenario", values="expected_lgd")
    assert lgd.index.tolist() == [2020, 2021] and (lgd["severe"] > lgd["baseline"] + 0.03).all()
    np.testing.assert_allclose(lgd["weighted"], 0.75 * lgd["baseline"] + 0.25 * lgd["severe"])
    np.testing.assert_allclose(table["expected_loss"], table["expected_lgd"] * BOOK["ead"].sum())
    assert "scenario_beyond_history" in table["findings"][0]
    assert fit.plot("stress", table).axes[0].has_data()


def test_a_scenario_gives_what_predict_does_once_its_path_is_known(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    later = rc.load(tmp_path / "fit.nc")
    context = later._draws.context
    path = context.economy.scenario(PATHS["severe"], fit.loans.periods).path
    later = rc.Fit(replace(later._record, context=replace(context, drivers=path)))
    expected = later.predict(BOOK.assign(default_date=2021))["expected_lgd"].mean()
    assert fit.stress(BOOK, PATHS)["expected_lgd"][3] == pytest.approx(expected, abs=0.006)


def test_doubtful_scenarios_are_flagged(fit):
    swapped = {"baseline": PATHS["severe"], "severe": PATHS["baseline"][:1]}
    codes = fit.stress(BOOK, swapped)["findings"][0].split()
    assert {"severe_is_milder", "scenarios_differ_in_length"} <= set(codes)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"weights": {"baseline": 0.5, "severe": 0.4}}, "sum to 0.9"),
        ({"weights": {"baseline": 1.0}}, "one weight for each"),
        ({"scenarios": {"late": PATHS["severe"][1:]}}, "2020"),
        ({"scenarios": {"other": PATHS["severe"][["year"]].assign(gdp=1)}}, "unemployment"),
        ({"scenarios": [PATHS["severe"]]}, "maps names"),
    ],
)
def test_a_faulty_scenario_is_refused(fit, options, message):
    with pytest.raises(rc.InputError, match=message):
        fit.stress(BOOK, **{"scenarios": PATHS} | options)


def test_a_fit_without_the_parts_says_what_it_lacks(static, table):
    with pytest.raises(rc.InputError, match="economy"):
        static.stress(table, PATHS)
    with pytest.raises(rc.InputError, match="at_risk"):
        static.portfolio_loss(table, exposure="size", performing=True)


def test_the_gradient_agrees_with_differences(fit):
    graph = Graph(fit.model)
    support.assert_taped_with_the_right_gradient(Posterior(graph), graph.start)


def test_forecasts_of_default_follow_the_law_that_was_fitted(fit):
    """The one is written in PyMC, and the other in plain arrays."""
    draws, odds = fit._draws, Odds.of(fit._draws.context)
    mean, variance = expected_log_odds(draws)
    sd = np.sqrt(variance + odds.variance[1:])
    expected = stats.norm.logpdf(odds.mean + odds.observed[1:], mean, sd) + np.log(2 * np.pi) / 2
    declared = np.take_along_axis(draws.named["period_loglik"], draws.state[..., None], 2)
    np.testing.assert_allclose(declared[:, 1:, 0], expected, atol=1e-6)


def test_dependence_fattens_a_performing_books_tail(fit):
    rate = fit.cycle()["default_rate"]
    assert np.corrcoef(rate, BANK.chance(BANK.factor, BANK.other))[0, 1] > 0.9
    book = BANK.book(1000)
    table = fit.portfolio_loss(book, exposure="ead", performing=True, levels=[0.99])
    row = table.set_index("measure").loc["VaR 99%"]
    assert row["loss"] - row["independent"] > 2 * row["simulation_error"]
    paths = fit.stress(book, PATHS, exposure="ead", performing=True).set_index("scenario")
    assert paths["default_rate"]["severe"].min() > paths["default_rate"]["baseline"].max()


@pytest.mark.slow
def test_wild_counts_do_not_take_the_regimes_over(table):
    table = support.small_table(each=120)
    counts = np.where(np.arange(10) % 2, 4000, 150)
    at_risk = pd.DataFrame({"period": range(2000, 2010), "at_risk": 50_000, "defaults": counts})
    fit = support.fit(support.read(table), at_risk=at_risk, chains=2, draws=300)
    assert ((fit.cycle()["p_bad"] > 0.5) == (support.STATE == 0)).all()


@pytest.mark.slow
def test_one_command_goes_from_files_to_a_stress_test(tmp_path):
    frames = PATHS | {"loans": TABLE, "economy": BANK.economy()}
    frames["at_risk"] = pd.DataFrame({"period": range(2000, 2020), "at_risk": 2000})
    files = {name: tmp_path / f"{name}.csv" for name in frames}
    for name, frame in frames.items():
        frame.to_csv(files[name], index=False)
    scenarios = [f"--scenario={name}={files[name]}" for name in PATHS]
    done = support.command(
        *("fit", files["loans"], "--recovery=recovery", "--period=default_date"),
        *("--covariates=ltv", "--exposure=ead", "--chains=1", "--draws=50", "--seed=1"),
        *("--economy", files["economy"], "--economy-period=year", "--drivers=unemployment"),
        *("--at-risk", files["at_risk"], *scenarios, "--out", tmp_path / "fit"),
    )
    assert done.returncode == 3, done.stderr
    assert "unemployment" in (tmp_path / "fit" / "report.html").read_text("utf-8")
    support.command("stress", tmp_path / "fit", *scenarios, "--exposure=ead", "--out", tmp_path)
    assert (tmp_path / "stress.csv").read_text() == (tmp_path / "fit" / "stress.csv").read_text()
    assert "unemployment" in support.command("drivers", tmp_path / "fit").stdout
