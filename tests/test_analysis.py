import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import plain_kernel
import pytest
import support
from scipy import integrate, stats
from scipy.special import logsumexp, ndtr, softmax

import recoverycycle as rc
from recoverycycle.models.fitted.intervals import hdi

matplotlib.use("agg")
OLD_ARVIZ = az.__version__.startswith("0.")


def simulate(fit, x, bad, each, seed=0):
    """Recoveries of one loan, straight from the model's definition, for each draw's probability
    `bad`.
    """
    rng, p = np.random.default_rng(seed), fit._draws.named
    d = np.repeat(np.arange(len(p["mu"])), each)
    s = (rng.random(len(d)) >= np.broadcast_to(bad, len(p["mu"]))[d]).astype(int)
    label = (
        rng.normal(p["intercept"][d, s] + p["beta"][d, s] @ x)[:, None] > p["cutpoints"][d]
    ).sum(1)
    return ndtr(rng.normal(p["mu"][d, label], np.sqrt(p["sigma2"][d, label])))


@pytest.mark.parametrize("regime", ["bad", "good", "long-run", "next", {"bad": 0.3, "good": 0.7}])
def test_closed_forms_match_simulation(dynamic, table, loans, regime):
    (p, q), last = dynamic._draws.named["stay"].T, dynamic._draws.state[:, -1]
    bad = {
        "bad": 1,
        "good": 0,
        "long-run": (1 - q) / (2 - p - q),
        "next": np.where(last, 1 - q, p),
    }.get(str(regime), 0.3)
    row, r = (
        dynamic.predict(table.head(1), regime=regime, quantiles=[0.2, 0.3]).iloc[0],
        simulate(dynamic, loans.x[0], bad, 100),
    )
    # Predictions average 500 draws (250 for quantiles), and the posterior sd of each figure is
    # under 0.1.
    tolerance = 4 * 0.1 / np.sqrt(500)
    assert row[["expected_recovery", "p_no_recovery", "p_full_recovery"]].tolist() == pytest.approx(
        [r.mean(), (r < 1e-4).mean(), (r > 1 - 1e-4).mean()], abs=tolerance
    )
    for level, value in ((0.2, row["recovery_q20"]), (0.3, row["recovery_q30"])):
        assert (
            (r < value - 1e-4).mean() - 1.5 * tolerance
            < level
            < (r <= value + 1e-4).mean() + 1.5 * tolerance
        )


def test_each_loan_takes_its_periods_regime(dynamic, table):
    new = table.iloc[[0] * 4].assign(year=[2002, 2005, 2010, 2012])
    found, (p, q) = dynamic.predict(new), dynamic._draws.named["stay"].T
    assert found["p_bad"].iloc[:2].tolist() == pytest.approx(
        dynamic.cycle()["p_bad"][[2, 5]].tolist()
    )
    power = np.linalg.matrix_power(np.stack([p, 1 - p, 1 - q, q], 1).reshape(-1, 2, 2), 3)
    assert found["p_bad"].iloc[3] == pytest.approx(
        power[np.arange(len(p)), dynamic._draws.state[:, -1], 0].mean()
    )
    pd.testing.assert_series_equal(dynamic.predict(new.drop(columns="year")).iloc[0], found.iloc[2])


@pytest.mark.finds("rows_unscored")
def test_a_row_that_cannot_be_scored_keeps_its_place(dynamic, table):
    new = table.head(5).astype(object)
    new.loc[1, "size"], new.loc[2, "size"], new.loc[3, "year"] = None, "big", "soon"
    with pytest.warns(rc.RecoveryWarning, match="3 of 5 rows"):
        found = dynamic.predict(new)
    assert found["expected_recovery"].isna().tolist() == [False, True, True, True, False]
    assert all(
        word in reason for word, reason in zip(("missing", "'big'", "'soon'"), found["reason"][1:4])
    )
    assert found["expected_recovery"][4] == pytest.approx(
        dynamic.predict(table)["expected_recovery"][4]
    )
    with pytest.raises(rc.InputError, match="no column 'size'"):
        dynamic.predict(table.drop(columns="size"))


def test_an_unseen_category_is_named(table):
    fit = support.fit(
        support.read(table.assign(secured=np.where(table["secured"], "first lien", "none"))),
        draws=20,
        tune=20,
    )
    with pytest.warns(
        rc.RecoveryWarning, match="'second lien' is a category of secured that the fit never saw"
    ):
        found = fit.predict(table.head(2).assign(secured=["None", "second lien"]))
    assert found["expected_recovery"].isna().tolist() == [False, True]


def test_new_loans_update_the_regime_by_bayes_rule(dynamic, loans, table):
    new, draws = table.iloc[105:112].assign(year=2010), dynamic._draws
    joint = np.empty((len(draws), 2))
    for d, last in enumerate(draws.state[:, -1]):
        p = {name: values[d] for name, values in draws.named.items()}
        bad = 1 - p["stay"][1] if last else p["stay"][0]
        loglik = logsumexp(
            plain_kernel.log_joint(draws.structure, p, loans.x[105:112], loans.y[105:112], None),
            axis=-1,
        )
        joint[d] = np.log([bad, 1 - bad]) + loglik.sum(0)
    found = dynamic.update(new).set_index("period").loc[2010]
    assert found["p_bad"] == pytest.approx(softmax(joint)[:, 0].sum(), abs=0.02)
    assert abs(found["p_bad"] - found["p_bad_before"]) > 0.1


def test_downturn_lgd_averages_the_loans(dynamic, table):
    found = dynamic.downturn(table, by="secured", exposure="size").set_index(
        ["segment", "weighting"]
    )
    lgd, secured = dynamic.predict(table, regime="bad")["expected_lgd"], table["secured"] == 1
    assert found.loc[("1", "exposure"), "bad_regime_lgd"] == pytest.approx(
        np.average(lgd[secured], weights=table["size"][secured])
    )
    assert found.loc[("(all)", "count"), "long_run_lgd"] == pytest.approx(
        dynamic.predict(table, regime="long-run")["expected_lgd"].mean()
    )
    worst = table.groupby("year")["recovery"].mean().nsmallest(2)
    assert found.loc[("(all)", "count"), "worst_years_lgd"] == pytest.approx(1 - worst.mean())
    np.testing.assert_allclose(dynamic.downturn(table, per_loan=True)["bad_regime_lgd"], lgd)


def test_portfolio_loss_matches_a_direct_simulation(dynamic, table, loans):
    book, rng, p = table.head(60), np.random.default_rng(0), dynamic._draws.named
    found = dynamic.portfolio_loss(
        book, exposure="size", default_probability={"bad": 0.6, "good": 0.3}, regime=0.25
    ).set_index("measure")
    d, s = (
        rng.integers(len(p["mu"]), size=(40_000, 1)),
        (rng.random((40_000, 1)) > 0.25).astype(int),
    )
    score = p["intercept"][d, s] + p["beta"][d, s][:, 0] @ loans.x[:60].T
    label = (rng.normal(score)[..., None] > p["cutpoints"][d]).sum(-1)
    lgd = ndtr(-rng.normal(p["mu"][d, label], np.sqrt(p["sigma2"][d, label])))
    loss = (lgd * (rng.random(lgd.shape) < np.where(s, 0.3, 0.6))) @ book["size"].to_numpy()
    var = np.quantile(loss, 0.99)
    for measure, value in (
        ("expected loss", loss.mean()),
        ("VaR 99%", var),
        ("ES 99%", loss[loss >= var].mean()),
    ):
        assert abs(found.loc[measure, "loss"] - value) < 5 * found.loc[measure, "simulation_error"]
    assert found.loc["VaR 99%", "understated_by"] > 0.2


def test_the_static_model_has_no_bad_regime(static, table):
    assert static.converged and static.predict(table.head())["expected_recovery"].notna().all()
    with pytest.warns(rc.RecoveryWarning) as caught:
        row = static.downturn().iloc[0]
    assert row["findings"] == "periods_unexplained periods_alike" and len(caught) == 2
    assert np.isnan(row["bad_regime_lgd"]) and row["add_on"] == 0
    with pytest.raises(rc.InputError, match="static model"):
        static.predict(table, regime="bad")


def test_tables_hold_what_they_say(dynamic, table):
    values = dynamic._draws.named
    assert hdi(values["mu"][:, 1]) == pytest.approx(tuple(az.hdi(values["mu"][:, 1], 0.95)))
    parts = dynamic.components()
    assert parts["weight"][[0, 3]].tolist() == pytest.approx(
        [(table["recovery"] == v).mean() for v in (0, 1)], abs=1e-4
    )
    area = integrate.quad(
        lambda y: (
            ndtr(y) * stats.norm.pdf(y, values["mu"][:, 1], np.sqrt(values["sigma2"][:, 1])).mean()
        ),
        -9,
        9,
    )
    assert parts["mean_recovery"][1] == pytest.approx(area[0])
    assert dynamic.signs().loc["size", "bad"] == "+" and dynamic.differences()["sign"].tolist() == [
        "-",
        "+",
    ]
    gap = (
        dynamic.predict(table.assign(secured=1), regime="good")["expected_recovery"]
        - dynamic.predict(table.assign(secured=0), regime="good")["expected_recovery"]
    )
    effect = dynamic.effects().query("determinant == 'secured' and regime == 'good'").iloc[0]
    assert effect["mean"] == pytest.approx(
        100 * gap.mean(), abs=4 * effect["sd"] * np.sqrt(1 / 400 + 1 / 500)
    )
    assert dynamic.signs(baselines=True).loc["size"].tolist()[2:] == ["+", "+"]


def test_predictive_checks_fault_the_static_model_only(dynamic, static):
    def misses(fit):
        return (~fit.checks().eval("low <= observed <= high")).sum()

    assert misses(dynamic) <= 1 and misses(static) >= 3


def test_arviz_works_on_the_draws_as_they_come(dynamic, static):
    assert len(az.summary(dynamic.idata, var_names=["beta"])) == 4
    assert az.compare({"static": static.idata, "dynamic": dynamic.idata}).index[0] == "dynamic"
    az.plot_trace(dynamic.idata, var_names=["stay"])
    az.plot_forest(dynamic.idata, var_names=["beta"])
    az.plot_ppc(dynamic.idata, num_pp_samples=5) if OLD_ARVIZ else az.plot_ppc_dist(
        dynamic.idata, num_samples=5
    )


def test_compare_agrees_with_arviz_and_refuses_other_data(dynamic, static, table):
    result, loo = rc.compare({"static": static, "dynamic": dynamic}), az.loo(dynamic.idata)
    assert result.loo.loc["dynamic", "elpd_loo"] == pytest.approx(
        loo.elpd_loo if OLD_ARVIZ else loo.elpd, abs=0.1
    )
    assert result.loo.loc["static", "binned_diff"] < -2 * result.loo.loc["static", "binned_diff_se"]
    other = support.fit(support.read(table[1:]), draws=20, tune=20)
    with pytest.raises(rc.InputError, match="different data"):
        rc.compare([dynamic, other])


def test_the_log_prior_comes_on_request(loans):
    idata = support.fit(loans, draws=20, tune=20, log_prior=True).idata
    np.testing.assert_allclose(
        idata.log_prior["intercept"], stats.norm.logpdf(idata.posterior["intercept"], 0, 5)
    )


@pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
def test_loans_with_no_period_get_the_static_model_and_keep_their_identifiers(table, tmp_path):
    table.assign(key=[f"{i:05d}" for i in table.index]).to_csv(tmp_path / "l.csv", index=False)
    loans = rc.read_loans(
        tmp_path / "l.csv", recovery="recovery", id="key", covariates=["size", "secured"]
    )
    support.fit(loans, draws=50).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    assert fit.summary["regimes"] == 1 and "no_periods" in fit.summary["findings"]
    assert fit.loans.ids[7] == fit.predict(tmp_path / "l.csv")["key"].iloc[7] == "00007"
    one = fit.predict({"size": 10, "secured": 1})
    assert one["expected_lgd"].between(0, 1).all() and one["period"].isna().all()
    fit.report(tmp_path / "report.html")
    for refused in (fit.downturn, lambda: rc.backtest(loans), lambda: rc.fit(loans, regimes=2)):
        with pytest.raises(rc.InputError, match="--period"):
            refused()
