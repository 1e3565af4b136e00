import numpy as np
import pytest
import support
from scipy import stats
from scipy.optimize import approx_fprime

import recoverycycle as rc
from recoverycycle.custom_steps.compound import Sampler
from recoverycycle.custom_steps.geometry.adaptation import misfit, refined_factor
from recoverycycle.custom_steps.geometry.transport import PulledBack, TransportMap
from recoverycycle.custom_steps.gradient import GradientStep
from recoverycycle.custom_steps.plan import Plan


@pytest.fixture(scope="module")
def sampler(table):
    """Every loan with this rare flag recovers in full, so the data bound its slopes from below
    only.
    """
    flagged = (table["recovery"] == 1) & (table.index % 8 == 0)
    return Sampler(
        rc.declare(support.read(table.assign(secured=flagged))),
        1,
        cores=1,
    )


def bent(density, straight):
    density(straight)
    return density.work[0, : straight.size].copy()


@pytest.mark.parametrize("seed", range(6))
def test_any_bends_invert_and_have_the_right_jacobian_and_gradient(sampler, seed):
    rng, mode = np.random.default_rng(seed), sampler.survey.sampled[0]
    density = PulledBack(
        sampler.posterior.target, support.random_transport(rng, mode.position, 0.3)
    )
    position = mode.position + mode.factor @ rng.standard_normal(mode.position.size)
    if seed % 2:  # beyond the splines' reach
        density.transport.scales[:] = 0.4
        density = PulledBack(
            density.target, density.transport._replace(centre=mode.position + 5 * (seed - 2))
        )
    straight = density.transport.straighten(position)
    np.testing.assert_allclose(bent(density, straight), position, atol=1e-9)

    value, gradient = density(straight)
    jacobian = approx_fprime(straight, lambda u: bent(density, u), 1e-7)
    assert value == pytest.approx(
        sampler.posterior(position)[0] + np.linalg.slogdet(jacobian)[1], abs=1e-5
    )
    differences = [
        (density(straight + h)[0] - density(straight - h)[0]) / 2e-6
        for h in 1e-6 * np.eye(len(straight))
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-3)


@pytest.fixture(scope="module")
def plain_draws(sampler):
    mode = sampler.survey.sampled[0]
    return support.chain(
        GradientStep(sampler.graph, sampler.posterior, mode.factor), mode.position, 4000
    )


def test_fitted_bends_even_out_a_one_sided_slope(sampler, plain_draws):
    draws, factor = plain_draws.reshape(4000, -1)[::4], sampler.survey.sampled[0].factor
    skewed = np.flatnonzero(stats.skew(draws) > 1)
    assert len(skewed)
    misfits = []
    for transport in (TransportMap.none(draws.shape[1]), sampler.transport):
        density, straight = (
            PulledBack(sampler.posterior.target, transport),
            np.array([*map(transport.straighten, draws)]),
        )
        gradients = np.array([density(point)[1] for point in straight])
        misfits.append(misfit(refined_factor(factor, straight, gradients), straight, gradients))
    assert np.abs(stats.skew(straight[:, skewed])).max() < 0.4 and misfits[1] < misfits[0] / 2


def test_draws_under_fitted_bends_agree_with_draws_without(sampler, plain_draws):
    draws, centre = (
        support.chain(sampler.steps(Plan())[0], sampler.transport.centre, 4000),
        plain_draws.mean((0, 1)),
    )
    support.assert_agree(draws, plain_draws)
    support.assert_agree((draws - centre) ** 2, (plain_draws - centre) ** 2)


def test_bends_that_the_draws_do_not_bear_out_are_dropped(sampler, plain_draws):
    fitted = sampler.transport
    sampler.transport = support.random_transport(np.random.default_rng(0), fitted.centre, 0.3)
    dropped, _ = sampler.metric_from(plain_draws[:, ::10], Plan())
    sampler.transport = fitted
    kept, _ = sampler.metric_from(plain_draws[:, ::10], Plan())
    assert kept.transport and not dropped.transport
