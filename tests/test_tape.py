"""The tape against PyTensor's own values and gradients."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import support
from pytensor.graph.op import Op

import recoverycycle as rc
from recoverycycle.custom_steps.compiled import tape
from recoverycycle.custom_steps.compiled.graph import Flattened, Graph
from recoverycycle.custom_steps.compiled.posterior import Density, Posterior
from recoverycycle.custom_steps.compiled.recording import Untraceable
from recoverycycle.custom_steps.compiled.tracing import trace
from recoverycycle.models.priors import SLOPE_PRIORS

MATRIX = np.random.default_rng(0).normal(size=(3, 4))
EXPRESSIONS = {
    "arithmetic": lambda x: (x + 2) * x[0] / (3 + x**2) - x[:, :1] + pt.reciprocal(5 + x),
    "powers": lambda x: pt.abs(x) ** x[1] + pt.sqrt(pt.exp(x)) + 2.0**x + x**3,
    "logs": lambda x: pt.log(x**2) + pt.log1p(x**2) * pt.expm1(x) + pt.log1mexp(-(x**2)),
    "waves": lambda x: pt.sin(x) * pt.cos(2 * x) + pt.tanh(x) * pt.sign(x),
    "logistic": lambda x: pt.sigmoid(20 * x) + pt.softplus(400 * x),
    "gamma": lambda x: pt.gammaln(x) + pt.gammaln(30 * x**2),
    "normal": lambda x: pt.erf(x) * pt.erfc(2 * x) + pt.erfcx(x) + 40 * pt.erfcx(25 + x),
    "extremes": lambda x: pt.maximum(x, x[0, 1]) + pt.minimum(x, 0.2) + pt.clip(x, -0.5, x[1] ** 2),
    "logic": lambda x: pt.switch(((x > 0) & (x <= 1)) | ~(x >= -1), x**2, 3 * x) * (x < 0.5),
    "equality": lambda x: x * (pt.eq(x, x[0]) + 2.0 * pt.neq(x, x[:, :1]) + pt.isnan(pt.log(x))),
    "reductions": lambda x: x.sum(0) * x.prod(1)[:, None] + x.max() * x.min(0) + x.mean(),
    "truths": lambda x: x * pt.all(x > -1, axis=0) + 2 * x * pt.any(x > 1, axis=1)[:, None],
    "running": lambda x: x.cumsum(1) * pt.cumprod(x, axis=0) + x.cumsum()[-2],
    "products": lambda x: (x @ MATRIX).sum(1) + (x @ x.T) @ x[:, 0] + x[0] @ x[1],
    "selecting": lambda x: x[[1, 1, 0], [0, 0, 2]] * x.ravel()[::-2] + x.T.reshape((2, 3))[1],
    "joining": lambda x: pt.concatenate([x, MATRIX[:2], pt.stack([x[0, 0], 1.0])[:, None]], 1),
    "setting": lambda x: x[0, 1:].set(x[1, :2] ** 2)[:, [0]].set(4.0),
    "adding": lambda x: x[0][[0, 0, 2]].inc(x[1] ** 2) + x[:, 1].inc(x[0, 0]),
    "filling": lambda x: pt.ones_like(x) + pt.broadcast_to(x[0], (2, 3)) * x.shape[1],
    "repeating": lambda x: pt.repeat(x, 2, axis=0) * pt.tile(x, (2, 1)),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression_has_pytensors_value_and_gradient(name):
    x, rng = pt.matrix(shape=(2, 3)), np.random.default_rng(1)
    output = EXPRESSIONS[name](x).ravel()
    recorded, (shape,) = trace({x: (2, 3)}, [output], (x**2).sum())
    pull = rng.normal(size=shape)
    slope = pytensor.grad((output * pull).sum() + (x**2).sum(), x)
    reference = pytensor.function([x], [output, slope], **support.PYTHON)
    for position in rng.normal(size=(20, 6)):
        with np.errstate(all="ignore"):
            value, gradient = reference(position.reshape(2, 3))
        found = tape.backward(position, pull, *recorded)[0]
        np.testing.assert_allclose(found[:-1], gradient.ravel(), rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose(found[-1], position @ position)
        np.testing.assert_allclose(tape.forward(position, *recorded)[0], value, 1e-11, 1e-12)


DISTRIBUTIONS = {
    "Beta": lambda s: pm.Beta("v", s, 2, shape=2),
    "Cauchy": lambda s: pm.Cauchy("v", 1, s, shape=2),
    "Gamma": lambda s: pm.Gamma("v", s, 2, shape=2),
    "HalfStudentT": lambda s: pm.HalfStudentT("v", nu=s, sigma=2, shape=2),
    "InverseGamma": lambda s: pm.InverseGamma("v", s, s, shape=2),
    "Laplace": lambda s: pm.Laplace("v", 0, s, shape=2),
    "LogNormal": lambda s: pm.LogNormal("v", 0, s, shape=2),
    "Mixture": lambda s: pm.NormalMixture("v", [0.3, 0.7], [-50, 60], s / 10, shape=2),
    "NegativeBinomial": lambda s: pm.NegativeBinomial("v", mu=s, alpha=s + 1, observed=[0, 4]),
    "RandomWalk": lambda s: pm.GaussianRandomWalk("v", 0, s, init_dist=pm.Normal.dist(), steps=3),
    "TruncatedNormal": lambda s: pm.TruncatedNormal("v", s, s, lower=1, upper=9, shape=2),
    "Uniform": lambda s: pm.Uniform("v", -s, s, shape=2),
    "Weibull": lambda s: pm.Weibull("v", s, 2, shape=2),
    "ZeroSumNormal": lambda s: pm.ZeroSumNormal("v", s, shape=3),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.joined
def test_a_distribution_runs_on_the_tape_with_pymcs_density(name):
    with pm.Model() as model:
        DISTRIBUTIONS[name](pm.Exponential("scale", 1))
    graph = Flattened(model)
    density, reference = (
        Density(graph),
        model.logp_dlogp_function(ravel_inputs=True, **support.PYTHON),
    )
    reference.set_extra_values({})
    assert density.functions._own is None
    for position in np.random.default_rng(2).normal(size=(5, graph.start.size)):
        with np.errstate(all="ignore"):
            expected = reference(position)
        for found, wanted in zip(density(position), expected):
            np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("preset, slopes", [("forecast", None), *((None, s) for s in SLOPE_PRIORS)])
def test_the_ready_priors_need_no_compiling(loans, preset, slopes):
    priors = slopes and rc.Priors(beta=SLOPE_PRIORS[slopes])
    assert Posterior(Graph(rc.declare(loans, preset, priors=priors))).functions._own is None


def test_a_parameter_out_of_range_gives_no_density():
    with pm.Model() as model:
        pm.Normal("v", 0, pm.Normal("scale", 1, 1))
    density = Density(Flattened(model))
    assert density(np.array([-1.0, 0.0]))[0] == -np.inf < density(np.array([1.0, 0.0]))[0]


class Reshape(Op):
    """A user's own operation, under the name of one of PyTensor's."""

    itypes = otypes = [pt.dvector]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = 2 * inputs[0]


@pytest.mark.parametrize(
    "expression",
    [pt.sort, pt.erfinv, Reshape(), lambda x: x[x.argmax()], lambda x: x.astype("int64")],
)
def test_what_the_tape_lacks_is_never_guessed(expression):
    x = pt.dvector()
    with pytest.raises(Untraceable):
        trace({x: (3,)}, [expression(x)], None)
