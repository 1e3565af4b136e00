"""Risk figures from made-up draws, against simulation straight from the model's definition."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import support
from scipy import stats
from scipy.special import ndtr

import recoverycycle as rc
from recoverycycle.analysis.findings import history
from recoverycycle.analysis.forecast import outlook
from recoverycycle.analysis.forecast import predict as forecast
from recoverycycle.analysis.forecast.outlook import Outlook
from recoverycycle.analysis.risk import downturn, losses
from recoverycycle.analysis.risk import observed as realised
from recoverycycle.analysis.tables import posterior as tables
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import usual
from recoverycycle.models.forecast import parts_named
from recoverycycle.models.parameters import plan

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
YEARS = 20
SIZES = np.r_[5, 90, np.full(YEARS - 2, 20)]
STATE = np.array([0, 0, 1, 1, 0] + [1] * 15)
EFFECT = np.array([0.4 * np.sin(np.arange(YEARS)), 0.3 * np.cos(np.arange(YEARS) / 3)])
EFFECT[:, 0] = -2  # the worst year by far, but with only five loans
ONE = {
    "intercept": [0.8, 1.5],
    "beta": [[0.6], [0.2]],
    "cutpoints": [0, 1.0, 2.0],
    "mu": [-0.8, 0.6],
    "sigma2": [0.3, 0.5],
    "stay": [0.6, 0.8],
    "shift": [-0.2, 0.1],
    "gamma": [[0.3], [0.1]],
    "period_effect": EFFECT,
    "period_effect_shock_sd": [0.3, 0.2],
    "period_effect_memory": 0.8,
    "period_effect_correlation": 0.6,
    "period_effect_anchor": [0.5, -0.5],
}
P = {name: np.array(value) for name, value in ONE.items()}


def recoveries(rng, x, state, effect):
    """All arguments broadcast, and `effect` has the equation first."""
    score = P["intercept"][state] + P["beta"][state, 0] * x + effect[0]
    label = np.searchsorted(P["cutpoints"], rng.normal(score))
    inner = np.clip(label - 1, 0, 1)
    mean = P["mu"][inner] + P["shift"][state] + P["gamma"][state, 0] * x + effect[1]
    partial = ndtr(rng.normal(mean, np.sqrt(P["sigma2"][inner])))
    return np.select([label == 0, label == 3], [0.0, 1.0], partial)


@pytest.fixture(scope="module")
def draws():
    rng, t = np.random.default_rng(0), np.repeat(np.arange(YEARS), SIZES)
    x = stats.zscore(rng.normal(size=len(t)), ddof=1)
    table = pd.DataFrame({"year": 2000 + t, "x": x, "ead": np.exp(x)})
    table["recovery"] = recoveries(rng, x, STATE[t], EFFECT[:, t])
    loans = support.read(table, exposure="ead", covariates=["x"])
    parts = {"shifted": True, "period_effects": True, "period_shock_nu": 4.0}
    posterior = {
        n: np.broadcast_to(v, (1, 2000, *v.shape)) for n, v in (P | {"state": STATE}).items()
    }
    return Draws.of(
        replace(plan(loans, masses=True), **parts),
        loans,
        posterior,
        parts_named(["period_effects"]),
    )


@pytest.fixture(scope="module")
def lgd_by_year(draws):
    """Of each training loan under each year's outlook. A book's mean errs by under 0.0005."""
    rng, x = np.random.default_rng(1), np.tile(draws.loans.x[:, 0], (2000, 1))
    return np.array([1 - recoveries(rng, x, STATE[t], EFFECT[:, t]).mean(0) for t in range(YEARS)])


def test_each_lgd_averages_the_periods_that_it_should(draws, lgd_by_year):
    loans = draws.loans
    chosen = downturn.named(loans, [2001, "2007"])
    table = downturn.by_segment(draws, Book(loans.x), chosen, exposure=loans.exposure)
    for row, weights in zip(table.itertuples(), (None, loans.exposure)):
        by_year = np.average(lgd_by_year, 1, weights)
        expected = by_year[[1, 7]].mean(), by_year.mean(), np.average(by_year, weights=SIZES)
        found = row.downturn_lgd, row.long_run_lgd, row.default_weighted_lgd
        assert found == pytest.approx(expected, abs=0.002)
        assert row.add_on == pytest.approx(row.downturn_lgd - row.long_run_lgd)
        assert row.fallback_lgd == pytest.approx(row.default_weighted_lgd + 0.15)
    long_run = forecast.predict(Outlook(draws, "long-run", None), Book(loans.x), [0.5])
    by_loan = downturn.by_loan(draws, Book(loans.x), chosen)
    np.testing.assert_allclose(long_run["expected_lgd"], by_loan["long_run_lgd"])
    assert by_loan["downturn_lgd"].mean() == pytest.approx(table["downturn_lgd"][0])


def test_the_default_downturn_is_the_two_worst_years_with_enough_loans(draws, lgd_by_year):
    worst = sorted(2001 + np.argsort(-lgd_by_year.mean(1)[1:])[:2])
    assert downturn.worst_seen(draws).labels == f"{worst[0]}, {worst[1]}"
    with pytest.raises(rc.InputError, match="no loans that defaulted in 1990.*2000 to 2019"):
        downturn.named(draws.loans, [2001, 1990])


def test_a_year_names_all_its_quarters_and_each_year_counts_alike(table):
    quarter = np.where(table["year"] == 2002, table.index % 4 + 1, 1)
    loans = support.read(table.assign(year=table["year"].astype(str) + "Q" + quarter.astype(str)))
    weights = pd.Series(downturn.named(loans, [2002, "2007q1"]).weights, loans.periods.labels)
    assert weights[weights > 0].to_dict() == {f"2002Q{q}": 0.25 for q in "1234"} | {"2007Q1": 1}


def test_the_reference_lgd_picks_years_by_exposure_and_averages_by_count(draws):
    loans = draws.loans
    past = pd.DataFrame(
        {"year": 2000 + loans.period, "lgd": 1 - loans.recovery, "e": loans.exposure}
    )
    years = past.groupby("year")
    worst = years.apply(lambda g: np.average(g["lgd"], weights=g["e"])).nlargest(2).index
    row = downturn.by_segment(draws, Book(loans.x[:5]), downturn.named(loans, 2001)).iloc[0]
    assert row["reference_lgd"] == pytest.approx(years["lgd"].mean()[worst].mean())
    assert row["reference_years"] == ", ".join(map(str, sorted(worst)))


def test_the_fdics_reference_years_are_1986_and_1998():
    raw = support.shared("fdic_failures.csv")
    loans = rc.read_loans(raw, lost="COST", exposure="QBFASSET", period="FAILDATE", covariates=[])
    assert sorted(history.yearly(loans).nlargest(2, "loss_rate").index) == [1986, 1998]


def futures(rng, count, steps):
    """States and effects that many periods after the sample."""
    sd, anchor = P["period_effect_shock_sd"], P["period_effect_anchor"]
    shocks = stats.multivariate_t(shape=np.outer(sd, sd) * [[1, 0.6], [0.6, 1]] / 2, df=4)
    state, effect = np.full(count, STATE[-1]), EFFECT[:, -1]
    for _ in range(steps):
        state = np.where(rng.random(count) < P["stay"][state], state, 1 - state)
        effect = anchor + 0.8 * (effect - anchor) + shocks.rvs(count, random_state=rng)
    return state[:, None], effect.T[..., None]


@pytest.mark.parametrize("when", ["next", "long-run"])
def test_portfolio_losses_match_a_direct_simulation(draws, when):
    rng, x, count = np.random.default_rng(2), draws.loans.x[:150], 60_000
    if when == "long-run":
        t = rng.integers(YEARS, size=(count, 1))
        state, effect = STATE[t], EFFECT[:, t]
    else:
        state, effect = futures(rng, count, 1)
    exposure = np.exp(x[:, 0])
    chances = np.array([[0.9], [0.7]]).repeat(150, 1)
    lgd = 1 - recoveries(rng, x[:, 0], state, effect)
    loss = (lgd * (rng.random(lgd.shape) < chances[state[:, 0]])) @ exposure

    asked = losses.LossRequest("", False, 1, when, [0.9, 0.99], 20_000, 0)
    found = losses.at_given_chances(draws, Book(x), exposure, chances, asked).set_index("measure")
    var = np.quantile(loss, [0.9, 0.99])
    expected = [
        loss.mean(),
        loss.std(),
        var[0],
        loss[loss > var[0]].mean(),
        var[1],
        loss[loss > var[1]].mean(),
    ]
    assert ((found["loss"] - expected).abs() < 5 * found["simulation_error"]).all(), found
    assert (found["simulation_error"] < 0.025 * found["loss"]).all()


def test_a_later_periods_average_matches_a_direct_simulation(draws):
    rng = np.random.default_rng(2)
    x = draws.loans.x[:150]
    direct = 1 - recoveries(rng, x[:, 0], *futures(rng, 60_000, 4)).mean(1)
    ahead = Outlook(draws, None, np.array([YEARS + 3]), 2000)
    assert stats.ks_2samp(losses.average_lgds(ahead, Book(x), 20_000, 0), direct).pvalue > 0.001


def test_a_forecast_of_a_later_period_follows_the_chain_and_the_path(draws):
    rng, x = np.random.default_rng(3), draws.loans.x[:1]
    direct = recoveries(rng, x[0], *futures(rng, 200_000, 3))
    ahead = Outlook(draws, None, np.array([YEARS + 2]), 2000)
    row = forecast.predict(ahead, Book(x), [0.4]).iloc[0]
    found = row[["expected_recovery", "p_no_recovery", "p_full_recovery"]].tolist()
    assert found == pytest.approx(
        [direct.mean(), (direct == 0).mean(), (direct == 1).mean()], abs=0.006
    )
    assert (direct < row["recovery_q40"]).mean() == pytest.approx(0.4, abs=0.015)
    assert row["expected_recovery_low"] < direct.mean() < row["expected_recovery_high"]


def test_the_reports_next_period_is_predicts(draws):
    x, exposure = Book(draws.loans.x[:30]), draws.loans.exposure[:30]
    lgd = forecast.predict(Outlook(draws, "next", None), x, [])["expected_lgd"]
    found = downturn.next_period(draws, x, exposure)["next_lgd"].tolist()
    assert found == pytest.approx([lgd.mean(), np.average(lgd, weights=exposure)])


def test_a_stratified_sample_of_periods_gives_their_average(draws, monkeypatch):
    some, x = draws.thinned(200), Book(draws.loans.x[:20])
    exact = outlook.expected_lgd(some, x, outlook.by_defaults(some)).mean()
    monkeypatch.setattr(outlook, "MAX_CONDITIONS", 12)
    lgd = outlook.expected_lgd(some, x, outlook.by_defaults(some)).mean(1)
    assert 0 < lgd.std() < 0.02 and abs(lgd.mean() - exact) < 4 * lgd.std() / np.sqrt(200)


def test_periods_are_unexplained_only_if_they_stray_from_the_model(draws):
    def p_value(seed, extra):
        rng, loans = np.random.default_rng(seed), draws.loans
        effect = EFFECT + extra * rng.standard_normal(YEARS)
        new = recoveries(rng, loans.x[:, 0], STATE[loans.period], effect[:, loans.period])
        return history.check(replace(draws, outline=replace(loans, recovery=new)), seed).p_periods

    # With the true parameters as its draws, the p-value is uniform.
    assert stats.kstest([p_value(seed, 0) for seed in range(40)], "uniform").pvalue > 0.01
    assert max(p_value(seed, 0.5) for seed in range(5)) < history.UNEXPLAINED


@pytest.mark.parametrize(
    "means, reason",
    [
        ([0.7, 0.7, 0.5, 0.7, 0.7], "8 years with 10 loans or more are needed, and it has 5"),
        ([0.7] * 12, "did recoveries fall"),
        (np.linspace(0.4, 0.8, 12), "did recoveries fall"),
        ([0.7] * 8 + [0.6] + [0.7] * 3, None),
    ],
)
def test_a_history_is_short_by_the_stated_rule(means, reason):
    rng, t = np.random.default_rng(0), np.repeat(np.arange(len(means)), 50)
    recovery = np.clip(rng.normal(np.array(means)[t], 0.1), 0, 1)
    found = history._why_short(support.read(pd.DataFrame({"recovery": recovery, "year": 2000 + t})))
    assert reason in found if reason else found is None


def test_the_demos_history_is_long_enough_although_it_opens_with_a_crisis():
    assert history._why_short(support.read(rc.simulate(random_seed=1).data)) is None


def test_the_paper_like_history_is_long_enough():
    assert history._why_short(support.read(support.shared("paper_like.csv"))) is None


def test_a_usual_period_keeps_the_correlation_of_its_two_effects(draws):
    effect = usual(draws, 1).shares["effect"][..., 0]
    assert np.corrcoef(effect.T)[0, 1] == pytest.approx(
        np.corrcoef(EFFECT[:, STATE == 1])[0, 1], abs=0.1
    )
    together = replace(
        draws, named=draws.named | {"period_effect": draws.named["period_effect"][:, [0, 0]]}
    )
    assert np.corrcoef(usual(together, 1).shares["effect"][..., 0].T)[0, 1] == pytest.approx(1)


def test_a_cycle_that_the_risk_figures_would_miss_is_a_finding(draws):
    def codes(**changes):
        return [finding.code for finding in history.about_the_model(replace(draws, **changes))]

    assert codes() == []
    assert codes(outline=replace(draws.loans, x=np.cos(draws.loans.period)[:, None])) == [
        "macro_determinant"
    ]
    slow = draws.named | {"period_effect": np.broadcast_to(np.arange(20.0), (2000, 2, 20))}
    assert codes(named=slow, structure=replace(draws.structure, period_shock_nu=0)) == [
        "memory_ignored"
    ]


@pytest.mark.parametrize("scale, fires", [(1.0, False), (0.85, True)])
def test_a_missed_mean_is_a_finding(draws, scale, fires):
    loans = replace(draws.loans, recovery=scale * draws.loans.recovery)
    found = {
        finding.code: finding.text for finding in history.findings(replace(draws, outline=loans), 0)
    }
    assert ("too low" in found.get("mean_missed", "")) == fires


def test_the_reference_years_are_those_of_most_loss_for_their_exposure():
    """2001 has the highest average LGD, but only because of its small loan."""
    table = pd.DataFrame(
        {
            "year": np.repeat([2000, 2001, 2002, 2003], 2),
            "recovery": [0.9, 0.4, 0.0, 0.8, 0.6, 0.6, 0.85, 0.9],
            "ead": [1, 99, 1, 99, 50, 50, 50, 50],
        }
    )
    loans = support.read(pd.concat([table] * 5), exposure="ead", covariates=[])
    found = realised.of_members(loans, np.ones(len(loans), dtype=bool))["count"]
    assert found["reference_years"] == "2000, 2002"
    assert found["reference_lgd"] == pytest.approx((0.35 + 0.4) / 2)


def test_loans_with_no_exposure_change_no_loss(dynamic):
    book = support.small_table(1, each=5).assign(ead=1.0)
    padded = pd.concat([book.assign(ead=0.0)] * 20 + [book])
    asked = {"exposure": "ead", "default_probability": 0.1, "levels": [0.9], "scenarios": 500}
    found, expected = (dynamic.portfolio_loss(b, **asked)["loss"] for b in (padded, book))
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_the_table_of_transitions(draws):
    found = tables.transitions(draws).set_index("quantity")["median"]
    np.testing.assert_allclose(found, [0.6, 0.4, 0.2, 0.8, 1 / 3, 2 / 3, 2.5, 5])


@pytest.mark.parametrize("chance", [1.0, {"bad": 0.3, "good": 0.1}, 0.04])
def test_a_large_books_figures_agree_with_the_sums_over_every_loan(dynamic, chance, monkeypatch):
    from recoverycycle.analysis.forecast import large_books
    from recoverycycle.analysis.risk import losses

    book = support.small_table(1, each=120)
    book["ead"] = np.random.default_rng(0).lognormal(0, 1.3, len(book))
    asked = {"exposure": "ead", "default_probability": chance, "levels": [0.99], "scenarios": 4000}
    monkeypatch.setattr(losses, "DRAWS", 400)

    def figures():
        lgds = dynamic.downturn(book, exposure="ead").filter(regex="^(long_run|downturn)_lgd")
        return lgds, dynamic.portfolio_loss(book, **asked)

    lgds, loss = figures()
    monkeypatch.setattr(large_books, "EXACT_LOANS", np.inf)
    monkeypatch.setattr(losses, "MIN_DEFAULTS", np.inf)
    exact_lgds, exact = figures()
    np.testing.assert_allclose(
        lgds.filter(regex="lgd$"), exact_lgds.filter(regex="lgd$"), atol=0.001
    )
    np.testing.assert_allclose(lgds, exact_lgds, atol=0.005)
    error = np.hypot(loss["simulation_error"], exact["simulation_error"])
    for name in ("loss", "ignoring_cycle"):
        assert ((loss[name] - exact[name]).abs() < 4 * error).all()
