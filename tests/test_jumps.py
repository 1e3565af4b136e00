import numpy as np
import pymc as pm
import pytest
import support
from scipy import stats
from scipy.special import logsumexp, softmax

import recoverycycle as rc
from recoverycycle.custom_steps.modes import search
from recoverycycle.custom_steps.modes.clusters import learn_jumps
from recoverycycle.custom_steps.modes.curvature import fitted_gaussian
from recoverycycle.custom_steps.modes.jumps import Jumps

MIRROR = np.array([1, 0, 2])
# Two lumps, and their mirror images.
CENTRES = np.array([[20.0, 0, 0], [45, 5, 30], [0, 20, 0], [5, 45, 30]])
SDS = np.array([[1, 0.5, 1], [3, 1, 0.2], [0.5, 1, 1], [1, 3, 0.2]])
MASS = np.array([0.4, 0.1, 0.4, 0.1])


def lumps(q):
    return np.log(MASS) - (0.5 * ((q - CENTRES) / SDS) ** 2 + np.log(SDS)).sum(1)


def density(q):
    return logsumexp(lumps(q)), softmax(lumps(q)) @ ((CENTRES - q) / SDS**2)


def assert_fair(jumps, start):
    rng, lump, visits = np.random.default_rng(0), start, []
    for _ in range(3000):
        q = rng.normal(CENTRES[lump], SDS[lump])
        lump = lumps(jumps.attempt(density, q, density(q)[0], rng)).argmax()
        visits.append(lump)
    mean, error = support.mean_and_error(np.array([visits]) - start)
    assert set(visits) == {start, start + 1} and abs(mean - 0.2) < 4 * error


@pytest.mark.parametrize("start, mirror", [(0, None), (0, MIRROR), (2, MIRROR)])
def test_jumps_visit_modes_in_proportion_to_their_mass(start, mirror):
    # The approximations are wrong on purpose: the move must be exact anyway.
    assert_fair(
        Jumps(
            [CENTRES[0] + 0.3, CENTRES[1]], [np.diag(1.2 * SDS[0]), np.diag(0.8 * SDS[1])], mirror
        ),
        start,
    )


def test_jumps_learnt_from_stuck_chains_correct_their_shares():
    rng = np.random.default_rng(1)
    stuck = np.array([rng.normal(CENTRES[lump], SDS[lump], (300, 3)) for lump in (0, 1, 1, 1)])
    learnt = learn_jumps(density, stuck, np.eye(3), MIRROR, 400, rng)
    assert learnt.gain > 100
    assert_fair(learnt.jumps, 0)


def test_chains_that_mix_get_no_jumps():
    rng = np.random.default_rng(2)
    lump = (rng.random((4, 300)) < 0.2).astype(int)
    assert (
        learn_jumps(density, rng.normal(CENTRES[lump], SDS[lump]), np.eye(3), MIRROR, 400, rng)
        is None
    )


def test_a_default_fit_starts_again_with_learnt_jumps(capsys, monkeypatch):
    # As if the search had missed the second lump.
    monkeypatch.setattr(search._Searcher, "vary", lambda *_: 0)
    loans = support.read(support.small_table(each=4))
    fixed = support.TRUTH | {
        "mu": np.array([-5.61, -1.3, 0.8, 5.61]),
        "sigma2": np.array([0.05, 0.2, 0.2, 0.01]),
    }
    with pm.Model(coords=rc.coords(loans)) as model:
        rc.recovery_likelihood(loans, **fixed, stay=pm.Beta("stay", 2, 2, dims="regime"))
        # Near enough that chains do cross now and then: jumps are learnt only between parts that
        # they have visited.
        pm.NormalMixture("split", [0.7, 0.3], mu=[0, 6], sigma=1, initval=0)
    fit = support.fit(loans, model=model, progressbar=True)
    assert fit.converged and "jumps learnt" in capsys.readouterr().err
    mean, error = support.mean_and_error(fit.idata.posterior["split"].values > 3)
    assert abs(mean - stats.norm.sf(3, [0, 6]) @ [0.7, 0.3]) < 4 * error < 0.06


def test_a_fitted_gaussian_is_the_variational_one_of_a_skewed_density():
    """For the log of a Gamma(a) variable that has mean log a - 1 / 2a, and variance 1 / a."""
    a, size = 2.0, 60

    def density(x):
        return (a * x - np.exp(x)).sum(), a - np.exp(x)

    peak, rng = np.full(size, np.log(a)), np.random.default_rng(0)
    centre, root = fitted_gaussian(density, peak, 0.4 * np.eye(size), rng)
    np.testing.assert_allclose(centre.mean(), np.log(a) - 1 / (2 * a), atol=0.04)
    np.testing.assert_allclose(np.diag(root @ root.T).mean(), 1 / a, atol=0.04)
