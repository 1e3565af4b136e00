"""The moves that trade a regime's offset against the period effects."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import small_models
import support
from scipy.special import softmax

import recoverycycle as rc
from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.ffbs import draw_path
from recoverycycle.custom_steps.geometry.adaptation import widened
from recoverycycle.custom_steps.gradient import GradientStep
from recoverycycle.custom_steps.modes.moves import DrawStates
from recoverycycle.custom_steps.modes.offsets import Offsets


def test_paths_are_drawn_in_proportion_to_their_weights():
    rng, count = np.random.default_rng(0), 40_000
    single, paired = rng.normal(size=(4, 2)), rng.normal(size=(3, 2, 2))
    paths = np.array(list(itertools.product((0, 1), repeat=4)))
    exact = softmax(
        single[range(4), paths].sum(1) + paired[range(3), paths[:, :-1], paths[:, 1:]].sum(1)
    )
    found = np.bincount(
        [draw_path(single, paired, u) @ [8, 4, 2, 1] for u in rng.random((count, 4))], minlength=16
    )
    assert (np.abs(found / count - exact) < 4.5 * np.sqrt(exact * (1 - exact) / count)).all()


@pytest.fixture(scope="module")
def awkward():
    """An intercept with a kink that no trial point meets, and a potential on the effects."""
    rng, (x, period) = np.random.default_rng(1), small_models.design(60, 4)
    period = np.where(period == 2, 3, period)  # and an empty period
    y = np.where(rng.random(60) < 0.5, 6, rng.normal(0.4 * period - 0.5, 0.5))
    loans = small_models.as_loans(y, x, period)
    with pm.Model(coords=rc.coords(loans, components=2, masses=True)) as model:
        effect = rc.priors.Drifting(0.5, 0.6)("period_effect", ("equation", "period"), loans.counts)
        pm.Potential("leaning", -2 * (effect[1, 0] - 0.5) ** 2)
        rc.recovery_likelihood(
            loans,
            intercept=pt.minimum(pm.Normal("raw", -2, 2, dims="regime"), 0.0),
            beta=[[0.0], [0.4]],
            cutpoints=[0.0],
            mu=[0.0],
            sigma2=[0.25],
            stay=[0.6, 0.7],
            shift=pm.Normal("shift", 0, 0.5, dims="regime"),
            gamma=[[0.0], [0.1]],
            period_effect=effect,
            masses=True,
        )
    graph = Graph(model)
    return graph, Posterior(graph)


@pytest.mark.slow
def test_the_moves_agree_with_gradient_steps_alone_on_an_awkward_model(awkward):
    (graph, posterior), offsets = awkward, Offsets.of(*awkward)
    assert offsets.parting.tolist() == [0, 1]

    def parameters(moves, length):
        step = GradientStep(
            graph, posterior, 0.3 * np.eye(graph.start.size), moves=moves, target_accept=0.95
        )
        return np.array(
            [[posterior.parameters(q) for q in support.chain(step, graph.start, length)[0]]]
        )

    moved, plain = parameters([DrawStates(posterior), offsets], 5000), parameters([], 15_000)
    support.assert_agree(moved, plain)
    support.assert_agree(moved**2, plain**2)


def test_a_widened_factor_adds_each_way_to_the_covariance():
    rng = np.random.default_rng(0)
    factor, ways = rng.normal(size=(6, 6)), rng.normal(size=(2, 6))
    wider = widened(factor, np.linalg.inv(factor), ways)
    np.testing.assert_allclose(wider @ wider.T, factor @ factor.T + ways.T @ ways, atol=1e-10)
