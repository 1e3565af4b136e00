"""A researcher's workflow: declare, check the prior, change a piece, fit, check and compare."""

import cash as study
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import support
from scipy import stats
from scipy.special import expit

import recoverycycle as rc
from recoverycycle.custom_steps.compound import Sampler
from recoverycycle.data.ledger.simulate import simulate_ledger
from recoverycycle.data.scale import Y_FULL, Y_MARGIN
from recoverycycle.models.fitted.future import future

pytestmark = [
    pytest.mark.joined,
    pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning"),
]
SHORT = {"chains": 1, "draws": 200, "tune": 100}


def own(loans, regimes=2, **changes):
    """The paper's model with plain priors. Each change is a function that makes an argument."""
    makers = {
        "intercept": lambda: pm.Normal("intercept", 0, 5, dims="regime"),
        "beta": lambda: pm.Normal("beta", 0, 1, dims=("regime", "covariate")),
        "cutpoints": lambda: pm.HalfNormal("free_cutpoints", 5, dims="free_cut"),
        "mu": lambda: rc.priors.OrderedNormal()("mu", "component"),
        "sigma2": lambda: pm.InverseGamma("sigma2", 3, 1, dims="component"),
        "stay": lambda: pm.Beta("stay", 2, 2, dims="regime") if regimes == 2 else None,
    }
    with pm.Model(coords=rc.coords(loans, regimes)) as model:
        rc.recovery_likelihood(loans, **{n: make() for n, make in (makers | changes).items()})
    return model


def test_a_declared_preset_fits_as_the_ready_one_and_so_does_its_fits_model(loans):
    ready = support.fit(loans, preset="forecast", regimes=1, **SHORT)
    for model in (rc.declare(loans, "forecast", regimes=1), ready.model):
        again = support.fit(loans, model=model, **SHORT)
        pd.testing.assert_frame_equal(again.downturn(), ready.downturn())
        assert again.summary["priors"] == ready.summary["priors"]


def test_a_changed_preset_keeps_its_parts_and_the_tilt_leaves_the_change_alone(loans, table):
    model = rc.declare(loans, "forecast", regimes=1)
    fixed = {
        "beta": np.zeros(model["beta"].eval(**support.PYTHON).shape),
        "period_effect_memory": 0.0,
    }
    fit = support.fit(loans, model=pm.do(model, fixed), **SHORT)
    assert "tilt" in fit.summary["parts"] and fit.summary["priors"]["beta"] == "fixed"
    assert not fit.idata.posterior["tilt_slopes"].any() and not fit.idata.posterior["beta"].any()
    assert fit.predict(table[:3].assign(year=2012))["expected_lgd"].notna().all()


def test_a_function_serves_a_ledger_with_cash_priors_beside_it_or_in_it():
    ledger = rc.read_ledger(*simulate_ledger(200, 5, 1), **study.NAMES | study.CURES, as_of=2014)
    loans = rc.read_loans(ledger, resolved="closed_on", covariates=["cover"])
    steep = rc.Priors(cash_decay=rc.priors.Gamma(400, 100))
    beside = support.fit(loans, model=lambda seen: own(seen, 1), priors=steep, **SHORT)
    within = support.fit(loans, model=lambda seen: rc.declare(seen, None, steep, 1), **SHORT)
    assert float(beside.idata["cash"]["decay"].mean()) == pytest.approx(4, abs=0.1)
    assert beside.open_workouts()["provision"].equals(within.open_workouts()["provision"])
    for call in (lambda: rc.declare(loans), lambda: rc.fit(loans, model=beside.model)):
        with pytest.raises(rc.InputError, match="give it a function"):
            call()


def test_a_prior_beside_a_model_must_lie_outside_it(loans):
    with pytest.raises(rc.InputError, match="Declare beta in the model"):
        support.fit(loans, model=own, priors=rc.Priors(beta=rc.priors.Normal()))


@pytest.fixture(scope="module")
def driven():
    """Sixty periods, in which a driver makes the bad regime last and the good one end."""
    rng = np.random.default_rng(5)
    driver = np.r_[rng.normal(size=60), 2.5, -2.5]
    state = [1]
    for stay in expit(0.8 + 2 * driver[1:60, None] * [1, -1]):
        state.append(state[-1] if rng.random() < stay[state[-1]] else 1 - state[-1])
    table = support.small_table(each=25, state=np.array(state))

    def stay():
        level, slope = (pm.Normal(name, 0, 2, dims="regime") for name in ("level", "slope"))
        return pm.math.sigmoid(level + slope * driver[:, None])

    loans = support.read(table)
    return table, support.fit(loans, model=own(loans, stay=stay), chains=2, draws=400)


def test_a_drivers_slope_on_the_transitions_is_covered(driven):
    slope = driven[1].idata.posterior["slope"].values.reshape(-1, 2)
    assert (np.abs(slope.mean(0) - [2, -2]) < 3 * slope.std(0)).all()
    assert (slope.mean(0) * [1, -1] > 2 * slope.std(0)).all()


def test_forecasts_follow_the_rows_beyond_the_sample_and_then_the_mean(driven, tmp_path):
    table, fit = driven
    fit.save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    stay = fit.idata.posterior["stay"].values.reshape(-1, 62, 2)
    usual = stay[:, :60].mean(1)
    bad = fit.idata.posterior["state"].values.reshape(-1, 60)[:, -1] == 0
    expected = []
    for rows in (stay[:, 60], stay[:, 61], usual):
        bad = bad * rows[:, 0] + (1 - bad) * (1 - rows[:, 1])
        expected.append(bad.mean())
    book = table[:3].assign(year=[2060, 2061, 2062])
    assert fit.predict(book)["p_bad"].tolist() == pytest.approx(expected)
    assert "stay_extended" in fit.predict(book)["findings"].iloc[0]
    assert "stay_extended" not in str(fit.predict(book[:2]).get("findings"))
    paths = future(fit._draws, np.arange(60, 63)).regime
    assert (paths == 0).mean(0) == pytest.approx(expected, abs=4 * 0.5 / np.sqrt(len(paths)))
    assert fit.transitions()["mean"][0] == pytest.approx(usual[:, 0].mean())
    assert fit.update(book[:1])["p_bad_before"].tolist()[-2:] == pytest.approx(expected[:2])


def test_the_back_test_scores_a_users_models_and_every_log_score(loans):
    models = {"mine": own, "flat": lambda fold: own(fold, 1, beta=lambda: np.zeros(2))}
    result = rc.backtest(loans, periods=[2008, 2009], models=models, progressbar=False, **SHORT)
    scores = result.scores["log_score"]
    assert scores.index[:3].tolist() == ["mine", "flat", "historical"]
    assert np.isfinite(scores).all() and scores["mine"] > scores["flat"] > -np.log(12)
    full = result.forecasts.query("model == 'mine' and recovery == 1")
    np.testing.assert_allclose(full["log_score"], np.log(full["p_full_recovery"]), atol=1e-6)


def test_sensitivity_blames_only_the_block_whose_prior_is_in_conflict(loans, dynamic, tmp_path):
    table = dynamic.sensitivity()
    assert (table.query("block == 'beta'")["diagnosis"] == "✓").mean() > 0.7
    tight = rc.Priors(beta=rc.priors.Normal(-0.5, 0.05))
    fit = support.fit(loans, priors=tight, regimes=1, log_prior=True, chains=2, draws=1000)
    fit.save(tmp_path / "fit.nc")
    table = rc.load(tmp_path / "fit.nc").sensitivity().set_index("block")
    assert set(table.loc["beta", "diagnosis"]) == {"potential prior-data conflict"}
    assert table["diagnosis"]["intercept"] == "✓"
    dynamic.save(tmp_path / "bare.nc")
    with pytest.raises(rc.InputError, match="log_prior=True"):
        rc.load(tmp_path / "bare.nc").sensitivity()


def test_draws_of_another_model_get_no_replicates(dynamic, static, table):
    changes = {"recovery": 1 - table["recovery"]}, {"size": table["size"] ** 2}
    others = [rc.declare(support.read(table.assign(**change))) for change in changes]
    idata = dynamic.to_arviz(pointwise=False)
    shifted = dynamic.to_arviz(pointwise=False)
    shifted.posterior["shift"] = shifted.posterior["intercept"]
    for draws, model in (*((idata, m) for m in (static.model, *others)), (shifted, dynamic.model)):
        with pytest.raises(rc.InputError, match="another model or of other loans"):
            rc.add_posterior_predictive(draws, model)


def test_a_handful_of_draws_cannot_be_compared(dynamic, loans):
    with pytest.raises(rc.InputError, match="30 draws or more"):
        rc.compare([dynamic, support.fit(loans, chains=1, draws=10, tune=10)])


def test_replicates_have_fresh_labels_and_tie_at_the_boundaries(dynamic, loans):
    idata = rc.add_posterior_predictive(dynamic.to_arviz(pointwise=False), dynamic.model)
    replicates = idata.posterior_predictive["y"].values.reshape(-1, len(loans))
    assert np.corrcoef(replicates[0], loans.y)[0, 1] < 0.6
    assert set(np.abs(replicates[np.abs(replicates) > Y_MARGIN])) == {Y_FULL}
    jitter = np.random.default_rng(0).random(len(loans))
    pit = (replicates < loans.y).mean(0) + jitter * (replicates == loans.y).mean(0)
    assert stats.kstest(pit, "uniform").pvalue > 0.001


def test_prior_draws_are_those_of_the_prior_that_is_fitted(loans):
    drawn = pm.draw(rc.declare(loans)["mu"], 2000, random_seed=1, **support.PYTHON)
    plain = np.sort(np.random.default_rng(0).normal(0, 10, (40_000, 4)))
    held = plain[(np.abs(plain[:, 1:3]) < Y_MARGIN).all(1)]
    assert (np.abs(drawn[:, 1:3]) < Y_MARGIN).all()
    assert min(stats.ks_2samp(a, b).pvalue for a, b in zip(drawn.T, held.T)) > 0.001


def test_a_variance_prior_with_mass_at_zero_is_refused_at_once(loans):
    model = own(loans, sigma2=lambda: pm.HalfNormal("sd", 1, dims="component") ** 2)
    with pytest.raises(rc.InputError, match="improper.*masses=True"):
        support.fit(loans, model=model)


@pytest.mark.parametrize("other_sd, alike", [(1, True), (2, False)])
def test_priors_declared_apart_for_each_regime_are_judged_by_what_they_are(loans, other_sd, alike):
    def beta():
        scales = pm.Gamma("scale_bad", 3, 3), pm.Gamma("scale_good", 3, 3 / other_sd)
        return pt.stack([pm.Normal(f"beta_{k}", 0, s, shape=2) for k, s in enumerate(scales)])

    model = own(loans, beta=beta, stay=lambda: [pm.Beta("p", 2, 2), pm.Beta("q", 2, 2)])
    assert Sampler(model, 0, cores=1, own_priors=False).survey.exchangeable == alike


@pytest.mark.parametrize(
    "call",
    [
        lambda loans: rc.declare(loans, regimes=3),
        lambda loans: rc.fit(loans, weights="size"),
        lambda loans: own(loans, weights=lambda: np.ones(len(loans))),
        lambda loans: own(loans, mu=lambda: np.zeros((2, 4))),
        lambda loans: own(loans, sigma2=lambda: np.ones((2, 4))),
        lambda loans: own(loans, cutpoints=lambda: np.ones((2, 2))),
        lambda loans: own(loans, stay=lambda: np.full((3, 3), 0.3)),
    ],
)
def test_what_cannot_be_declared_is_refused_as_such(loans, call):
    with pytest.raises(rc.InputError, match="cannot have three regimes"):
        call(loans)


def test_the_papers_descriptive_table_and_its_lambda(loans, table, dynamic):
    row = loans.describe().loc["size"]
    assert row[["n", "median", "max"]].tolist() == pytest.approx(
        [len(table), table["size"].median(), table["size"].max()]
    )
    assert loans.describe()["binary"].tolist() == [False, False, True]
    drawn = dynamic.idata.posterior["lambda2"].mean(("chain", "draw")).values
    assert dynamic.shrinkage()["mean"].tolist() == pytest.approx(drawn, rel=0.02)


def test_rows_beyond_the_sample_do_not_tell_the_regimes_apart(loans):
    rows = np.r_[np.full((10, 2), 0.7), [[0.999, 0.001]]]
    assert Sampler(own(loans, stay=lambda: rows), 0, cores=1, own_priors=False).survey.exchangeable
    for wrong, message in ((rows.T, "Transpose"), (np.r_[rows, [[np.nan, 1]]], "row for 2011")):
        with pytest.raises(rc.InputError, match=message):
            own(loans, stay=wrong.copy)


def test_period_effects_that_are_switched_off_have_no_future(loans):
    model = rc.declare(loans, preset="forecast", regimes=1, without=["tilt", "interactions"])
    fit = support.fit(loans, model=pm.do(model, {"period_effect": np.zeros((2, 10))}), **SHORT)
    assert not future(fit._draws, np.array([12])).shares["effect"].any()
