"""Alternating the sampler with fresh data must leave the prior as it is."""

from functools import partial

import numpy as np
import pytest
import small_models
import support
from numba import njit

from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.geometry.surrogate import surrogate
from recoverycycle.custom_steps.gibbs import GibbsStep
from recoverycycle.custom_steps.gradient import GradientStep
from recoverycycle.custom_steps.modes.moves import DrawStates
from recoverycycle.custom_steps.modes.offsets import Offsets
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.kernel.blocks import arrange

ROUNDS, FEW = 6000, 4


@njit
def swap_data(target, blocks):
    target.blocks = blocks


def poor_surrogate(posterior, loans, start):
    """For two of the periods, from other loans, and with a slope that is plainly wrong."""
    cheap = surrogate(posterior, loans, np.array([1, 2]), start)[0]
    expansions = cheap.blocks.expansions
    expansions.curvature[:] = -0.2 * np.eye(expansions.step.size)
    expansions.slope[:] = 0.4
    return cheap


class Uncorrected(GradientStep):
    def _excess(self, position, states):
        return 0.0


def z_scores(extended, posterior_class, on_surrogate=None, driven=False):
    rng, (x, period) = np.random.default_rng(3), small_models.design(20, 4)
    y = np.r_[[-Y_FULL, Y_FULL] * (2 * extended), rng.normal(size=20)][:20]
    loans = small_models.as_loans(y, x, period)
    graph = Graph(small_models.declare(loans, extended, driven))
    posterior = posterior_class(graph)
    transport = support.random_transport(rng, graph.start, 0.1)
    # The preset's states are all held, and tuned apart when one regime has them all.
    held, alone = ([0, 1, 2, 3], {1: 0.4 * np.eye(graph.start.size)}) if extended else ([1, 2], {})
    cheap = poor_surrogate(posterior, loans, graph.start) if on_surrogate else None
    offsets = Offsets.of(graph, posterior)
    gradient = (on_surrogate or GradientStep)(
        graph,
        posterior,
        0.5 * np.eye(graph.start.size),
        transport,
        moves=[DrawStates(posterior), offsets] if offsets else [DrawStates(posterior)],
        limits=offsets.limits if offsets else (),
        free_ways=offsets and partial(offsets.free_ways, graph.start),
        keep_metric=True,
        held=held,
        alone=alone,
        surrogate=cheap,
    )
    gibbs = GibbsStep(_shared=(graph, posterior))
    gradient.set_rng(rng), gibbs.set_rng(rng)
    # With few loans the chain crosses the prior quickly.
    x, period, y, gibbs.period = x[:FEW], period[:FEW], y[:FEW], period[:FEW]
    point = {
        name: graph.start[part].reshape(shape)
        for name, part, shape in zip(graph.names, graph.slices, graph.shapes)
    }
    point["state"], visited = np.zeros(4, dtype=int), []
    for i in range(ROUNDS):
        posterior.blocks = arrange(posterior.structure, x, y, period)
        swap_data(posterior.target, posterior.blocks)
        if cheap:
            exact = x[::3], y[::3], period[::3]
            cheap.blocks = arrange(posterior.structure, *exact, expansions=cheap.blocks.expansions)
            swap_data(cheap.target, cheap.blocks)
        gradient.tune, gradient.position = i < 300, np.empty(0)
        point = gradient.step(point)[0]
        point = gibbs.step(point)[0]
        visited.append(
            posterior.structure.unpack(posterior.parameters(gradient.position))
            | {"state": point["state"]}
        )
        if extended:
            law = graph.likelihood.facts.layout.law(
                {rv.name: gradient.position[part] for rv, part in zip(graph.rvs, graph.slices)}
            )
            for name in ("shock_sd", "memory", "correlation"):
                visited[-1][f"period_effect_{name}"] = getattr(law, name)
        y = np.clip(small_models.draw_y(rng, visited[-1], x, period), -Y_FULL, Y_FULL)

    direct = [small_models.prior_draw(rng, 1, 4, extended, driven) for _ in range(2 * ROUNDS)]
    ours, theirs = (
        small_models.quantities({k: np.array([p[k] for p in ps])[None] for k in ps[0]})
        for ps in (visited[300:], direct)
    )
    found = {}
    for name in ours:
        for power in (1, 2):
            (a, error_a), (b, error_b) = (
                support.mean_and_error(v[name] ** power) for v in (ours, theirs)
            )
            found[name, power] = abs(a - b)[0] / np.hypot(error_a, error_b)[0]
    return found


@pytest.mark.parametrize("extended", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_sampler_keeps_the_joint_distribution(extended):
    found = z_scores(extended, Posterior)
    assert max(found.values()) < 4, found


@pytest.mark.parametrize("extended", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.joined
def test_it_does_with_stay_by_period(extended):
    found = z_scores(extended, Posterior, driven=True)
    assert max(found.values()) < 4, found


@pytest.mark.joined
def test_dropping_the_stationary_first_state_is_caught():
    assert z_scores(False, small_models.WithoutStationaryStart)["long-run share", 1] > 6


@pytest.mark.parametrize("extended", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.joined
def test_a_poor_surrogate_keeps_it_too(extended):
    found = z_scores(extended, Posterior, GradientStep)
    assert max(found.values()) < 4, found


@pytest.mark.slow
def test_a_surrogate_that_is_always_accepted_is_caught():
    assert max(z_scores(False, Posterior, Uncorrected).values()) > 6
