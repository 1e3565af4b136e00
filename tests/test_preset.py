from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import support
from scipy import stats
from scipy.special import ndtr

import recoverycycle as rc
from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.modes.moves import Spot
from recoverycycle.custom_steps.modes.offsets import Offsets
from recoverycycle.models.distributions import cutpoints_from_shares
from recoverycycle.models.fitted.future import usual
from recoverycycle.models.fitted.mixture import Additions, mixture
from recoverycycle.models.graphs import interpret
from recoverycycle.models.roles import likelihood_of

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")


def peaked(table):
    """Partial recoveries that peak at middling sizes, which the paper's model cannot follow."""
    noise = np.random.default_rng(len(table)).normal(0, 0.3, len(table))
    return table.assign(
        recovery=table["recovery"].mask(
            table["recovery"].between(0, 1, "neither"),
            ndtr(0.8 - 0.6 * (table["size"] - 10).abs() + noise),
        )
    )


@pytest.fixture(scope="module")
def fits(table):
    loans = support.read(peaked(table))
    return {
        name: support.fit(loans, preset=name, chains=2, draws=300) for name in ("paper", "forecast")
    }


@pytest.mark.finds("boundaries_differ")
def test_the_preset_learns_what_the_papers_model_cannot(fits):
    new = peaked(support.small_table(seed=9, each=200))
    errors = {
        name: (fit.predict(new)["expected_recovery"] - new["recovery"]) ** 2
        for name, fit in fits.items()
    }
    gain = errors["paper"] - errors["forecast"]
    assert gain.mean() > 3 * gain.sem()
    table = rc.compare(fits).loo
    assert table.index[0] == "forecast" and np.isnan(table.loc["paper", "loo_diff"])


def test_the_presets_closed_forms_match_its_replicated_data(fits, table):
    fit = fits["forecast"]
    replicated = ndtr(fit.idata.posterior_predictive["y"].values)
    found = rc.Fit(fit._record, draws=fit._draws.as_declared).predict(table)
    for column, values in (
        ("expected_recovery", replicated),
        ("p_full_recovery", replicated > 0.9999),
    ):
        mean, error = support.mean_and_error(values.mean(-1))
        assert abs(found[column].mean() - mean) < 4.5 * error
    inside = found["recovery_q50"].between(0.01, 0.99).to_numpy()
    assert (replicated < found["recovery_q50"].to_numpy())[..., inside].mean() == pytest.approx(
        0.5, abs=0.02
    )


def test_the_bad_regime_does_not_depend_on_the_last_period(fits):
    draws = fits["forecast"]._draws.by_regime.thinned(100)
    draws.state[:, -1] = 1
    before = usual(draws, 0).shares["effect"]
    draws.named["period_effect"][..., -1] += 2
    np.testing.assert_array_equal(usual(draws, 0).shares["effect"], before)


def test_the_preset_saves_reports_and_gives_risk_figures(fits, table, tmp_path):
    fits["forecast"].save(tmp_path / "fit.nc")
    loaded = rc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(table), fits["forecast"].predict(table))
    assert loaded.downturn()["add_on"][0] > 0
    loss = loaded.portfolio_loss(table.head(50), exposure="size", regime="bad").set_index(
        "measure"
    )["loss"]
    assert loss["expected loss"] < loss["VaR 95%"] < loss["ES 95%"] < table["size"][:50].sum()
    assert loaded.update(table.tail(5).assign(year=2010))["p_bad"].between(0, 1).all()
    loaded.report(tmp_path / "report.html")
    assert "Model: forecast" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_regimes_offset_and_its_periods_effects_are_interchangeable(fits):
    draws = fits["forecast"]._draws.by_regime.thinned(40)
    traded = draws.take(np.arange(len(draws)))
    traded.named["intercept"][:, 0] += 3
    traded.named["period_effect"][:, 0] -= 3 * (traded.state == 0)
    np.testing.assert_allclose(traded.recoveries, draws.recoveries)


def test_periods_keep_their_offset_when_a_doubtful_regime_is_dropped(fits):
    draws = fits["forecast"]._draws.by_regime.thinned(40)
    draws.named["beta"][:, 0] = draws.named["beta"][:, 1]
    dropped, loans = replace(draws, single=(0.6, 0.6)).by_regime, draws.loans
    shares = dropped.past.at(loans.period).shares
    tilt = shares["tilt"] + dropped.named["tilt_slopes"] @ loans.x.T
    law = mixture(
        draws.structure, dropped.named, loans.x, 0, shares["effect"], [Additions(tilt=tilt)]
    )
    np.testing.assert_allclose(
        law.expected_recovery(), draws.fitted(slice(None)).expected_recovery()
    )


@pytest.mark.slow
def test_a_covariate_that_drifts_with_the_calendar_does_not_surrogate_for_time():
    """Recoveries fall steadily, and so does a covariate that has nothing to do with them."""
    rng, table = np.random.default_rng(0), support.small_table(each=60, state=np.ones(12, int))
    time, partial = table["year"] - 2005.5, table["recovery"].between(0, 1, "neither")
    table["size"] = time + rng.normal(0, 0.3, len(table))
    table.loc[partial, "recovery"] = ndtr(rng.normal(-0.15 * time, 0.4))[partial]
    fit = support.fit(support.read(table), preset="forecast", chains=2, draws=400)
    effect = fit.idata.posterior["period_effect"].mean(("chain", "draw")).values[1]
    state, shift = fit._draws.state, fit._draws.named["shift"]
    level = effect + np.take_along_axis(shift, state, 1).mean(0)
    assert np.polyfit(range(12), level, 1)[0] == pytest.approx(-0.15, abs=0.05)


def test_the_moves_between_regimes_and_effects_are_taken_in_the_preset_itself(fits):
    graph, rng = Graph(fits["forecast"].model), np.random.default_rng(0)
    posterior, position = Posterior(graph), rng.normal(graph.start, 0.1)  # the regimes differ
    offsets, paths = Offsets.of(graph, posterior), set()
    assert offsets.parting.tolist() == [0, 1] and offsets.together.any(1).all()
    state = np.arange(posterior.structure.periods) % 2
    for _ in range(30):
        position, state, _ = offsets.attempt(Spot(position, state, position), rng, True)
        paths.add(position[offsets.at["period_effect_path"]].tobytes())
    assert len(paths) > 10  # a move that the prior blocked would leave only one


def test_the_cutpoints_prior_gives_dirichlet_shares():
    concentration = np.array([3.0, 3.0, 1.0])
    with pm.Model(coords={"free_cut": range(2)}):
        cuts = cutpoints_from_shares("cuts", 0.7, concentration, "free_cut")
    value = pt.dvector()
    density = interpret([value], [pm.logp(cuts, value)])

    def shares(at):
        return np.diff(ndtr(np.r_[0, at, np.inf] - 0.7)) / ndtr(0.7)

    at = np.array([0.9, 2.1])
    jacobian = np.linalg.det(
        [(shares(at + h) - shares(at - h))[:2] / 2e-6 for h in 1e-6 * np.eye(2)]
    )
    expected = stats.dirichlet(concentration).logpdf(shares(at)) + np.log(abs(jacobian))
    assert density(at)[0] == pytest.approx(expected) and density(at[::-1])[0] == -np.inf
    drawn = [shares(c) for c in pm.draw(cuts, 400, random_seed=0, **support.PYTHON)]
    mean, error = support.mean_and_error([drawn])
    assert (np.abs(mean - concentration / 7) < 4.5 * error).all()


def large_book(partial, **more):
    """9,000 loans, of which `partial(rng, size)` gives those between 0 and 1."""
    rng = np.random.default_rng(0)
    table = support.small_table(each=900)
    table["recovery"] = partial(rng, (table["size"].to_numpy() - 10) / 2)
    table.loc[::10, "recovery"] = 0
    table.loc[5::10, "recovery"] = 1
    loans = support.read(table, covariates=["size", "secured"])
    model = rc.declare(
        loans, "forecast", priors=more.get("priors"), components=more.get("components")
    )
    return likelihood_of(model).structure.labels


def test_a_large_book_gets_one_partial_component_only_if_that_describes_it():
    def beta_like(rng, size):
        mean = ndtr(0.2 * size)
        return rng.beta(3 * mean, 3 * (1 - mean))

    def heaped(rng, size):
        return np.where(rng.random(len(size)) < 0.1, 0.08, beta_like(rng, size))

    def fanning(rng, size):
        return ndtr(rng.normal(0.3 * size, 0.5 * np.exp(0.3 * size)))

    assert [large_book(law) for law in (beta_like, heaped, fanning)] == [3, 4, 4]
    assert large_book(beta_like, components=4) == 4
    assert large_book(beta_like, priors=rc.Priors(mu=rc.priors.Normal(0, 1))) == 4
