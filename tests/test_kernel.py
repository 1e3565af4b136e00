import itertools
from dataclasses import replace

import numpy as np
import plain_kernel
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special as reference
from scipy import stats
from scipy.special import ndtr

from recoverycycle.custom_steps.ffbs import draw_labels, draw_states
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.chain import advance, hamilton_filter, log_moves, smooth
from recoverycycle.models.kernel import special
from recoverycycle.models.kernel.blocks import arrange
from recoverycycle.models.kernel.special import label_chances
from recoverycycle.models.kernel.summed import given_states, log_likelihood
from recoverycycle.models.parameters import Structure

NOTHING = np.empty(0)


def problem(seed, spread=1.0):
    """A random model and data.

    Some have periods large enough to fill blocks, and some have empty ones.
    """
    rng = np.random.default_rng(seed)
    low, high, masses, shifted, effects = (
        bool(v) for v in rng.random(5) < [0.7, 0.7, 0.3, 0.4, 0.3]
    )
    labels = max(2, low + high + int(rng.integers(1, 4)))
    s = Structure(
        int(rng.integers(1, 3)),
        int(rng.integers(0, 7)),
        int(rng.integers(1, 6)),
        labels,
        low,
        high,
        masses,
        shifted,
        effects,
    )
    count = int(rng.choice([1, 30, 900]))
    y = rng.choice([0.0] + [-Y_FULL] * low + [Y_FULL] * high, count)
    y = np.where(y == 0, np.clip(rng.normal(0, 1.2, count), -5, 5), y)
    p = {name: rng.normal(0, 0.5, shape) for name, shape in s.shapes.items()}
    inner = np.sort(rng.normal(size=labels - low - high))
    p["mu"] = inner if masses else np.r_[[-5.6] * low, inner, [5.6] * high]
    p["sigma2"] = np.exp(rng.uniform(-4, 0.5, len(p["mu"])))
    p["cutpoints"] = np.r_[0, np.cumsum(rng.uniform(0.05, 2, labels - 2))]
    p["intercept"] = rng.normal(1, spread, s.regimes)
    if s.regimes == 2 and s.periods > 1 and seed % 2:
        s = replace(s, stay_rows=s.periods + seed % 3)
    p["stay"] = rng.uniform(0.02, 0.98, s.shapes.get("stay", 2))
    return s, p, (rng.normal(size=(count, s.covariates)), y, rng.integers(s.periods, size=count))


def test_the_vectorised_functions_match_scipy():
    z = np.linspace(-26, 8, 200_001)
    np.testing.assert_allclose(special.cdf(z), reference.ndtr(z), rtol=1e-12)
    x = np.linspace(-340, 50, 2001)
    np.testing.assert_allclose([special.exp(v) for v in x], np.exp(x), rtol=1e-13)
    far = np.linspace(-200, 10, 2101)
    np.testing.assert_allclose(
        [special.log_cdf(v) for v in far], reference.log_ndtr(far), rtol=1e-12
    )


@given(st.integers(0, 10**6), st.sampled_from([1.0, 8.0, 40.0]))
def test_the_kernel_matches_the_plain_one(seed, spread):
    s, p, data = problem(seed, spread)
    found = log_likelihood(s.pack(p), arrange(s, *data), NOTHING)
    assert found == pytest.approx(
        plain_kernel.log_likelihood(s, p, *data), rel=1e-11, abs=1e-10 * len(data[1])
    )


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 40.0]))
def test_the_gradient_matches_finite_differences(seed, spread):
    s, p, data = problem(seed, spread)
    flat, blocks = s.pack(p), arrange(s, *data)
    gradient = np.empty(flat.size)
    value = log_likelihood(flat, blocks, gradient)
    steps = 1e-6 * np.eye(flat.size)
    numeric = [
        (log_likelihood(flat + h, blocks, NOTHING) - log_likelihood(flat - h, blocks, NOTHING))
        / 2e-6
        for h in steps
    ]
    np.testing.assert_allclose(gradient, numeric, rtol=1e-4, atol=1e-4 + 1e-8 * abs(value))


@given(st.integers(0, 10**6), st.sampled_from([1.0, 40.0]))
def test_label_probabilities_and_pointwise_densities_are_exact(seed, spread):
    s, p, (x, y, period) = problem(seed, spread)
    state = np.random.default_rng(seed).integers(s.regimes, size=s.periods)
    joint = plain_kernel.log_joint(s, p, x, y, period)[np.arange(len(y)), state[period]]
    loglik, chances = np.empty(len(y)), np.zeros((len(y), s.labels))
    given_states(s.pack(p), arrange(s, x, y, period), state, loglik, chances)
    np.testing.assert_allclose(loglik, reference.logsumexp(joint, axis=1), rtol=1e-11, atol=2e-10)
    np.testing.assert_allclose(chances, reference.softmax(joint, axis=1), atol=1e-9)


@pytest.mark.parametrize(
    "name, value",
    [("mu", [1, 0, 2]), ("cutpoints", [0, -1]), ("sigma2", [1, 0, 1]), ("stay", [1, 0.5])],
)
def test_parameters_outside_the_support_have_no_density(name, value):
    s = Structure(2, 0, 2, 3, False, False)
    p = {
        "intercept": [0, 1],
        "beta": np.zeros((2, 0)),
        "cutpoints": [0, 1],
        "mu": [0, 1, 2],
        "sigma2": [1] * 3,
        "stay": [0.5] * 2,
    }
    blocks = arrange(s, np.zeros((2, 0)), np.zeros(2), np.arange(2))
    assert np.isfinite(log_likelihood(s.pack(p), blocks, NOTHING))
    assert log_likelihood(s.pack(p | {name: value}), blocks, NOTHING) == -np.inf


@pytest.mark.parametrize("shape", [(2,), (5, 2), (7, 2)])
def test_ffbs_and_the_filter_agree_with_enumeration(shape):
    rng = np.random.default_rng(1)
    stay, loglik = rng.uniform(0.15, 0.85, shape), rng.normal(-500, 0.7, (5, 2))
    loglik[2] = 0  # an empty period
    rows = np.resize(stay, (5, 2))
    paths = np.array(list(itertools.product((0, 1), repeat=5)))
    lasts = rows[np.arange(1, 5), paths[:, :-1]]
    log_prior = np.log(np.where(np.diff(paths), 1 - lasts, lasts)).sum(1)
    log_prior += np.log((1 - rows[0, 1 - paths[:, 0]]) / (2 - rows[0].sum()))
    joint = log_prior + loglik[np.arange(5), paths].sum(1)
    exact, stay, chances = reference.softmax(joint), stay.ravel(), np.empty((5, 2))
    assert hamilton_filter(stay, loglik, chances) == pytest.approx(reference.logsumexp(joint))
    smooth(stay, chances, NOTHING)
    np.testing.assert_allclose(chances[:, 1], exact @ paths)
    first, moves = log_moves(stay, 5)
    weights = first[paths[:, 0]] + moves[np.arange(4), paths[:, :-1], paths[:, 1:]].sum(1)
    np.testing.assert_allclose(reference.softmax(weights), np.exp(log_prior))
    drawn = np.array(
        [draw_states(stay, loglik, u) for u in rng.random((60_000, 5))]
    ) @ 2 ** np.arange(4, -1, -1)
    assert stats.chisquare(np.bincount(drawn, minlength=32), 60_000 * exact).pvalue > 0.001


def test_labels_are_drawn_with_their_probabilities():
    chances = np.array([0.0, 0.2, 0.0, 0.75, 0.05, 0.0])
    uniforms = np.r_[np.random.default_rng(2).random(50_000), 0.0, 1.0]
    counts = np.bincount(draw_labels(np.tile(chances, (len(uniforms), 1)), uniforms), minlength=6)
    assert not counts[chances == 0].any()
    assert stats.chisquare(counts[chances > 0], len(uniforms) * chances[chances > 0]).pvalue > 0.001


@pytest.mark.parametrize("steps", [0, 1, 2, 7])
@pytest.mark.parametrize("p, q", [(0.9, 0.7), (0.1, 0.3)])
def test_the_chain_forecast_matches_matrix_powers(steps, p, q):
    exact = np.array([0.3, 0.7]) @ np.linalg.matrix_power([[p, 1 - p], [1 - q, q]], steps)
    assert advance(0.3, np.array([p, q]), steps) == pytest.approx(exact[0])


@pytest.mark.parametrize("draws", [1, 5])
def test_the_labels_chances_take_cut_points_by_draw_or_for_all(draws):
    rng = np.random.default_rng(0)
    cuts, score = np.sort(rng.normal(size=(5, 3)))[:draws], rng.normal(size=(5, 7))
    expected = np.diff(ndtr(cuts.T[..., None] - score), axis=0, prepend=0, append=1)
    np.testing.assert_allclose(label_chances(cuts, score), expected, atol=1e-12)
