"""PyMC's and Python's own tools on our models and fits, and no way to lose the draws."""

import itertools
import pickle
import subprocess
import sys
import warnings

import arviz as az
import declared
import numpy as np
import pandas as pd
import plain_kernel
import pymc as pm
import pytensor
import pytest
import support
from declared import FIXED
from pytensor.ifelse import ifelse
from scipy import stats
from scipy.special import logsumexp, softmax

import recoverycycle as rc
from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
SHORT = {"draws": 20, "tune": 20, "chains": 2}


def with_tight_slopes(loans, **options):
    slopes = pm.Normal("slopes", 0, 0.2, shape=2, **options)
    rc.recovery_likelihood(loans, **FIXED | declared.SLOPES.filled(slopes))
    return slopes


def test_the_log_prior_comes_for_a_model_with_an_initval(loans):
    with pm.Model(coords=rc.coords(loans)) as model:
        with_tight_slopes(loans, initval=[0.1, 0.2])
    idata = support.fit(loans, model=model, log_prior=True, **SHORT).idata
    expected = stats.norm.logpdf(idata.posterior["slopes"], 0, 0.2)
    np.testing.assert_allclose(idata.log_prior["slopes"], expected)


def test_a_deterministic_that_fails_does_not_cost_the_draws(loans):
    with pm.Model(coords=rc.coords(loans)) as model:
        slopes = with_tight_slopes(loans)
        pm.Deterministic("broken", pytensor.raise_op.Assert("never")(slopes, slopes[0] > 50))
        pm.Deterministic("doubled", 2 * slopes)
    fit = support.fit(loans, model=model, **SHORT)
    [finding] = [f for f in fit.findings if f.code == "left_out"]
    assert "'broken'" in finding.text
    np.testing.assert_allclose(
        fit.idata.posterior["doubled"], 2 * fit.idata.posterior["slopes"].values
    )


def test_warnings_made_errors_do_not_cost_the_fit(loans):
    with warnings.catch_warnings(), pytest.raises(rc.RecoveryWarning) as caught:
        warnings.simplefilter("error", rc.RecoveryWarning)
        rc.fit(loans, random_seed=1, cores=1, progressbar=False, **SHORT)
    assert caught.value.fit.summary["draws"] == 20


def test_the_data_are_in_idata_and_survive_saving(loans, tmp_path):
    with pm.Model(coords=rc.coords(loans)) as model:
        pm.Data("x", [1.0, 2.0], dims="regime")
        with_tight_slopes(loans)
    support.fit(loans, model=model, **SHORT).save(tmp_path / "fit.nc")
    data = rc.load(tmp_path / "fit.nc").idata.constant_data
    assert data["x"].values.tolist() == [1, 2]
    np.testing.assert_allclose(data["recovery_x"], model["recovery_x"].get_value())


def test_own_draws_get_the_log_likelihood_with_labels_summed_out(dynamic, loans):
    with dynamic.model:
        options = {"quiet": True, "compute_convergence_checks": False, "random_seed": 1}
        idata = pm.sample(300, tune=200, chains=2, cores=1, step=rc.steps(), **options)
        assert rc.add_log_likelihood(idata) is idata
    draw = {name: v.values[1, 7] for name, v in idata.posterior.data_vars.items()}
    joint = plain_kernel.log_joint(dynamic._draws.structure, draw, loans.x, loans.y, loans.period)
    expected = logsumexp(joint, axis=-1)[np.arange(len(loans)), draw["state"][loans.period]]
    np.testing.assert_allclose(idata.log_likelihood["y"][1, 7], expected, atol=1e-8)
    assert len(az.compare({"own": idata, "fit": dynamic.idata})) == 2
    again = rc.add_log_likelihood(dynamic.to_arviz(), dynamic.model)
    np.testing.assert_allclose(again.log_likelihood["y"], dynamic.idata.log_likelihood["y"])


def test_a_fresh_fit_can_be_pickled(dynamic, table):
    dynamic.idata  # noqa: B018 (it is cached on the fit)
    copy = pickle.loads(pickle.dumps(dynamic))
    pd.testing.assert_frame_equal(copy.predict(table.head()), dynamic.predict(table.head()))
    assert list(copy.model.named_vars) == list(dynamic.model.named_vars)


def test_a_generator_seeds_a_fit_that_its_summary_can_repeat(loans):
    first = support.fit(loans, random_seed=np.random.default_rng(5), **SHORT)
    second = support.fit(loans, random_seed=first.summary["seed"] - support.SEED_SHIFT, **SHORT)
    np.testing.assert_array_equal(first._draws.flat, second._draws.flat)
    assert (
        first.summary["seed"]
        != support.fit(loans, random_seed=np.random.default_rng(6), **SHORT).summary["seed"]
    )


@pytest.mark.joined
def test_a_saved_fit_forecasts_without_pymc_and_with_nowhere_to_cache():
    program = """
import json, sys, pandas as pd
sys.modules.update(pymc=None, pytensor=None)
from numba.core import caching
caching.CacheImpl._locator_classes = []  # as when no folder is writable
import recoverycycle as rc
fit = rc.load(sys.argv[1] + ".nc")
new = pd.DataFrame(json.load(open(sys.argv[1] + ".json"))["new"])
print(len(fit.predict(new)), len(fit.downturn()), bool(fit.verdict))
"""
    stem = support.ROOT / "tests" / "saved" / "format2-pymc6-forecast"
    done = subprocess.run([sys.executable, "-c", program, stem], capture_output=True, text=True)
    assert done.stdout.split() == ["3", "1", "True"], done.stderr


@pytest.fixture(scope="module")
def with_counts():
    """Default counts as evidence about the regime, and one period known to be good."""
    loans = support.read(support.small_table(each=6, state=support.STATE[:5]))
    counts, known = np.array([3, 5, 9, 6, 8]), np.zeros((5, 2))
    known[4, 0] = -np.inf
    with pm.Model(coords=rc.coords(loans)) as model:
        rate = pm.math.exp(pm.Normal("log_rate", [2.0, 1.4], 0.3, dims="regime"))
        evidence = pm.logp(pm.Poisson.dist(rate), counts[:, None]) + known
        rc.recovery_likelihood(loans, **FIXED, period_loglik=evidence)

    structure = Graph(model).likelihood.structure
    joint = plain_kernel.log_joint(structure, FIXED, loans.x, loans.y, loans.period)
    by_period = logsumexp(joint, axis=-1).reshape(5, 6, 2).sum(1) + known
    paths = np.array(list(itertools.product((0, 1), repeat=5)))
    move = np.log([[0.4, 0.6], [0.3, 0.7]])
    chain = np.log([1 / 3, 2 / 3])[paths[:, 0]] + move[paths[:, :-1], paths[:, 1:]].sum(1)

    def by_path(log_rate):
        both = by_period + stats.poisson.logpmf(counts[:, None], np.exp(log_rate))
        prior = stats.norm.logpdf(log_rate, [2.0, 1.4], 0.3).sum()
        return prior + chain + both[np.arange(5), paths].sum(1)

    return loans, model, paths, by_path


def test_period_loglik_and_its_gradient_match_enumeration(with_counts):
    _, model, _, by_path = with_counts
    graph, at = Graph(model), np.array([2.2, 1.1])
    value, gradient = Posterior(graph)(at)
    assert graph.obstacle is None and value == pytest.approx(logsumexp(by_path(at)))
    ends = [[logsumexp(by_path(at + side * h)) for side in (1, -1)] for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(gradient, [(up - down) / 2e-5 for up, down in ends], rtol=1e-6)


def test_period_loglik_moves_the_states_and_survives_saving(with_counts, tmp_path):
    loans, model, paths, by_path = with_counts
    support.fit(loans, model=model).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    grid = itertools.product(np.linspace(0.8, 3.2, 40), np.linspace(0.2, 2.6, 40))
    exact = softmax(logsumexp([by_path(np.array(point)) for point in grid], axis=0)) @ paths
    mean, error = support.mean_and_error(fit.idata.posterior["state"].values)
    assert fit.converged and mean[4] == 1 and (np.abs(mean - exact) < 4.5 * error + 1e-3).all()
    new = support.small_table(each=2).head(1).assign(year=2005)
    assert fit.update(new).set_index("period")["p_bad"][2004] == 0


@pytest.mark.slow
def test_a_prior_that_the_tape_fails_on_falls_back(loans):
    def intercept(name, dims):
        free = pm.Normal("free", 0, 2, dims=dims)
        return pm.Deterministic(name, ifelse(pm.Data("flag", 1) > 0, free, -free), dims=dims)

    fit = support.fit(loans, priors=rc.Priors(intercept=intercept), regimes=1, chains=1, draws=20)
    np.testing.assert_array_equal(fit.idata.posterior["free"], fit.idata.posterior["intercept"])


def test_a_lambda_is_shown_without_the_line_around_it():
    tight = rc.Priors(beta=lambda name, dims: pm.Normal(name, 0, 0.1, dims=dims))
    assert "    beta=lambda name, dims: pm.Normal(name, 0, 0.1, dims=dims),\n" in repr(tight)


def test_a_book_with_no_boundary_has_no_free_cutpoint(table):
    loans = support.read(
        table.assign(recovery=table["recovery"].clip(0.05, 0.9) + table.index / 1e4)
    )
    with pm.Model(coords=rc.coords(loans, regimes=1)) as model:
        rc.recovery_likelihood(
            loans,
            intercept=pm.Normal("intercept", 0, 5),
            beta=pm.Normal("beta", 0, 1, dims="covariate"),
            cutpoints=pm.HalfNormal("free_cutpoints", 5, dims="free_cut"),
            mu=pm.Normal("mu", 0, 10, dims="component"),
            sigma2=pm.InverseGamma("sigma2", 3, 1, dims="component"),
        )
    assert support.fit(loans, model=model, **SHORT).summary["components"] == 2
