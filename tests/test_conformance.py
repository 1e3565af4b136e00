"""Whatever the idiom, the draws are from the posterior that was declared."""

import functools

import declared
import numpy as np
import pymc as pm
import pytensor
import pytest
import support
from declared import CASES, FIXED

import recoverycycle as rc
from recoverycycle.models.kernel.blocks import arrange
from recoverycycle.models.kernel.summed import log_likelihood
from recoverycycle.models.parameters import plan

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
QUICK = (
    "centred_student_t",
    "uniform_means",
    "through_a_quantile_function",
    "free_cutpoints_called_cutpoints",
    "copied",
    "frozen",
)
QUIET = {"quiet": True, "compute_convergence_checks": False, "cores": 1, "random_seed": 1}


@functools.cache
def few_loans():
    """Few enough that the prior matters."""
    return support.read(support.small_table(each=15))


@functools.cache
def likelihood_on_a_grid(site):
    loans = few_loans()
    structure = plan(loans)
    blocks = arrange(structure, loans.x, loans.y, loans.period)
    middles = [low + (high - low) * (np.arange(180) + 0.5) / 180 for low, high in site.ranges]
    points = np.stack(np.meshgrid(*middles), -1).reshape(-1, 2)
    loglik, parameter = np.empty(len(points)), FIXED[site.name].copy()
    for i, point in enumerate(points):
        parameter[site.places] = point
        loglik[i] = log_likelihood(
            structure.pack(FIXED | {site.name: parameter}), blocks, np.empty(0)
        )
    return points, np.exp(loglik - loglik.max())


def assert_exact(posterior, site, density):
    points, likelihood = likelihood_on_a_grid(site)
    weight = likelihood * density(*points.T)
    draws = posterior[site.name].values[(..., *site.places)]
    for power in (1, 2):
        mean, error = support.mean_and_error(draws**power)
        exact = weight @ points**power / weight.sum()
        assert (np.abs(mean - exact) < 4.5 * error).all(), (mean, exact, error)
        assert (error < 0.12 * (draws**power).std((0, 1))).all()  # or the test would have no power


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in CASES]
)
def test_the_posterior_is_that_of_quadrature(name):
    case = CASES[name]
    fit = support.fit(few_loans(), model=case.model(few_loans()), log_prior=True)
    assert fit.converged, fit.verdict
    assert ("slow_path" in fit.summary["findings"]) == (name == "discrete_switch")
    assert "not_taped" in fit.summary["findings"] or name != "through_a_quantile_function"
    assert "left_out" not in fit.summary["findings"], fit.verdict
    assert_exact(fit.to_arviz(pointwise=False).posterior, case.site, case.density)


@pytest.mark.parametrize("container", ["pm.Data", "shared"])
def test_steps_that_exist_follow_new_data(container):
    with pm.Model(coords=rc.coords(few_loans())) as model:
        width = pm.Data("width", 5.0) if container == "pm.Data" else pytensor.shared(5.0)
        slopes = declared.SLOPES.filled(pm.Normal("slopes", 0, width, shape=2))
        rc.recovery_likelihood(few_loans(), **FIXED | slopes)
        steps = rc.steps()
        pm.set_data({"width": 0.2}) if container == "pm.Data" else width.set_value(0.2)
        idata = pm.sample(800, tune=200, chains=2, step=steps, var_names=["beta"], **QUIET)
        assert_exact(idata.posterior, declared.SLOPES, declared.TIGHT)

        pm.set_data({"x": few_loans().x[::-1]})
        with pytest.raises(rc.InputError, match="covariates 'x' have changed"):
            pm.sample(5, tune=5, chains=1, step=steps, **QUIET)
    with pytest.raises(rc.InputError, match="pm.set_data"):
        support.fit(few_loans(), model=model)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uniform_cutpoints", "uniform_means"])
def test_plain_pm_sample_works_from_the_default_start(name):
    case = CASES[name]
    idata = pm.sample(600, tune=400, chains=2, model=case.model(few_loans()), **QUIET)
    assert "latent_accepted" in idata.sample_stats  # PyMC chose the Gibbs step
    assert_exact(idata.posterior, case.site, case.density)


@pytest.mark.slow
def test_steps_alone_serve_a_model_whose_default_start_is_impossible():
    case = CASES["absolute_cutpoints"]
    with case.model(few_loans()):
        idata = pm.sample(800, tune=200, chains=2, step=rc.steps(), **QUIET)
    assert_exact(idata.posterior, case.site, case.density)


@pytest.mark.finds("variable_renamed")
def test_pymc_replicates_the_data_though_a_name_clashes():
    model = CASES["free_cutpoints_called_cutpoints"].model(few_loans())
    with pytest.warns(rc.RecoveryWarning, match="'cutpoints_declared'"):
        fit = rc.fit(few_loans(), model=model, draws=100, random_seed=1, cores=1, progressbar=False)
    assert model["cutpoints"] in model.free_RVs and "cutpoints_declared" not in model.named_vars
    theirs = pm.sample_posterior_predictive(
        fit.to_arviz(pointwise=False), fit.model, random_seed=1, compile_kwargs=support.PYTHON
    )
    full = [(d.posterior_predictive["y"].values > 4).mean(-1) for d in (theirs, fit.idata)]
    support.assert_agree(*full)


@pytest.mark.parametrize("change", [pm.do, pm.observe])
def test_fixed_states_are_refused_by_name(change):
    model = change(CASES["copied"].model(few_loans()), {"state": support.STATE})
    with pytest.raises(rc.InputError, match="state has been fixed.*period_loglik"):
        support.fit(few_loans(), model=model)


def test_an_operation_with_no_gradient_is_refused_before_sampling():
    class Double(pytensor.graph.Op):
        itypes = otypes = [pytensor.tensor.dvector]

        def perform(self, node, inputs, outputs):
            outputs[0][0] = 2 * inputs[0]

    with pm.Model(coords=rc.coords(few_loans())) as model:
        slopes = declared.SLOPES.filled(Double()(pm.Normal("slopes", dims="regime")))
        rc.recovery_likelihood(few_loans(), **FIXED | slopes)
    with pytest.raises(rc.InputError, match="no gradient"):
        support.fit(few_loans(), model=model)
