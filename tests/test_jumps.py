from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import support
from scipy import stats
from scipy.special import logsumexp

import recoverycycle as rc
from recoverycycle.custom_steps.modes.curvature import fitted_gaussian
from recoverycycle.custom_steps.modes.jumps import Jumps
from recoverycycle.custom_steps.modes.moves import Spot

# Two lumps, and their mirror images.
CENTRES = np.array([[20.0, 0, 0], [45, 5, 30], [0, 20, 0], [5, 45, 30]])
SDS = np.array([[1, 0.5, 1], [3, 1, 0.2], [0.5, 1, 1], [1, 3, 0.2]])
MASS = np.array([0.4, 0.1, 0.4, 0.1])


def lumps(q):
    return np.log(MASS) - (0.5 * ((q - CENTRES) / SDS) ** 2 + np.log(SDS)).sum(1)


LUMPY = SimpleNamespace(value=lambda q: logsumexp(lumps(q)))


def assert_fair(jumps, start):
    rng, lump, visits = np.random.default_rng(0), start, []
    for _ in range(3000):
        q = rng.normal(CENTRES[lump], SDS[lump])
        lump = lumps(jumps.attempt(Spot.at(q), rng, True).position).argmax()
        visits.append(lump)
    mean, error = support.mean_and_error(np.array([visits]) - start)
    assert set(visits) == {start, start + 1} and abs(mean - 0.2) < 4 * error


def test_jumps_visit_modes_in_proportion_to_their_mass():
    # The approximations are wrong on purpose: the move must be exact anyway.
    modes = [(CENTRES[0] + 0.3, np.diag(1.2 * SDS[0])), (CENTRES[1], np.diag(0.8 * SDS[1]))]
    assert_fair(Jumps(LUMPY, modes), 0)


@pytest.mark.parametrize("close", [2, 3])
def test_repeated_tries_keep_a_draw_from_skewed_lumps_a_draw_from_them(close):
    """Each lump is of independent Gumbels, which no reflection leaves as they are."""
    rng, count = np.random.default_rng(0), 6000

    def parts(q):
        z = (q - CENTRES) / SDS
        return np.log(MASS) - (z + np.exp(-z.clip(-500)) + np.log(SDS)).sum(1)

    turns = np.linalg.qr(rng.normal(size=(4, 3, 3)))[0]
    modes = list(zip(CENTRES + 0.4 * SDS, 1.2 * SDS[..., None] * turns))
    jumps = Jumps(SimpleNamespace(value=lambda q: logsumexp(parts(q))), modes, close)
    before = rng.choice(4, count, p=MASS)
    starts = rng.gumbel(CENTRES[before], SDS[before])
    ends = np.array([jumps.attempt(Spot.at(q), rng, True).position for q in starts])
    after = np.array([parts(q).argmax() for q in ends])
    assert (after != before).mean() > 0.25
    assert stats.chisquare(np.bincount(after), count * MASS).pvalue > 1e-3
    for z in ((ends - CENTRES[after]) / SDS[after]).T:
        assert stats.kstest(z, "gumbel_r").pvalue > 1e-3


def test_a_default_fit_weighs_the_lumps_of_a_prior():
    loans = support.read(support.small_table(each=4))
    fixed = support.TRUTH | {
        "mu": np.array([-5.61, -1.3, 0.8, 5.61]),
        "sigma2": np.array([0.05, 0.2, 0.2, 0.01]),
    }
    with pm.Model(coords=rc.coords(loans)) as model:
        rc.recovery_likelihood(loans, **fixed, stay=pm.Beta("stay", 2, 2, dims="regime"))
        pm.NormalMixture("split", [0.7, 0.3], mu=[0, 6], sigma=1, initval=0)
    fit = support.fit(loans, model=model)
    mean, error = support.mean_and_error(fit.idata.posterior["split"].values > 3)
    assert fit.converged
    assert abs(mean - stats.norm.sf(3, [0, 6]) @ [0.7, 0.3]) < 4 * error < 0.08


def test_a_fitted_gaussian_is_the_variational_one_of_a_skewed_density():
    """For the log of a Gamma(a) variable that has mean log a - 1 / 2a, and variance 1 / a."""
    a, size = 2.0, 60

    def density(x):
        return (a * x - np.exp(x)).sum(), a - np.exp(x)

    peak, rng = np.full(size, np.log(a)), np.random.default_rng(0)
    centre, factor = fitted_gaussian(density, peak, 0.4 * np.eye(size), rng)
    np.testing.assert_allclose(centre.mean(), np.log(a) - 1 / (2 * a), atol=0.04)
    np.testing.assert_allclose(np.diag(factor @ factor.T).mean(), 1 / a, atol=0.04)
