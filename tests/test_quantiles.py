import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

from recoverycycle.analysis.forecast.quantiles import mixture_quantiles

EDGE = 3.7
LEVELS = np.array([0.001, 0.05, 0.5, 0.51, 0.95, 0.999])


def by_bisection(weight, mean, sd, level):
    def excess(y):
        return weight @ ndtr((y - mean) / sd) - level

    if excess(-EDGE) > 0 or excess(EDGE) < 0:
        return -EDGE if excess(-EDGE) > 0 else EDGE
    return brentq(excess, -EDGE, EDGE, xtol=1e-10)


@pytest.mark.parametrize("components", [1, 3, 40, 600])
@pytest.mark.parametrize("narrowest", [0.01, 0.3])
def test_quantiles_of_random_mixtures_agree_with_bisection(components, narrowest):
    rng = np.random.default_rng(components)
    # Some of the mass may lie beyond the top boundary, and is then not among the weights.
    weight = rng.dirichlet(np.full(components, 0.3), 60) * rng.choice([1, 0.7], (60, 1))
    mean, sd = rng.normal(0, 2, weight.shape), np.geomspace(narrowest, 1.5, components)
    found = mixture_quantiles(weight, mean, 1 / sd, np.tile(LEVELS, (60, 1)), EDGE)
    exact = [[by_bisection(w, m, sd, level) for level in LEVELS] for w, m in zip(weight, mean)]
    np.testing.assert_allclose(ndtr(found), ndtr(exact), atol=1e-7)
