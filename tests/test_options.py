"""Options and tables that no other test exercises. Commands run in this process, to save time."""

import json

import numpy as np
import pandas as pd
import pytest
import support
from typer.testing import CliRunner

import recoverycycle as rc
from recoverycycle.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
DATA = "--recovery recovery --period year"


@pytest.fixture
def run(dynamic, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dynamic.save("fit.nc")
    table.assign(chance=0.1 + 0.2 * table["secured"]).to_csv("book.csv", index=False)

    def invoke(line, status=0):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return invoke


def test_the_downturn_commands_options(run, dynamic, table):
    said = run(
        "downturn fit.nc book.csv --periods 2002,2005 --by secured --exposure size --out d.csv"
    )
    expected = dynamic.downturn(table, periods=[2002, 2005], by="secured", exposure="size")
    np.testing.assert_allclose(pd.read_csv("d.csv")["downturn_lgd"], expected["downturn_lgd"])
    assert "2002, 2005 (named)" in said
    assert "need not be an economic downturn" in run("downturn fit.nc")
    run("downturn fit.nc book.csv --per-loan --out d.csv --overwrite")
    assert len(pd.read_csv("d.csv")) == len(table)


def test_a_downturn_is_the_forecast_for_its_periods(dynamic, table):
    by_year = [
        dynamic.predict(table.assign(year=year))["expected_lgd"].mean() for year in (2002, 2005)
    ]
    assert dynamic.downturn(periods=[2002, 2005])["downturn_lgd"][0] == pytest.approx(
        np.mean(by_year)
    )
    bad = table[support.STATE[table["year"] - 2000] == 0].groupby("year")["recovery"].mean()
    assert dynamic.downturn()["downturn_periods"][0] == "{}, {}".format(
        *sorted(bad.nsmallest(2).index)
    )


def test_the_loss_and_predict_commands_options(run, dynamic, table):
    run("predict fit.nc book.csv --regime 0.25 --out p.csv")
    lgd = pd.read_csv("p.csv")["expected_lgd"]
    np.testing.assert_allclose(lgd, dynamic.predict(table, regime=0.25)["expected_lgd"])
    table.head(40).assign(chance=0.3).to_csv("few.csv", index=False)
    options = "--exposure size --pd chance --regime 0.25 --scenarios 10000 --seed 3 --out l.csv"
    run(f"loss fit.nc few.csv {options}")
    expected = 0.3 * table["size"][:40] @ lgd[:40]
    assert pd.read_csv("l.csv")["loss"][0] == pytest.approx(expected, rel=0.01)


def test_the_fit_commands_options(run):
    options = "--covariates size,secured --static --chains 2 --draws 20 --cores 1 --seed 4"
    run(f"fit book.csv {DATA} {options} --prior lasso --components 4 --out short", status=3)
    with open("short/summary.json") as file:
        summary = json.load(file)
    asked = {"regimes": 1, "chains": 2, "draws": 20, "seed": 4, "components": 4}
    assert asked.items() <= summary.items() and summary["findings"][0] == "not_converged"
    with pytest.raises(rc.InputError, match="no prior 'ridge'"):
        run(f"fit book.csv {DATA} --prior ridge --out other")


@pytest.mark.slow
def test_the_backtest_command_leaves_a_gap_and_writes_the_whole_book(run, tmp_path):
    options = "--covariates size,secured --chains 1 --draws 30 --cores 1 --folds 1 --gap 2"
    assert "VaR breaches" in run(f"backtest book.csv {DATA} {options} --out scores", status=3)
    fold = pd.read_csv("scores/folds.csv").iloc[0]
    assert fold["training_loans"] == 50 * (fold["period"] - 2000 - 2)
    assert len(pd.read_csv("scores/book.csv")) == 2 and (tmp_path / "scores/book.png").exists()


def test_the_simulate_commands_options(run):
    run("simulate --out s.csv --loans 120 --periods 4 --regimes 1 --seed 2")
    expected = rc.simulate(120, periods=4, regimes=1, random_seed=2).data
    np.testing.assert_allclose(pd.read_csv("s.csv"), expected)


def test_the_target_acceptance_sets_the_step_size(loans):
    fits = [support.fit(loans, chains=1, draws=100, target_accept=rate) for rate in (0.6, 0.97)]
    steps = [float(fit.idata.sample_stats["step_size"].mean()) for fit in fits]
    assert steps[0] > 1.5 * steps[1]


def test_the_tables_of_the_cycle_hold_what_they_say(dynamic, table):
    p, q = dynamic._draws.named["stay"].T
    share = (1 - q) / (2 - p - q)
    expected = np.median([p, 1 - p, 1 - q, q, share, 1 - share, 1 / (1 - p), 1 / (1 - q)], axis=1)
    np.testing.assert_allclose(dynamic.transitions()["median"], expected)
    by_year = table.groupby("year")["recovery"]
    observed = by_year.agg(["size", "mean", lambda r: (r == 0).mean(), lambda r: (r == 1).mean()])
    columns = ["loans", "mean_recovery", "share_none", "share_full"]
    np.testing.assert_allclose(dynamic.cycle()[columns], observed)


@pytest.mark.parametrize("kind", ["cycle", "coefficients", "histograms", "periods", "checks"])
def test_each_plot_is_drawn(dynamic, kind):
    assert dynamic.plot(kind).axes[0].has_data()


def test_a_notebook_shows_the_findings(static):
    assert all(finding.text[:20] in static._repr_html_() for finding in static.findings[:1])
    assert "differ more than the declared model allows" in static._repr_html_()
