import re

import numpy as np
import paper_gibbs
import plain_kernel
import pymc as pm
import pytensor.tensor as pt
import pytest
import support
from scipy.special import softmax

import recoverycycle as rc
from recoverycycle.api.sampling.chains import Chains
from recoverycycle.custom_steps.compound import Sampler
from recoverycycle.custom_steps.modes.alignment import disagreeing
from recoverycycle.models.kernel.summed import log_likelihood
from recoverycycle.models.roles import likelihood_of

NAMES = ("intercept", "beta", "cutpoints", "mu", "sigma2", "stay", "lambda2")
NUMBA = {"mode": "NUMBA"}
FIXED = support.TRUTH | {
    "mu": np.array([-5.61, -1.3, 0.8, 5.61]),
    "sigma2": np.array([0.05, 0.2, 0.2, 0.01]),
    "stay": np.array([0.4, 0.7]),
}


def draws(fit, name):
    return fit.idata.posterior[name].values


def test_a_default_fit_converges_on_the_truth(dynamic):
    assert dynamic.converged and dynamic.verdict.startswith("Converged")
    assert ((dynamic.cycle()["p_bad"] > 0.5) == (support.STATE == 0)).all()
    for name in ("intercept", "beta", "cutpoints"):
        values = draws(dynamic, name)
        assert (np.abs(values.mean((0, 1)) - support.TRUTH[name]) <= 3.5 * values.std((0, 1))).all()


@pytest.mark.slow
def test_the_papers_sampler_agrees(dynamic, loans):
    start = {name: draws(dynamic, name)[0, 0] for name in (*NAMES, "state")}
    reference = paper_gibbs.sample(loans, start, 150_000, chains=2, thin=50)
    for name in NAMES:
        support.assert_agree(draws(dynamic, name), reference[name])
        support.assert_agree(draws(dynamic, name) ** 2, reference[name] ** 2)


@pytest.mark.slow
def test_the_gibbs_step_with_stock_nuts_agrees(dynamic):
    with dynamic.model as model:
        continuous = [
            model[name]
            for name in ("intercept", "beta", "free_cutpoints", "mu", "sigma2", "stay", "lambda2")
        ]
        step = [pm.NUTS(continuous), rc.GibbsStep()]
        stock = pm.sample(
            700,
            tune=400,
            step=step,
            initvals=rc.starts(1),
            chains=1,
            random_seed=1,
            var_names=NAMES,
            quiet=True,
            compute_convergence_checks=False,
        )
    for name in NAMES:
        support.assert_agree(draws(dynamic, name), stock.posterior[name].values)


def test_the_steps_run_in_plain_pm_sample(dynamic):
    with dynamic.model:
        idata = pm.sample(
            500,
            tune=200,
            step=rc.steps(),
            initvals=rc.starts(2),
            chains=2,
            cores=1,
            random_seed=1,
            quiet=True,
            compute_convergence_checks=False,
        )
    assert idata.posterior["label"].shape == (2, 500, 500)
    support.assert_agree(draws(dynamic, "beta"), idata.posterior["beta"].values)


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.joined
def test_one_seed_gives_the_same_draws_on_any_cores(loans, method):
    options = {"chains": 2, "draws": 30, "tune": 50, "keep_labels": True}
    one, two = support.fit(loans, **options), support.fit(loans, cores=2, mp_ctx=method, **options)
    for name in ("beta", "state", "label"):
        np.testing.assert_array_equal(draws(one, name), draws(two, name))
    assert not np.array_equal(*draws(one, "beta"))


@pytest.mark.slow
def test_the_two_forms_of_the_lasso_agree(dynamic, loans):
    explicit = support.fit(loans, priors=rc.Priors(beta=rc.priors.LassoHierarchy()))
    assert explicit.converged
    for name in NAMES:
        support.assert_agree(draws(dynamic, name), draws(explicit, name))


def test_an_unseen_prior_gives_the_posterior_that_quadrature_does(loans):
    """One free slope, under a Gumbel prior and a potential."""
    slot = np.array([[1.0, 0], [0, 0]])
    with pm.Model(coords=rc.coords(loans)) as model:
        slope = pm.Gumbel("slope", 0.2, 0.08)
        pm.Potential("tilt", -3 * slope)
        rc.recovery_likelihood(loans, **FIXED | {"beta": FIXED["beta"] * (1 - slot) + slope * slot})
    fit = support.fit(loans, model=model)

    grid, structure = np.linspace(0, 1.3, 261), likelihood_of(model).structure
    data = loans.x, loans.y, loans.period
    loglik = np.array(
        [
            plain_kernel.log_likelihood(
                structure, FIXED | {"beta": FIXED["beta"] * (1 - slot) + b * slot}, *data
            )
            for b in grid
        ]
    )
    z = (grid - 0.2) / 0.08
    exact, flat = softmax(loglik - z - np.exp(-z) - 3 * grid), softmax(loglik)
    for power in (1, 2):
        mean, error = support.mean_and_error(draws(fit, "slope") ** power)
        assert abs(mean - exact @ grid**power) < 4 * error < abs(mean - flat @ grid**power)


@pytest.mark.slow
def test_a_term_on_the_states_falls_back_and_is_still_exact():
    loans = support.read(support.small_table(each=4))
    with pm.Model(coords=rc.coords(loans)) as model:
        stay = pm.Beta("stay", 2, 2, dims="regime")
        rc.recovery_likelihood(loans, **FIXED | {"stay": stay})
        pm.Potential("belief", -2.0 * model["state"][4] + 1.5 * pt.eq(model["label"][0], 2))
    fit = support.fit(loans, model=model, chains=1, draws=1500, tune=200)
    assert "belief depends on state or label" in fit.verdict

    joint = plain_kernel.log_joint(
        likelihood_of(model).structure, FIXED, loans.x, loans.y, loans.period
    )
    joint[0, :, 2] += 1.5
    by_period = np.log(np.exp(joint).sum(-1)).reshape(10, 4, 2).sum(1)
    paths = (np.arange(1024)[:, None] >> np.arange(10)) & 1
    stays = np.stack(np.meshgrid(*[(np.arange(40) + 0.5) / 40] * 2), -1).reshape(-1, 2)
    same = paths[:, 1:] == paths[:, :-1]
    chain = np.where(same, stays[:, paths[:, :-1]], 1 - stays[:, paths[:, :-1]]).prod(-1) * (
        1 - stays[:, 1 - paths[:, 0]]
    )
    prior = ((stays * (1 - stays)).prod(1) / (2 - stays.sum(1))) @ chain
    exact = (
        softmax(np.log(prior) + by_period[np.arange(10), paths].sum(1) - 2.0 * paths[:, 4]) @ paths
    )
    mean, error = support.mean_and_error(draws(fit, "state"))
    assert (np.abs(mean - exact) < 4.5 * error + 0.003).all()


def test_priors_that_contradict_the_names_are_not_permuted_but_flagged(loans):
    backwards = rc.Priors(intercept=lambda name, dims: pm.Normal(name, [2.4, 1.1], 0.05, dims=dims))
    fit = support.fit(loans, priors=backwards, chains=2, draws=200)
    assert draws(fit, "intercept")[..., 0].mean() > 2 and "contradict" in fit.verdict


def test_one_regime_data_show_no_second_regime():
    loans = support.read(support.small_table(seed=3, state=np.ones(10, dtype=int)))
    fit = support.fit(loans, draws=500)
    assert "no second regime" in fit.verdict and fit.summary["p_single_regime"] > 0.5
    assert set(fit.coefficients()["regime"]) == {"all"} and fit.cycle()["p_bad"].max() < 0.5
    for refused in (fit.differences, fit.transitions):
        with pytest.raises(rc.InputError, match="no second regime"):
            refused()


def test_a_short_fit_says_so_in_every_result(loans, table):
    fit = support.fit(loans, draws=20, tune=20)
    assert not fit.converged and "--draws" in fit.verdict
    for result in (fit.coefficients, fit.downturn, lambda: fit.predict(table.head())):
        with pytest.warns(rc.RecoveryWarning, match="did not converge"):
            assert result()["warning"].str.contains("did not converge").all()


@pytest.mark.slow
def test_a_default_fit_draws_on_until_it_converges(dynamic, loans, monkeypatch):
    more = 1.1 * min(dynamic.summary["min_ess_bulk"], dynamic.summary["min_ess_tail"])
    monkeypatch.setattr("recoverycycle.analysis.findings.diagnostics.MIN_ESS", more)
    fit = support.fit(loans)
    assert fit.converged and fit.summary["thin"] > 1 and fit.summary["draws"] == 1000
    assert re.match(r"Not converged yet \((R-hat|ESS) [\d.]+ for \w+", fit.summary["runs"][-1])
    assert np.isin(draws(fit, "mu")[:, :50], draws(dynamic, "mu")).all()
    support.assert_agree(draws(fit, "beta")[:, 500:], draws(dynamic, "beta"))


def test_alignment_undoes_random_exchanges():
    rng = np.random.default_rng(0)
    exchanged = rng.random(300) < 0.5
    state = (support.STATE ^ (rng.random((300, 10)) < 0.05)) ^ exchanged[:, None]
    assert (disagreeing(state, np.full(10, 50)) == exchanged).mean() in (0, 1)


def test_many_loans_are_searched_on_a_subsample_and_sampled_with_sure_states_held():
    fit = support.fit(support.read(support.small_table(each=2000)), chains=1, draws=40, tune=30)
    assert fit.modes()["bad_periods"][0] == "2002 2003 2007"
    error = draws(fit, "beta").mean((0, 1)) - support.TRUTH["beta"]
    assert (np.abs(error) < 4.5 * draws(fit, "beta").std((0, 1))).all()
    blocks = fit._draws.blocks(slice(None))
    summed_out = [log_likelihood(flat, blocks, np.empty(0)) for flat in fit._draws.flat]
    np.testing.assert_allclose(fit.idata.sample_stats["data_logp"][0], summed_out, atol=1e-6)


@pytest.mark.slow
def test_the_search_finds_the_same_modes_on_any_cores(loans):
    model = rc.declare(loans, "forecast")
    one, three = (Sampler(model, 1, cores=cores, own_priors=False).survey for cores in (1, 3))
    assert one.starts == three.starts and len(one.modes) == len(three.modes)
    for first, second in zip(one.modes, three.modes):
        np.testing.assert_array_equal(first.position, second.position)
        np.testing.assert_array_equal(first.factor, second.factor)


def test_chains_that_are_made_half_as_long_again_keep_draws_from_their_whole_length():
    def chains(times):
        return Chains(times[None, :, None], {"state": times[None]}, {"lp": times[None]})

    longer = chains(np.arange(0, 200, 2)).extended(chains(np.arange(201, 301, 3)))
    times = longer.positions[0, :, 0]
    np.testing.assert_allclose(times, np.arange(0, 300, 3), atol=3)
    assert (longer.discrete["state"] == times).all() and (longer.stats["lp"] == times).all()
