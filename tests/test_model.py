import itertools
import tomllib

import numpy as np
import plain_kernel
import pymc as pm
import pytensor.tensor as pt
import pytest
import small_models
import support
from scipy import integrate, stats
from scipy.special import logsumexp

import recoverycycle as rc
from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.distributions import ordered_probit
from recoverycycle.models.graphs import interpret


def tiny(extended):
    x, period = small_models.design(20, 4)
    y = np.r_[[-Y_FULL, Y_FULL] * (2 * extended), np.random.default_rng(0).normal(size=20)][:20]
    return small_models.declare(small_models.as_loans(y, x, period), extended)


@pytest.mark.parametrize("extended", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_summed_out_posterior_is_the_pymc_model_summed_by_brute_force(extended):
    model = tiny(extended)
    graph = Graph(model)
    position = graph.start + np.random.default_rng(1).normal(0, 0.3, graph.start.size)
    point = {
        name: position[part].reshape(shape)
        for name, part, shape in zip(graph.names, graph.slices, graph.shapes)
    }
    by_loan = pt.add(*model.logp([model["label"], model["y"]], sum=False))
    rest = model.logp([rv for rv in model.free_RVs if rv.name != "label"])
    run = interpret(model.value_vars, [by_loan, rest])
    paths = []
    for path in itertools.product((0, 1), repeat=4):
        by_label = []
        for j in range(graph.likelihood.structure.labels):
            values = point | {"state": np.array(path), "label": np.full(20, j)}
            each, others = run(*(values[v.name] for v in model.value_vars))
            by_label.append(each)
        paths.append(others + logsumexp(by_label, axis=0).sum())

    posterior = Posterior(graph)
    value, gradient = posterior(position)
    assert value == pytest.approx(logsumexp(paths), abs=1e-6)
    numeric = [
        (posterior(position + h)[0] - posterior(position - h)[0]) / 2e-6
        for h in 1e-6 * np.eye(position.size)
    ]
    np.testing.assert_allclose(gradient, numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("score", [-40.0, -9.0, 0.3, 9.0, 40.0])
def test_label_probabilities_hold_far_into_the_tails(score):
    cuts, value = np.array([0, 0.5, 3.0]), pt.dscalar()
    with pm.Model(coords={"loan": range(4)}):
        label = ordered_probit("label", pt.full(4, value), cuts, np.zeros(4, dtype=int), "loan")
    logp = pm.logp(label, np.arange(4))
    found, slope = interpret([value], [logp, pt.grad(logp.sum(), value)])(score)
    edges = np.r_[-np.inf, cuts, np.inf] - score
    for j, (low, high) in enumerate(itertools.pairwise(edges)):
        peak = np.clip(0, low, high)
        area = integrate.quad(
            lambda z, peak=peak: np.exp((peak**2 - z**2) / 2),
            max(low, peak - 12),
            min(high, peak + 12),
        )[0]
        assert found[j] == pytest.approx(np.log(area) + stats.norm.logpdf(peak), rel=1e-8, abs=1e-8)
    np.testing.assert_allclose(found, plain_kernel.log_interval(edges[:-1], edges[1:]), atol=1e-9)
    assert np.isfinite(slope)


def test_prior_draws_match_an_independent_simulation():
    model = tiny(False)
    prior = pm.sample_prior_predictive(
        1500, model=model, random_seed=1, compile_kwargs=support.PYTHON
    )
    rng, (x, period) = np.random.default_rng(1), small_models.design(20, 4)
    plain = [small_models.prior_draw(rng, 1, 4, False) for _ in range(1500)]
    ours = small_models.quantities({name: values.values for name, values in prior.prior.items()})
    for name, values in small_models.quantities(
        {k: np.array([p[k] for p in plain])[None] for k in plain[0]}
    ).items():
        support.assert_agree(ours[name], values)
    y = np.array([small_models.draw_y(rng, p, x, period) for p in plain])[None]
    support.assert_agree(prior.prior_predictive["y"].values ** 2, y**2)


@pytest.mark.slow
def test_the_graph_shows_the_latent_variables(loans):
    source = pm.model_to_graphviz(rc.declare(loans)).source
    assert all(
        edge in source
        for edge in ("stay -> state", "state -> label", "label -> y", "lambda2 -> beta")
    )


def test_pymc_replicates_the_data_from_a_fit(dynamic):
    few = dynamic.idata.posterior.isel(draw=slice(50))
    few = few.to_dataset() if hasattr(few, "to_dataset") else few
    replicated = pm.sample_posterior_predictive(
        few, model=dynamic.model, random_seed=1, compile_kwargs=support.PYTHON, progressbar=False
    )
    ours = dynamic.idata.posterior_predictive["y"].values
    support.assert_agree(replicated.posterior_predictive["y"].values.mean(-1), ours.mean(-1))


GOOD = {
    "intercept": [1, 2],
    "beta": np.zeros((2, 2)),
    "cutpoints": [1, 2],
    "mu": [-5.6, -1, 1, 5.6],
    "sigma2": [1] * 4,
    "stay": [0.5] * 2,
}


@pytest.mark.parametrize(
    "name, value, expected",
    [
        ("beta", np.zeros((2, 3)), r"\(2, 2\)"),
        ("intercept", 1.0, r"\(2,\)"),
        ("sigma2", [1] * 3, r"\(4,\)"),
        ("cutpoints", [1], r"\(3,\)"),
        ("cutpoints", [1, 2, 3], "fixed 0"),
        ("stay", [0.5], r"\(2,\)"),
    ],
)
def test_a_wrong_shape_names_the_argument(loans, name, value, expected):
    with (
        pm.Model(coords=rc.coords(loans)),
        pytest.raises(rc.InputError, match=f"{name}.*{expected}"),
    ):
        rc.recovery_likelihood(loans, **GOOD | {name: value})


def test_a_boundary_that_the_data_never_reach_gets_no_component(table):
    assert rc.coords(support.read(table.query("recovery < 1")))["component"] == [1, 2, 3]


def test_priors_print_readably_and_refuse_what_is_not_one():
    text = repr(rc.Priors(beta=lambda name, dims: pm.Normal(name, 0, 0.1, dims=dims)))
    assert "pm.Normal(name, 0, 0.1" in text and "Beta(alpha=0.5, beta=0.5)" in text
    with pytest.raises(rc.InputError, match="beta"):
        rc.Priors(beta=0.1)


def test_the_persistent_prior_has_the_stated_durations():
    with pm.Model(coords={"regime": ["bad", "good"]}):
        stay = rc.priors.Persistent(bad=3, good=8)("stay", "regime")
    a, b = (np.broadcast_to(p.eval(**support.PYTHON), 2) for p in stay.owner.inputs[-2:])
    durations = [stats.beta(a[s], b[s]).expect(lambda p: 1 / (1 - p)) for s in (0, 1)]
    assert durations == pytest.approx([3, 8], rel=1e-5)


def test_the_steps_name_no_prior():
    source = "".join(path.read_text() for path in (support.ROOT / "custom_steps").rglob("*.py"))
    assert not [
        word for word in ("lambda2", "tau2", "models.priors", "pm.Laplace") if word in source
    ]


def test_the_priors_of_the_period_effects_have_the_stated_density():
    rng, dims = np.random.default_rng(0), ("equation", "period")
    path, sd = rng.normal(0, 0.3, (2, 5)), np.array([0.2, 0.1])
    with pm.Model(coords={"equation": range(2), "period": range(5), "loan": range(50)}) as model:
        rc.priors.Wandering(nu=5)("w", dims)
        rc.priors.Drifting(memory=0.6)("d", dims)

    def density(name, **given):
        graph = pm.logp(model[name], path, warn_rvs=False)
        return graph.eval({model[k]: v for k, v in given.items()}, **support.PYTHON)

    shape = np.outer(sd, sd) * [[1, 0.5], [0.5, 1]] * 3 / 5
    first = stats.multivariate_t(shape=shape / (1 - 0.9 * 0.8**2), df=5).logpdf(path[:, 0])
    later = stats.multivariate_t(shape=shape, df=5).logpdf((path[:, 1:] - 0.8 * path[:, :-1]).T)
    found = density("w_path", w_shock_sd=sd, w_memory=0.8, w_agreement=0.75)
    assert found == pytest.approx(first + later.sum())
    correlation = 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
    rows = [stats.multivariate_normal(cov=s**2 * correlation).logpdf(p) for s, p in zip(sd, path)]
    assert density("d", d_sd=sd) == pytest.approx(sum(rows))


def test_every_package_is_installed():
    listed = tomllib.loads((support.ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    layers = [path for name, path in listed["package-dir"].items() if "." in name]
    found = [
        p.parent.relative_to(support.ROOT)
        for d in layers
        for p in (support.ROOT / d).rglob("__init__.py")
    ]
    assert {".".join(("recoverycycle", *p.parts)) for p in found} <= set(listed["packages"])
