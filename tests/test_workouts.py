"""The parts that come with the loans: durations, and losses beyond the boundaries."""

from dataclasses import replace

import banks
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import support
from scipy import integrate, stats
from scipy.special import ndtr

import recoverycycle as rc
from recoverycycle.api.sampling.apart import sample_apart
from recoverycycle.custom_steps.compiled.graph import Flattened
from recoverycycle.custom_steps.compiled.posterior import Density
from recoverycycle.custom_steps.modes.curvature import climb
from recoverycycle.models.declaration import chosen_recipe, declare, declare_independent
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.mixture import Mixture
from recoverycycle.models.parts.workouts import Floor, checks
from recoverycycle.models.parts.workouts.durations import classes_of, open_book
from recoverycycle.models.roles import likelihood_of

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
OPEN = {"resolved": "closed_on", "as_of": 2006, "id": "loan_id", "exposure": "ead"}


@pytest.fixture(scope="module")
def bank():
    return banks.Bank(3, years=7, at_risk=7000, own=0.15, toll=3.5, costs=True).loans()


@pytest.fixture(scope="module")
def fit(bank):
    read = OPEN | {"out_of_range": "keep"}
    loans = rc.read_loans(bank, **banks.READ, **read)
    return support.fit(loans, preset="forecast", regimes=1, chains=2, draws=200)


def independent(loans, **priors):
    model = declare(chosen_recipe(loans, None, rc.Priors(**priors), 1))
    return declare_independent(likelihood_of(model).facts.recipe)


def flat(name, dims):
    return pm.Flat(name, dims=dims or None)


@pytest.mark.parametrize("by_year", [False, True])
def test_the_censored_likelihood_is_scipys(bank, by_year):
    start, end = bank["default_date"], bank["closed_on"]
    if by_year:
        table, step = bank.assign(default_date=start.dt.year, closed_on=end.dt.year), 1
        steps, age = end.dt.year - start.dt.year, 2006.5 - start.dt.year
    else:
        table, step, steps = bank, 1 / 12, ((end - start).dt.days / 30.4375).round()
        age = (pd.Timestamp("2006-12-31") - start).dt.days / 365.25
    closed = end.dt.year <= 2006
    bounds = np.maximum(steps[closed].to_numpy()[:, None] + [-0.5, 0.5], 0) * step
    assert (bounds[:, 0] == 0).any()
    data = stats.CensoredData(right=age[~closed], interval=bounds)
    sd, _, median = stats.lognorm.fit(data, floc=0)

    loans = rc.read_loans(table, **banks.READ | OPEN | {"covariates": []})
    priors = {
        "duration_intercept": flat,
        "duration_sd": lambda name, dims: pm.math.exp(pm.Flat("log_sd")),
        "duration_effect": lambda name, dims: np.zeros(7),
    }
    graph = Flattened(independent(loans, **priors))
    density = Density(graph)
    mode = climb(density, graph.start, 0.03 * np.eye(2))
    law = stats.lognorm(sd, scale=median)
    expected = np.log(np.diff(law.cdf(bounds))).sum() + law.logsf(age[~closed]).sum()
    np.testing.assert_allclose(np.exp(mode), [median, sd], rtol=1e-3)
    assert density(mode)[0] == pytest.approx(expected, abs=1e-3)


def test_the_gradient_agrees_with_differences(fit):
    graph = Flattened(independent(fit.loans))
    support.assert_taped_with_the_right_gradient(Density(graph), graph.start)


def test_open_workouts_correct_the_books_lgd(fit, bank):
    table, lgd = fit.open_workouts(), 1 - bank.set_index("loan_id")["recovery"]
    final = lgd[table["loan_id"]]
    assert len(table) == (bank["closed_on"] > "2006-12-31").sum()
    assert final.mean() - (1 - fit.loans.realised.mean()) > 0.15  # what dropping them would miss
    loss = fit.portfolio_loss(exposure="ead", scenarios=2000, levels=[0.9])
    total, sd = loss["loss"][:2]
    assert total == pytest.approx(table["expected_lgd"] @ table["exposure"], rel=0.01)
    lost = final.to_numpy() @ table["exposure"]
    dropping = (1 - fit.loans.realised.mean()) * table["exposure"].sum()
    assert abs(total - lost) < min(3 * sd, (lost - dropping) / 2)
    with_open = np.r_[1 - fit.loans.realised, table["expected_lgd"]].mean()
    assert fit.downturn()["default_weighted_lgd"][0] == pytest.approx(with_open, abs=0.02)


def with_fixed_parameters(draws):
    """Slow workouts lose about as much more as in the bank. The draws differ in their durations."""
    named = {name: np.zeros_like(values) for name, values in draws.named.items()}
    of_length = draws.loans.design.is_later
    named["beta"][..., of_length] = [-0.3, 0, -0.1, -0.1, 0]
    named["gamma"][..., of_length] = [-0.2, 0, -0.15, -0.2, 0]
    named["intercept"][:] = 1.4
    named["cutpoints"][:] = np.arange(named["cutpoints"].shape[1])
    named["mu"][:] = [0.2, 0.5]
    named["sigma2"][:] = 0.4
    named["duration_intercept"][:] = [-0.3, 0.2, 0.7]
    named["duration_sd"][:] = [0.9, 0.7, 1.1]
    return replace(draws, named=named)


@pytest.mark.parametrize(
    "fact, time", [("age", 1.0), ("closed_within", 0.6), ("closed_within", 2.3)]
)
def test_a_forecast_is_the_average_over_the_durations_that_are_possible(fit, fact, time):
    draws, rng = with_fixed_parameters(fit._draws.thinned(3)), np.random.default_rng(0)
    loan = Book(open_book(fit.loans).x[-1:], {fact: np.array([time])})
    period = fit.loans.workouts.open.period[-1:]
    own_period = draws.past.at(period)
    locations = classes_of(draws).location(draws, loan, own_period.shares["pace"])[:, 0]
    expected = []
    for d, (location, sd) in enumerate(zip(locations, draws.named["duration_sd"])):
        lengths = rng.lognormal(location, sd, 40_000)
        lengths = np.minimum(
            lengths[(lengths > time) == (fact == "age")], fit.loans.workouts.longest
        )
        own = {
            name: v[-1:].repeat(len(lengths))
            for name, v in fit.loans.workouts.open.determinants.items()
        }
        x = fit.loans.design.matrix(own | {"workout length": lengths}, len(lengths))[0]
        one = draws.take([d])
        law = one.law(Book(x, resolved=True), one.past.at(period))
        expected.append(law.expected_recovery().mean())
    found = draws.law(loan, own_period).expected_recovery()[:, 0]
    # The classes are an approximation, and roughest where one holds nearly all the durations.
    np.testing.assert_allclose(found, expected, atol=0.006 if time >= 1 else 0.01)


def test_cash_so_far_is_a_floor():
    weight, mean, sd = (np.array(v)[:, None, None] for v in ([0.4, 0.6], [-1, 0.5], [0.7, 0.4]))
    found = Mixture(weight, mean, sd, (Floor(np.array([0.3])),)).expected_recovery()

    def integrand(y):
        return max(ndtr(y), 0.3) * (weight * stats.norm.pdf(y, mean, sd)).sum()

    assert found == pytest.approx(integrate.quad(integrand, -8, 8, points=[-0.5244])[0], abs=1e-4)


def test_a_fit_without_costs_never_forecasts_below_the_cash(bank):
    table = bank.assign(collected=np.linspace(0, 1, len(bank)))
    loans = rc.read_loans(table, **banks.READ, **OPEN, recovered_so_far="collected")
    fit = support.fit(loans, regimes=1, chains=1, draws=50, max_workout=30)
    found = fit.open_workouts()
    for column in ("expected_recovery_low", "recovery_q05"):
        assert (found[column] >= found["recovered_so_far"] - 1e-12).all()
    assert {"duration_extrapolated", "cash_lifts_forecasts"} <= set(fit.summary["findings"])


def test_kept_losses_count(bank):
    loans = rc.read_loans(bank, **banks.READ, out_of_range="keep")
    fit = support.fit(loans, preset="forecast", regimes=1, chains=2, draws=200)
    table, lgd = fit.predict(bank, quantiles=[0.05]), 1 - bank["recovery"]
    gap = lgd.mean() - lgd.clip(0, 1).mean()
    assert abs(table["expected_lgd"].mean() - lgd.mean()) < gap / 2
    below = (bank["recovery"] < table["recovery_q05"]).mean()
    assert table["recovery_q05"].min() < 0 and abs(below - 0.05) < 3 * np.sqrt(0.05 / len(bank))
    loss = fit.portfolio_loss(
        bank.assign(one=1 / len(bank)),
        exposure="one",
        regime="long-run",
        scenarios=2000,
        levels=[0.9],
    )
    assert loss["loss"][0] == pytest.approx(fit.downturn()["long_run_lgd"][0], abs=0.005)


def test_kaplan_meier_is_scipys(fit):
    known, curve = fit.loans.workouts, checks.resolution(fit._draws)
    watched = np.floor(known.open.age / known.step - 0.5 + 1e-9)
    reference = stats.ecdf(stats.CensoredData(known.steps, right=watched)).sf
    np.testing.assert_allclose(curve["kaplan_meier"], reference.evaluate(np.arange(len(curve))))
    assert (curve["kaplan_meier"] - curve["model"])[curve["at_risk"] > 50].abs().max() < 0.1


def test_it_survives_saving_and_is_in_the_report(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = rc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.open_workouts(), fit.open_workouts())
    assert loaded.summary == fit.summary
    assert loaded.loans.before(4).digest() == fit.loans.before(4).digest()
    assert support.command("workouts", tmp_path, "--out", tmp_path / "open.csv").stdout
    assert len(pd.read_csv(tmp_path / "open.csv")) == len(fit.loans.workouts.open)


@pytest.mark.slow
def test_the_back_test_sees_nothing_that_ended_later(bank):
    later = (bank["closed_on"] >= "2005") & (bank["default_date"] < "2005")
    forecasts = []
    for table in (bank, bank.assign(recovery=bank["recovery"].mask(later, 0.123))):
        loans = rc.read_loans(table, **banks.READ, resolved="closed_on", as_of=2008)
        result = rc.backtest(loans, periods=[2005], chains=1, draws=50, progressbar=False)
        forecasts.append(result.forecasts)
    pd.testing.assert_frame_equal(*forecasts)


def test_bad_requests_are_refused(fit, loans, static, bank):
    for call, message in (
        (static.open_workouts, "resolved"),
        (lambda: static.portfolio_loss(exposure="ead"), "no open workouts"),
        (lambda: support.fit(loans, max_workout=3), "resolved"),
        (lambda: support.fit(fit.loans, max_workout=-1), "positive"),
        (lambda: fit.portfolio_loss(exposure="ead", default_probability=0.1), "defaulted already"),
    ):
        with pytest.raises(rc.InputError, match=message):
            call()


def test_one_loan_that_passes_a_boundary_by_a_cent_does_not_cost_convergence():
    table = support.small_table()
    table.loc[table.index[table["recovery"] == 1][0], "recovery"] += 1.1e-5
    model = independent(support.read(table, out_of_range="keep"))
    found = sample_apart(model, 4, 1000, True, np.random.default_rng(2)).convergence
    assert found.converged and found.divergences <= 12
