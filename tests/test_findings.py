"""Findings that no other test is about. Each shows where its fault is, and not in sound input."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import declared
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import support
import xarray as xr
from test_validation import made_up
from validation import simulated_book, with_more_loss

import recoverycycle as rc
from recoverycycle.analysis.backtest import baselines
from recoverycycle.analysis.backtest.result import Scorer
from recoverycycle.analysis.findings import verdict
from recoverycycle.analysis.findings.diagnostics import FoundMode
from recoverycycle.analysis.tables import comparison
from recoverycycle.analysis.validation.findings import _ranking
from recoverycycle.api.sampling.remarks import about_the_model
from recoverycycle.api.saving.migrations import MIGRATIONS
from recoverycycle.custom_steps.compound import Sampler
from recoverycycle.data.periods import Periods

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
TABLE = support.small_table().assign(loan=lambda t: [f"L{i}" for i in t.index])
TABLE = TABLE.assign(closed=TABLE["year"] + TABLE.index % 3, open=(TABLE.index % 9 == 0) * 1.0)
LOANS = pd.DataFrame({"id": list("abcd"), "start": "2020-01-31", "owed": 100.0, "note": 1.5})
FLOWS = pd.DataFrame({"id": list("abcd"), "day": "2020-06-30", "cash": [50.0, 20, 30, 10]})


def codes(findings):
    return {finding.code for finding in findings}


def warned(work, *given, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work(*given, **options)
    return codes(w.message.finding for w in caught if w.category is rc.RecoveryWarning)


@pytest.mark.parametrize(
    "code, options, change",
    [
        ("blank_identifiers", {"id": "loan"}, {"loan": TABLE["loan"].mask(TABLE.index < 3)}),
        ("blanks_not_random", {}, {"size": TABLE["size"].mask(TABLE["recovery"] == 0)}),
        ("periods_lost", {}, {"size": TABLE["size"].mask(TABLE["year"] == 2004)}),
        ("period_at_boundary", {}, {"recovery": TABLE["recovery"].mask(TABLE["year"] == 2004, 0)}),
        ("no_covariates", {}, {"size": 1.0}),
        ("read_as_percent", {}, {"recovery": (100 * TABLE["recovery"]).round()}),
        ("target_bounded", {}, {"recovery": TABLE["recovery"].clip(upper=0.9)}),
        ("dashes_missing", {}, {"recovery": TABLE["recovery"].astype(str).replace("0.0", "-")}),
        ("durations_equal", {"resolved": "closed"}, {"closed": TABLE["year"] + 1}),
        ("future_dates", {"resolved": "closed"}, {"year": TABLE["year"] + 150, "closed": 2170}),
        ("none_unfinished", {"unfinished": "open"}, {"open": np.nan}),
        ("target_heaped", {}, {"recovery": TABLE["recovery"].mask(TABLE.index % 4 == 0, 0.4)}),
    ],
)
def test_a_fault_in_the_loans(code, options, change):
    options = options | {"covariates": ["size"]}
    assert code not in warned(support.read, TABLE, **options)
    assert code in warned(support.read, TABLE.assign(**change), **options)


@pytest.mark.parametrize(
    "code, loans, flows",
    [
        ("amounts_negative", LOANS, FLOWS.assign(cash=-FLOWS["cash"])),
        ("column_unread", LOANS.assign(note=["1,5", "2.25", "3", "4"]), FLOWS),
        ("recovers_too_much", LOANS, FLOWS.assign(cash=100 * FLOWS["cash"])),
        ("no_flows", LOANS, FLOWS[1:]),
    ],
)
def test_a_fault_in_a_ledger(code, loans, flows):
    names = {"id": "id", "default_date": "start", "exposure": "owed", "date": "day"}
    assert code not in warned(rc.discount, LOANS, FLOWS, **names, amount="cash")
    assert code in warned(rc.discount, loans, flows, **names, amount="cash")


@pytest.mark.parametrize("quarters, found", [(12, set()), (10, {"partial_period"})])
def test_a_year_that_the_economy_covers_in_part(quarters, found):
    table = {"when": pd.period_range("2000Q1", periods=quarters, freq="Q"), "u": range(quarters)}
    periods = Periods("year", 2000, 3)
    path = rc.read_economy(pd.DataFrame(table), drivers="u").path(periods)
    assert codes(path.about_parts("the file", periods, range(3))) == found


@pytest.fixture(scope="module")
def calm(table):
    return made_up(table, shock=0.01, stay=(0.5, 0.9999))


def test_headings_that_date_the_cash():
    def notes(*headings):
        loans = LOANS.assign(**dict.fromkeys(headings, 10.0))
        names = {"id": "id", "default_date": "start", "exposure": "owed"}
        return warned(rc.discount, loans, **names, flow_columns=headings)

    assert notes("paid 2020", "paid 2021") - notes("first", "second") >= {"dated_columns"}


def test_quarterly_growth_that_is_averaged_to_years():
    when = pd.period_range("2000Q1", periods=40, freq="Q")
    table = pd.DataFrame({"when": when, "growth": np.random.default_rng(0).normal(2, 2, 40)})
    economy = rc.read_economy(table.rename(columns={"growth": "gdp_growth"}), drivers="gdp_growth")
    assert codes(economy.about_averages(Periods("year", 2000, 10))) == {"growth_averaged"}
    assert codes(economy.about_averages(Periods("quarter", 8000, 40))) == set()


def test_a_book_that_the_fit_cannot_speak_for(calm, table):
    assert "outside_training_range" not in warned(calm.predict, table[:5])
    assert "outside_training_range" in warned(calm.predict, table[:5].assign(size=40))
    short = made_up(table[table.index % 50 < 9])
    assert "short_history" in codes(short.findings) - codes(calm.findings)


def test_a_heading_that_says_marginal(calm, table):
    def loss(heading):
        curve = pd.DataFrame({"period": [1, 2], heading: [0.02, 0.015]})
        terms = {"exposure": "size", "stage": 2, "rate": 0.05, "term": 2}
        return warned(calm.expected_credit_loss, table[:5], default_probability=curve, **terms)

    assert loss("marginal PD") - loss("PD") == {"curve_looks_marginal"}


def test_a_book_that_is_unlike_the_ledger():
    fit = rc.load(support.ROOT / "tests" / "saved" / "format4-pymc6-thin.nc")
    book = pd.DataFrame({n: v[:3] for n, v in fit.loans.determinants.items()}).assign(owed=1.0)
    ended = {fit.summary["read_options"]["resolved"]: None}
    assert warned(fit.predict, book.assign(**ended)) - warned(fit.predict, book) == {
        "scored_as_new"
    }
    terms = {"exposure": "owed", "default_probability": 0.02, "stage": 1, "term": 1}
    rate = fit.summary["read_options"]["ledger"]["rate"]
    near, far = (warned(fit.expected_credit_loss, book, rate=rate + r, **terms) for r in (0, 0.1))
    assert far - near == {"lgd_at_other_rate"}


def test_what_a_validation_says_of_a_right_model_and_of_wrong_ones(calm):
    book = simulated_book(calm, 1500, np.random.default_rng(0))
    right = codes(calm.validate(book).findings)
    assert {"t_test_not_rejected", "within_predictive", "gauc_held", "population_stable"} <= right
    better = book.assign(recovery=np.sqrt(book["recovery"]))
    assert "below_predictive" in codes(calm.validate(better).findings) - right
    worse = codes(calm.validate(with_more_loss(book, 0.1)).findings)
    assert {"group_underestimated", "mass_missed"} <= worse - right


@pytest.mark.parametrize("p, code", [(0.3, "gauc_fell_as_expected"), (0.01, "gauc_fell")])
def test_a_fall_in_ranking_is_judged_against_the_models_own_books(p, code):
    row = {"gauc": 0.6, "gauc_se": 0.01, "gauc_at_fitting": 0.7, "gauc_two_sample_p_value": 0.001}
    assert _ranking(pd.Series(row | {"gauc_predictive_p_value": p})).code == code


@pytest.mark.parametrize(
    "bad_is_lower, sparse, more",
    [
        (0.99, 0.0, set()),
        (0.8, 0.0, {"regimes_alike_in_level"}),
        (0.2, 0.0, {"regimes_misnamed"}),
        (0.99, 0.3, {"weak_cycle"}),
    ],
)
def test_what_is_said_of_a_cycle(calm, bad_is_lower, sparse, more):
    draws = replace(calm._draws, single=(0.0, sparse))
    assert codes(verdict._cycle(draws, bad_is_lower)) == {"two_regimes", *more}
    without = replace(draws, single=(0.7, 0.7))
    assert codes(verdict._cycle(without, bad_is_lower)) == {"no_second_regime"}


def test_rival_modes_and_missing_boundaries_are_named(table):
    mode = FoundMode(0.0, 0.0, 5, True, True, "", "", "")
    assert codes(verdict._modes([mode])) == set()
    assert codes(verdict._modes([mode, mode])) == {"rival_modes"}
    loans = support.read(table[table["recovery"] > 0])
    assert codes(verdict._boundaries(SimpleNamespace(loans=loans))) == {"no_boundary_at_0"}


def test_new_loans_that_move_the_parameters_far(dynamic, table):
    new = table.assign(year=2010)
    assert "few_draws_count" not in warned(dynamic.update, new.tail(10))
    unlike = pd.concat([new.assign(recovery=0.5)] * 4, ignore_index=True)
    assert "few_draws_count" in warned(dynamic.update, unlike)


def test_a_comparison_says_when_its_scores_are_sampled_or_unreliable(dynamic, static, monkeypatch):
    notes = {"scores_sampled", "high_pareto_k"}
    assert "scores_sampled" not in codes(rc.compare([dynamic, static]).findings)
    monkeypatch.setattr(comparison, "MAX_LOANS", 50)
    monkeypatch.setattr(comparison, "HIGH_K", -1)
    assert notes <= codes(rc.compare([dynamic, static]).findings)


def test_a_back_test_says_when_it_lacks_the_baselines(loans, monkeypatch):
    assert not Scorer(loans, 0).notes
    monkeypatch.setattr(baselines, "find_spec", lambda name: None)
    assert codes(Scorer(loans, 0).notes) == {"baselines_absent"}


def test_the_notes_of_earlier_formats_become_findings():
    about = {"summary": {"notes": ["A note."]}, "account": {"warnings": ["A warning."]}}
    for migrate in MIGRATIONS[:2]:
        migrate(about, {})
    found = [(f["code"], f["text"]) for f in about["findings"] + about["account"]["findings"]]
    assert found == [("sampling_note", "A note."), ("reading_note", "A warning.")]


def centred_hierarchy():
    scale = pm.HalfNormal("scale")
    slopes = pm.MvNormal("slopes", np.zeros(2), chol=scale * np.eye(2))
    return declared.NULL_SLOPES.filled(slopes)


def nearly_alike_regimes():
    intercept = pm.Normal("intercept", [1.7, 1.8], 2, dims="regime")
    beta = pm.Normal("beta", dims=("regime", "covariate"))
    return {"intercept": intercept, "beta": beta, "stay": np.full(2, 0.6)}


@pytest.mark.parametrize(
    "declare, mean, found",
    [
        (declared.non_centred, 0.8, set()),
        (centred_hierarchy, 0.8, {"funnel"}),
        (declared.absolute_cutpoints, 0.8, {"order_is_a_wall"}),
        (nearly_alike_regimes, 0.8, {"regimes_fit_exchanged"}),
        (lambda: {"mu": pm.Normal("mu", 0, 10, dims="component")}, 3.7, {"mean_held"}),
    ],
)
def test_what_is_said_of_a_users_priors(declare, mean, found):
    model = declared.Case(None, declare, None).model(support.read(support.small_table(each=15)))
    posterior = xr.Dataset({"mu": (("chain", "draw", "component"), [[[-5.6, -1.3, mean, 5.6]]])})
    said = codes(about_the_model(Sampler(model, 0), posterior, own_diverge=True))
    if declare is centred_hierarchy and pm.__version__.startswith("5."):
        found = found | {"not_taped"}  # the tape takes this prior on PyMC 6 alone
    assert said == found
