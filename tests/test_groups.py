"""Group effects, from the reader to the tail of a book's loss."""

import grouped
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import support
from scipy.special import ndtr

import recoverycycle as rc
from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.levels import SMALL
from recoverycycle.models.parts.groups import _normals

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
SCALES = np.array([0.5, 0.3])


def with_levels(levels, loans=1500, seed=0):
    """From the model itself, with one normal component. Returns the levels' effects too."""
    rng = np.random.default_rng(seed)
    level = np.r_[np.zeros(40, dtype=int), rng.integers(levels, size=loans - 40)]
    effect = rng.normal(0, SCALES, (levels, 2))
    size = rng.normal(size=loans)
    score = rng.normal(1 + 0.4 * size + effect[level, 0])
    partial = ndtr(rng.normal(0.2 * size + effect[level, 1], 0.5))
    recovery = np.select([score < 0, score > 2], [0, 1], partial)
    names = [f"<b>{k}" for k in level]
    columns = {"recovery": recovery, "size": size, "region": names, "ead": 1.0}
    return pd.DataFrame(columns).assign(year=rng.integers(2000, 2004, loans)), effect


def read(table, **options):
    return support.read(table, **{"covariates": ["size"], "groups": "region"} | options)


def fitted(table, **options):
    settings = {"preset": "forecast", "regimes": 1, "components": 3, "chains": 2, "draws": 300}
    return support.fit(read(table), **settings | options)


TABLE, EFFECT = with_levels(40)
MANY = with_levels(600)[0]


@pytest.fixture(scope="module")
def fit():
    return fitted(TABLE)


@pytest.fixture(scope="module")
def with_many():
    return fitted(MANY)


def test_a_formula_and_the_option_name_the_same_groups():
    loans = read(TABLE)
    assert loans.covariates == ["size"] and loans.x.shape == (1500, 1)
    assert loans.summary()["groups"] == {"region": 40}
    for formula in ("size + (1|region)", "( 1 | `Region` ) + size"):
        assert support.read(TABLE, formula=formula).digest() == loans.digest()
    assert support.read(TABLE, formula="(1|region)").covariates == []
    assert support.read(TABLE, groups=["region"]).covariates == ["size"]
    assert read(TABLE, groups=None).digest() != loans.digest()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"covariates": ["size", "region"]}, "both a group and a covariate"),
        ({"groups": "year"}, "cannot be groups"),
        ({"groups": "ead"}, "two levels or more"),
        ({"groups": "regoin"}, "regoin"),
        ({"covariates": None, "groups": None, "formula": "size + (size|region)"}, r"\(1\|column\)"),
        ({"covariates": ["region"], "groups": None}, "--groups"),
    ],
)
def test_a_faulty_group_is_refused(options, message):
    with pytest.raises(rc.InputError, match=message):
        read(MANY, **options)


@pytest.mark.parametrize("preset, regimes", [("paper", 2), ("forecast", 1), ("forecast", 2)])
def test_the_kernel_agrees_with_the_declared_model(preset, regimes):
    """Two groups, with large and small levels, and blocks that one period fills."""
    table = with_levels(300, loans=2500)[0].assign(sector=lambda t: t.index % 3)
    loans = read(table, groups=["region", "sector"])
    model = rc.declare(loans, preset, regimes=regimes)
    graph = Graph(model)
    posterior = Posterior(graph)
    rng = np.random.default_rng(1)
    position = graph.start + 0.1 * rng.standard_normal(graph.start.size)
    posterior.small[:] = small = rng.standard_normal(posterior.small.size)
    assert 0 < posterior.structure.large_levels < 10 and small.size > 500
    support.assert_taped_with_the_right_gradient(posterior, graph.start)

    def height(values):
        posterior.small[:] = values
        return posterior(position)[0]

    way = rng.standard_normal(small.size)
    numeric = (height(small + 1e-6 * way) - height(small - 1e-6 * way)) / 2e-6
    ours = height(small)
    assert posterior.blocks.small.point[1] @ way == pytest.approx(numeric, rel=1e-5)
    if regimes == 2:
        return
    point = {
        n: position[part].reshape(s) for n, part, s in zip(graph.names, graph.slices, graph.shapes)
    }
    point[SMALL] = small.reshape(-1, 2)
    of_loans = model.compile_logp([model["label"], model["y"]], sum=False, mode="FAST_COMPILE")
    joint = [sum(of_loans(point | {"label": np.full(len(loans), j)})) for j in range(4)]
    priors = [rv for rv in model.free_RVs if rv.name != "label"]
    prior = model.compile_logp(priors, mode="FAST_COMPILE")(point | {"label": 0 * loans.period})
    # PyMC 5 takes √2 in single precision in its normal cdf, which is off by 2e-8.
    assert ours == pytest.approx(np.logaddexp.reduce(joint).sum() + prior, rel=2e-8)


def test_the_scales_and_the_levels_are_found(fit, with_many):
    for one in (fit, with_many):
        scale = one.idata.posterior["group_scale"].values.reshape(-1, 2)
        assert (np.abs(scale.mean(0) - SCALES) < 3 * scale.std(0)).all()
        assert (scale.std(0) < 0.3 * SCALES).all()
    table = fit.groups()
    truth = EFFECT[table["level"].str[3:].astype(int)].sum(1)
    assert table["loans"].sum() == 1500 and np.corrcoef(table["mean"], truth)[0, 1] > 0.9


def test_a_new_level_gets_the_law_of_one(fit):
    """By quadrature, with no period effect to speak of."""
    book = pd.DataFrame(
        {"size": TABLE["size"].mean(), "region": ["new", "other", "<b>0"], "year": 2001}
    )
    found = fit.predict(book)
    p = {name: v.values.reshape(600, -1) for name, v in fit.idata.posterior.items()}
    score = p["intercept"][:, 0] + p["period_effect"][:, 1]
    up_to = ndtr((p["cutpoints"].T - score) / np.hypot(1, p["group_scale"][:, 0]))
    mean = (p["mu"] + p["shift"])[:, 0] + p["period_effect"][:, 5] + p["tilt_by_period"][:, 1]
    partial = ndtr(mean / np.sqrt(1 + p["sigma2"][:, 0] + p["group_scale"][:, 1] ** 2))
    expected = (1 - up_to[1] + (up_to[1] - up_to[0]) * partial).mean()
    assert fit.loans.covariates[0] == "size"
    curve = fit.predict(TABLE.assign(region="new", year=2001))["expected_recovery"]
    at_mean = np.interp(
        TABLE["size"].mean(), TABLE["size"].sort_values(), curve[TABLE["size"].argsort()]
    )
    assert found["expected_recovery"][:2].tolist() == pytest.approx([at_mean] * 2, abs=0.004)
    assert at_mean == pytest.approx(expected, abs=0.015)  # the curve in size is not quite 0 there
    width = found["expected_recovery_high"] - found["expected_recovery_low"]
    assert width[0] > 3 * width[2]
    assert "new_levels" in fit.predict(TABLE.assign(region="misspelt"))["findings"][0]


def test_new_levels_are_independent_normals():
    keys = np.random.default_rng(0).integers(2**32, size=400)
    z = _normals(keys, (np.arange(2000)[:, None] + 0.3) / 2000).reshape(2000, -1)
    assert np.abs(z.mean(0)).max() < 0.005 and np.abs(z.std(0) - 1).max() < 0.01
    assert z.sum(1).std() == pytest.approx(np.sqrt(800), rel=0.08)


def test_a_concentrated_book_has_the_wider_tail(fit):
    book = TABLE[:300].drop(columns="year")
    spread, gathered = (
        fit.portfolio_loss(
            book.assign(region=region), exposure="ead", levels=[0.9], scenarios=2000
        )["loss"]
        for region in ([f"n{k}" for k in range(300)], "one")
    )
    assert gathered[0] == pytest.approx(spread[0], rel=0.01) and gathered[1] > 2 * spread[1]


def test_a_fit_without_its_loans_keeps_no_small_level(with_many, tmp_path):
    with_many.save(tmp_path / "whole.nc")
    with_many.save(tmp_path / "shared.nc", loans=False)
    whole, shared = (rc.load(tmp_path / f"{name}.nc") for name in ("whole", "shared"))
    pd.testing.assert_frame_equal(whole.predict(MANY[:80]), with_many.predict(MANY[:80]))
    pd.testing.assert_frame_equal(whole.groups(), with_many.groups())
    assert shared.groups()["level"].tolist() == ["<b>0"]
    assert (tmp_path / "shared.nc").read_bytes().count(b"<b>1") == 0
    pd.testing.assert_frame_equal(shared.predict(MANY[:40]), whole.predict(MANY[:40]))
    assert "new_levels" in shared.predict(MANY[40:45])["findings"].iloc[0]


def test_the_pointwise_likelihood_has_every_levels_effect(with_many):
    idata = with_many.idata
    p = {name: v.values[0, 0] for name, v in idata.posterior.items()}
    loans = with_many.loans
    place = idata.posterior.indexes["level"].get_indexer("region=" + MANY["region"])
    score = p["intercept"] + loans.x @ p["beta"][0] + p["period_effect"][0, loans.period]
    none = loans.y <= -Y_FULL
    expected = np.log(ndtr(-score - p["group_effect"][place, 0]))
    np.testing.assert_allclose(
        idata.log_likelihood["y"].values[0, 0, none], expected[none], rtol=1e-6
    )


def test_a_model_of_ones_own_takes_groups_and_their_prior():
    loans = read(MANY)
    with pm.Model(coords=rc.coords(loans, 1, 3, masses=True)) as model:
        rc.recovery_likelihood(
            loans,
            intercept=pm.Normal("intercept", 0, 2),
            beta=pm.Normal("beta", 0, 1, dims="covariate"),
            cutpoints=pm.HalfNormal("free_cutpoints", 3, dims="free_cut"),
            mu=pm.Normal("mu", 0, 1, dims="component"),
            sigma2=pm.InverseGamma("sigma2", 3, 1, dims="component"),
            masses=True,
            group_scale=pm.Uniform("own", 0.8, 0.9, dims=("group", "equation")),
        )
    fit = support.fit(loans, model=model, chains=1, draws=30, tune=60)
    scale = fit.idata.posterior["group_scale"]
    assert 0.8 < scale.min() < scale.max() < 0.9
    again = rc.add_log_likelihood(fit.to_arviz(pointwise=False), model)
    np.testing.assert_allclose(again.log_likelihood["y"], fit.idata.log_likelihood["y"])


@pytest.mark.joined
def test_the_commands_and_the_report(tmp_path):
    TABLE.to_csv(file := tmp_path / "loans.csv", index=False)
    options = "--recovery recovery --period year --groups region --static --draws 30 --chains 1"
    assert support.command("fit", file, *options.split(), "--out", tmp_path / "fit").returncode == 3
    report = (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert 'id="groups"' in report and "<b>" not in report
    support.command("groups", tmp_path / "fit", "--out", tmp_path / "groups.csv")
    assert len(pd.read_csv(tmp_path / "groups.csv")) == 40


def test_an_interaction_is_found_only_where_there_is_one():
    def pairs(seed, interaction):
        loans = support.read(grouped.book(seed, 3000, interaction=interaction))
        return Graph(rc.declare(loans, "forecast", regimes=1)).likelihood.loans.design.pairs

    assert [pairs(seed, 0.5) for seed in (1, 2)] == [[["ltv", "secured"]]] * 2
    assert [pairs(seed, 0) for seed in range(4)] == [[]] * 4


def test_effects_name_the_pair_and_a_saved_fit_keeps_it(tmp_path):
    table = grouped.book(1, 2000, interaction=0.7, clipped=True)
    fit = support.fit(support.read(table), preset="forecast", regimes=1, chains=1, draws=100)
    row = fit.effects().iloc[-1]
    # The generator's: 0.2 × 0.7 × 2 × the mean rise in tanh for one sd, less what clipping takes.
    assert row["determinant"] == "ltv × secured" and 10 < row["mean"] < 17
    fit.save(tmp_path / "fit.nc", loans=False)
    pd.testing.assert_frame_equal(
        rc.load(tmp_path / "fit.nc").predict(table[:9]), fit.predict(table[:9])
    )


def test_the_presets_level_follows_a_shape_that_the_mixture_cannot():
    """A heap of small recoveries, and a few large ones whose share varies with the year."""
    rng = np.random.default_rng(0)
    year = rng.integers(4, size=6000)
    kind = rng.choice(3, 6000, p=[0.6, 0.3, 0.1]) + 3 * (rng.random(6000) < 0.04 * year)
    y = rng.normal(np.array([-1.3, -2.8, 0.3, 1.5, 1.5, 1.5])[kind], np.where(kind, 0.5, 0.15))
    table = pd.DataFrame({"recovery": ndtr(y), "year": 2000 + year, "size": rng.normal(size=6000)})
    fit = support.fit(support.read(table), preset="forecast", regimes=1, chains=1, draws=100)
    error = fit.predict(table, quantiles=())["expected_recovery"] - table["recovery"]
    assert abs(error.mean()) < 0.002 and error.groupby(year).mean().abs().max() < 0.012
    assert fit.idata.posterior["tilt_by_period"].std("period").mean() > 0.02
    assert "mean_missed" not in fit.summary["findings"]
