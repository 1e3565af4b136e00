"""Figures that need two features at once, on a simulated bank whose downturns slow its workouts."""

import re

import banks
import numpy as np
import pandas as pd
import pytest
import support

import recoverycycle as rc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")]
LOANS = banks.slow_in_downturns(0)
YEARS = banks.FIRST_YEAR + np.arange(len(banks.JOBLESS))
LAST = int(YEARS[-1])
BOOK = LOANS[["cover", "ead"]].head(150)
OPEN = {"resolved": "closed_on", "as_of": LAST}
SHORT = {"chains": 2, "draws": 200, "regimes": 1}
AT_RISK = dict.fromkeys(YEARS.tolist(), 5000)


def read(table=LOANS, **options):
    columns = {"recovery": "recovery", "period": "default_date", "exposure": "ead", "id": "loan_id"}
    return rc.read_loans(table, **columns, covariates=["cover"], **options)


def economy():
    series = pd.DataFrame({"year": YEARS, "jobless": banks.JOBLESS})
    return rc.read_economy(series, period="year", drivers="jobless")


def scenario(first, *jobless):
    return pd.DataFrame({"year": first + np.arange(len(jobless)), "jobless": jobless})


def true_lgd(jobless):
    return 1 - banks.slow_in_downturns(1, [jobless], each=100_000)["recovery"].mean()


def codes(table):
    return table["findings"].iloc[0].split() if "findings" in table else []


@pytest.fixture(scope="module")
def paper():
    return support.fit(read(**OPEN), **SHORT)


@pytest.fixture(scope="module")
def linked():
    return support.fit(read(**OPEN), economy=economy(), **SHORT)


@pytest.fixture(scope="module")
def counted():
    """Its last year has half as many defaults again."""
    more = banks.slow_in_downturns(2, [4], LAST, each=100).assign(loan_id=range(100))
    return support.fit(read(pd.concat([LOANS, more])), economy=economy(), at_risk=AT_RISK, **SHORT)


def test_a_part_year_is_not_counted_as_a_whole_one():
    fit = support.fit(read(LOANS[LOANS["default_date"] < f"{LAST}-05"]), at_risk=AT_RISK, **SHORT)
    table = fit.portfolio_loss(BOOK, exposure="ead", performing=True)
    defaulted = fit.portfolio_loss(BOOK, exposure="ead")["loss"][0]
    assert table["loss"][0] / defaulted == pytest.approx(200 / 5000, rel=0.15)
    assert fit.cycle()["default_rate"].iloc[-1] == pytest.approx(200 / 5000, rel=0.25)
    assert "period_incomplete" in codes(table)


def test_a_scenario_slows_the_workouts(linked):
    table = linked.stress(BOOK, {"severe": scenario(LAST + 1, 9, 9)})
    assert table["expected_lgd"].tolist() == pytest.approx([true_lgd(9)] * 2, abs=0.03)
    per_sd = 100 * (true_lgd(7) - true_lgd(5)) / 2 * banks.JOBLESS.std(ddof=1)
    assert linked.drivers()["mean"][0] == pytest.approx(per_sd, rel=0.2)


def test_the_pace_wanders_so_that_the_tail_holds_a_slow_year(paper):
    table = paper.portfolio_loss(BOOK.assign(ead=1 / len(BOOK)), exposure="ead", levels=[0.999])
    assert table["loss"][2] > true_lgd(7) + 0.02


def test_the_papers_model_knows_a_periods_pace(paper):
    """The slow years lose 21 points more. Its components stay put, so it finds about 17 of them."""
    slow = YEARS[banks.JOBLESS == 9]
    forecast = paper.predict(BOOK.assign(default_date=slow[0]))["expected_lgd"].mean()
    downturn = paper.downturn(BOOK, periods=slow)["downturn_lgd"][0]
    assert [forecast, downturn] == pytest.approx([true_lgd(9)] * 2, abs=0.05)


@pytest.mark.parametrize("given", [False, True])
def test_a_right_model_passes_on_the_loans_that_have_closed(linked, given):
    later = banks.slow_in_downturns(3, [4], LAST + 1, each=3000)
    later = later[later["closed_on"] <= f"{LAST + 1}-12-31"]
    if given:
        result = linked.validate(later.drop(columns="closed_on"), as_of=LAST + 1)
    else:
        result = linked.validate(later)
    summary = result.summary
    error = later["recovery"].sem() * np.sqrt(2)  # the fit saw about as many quick workouts
    assert summary["estimated_lgd"] == pytest.approx(summary["realised_lgd"], abs=3 * error)
    assert "closed_by_as_of" in summary["findings"]


def test_cash_on_a_few_large_loans_qualifies_the_total():
    is_large = (LOANS["closed_on"] > f"{LAST}-12-31") & (LOANS.index % 60 == 0)
    table = LOANS.assign(ead=LOANS["ead"].mask(is_large, 3e6), cash=0.9 * is_large)
    fit = support.fit(read(table, **OPEN, recovered_so_far="cash"), **SHORT)
    assert "cash_lifts_forecasts" in codes(fit.portfolio_loss(exposure="ead"))
    assert "cash_lifts_forecasts" not in codes(fit.portfolio_loss(BOOK, exposure="ead"))


def test_a_total_is_refused_if_open_loans_were_dropped(tmp_path):
    table = LOANS.assign(cover=LOANS["cover"].mask(LOANS.index >= len(LOANS) - 20))
    first = table.index[table["cover"].isna() & (table["closed_on"] > f"{LAST}-12-31")][0]
    support.fit(read(table, **OPEN), **SHORT).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    with pytest.raises(rc.InputError, match=f"row {first}.*missing cover"):
        fit.portfolio_loss(exposure="ead")
    assert "open_workouts_dropped" in codes(fit.open_workouts())


def test_each_loans_downturn_lgd_is_in_the_files_order(paper):
    assert paper.downturn(per_loan=True)["loan_id"].tolist() == LOANS["loan_id"].tolist()


def test_a_replay_leaves_other_scenarios_alone_and_keeps_its_own_counts(counted):
    ahead = {"ahead": scenario(LAST + 1, 5)}
    replay = {"replay": scenario(LAST - 2, *banks.JOBLESS[-3:], 5)}
    alone = counted.stress(BOOK, ahead, performing=True)["default_rate"]
    both = counted.stress(BOOK, ahead | replay, performing=True)["default_rate"]
    assert [both[0], both[4]] == pytest.approx([alone[0]] * 2)
    assert both[1:4].tolist() == pytest.approx([0.04, 0.04, 0.06], rel=0.02)
    whole = counted.stress(BOOK, {"all": scenario(YEARS[0], *banks.JOBLESS)}, performing=True)
    assert whole["default_rate"][-3:].tolist() == pytest.approx(both[1:4].tolist(), rel=1e-9)
    assert whole["default_rate"][:-1].tolist() == pytest.approx([0.04] * 19, rel=0.01)


def test_the_report_counts_a_loan_that_holds_half_the_exposure(tmp_path):
    table = banks.slow_in_downturns(4, each=1100)
    table.loc[5, ["ead", "cover"]] = table["ead"].sum(), 0.0
    fit = support.fit(read(table), regimes=1, chains=1, draws=100)
    fit.report(tmp_path / "report.html")
    row = re.search(
        r"<tr><td>exposure</td>.*?([\d.]+)%", (tmp_path / "report.html").read_text("utf-8")
    )
    assert float(row[1]) / 100 == pytest.approx(fit.downturn()["long_run_lgd"][1], abs=0.002)


def test_scenarios_of_different_lengths_share_their_shocks():
    fit = support.fit(read(), economy=economy(), at_risk=AT_RISK, chains=1, draws=100)
    paths = {"short": scenario(LAST + 1, 7), "long": scenario(LAST + 1, 7, 8, 9)}
    first = fit.stress(BOOK, paths, performing=True).query(f"period == {LAST + 1}")
    short, long = first.select_dtypes("float").to_numpy()
    np.testing.assert_allclose(short, long, rtol=1e-12)
