"""The quadratic that stands in for a large book's likelihood. `test_geweke` shows it exact."""

import numpy as np
import pytest
import support

import recoverycycle as rc
from recoverycycle.custom_steps import compound
from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.compound import Sampler
from recoverycycle.custom_steps.geometry import surrogate

TABLE = support.small_table(each=1200)[:-1150].assign(region=lambda t: t.index % 4)


@pytest.mark.parametrize("preset, groups", [("paper", None), ("forecast", "region")])
def test_it_matches_the_posterior_to_the_second_order(preset, groups):
    loans = support.read(TABLE, covariates=["size", "secured"], groups=groups)
    graph = Graph(rc.declare(loans, preset))
    loans = graph.likelihood.loans
    posterior = Posterior(graph)
    periods = surrogate.worth_expanding(posterior, loans)
    assert periods.tolist() == list(range(9))  # the last is too small
    posterior.blocks.clamp[np.arange(10), 1 - support.STATE] = -np.inf
    rng = np.random.default_rng(0)
    centre = graph.start + 0.1 * rng.standard_normal(graph.start.size)
    cheap = surrogate.nearby(posterior, loans, centre)
    assert cheap.blocks.size.sum() == 50
    way = rng.standard_normal(centre.size)
    near, far = (
        abs(cheap(q)[0] - posterior(q)[0]) for q in (centre + 2e-4 * way, centre + 4e-4 * way)
    )
    assert far / near == pytest.approx(8, rel=0.1)
    np.testing.assert_allclose(cheap(centre)[1], posterior(centre)[1], rtol=1e-7, atol=1e-7)


def test_a_large_book_gives_the_same_posterior_with_and_without(monkeypatch):
    loans = support.read(TABLE, covariates=["size", "secured"])
    cheap = support.fit(loans, chains=2, draws=500).to_arviz(pointwise=False)
    monkeypatch.setattr(surrogate, "MIN_LOANS", np.inf)
    plain = support.fit(loans, chains=2, draws=500).to_arviz(pointwise=False)
    assert "stand_in_accepted" not in plain.sample_stats
    assert 0.5 < cheap.sample_stats["stand_in_accepted"].mean() < 1
    for name in ("intercept", "beta", "cutpoints", "mu", "sigma2"):
        centred = [
            idata.posterior[name] - plain.posterior[name].mean(["chain", "draw"])
            for idata in (cheap, plain)
        ]
        support.assert_agree(*centred)
        support.assert_agree(*(values**2 for values in centred))
    support.assert_agree(*(idata.sample_stats["data_logp"] for idata in (cheap, plain)))


def test_the_loans_of_a_flag_that_always_cures_stay_exact(monkeypatch):
    flag = (TABLE.index % 40 == 0) & (TABLE["recovery"] == 1)
    loans = support.read(
        TABLE.assign(flag=flag.astype(int)), covariates=["size", "secured", "flag"]
    )
    sampler = Sampler(rc.declare(loans, "paper"), 1, cores=1, own_priors=False)
    mode = sampler.survey.sampled[0]
    spread = surrogate.looseness(sampler.posterior, loans, mode)
    assert (surrogate.unsure_loans(spread) == flag).all()
    assert (
        sampler.surrogate is None and sampler.transport.drivers.size
    )  # a small book is better bent
    del sampler.surrogate
    monkeypatch.setattr(compound, "is_better_bent", lambda *_: False)
    cheap = sampler.surrogate
    assert cheap.blocks.size.sum() == (flag | (TABLE["year"] == 2009)).sum()
    cheap.blocks.clamp[np.arange(10), (mode.p_first > 0.5).astype(int)] = -np.inf
    sampler.posterior.blocks.clamp[:] = cheap.blocks.clamp
    for ours, true in zip(cheap(mode.position), sampler.posterior(mode.position)):
        np.testing.assert_allclose(ours, true, rtol=1e-7, atol=1e-6)
