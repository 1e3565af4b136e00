import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import support
from distributed import Client, LocalCluster
from scipy import stats

import recoverycycle as rc
from recoverycycle.analysis.backtest import baselines, scores, whole_book

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
QUICK = {"periods": [2008], "chains": 1, "draws": 60, "tune": 60, "progressbar": False}
FORECASTS = [
    "model",
    "expected_recovery",
    "p_no_recovery",
    "p_full_recovery",
    "recovery_q05",
    "recovery_q95",
]


@pytest.fixture(scope="module")
def result(loans):
    return rc.backtest(loans, **QUICK)


def test_every_model_is_scored(result):
    assert list(result.scores.index) == [
        "dynamic",
        "static",
        "historical",
        "ols",
        "fractional logit",
        "boosting",
        "quantile forest",
    ]
    assert result.scores["crps"].between(0.05, 0.4).all() and "did not converge" in result.verdict
    assert len(result.plot().axes) == 2


def test_the_whole_book_is_scored(result, table):
    row, loans = result.book.set_index("model").loc["dynamic"], result.forecasts
    assert row["realised_lgd"] == pytest.approx(1 - table.query("year == 2008")["recovery"].mean())
    by_loan = 1 - loans.query("model == 'dynamic'")["expected_recovery"].mean()
    assert row["expected_lgd"] == pytest.approx(by_loan, abs=0.005)
    assert row["lgd_q05"] < row["expected_lgd"] < row["var_95"] < row["var_99"] < row["var_99.9"]
    assert len(result.plot("book").axes) == 2 and "VaR breaches by the dynamic" in result.verdict


def test_breaches_and_pits_are_counted_from_the_top():
    scenarios = (np.arange(10_000) + 0.5) / 10_000
    rows = [whole_book.scored(scenarios, lgd) | {"model": "m"} for lgd in (0.02, 0.96, 0.995)]
    assert [row["pit"] for row in rows] == [0.02, 0.96, 0.995]
    assert whole_book.breaches(pd.DataFrame(rows))["breaches"].tolist() == [2, 1, 0]


def test_the_baselines_are_given_the_period():
    rng, year = np.random.default_rng(0), np.repeat(np.arange(8), 60)
    recovery = np.clip(rng.normal(0.8 - 0.07 * year, 0.03), 0.01, 0.99)
    loans = support.read(
        pd.DataFrame({"recovery": recovery, "year": 2000 + year, "x": rng.random(480)})
    )
    found = baselines.forecasts(loans, np.zeros((1, 1)), 8)
    assert found.pop("historical").mean > 0.5 and all(f.mean < 0.36 for f in found.values())
    low, high = found["quantile forest"].quantiles[0, [20, 180]]
    assert low < 0.31 < high


@pytest.mark.finds("few_test_periods", "outcomes_known_early")
def test_nothing_after_the_cut_off_moves_a_forecast(result, table):
    later = table.assign(
        recovery=table["recovery"].mask(table["year"] >= 2008, table["recovery"] / 3),
        size=table["size"].mask(table["year"] > 2008, table["size"] * 50),
    )
    changed = rc.backtest(support.read(later), **QUICK)
    pd.testing.assert_frame_equal(changed.forecasts[FORECASTS], result.forecasts[FORECASTS])
    assert (changed.scores["rmse"] != result.scores["rmse"]).all()


@pytest.mark.slow
def test_folds_run_on_a_dask_cluster(result, loans):
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        remote = rc.backtest(loans, executor=client.get_executor(), **QUICK)
    pd.testing.assert_frame_equal(remote.forecasts, result.forecasts)


def test_a_determinant_known_only_afterwards_is_warned_of(table):
    assert (
        "TIMETOEMERGE"
        in rc.backtest(
            support.read(table.rename(columns={"size": "TIMETOEMERGE"})), **QUICK
        ).verdict
    )


def test_crps_matches_the_closed_form_for_a_uniform():
    y = np.array([0.0, 0.3, 1.0])
    np.testing.assert_allclose(
        scores.crps(np.tile(scores.LEVELS, (3, 1)), y), y**2 - y + 1 / 3, atol=1e-4
    )


def test_statistics_match_other_libraries():
    rng = np.random.default_rng(0)
    outcome, cluster = rng.integers(5, size=80) / 4, rng.integers(6, size=80)
    guess = (outcome + rng.normal(size=80)).round(1)
    assert scores.somers_d(guess, outcome) == pytest.approx(stats.somersd(outcome, guess).statistic)
    theirs = sm.OLS(guess, np.ones(80)).fit(
        cov_type="cluster", cov_kwds={"groups": cluster}, use_t=True
    )
    assert scores.clustered(guess, cluster) == pytest.approx(
        (theirs.params[0], theirs.bse[0], theirs.pvalues[0])
    )
