"""Validation, against SciPy, brute force, and books simulated from the model's definition."""

import hashlib
import json
import subprocess
import sys
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest
import support
import typer
from scipy import sparse, stats
from typer.testing import CliRunner
from validation import simulated_book, simulated_recoveries, with_more_loss

import recoverycycle as rc
from recoverycycle.analysis.validation import model, statistics, tables
from recoverycycle.analysis.validation.baseline import Baseline
from recoverycycle.analysis.validation.bins import Bins
from recoverycycle.api.cli.forecasts import validate
from recoverycycle.api.saving.writing import write
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import future
from recoverycycle.models.forecast import parts_named
from recoverycycle.models.parameters import plan

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
SAVED = support.ROOT / "tests" / "saved"
EDGES = [-np.inf, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, np.inf]


def made_up(table, shock=0.3, stay=(0.8, 0.8), **options):
    """A converged fit whose draws are all alike."""
    loans = support.read(table, **options)
    slopes = np.resize([0.6, 0.3], len(loans.covariates))
    one = {
        "intercept": [0.8, 1.5],
        "beta": [slopes, slopes],
        "cutpoints": [0, 1.0, 2.0],
        "mu": [-0.8, 0.6],
        "sigma2": [0.3, 0.5],
        "stay": stay,
        "shift": [-0.2, 0.1],
        "gamma": [slopes / 2, slopes / 3],
        "state": support.STATE,
        "period_effect": np.eye(2, 10) * 1e-9,  # exact zeros would mean switched off
        "period_effect_shock_sd": [shock, shock],
        "period_effect_memory": 0.8,
        "period_effect_correlation": 0.6,
        "period_effect_anchor": [0.0, 0.0],
    }
    posterior = {name: np.broadcast_to(v, (1, 60, *np.shape(v))) for name, v in one.items()}
    parts = {"shifted": True, "period_effects": True, "period_shock_nu": 4.0}
    structure = replace(plan(loans, masses=True), **parts)
    record = rc.load(SAVED / "format2-pymc6-forecast.nc")._record
    summary = record.summary | {"converged": True}
    record = replace(record, structure=structure, loans=loans, summary=summary)
    return rc.Fit(
        record, draws=Draws.of(structure, loans, posterior, parts_named(["period_effects"]))
    )


@pytest.fixture(scope="module")
def fit(table):
    return made_up(table)


@pytest.fixture(scope="module")
def calm(table):
    """Its next periods are all but known, so its loans are nearly independent."""
    return made_up(table, shock=0.01, stay=(0.5, 0.9999))


@pytest.fixture(scope="module")
def book(fit):
    rng = np.random.default_rng(0)
    return simulated_book(fit, 200, rng).assign(
        ead=rng.lognormal(10, 1, 200), region=rng.choice(["north", "south", None], 200)
    )


@pytest.fixture(scope="module")
def result(fit, book):
    return fit.validate(book, by="region", exposure="ead")


@pytest.fixture(scope="module")
def tied():
    """Estimates that leave classes empty, and outcomes on the edges and beyond 0 and 1."""
    rng = np.random.default_rng(0)
    estimated = rng.choice([0.02, 0.1, 0.15, 0.45, 0.7, 0.72], 300)
    return estimated, np.round(estimated + rng.normal(0, 0.4, 300), 1)


def classes(lgd):
    return pd.cut(np.round(lgd, 12), EDGES, right=False, labels=False)


def test_a_class_holds_its_lower_edge():
    lgd = np.array([-0.2, 0, 0.0499, 0.05, 1 - 0.9, 1 - 0.8, 0.9999, 1, 1.4])
    assert statistics.lgd_class(lgd).tolist() == [0, 0, 0, 1, 2, 3, 10, 11, 11]


def test_gauc_agrees_with_scipy_and_with_counting_pairs(tied):
    rows, columns = map(classes, tied)
    across, down = np.sign(rows[:, None] - rows), np.sign(columns[:, None] - columns)
    found = statistics.gauc(statistics.contingency(*tied))[0]
    assert found == pytest.approx((stats.somersd(rows, columns).statistic + 1) / 2)
    assert found == pytest.approx(((across * down).sum() / np.abs(across).sum() + 1) / 2)


def test_the_error_of_gauc_agrees_with_a_bootstrap(tied):
    table, resamples = statistics.contingency(*tied), 4000
    again = np.random.default_rng(0).multinomial(300, table.ravel() / 300, resamples)
    spread = np.std([statistics.gauc(each.reshape(12, 12))[0] for each in again])
    assert statistics.gauc(table)[1] == pytest.approx(spread, rel=4 / np.sqrt(2 * resamples))


def test_loss_capture_agrees_with_counting_pairs(tied):
    estimated, realised = tied
    weight = np.random.default_rng(0).lognormal(size=300)
    areas = [(weight * realised) @ np.sign(s[:, None] - s) @ weight for s in tied]
    assert statistics.capture_ratio(estimated, realised, weight) == pytest.approx(np.divide(*areas))


def test_psi_is_the_symmetric_divergence_and_its_test_has_its_level():
    before, now = np.array([50, 30, 20]), np.array([10, 25, 5])
    both_ways = stats.entropy(before, now) + stats.entropy(now, before)
    assert statistics.psi(before, now)[0] == pytest.approx(both_ways)
    assert both_ways < statistics.psi(before, np.array([10, 30, 0]))[0] < np.inf
    rng, shares, trials = np.random.default_rng(0), [0.4, 0.3, 0.2, 0.1], 2000
    pairs = zip(rng.multinomial(1000, shares, trials), rng.multinomial(400, shares, trials))
    rate = np.mean([statistics.psi(*pair)[1] < 0.05 for pair in pairs])
    assert rate == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / trials))


def test_the_tables_agree_with_scipy_on_the_forecasts_of_predict(fit, book, result):
    estimated, realised = fit.predict(book)["expected_lgd"].to_numpy(), 1 - book["recovery"]
    splits = [
        (result.book, np.zeros(200), [0]),
        (result.classes, classes(estimated), range(12)),
        (result.periods, book["year"], [2010, 2011]),
        (result.segments, book["region"].fillna(""), ["", "north", "south"]),
    ]
    for table, group, labels in splits:
        counted, weighted = (part.to_dict("records") for _, part in table.groupby("weighting"))
        for label, row, heavy in zip(labels, counted, weighted, strict=True):
            rows = np.asarray(group == label)
            assert row["loans"] == rows.sum()
            if rows.sum() < 2:
                assert np.isnan(row["p_value"])
                continue
            test = stats.ttest_rel(realised[rows], estimated[rows], alternative="greater")
            assert (row["t_statistic"], row["p_value"]) == pytest.approx(tuple(test))
            average = np.average(realised[rows], weights=book["ead"][rows])
            assert heavy["realised_lgd"] == pytest.approx(average)
    assert (result.classes["loans"] == 0).any()
    summary = json.loads(json.dumps(result.summary, allow_nan=False))
    d = stats.somersd(classes(estimated), classes(realised)).statistic
    assert summary["gauc"] == pytest.approx((d + 1) / 2)
    assert summary["spearman"] == pytest.approx(stats.spearmanr(estimated, realised).statistic)
    fall = (summary["gauc_at_fitting"] - summary["gauc"]) / summary["gauc_se"]
    assert summary["gauc_p_value"] == pytest.approx(stats.norm.sf(fall))


def test_the_predictive_test_has_its_level_where_the_t_test_does_not(fit):
    """Over periods with a gap, and by two weightings."""
    rng, books, draws = np.random.default_rng(0), 3000, fit._draws
    x, ahead = fit.loans.x[:150], np.resize([1, 2, 4], 150)
    weights = np.column_stack([np.ones(150), rng.lognormal(size=150)])
    totals = model.replicates(
        draws, Book(x), 9 + ahead, np.zeros(len(x)), sparse.csr_array(weights), rng
    ).totals
    realised = 1 - np.array([simulated_recoveries(draws, x, ahead, rng) for _ in range(books)])
    error = np.sqrt(0.05 * 0.95 * (1 / books + 1 / len(totals)))
    for weight, simulated in zip(weights.T, totals.T):
        group = tables._Group("book", "", "any", np.arange(150), weight)
        rows = pd.DataFrame(tables._calibration(group, lgd, lgd, simulated) for lgd in realised)
        assert (rows["predictive_p_value"] < 0.05).mean() == pytest.approx(0.05, abs=3.5 * error)
        assert stats.ks_2samp(realised @ weight, simulated).pvalue > 0.001
    assert np.mean([statistics.t_test(e)[1] < 0.05 for e in realised - realised.mean(0)]) > 0.2


def test_effects_of_a_fixed_memory_run_on_as_one_path(fit):
    structure = replace(fit._draws.structure, period_shock_nu=0.0, period_memory=0.7)
    named = fit._draws.named | {"period_effect_sd": np.ones((60, 2))}
    draws = replace(fit._draws, structure=structure, named=named).take(np.zeros(20_000, int))
    ahead = np.array([1, 2, 4])
    path = future(draws, 9 + ahead).shares["effect"][:, 0]
    truth = 0.7 ** np.abs(ahead[:, None] - ahead) - 0.7 ** (ahead[:, None] + ahead)
    assert np.cov(path.T) == pytest.approx(truth, abs=4 * np.sqrt(2 / 10_000))


def test_a_right_model_has_uniform_pits_and_shifts_are_detected(calm):
    book = simulated_book(calm, 1500, np.random.default_rng(0))
    right = calm.validate(book)
    assert stats.kstest(right.loans["pit"], "uniform").pvalue > 0.01
    for row in right.coverage.itertuples():
        error = np.sqrt(row.interval * (1 - row.interval) / 1500)
        assert row.inside == pytest.approx(row.interval, abs=4 * error)
    shares = [(book["recovery"] == edge).mean() for edge in (0, 1)]
    assert right.masses["observed"].tolist() == pytest.approx(shares, abs=0.002)
    assert right.masses["expected"].tolist() == pytest.approx(shares, abs=4 * 0.5 / np.sqrt(1500))
    assert not [finding for finding in right.findings if "validate" in finding.affects]

    worse = calm.validate(with_more_loss(book, 0.05))
    assert {"lgd_underestimated", "above_predictive"} <= set(worse.summary["findings"])
    assert worse.loans["pit"].mean() > right.loans["pit"].mean()
    moved = calm.validate(book.assign(size=book["size"] + 1))
    assert "population_shifted" in moved.summary["findings"]
    assert (moved.stability["psi"] > 0.1).tolist() == [True, True, False]


def test_ranking_that_is_lost_is_detected(fit, book):
    turned = fit.validate(book.assign(size=20 - book["size"]))
    assert "gauc_fell" in turned.summary["findings"]


def test_the_training_loans_are_flagged_and_stable(fit, table):
    found = fit.validate(table)
    assert "training_periods" in found.summary["findings"]
    assert found.stability["psi"].tolist() == pytest.approx([0, 0, 0])


@pytest.mark.finds("gauc_not_compared")
def test_the_downturn_is_compared_only_with_its_own_baseline(fit, book):
    default = fit.validate(book, estimate="downturn")
    expected = fit.downturn(book, per_loan=True)["downturn_lgd"]
    assert default.loans["estimated_lgd"].tolist() == pytest.approx(expected.tolist())
    same = default.summary["downturn_periods"].split(", ")[::-1]
    again = fit.validate(book, estimate="downturn", periods=same).summary
    assert again["psi"] == pytest.approx(default.summary["psi"])
    other = fit.validate(book, estimate="downturn", periods=[2000]).summary
    assert other["psi"] is other["gauc_at_fitting"] is None


def test_every_row_is_accounted_for(table, book):
    training = table.assign(open=0, kind="loan")
    options = {"unfinished": "open", "where": 'kind == "loan"', "covariates": ["size", "secured"]}
    new = book.head(30).assign(open=0, kind="loan")
    new.loc[0, "open"] = 1
    new.loc[1, ["recovery", "ead"]] = np.nan
    new.loc[2, "size"] = new.loc[3, "year"] = np.nan
    new.loc[4, ["kind", "recovery"]] = "lease", np.nan
    found = made_up(training, **options).validate(new, exposure="ead")
    assert found.summary["rows"] == {"tested": 25, "open": 2, "unscorable": 2, "excluded": 1}
    assert found.loans["estimated_lgd"].isna().tolist() == [True] * 5 + [False] * 25
    assert {"few_outcomes", "open_outcomes", "unscorable_outcomes"} <= set(
        found.summary["findings"]
    )


def test_losses_beyond_the_boundaries_count_in_full(fit, book, monkeypatch):
    monkeypatch.setitem(fit.loans.account.options, "out_of_range", "keep")
    column = fit.loans.account.options["recovery"]
    found = fit.validate(book.assign(**{column: np.linspace(-0.5, 1.2, 200)}))
    assert found.summary["realised_lgd"] == pytest.approx(0.65)
    assert (
        found.loans["pit"].between(0, 1).all() and found.contingency.iloc[:, 1:].sum().sum() == 200
    )


@pytest.mark.finds("book_undated")
def test_one_undated_loan_still_gives_a_report(fit, book, tmp_path):
    found = fit.validate(book.head(1).drop(columns="year"))
    assert {"t_test_undefined", "gauc_undefined", "outcomes_undated"} <= set(
        found.summary["findings"]
    )
    json.dumps(found.summary, allow_nan=False)
    found.report(tmp_path / "one.html")
    with pytest.raises(rc.InputError, match="exists"):
        found.report(tmp_path / "one.html")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"estimate": "worst"}, "expected or downturn"),
        ({}, {"periods": [2002]}, "needs estimate"),
        ({}, {"by": "absent"}, "no column"),
        ({"ead": 0}, {"exposure": "ead"}, "is 0 for every loan"),
        ({"recovery": np.nan}, {}, "no resolved loan"),
    ],
)
def test_bad_input_is_refused(fit, book, change, options, message):
    with pytest.raises(rc.InputError, match=message):
        fit.validate(book.assign(**change), **options)


def test_bins_hold_no_value_and_no_small_count():
    rng = np.random.default_rng(0)
    for size in (20, 35, 400):
        columns = [rng.lognormal(12, 2, size), rng.poisson(2, size), rng.random(size) < 0.04]
        for values in (np.array(column, dtype=float) for column in columns):
            values[: rng.integers(15)] = np.nan
            bins = Bins.of_numbers(values)
            assert min(bins.counts) >= 10 and sum(bins.counts) == size
            assert not np.isin(bins.edges, values).any()
    assert Bins.of_numbers(np.repeat([0.0, 1.0], [12, 988])).counts == [12, 988]
    labels = np.repeat(np.array(["a", "b", "rare", None]), [30, 12, 6, 3])
    assert Bins.of_categories(labels) == Bins(None, ["a", "b"], 1, [30, 21])
    assert Bins.of_categories(np.r_[labels, [None]]).labels == ["a", "b", "(other)"]


def test_a_saved_baseline_and_a_seed_repeat_the_result(fit, book, result):
    again = rc.Fit(fit._record, draws=fit._draws)
    again._baseline = Baseline.from_saved(json.loads(json.dumps(asdict(fit._baseline))))
    assert again._baseline == fit._baseline
    assert again.validate(book, by="region", exposure="ead").summary == result.summary


def test_hostile_text_stays_text(table, tmp_path):
    name, labels = "=<script>$\\frac{$", ["<img src=x onerror=f()>", "@SUM($\\bad{$)", "{{ 7*7 }}"]
    training = table.assign(**{name: np.resize(labels, len(table))})
    found = made_up(training, covariates=["size", name]).validate(training.tail(90), by=name)
    found.report(tmp_path / "report.html")  # its plots would fail on such mathematics
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page and "<img src=x" not in page
    assert "&lt;script&gt;" in page and "&lt;img src=x" in page and "{{ 7*7 }}" in page
    for part in (found.segments, found.stability, found.bins):
        write(part, tmp_path / "table.csv", overwrite=True)
        cells = pd.read_csv(tmp_path / "table.csv").select_dtypes(exclude="number").stack()
        assert cells.str.startswith("'").any() and not cells.str.startswith(("=", "@")).any()


def saved_outcomes(folder):
    table = rc.simulate(400, periods=12, random_seed=2).data.tail(60).assign(year=1999)
    table["kind"] = np.where(table["LOANTYPE"], "term", "revolver")
    table.to_csv(folder / "new.csv", index=False)
    return folder / "new.csv"


def test_the_command_writes_everything_and_marks_a_fit_that_did_not_converge(tmp_path):
    app, file, out = typer.Typer(), saved_outcomes(tmp_path), tmp_path / "out"
    app.command()(validate)
    arguments = [SAVED / "format2-pymc6-paper.nc", file, "--out", out, "--by", "kind"]
    assert CliRunner().invoke(app, list(map(str, arguments))).exit_code == 3
    written = {"report.html", "summary.json", *(f"{name}.csv" for name in tables.NAMES)}
    assert {path.name for path in out.iterdir()} == written
    summary = json.loads((out / "summary.json").read_text())
    assert summary["file_hash"] == hashlib.sha256(file.read_bytes()).hexdigest()
    assert summary["findings"][0] == "not_converged" and "warning" in pd.read_csv(out / "book.csv")
    assert summary["fit_hash"] in (out / "report.html").read_text("utf-8")


def test_validating_never_imports_pymc(tmp_path):
    code = (
        "import sys, recoverycycle as rc; rc.load(sys.argv[1]).validate(sys.argv[2]);"
        "assert not {'pymc', 'pytensor'} & sys.modules.keys()"
    )
    files = SAVED / "format2-pymc6-forecast.nc", saved_outcomes(tmp_path)
    subprocess.run([sys.executable, "-c", code, *files], check=True, capture_output=True)
