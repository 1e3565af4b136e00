"""Simulation-based calibration of `rc.fit` as a whole: search, both steps, and the alignment of
regimes.
"""

import argparse
from functools import partial

import common  # noqa: F401
import numpy as np
import pandas as pd
import small_models
from matplotlib.figure import Figure
from scipy import stats

import recoverycycle as rc
from recoverycycle.custom_steps import compound

LOANS, PERIODS, KEPT, THIN, BINS = 40, 4, 199, 3, 10


def replicate(seed, study):
    preset, linked = study in ("preset", "linked"), study == "linked"
    rng, parts = np.random.default_rng(seed), {"priors": small_models.PRESET_PRIORS}
    x, period = small_models.design(LOANS * (1 + linked), PERIODS * (1 + linked))
    driver = stats.zscore(np.sin(2 * np.arange(period.max() + 1)), ddof=1)
    if preset:
        column = stats.zscore(x + period[:, None], ddof=1)  # it drifts with the calendar
        x = small_models.as_loans(column[:, 0], column, period).with_terms([["ramps(x)"]]).x
    while True:  # rejecting on the data alone leaves each posterior as it is
        if preset:
            truth = small_models.preset_draw(rng, x, period)
        else:
            truth = small_models.prior_draw(rng, 1, PERIODS, False)
        if linked:
            series = {"year": 2000 + np.arange(len(driver)), "z": driver}
            parts = {
                "priors": small_models.LINKED_PRIORS,
                "at_risk": small_models.linked_draw(rng, truth, driver),
                "economy": rc.read_economy(series, period="year", drivers="z"),
            }
        y = small_models.draw_y(rng, truth, x, period)
        edges = (y < -5.6).any(), (y > 5.6).any()
        if edges == (preset, preset) and (np.abs(y) < 5.6).sum() >= 5:
            break
    loans = small_models.as_loans(y, x, period)
    options = {
        "chains": 1,
        "draws": KEPT * THIN,
        "tune": 150,
        "target_accept": 0.9,
        "progressbar": False,
    }
    if preset:
        fit = rc.fit(loans, preset="forecast", random_seed=seed, **parts, **options)
    else:
        fit = rc.fit(loans, model=small_models.declare(loans, False), random_seed=seed, **options)
    draws = small_models.quantities(
        {name: v.values[0, ::THIN] for name, v in fit.to_arviz(pointwise=False).posterior.items()}
    )
    true = small_models.quantities(truth)
    return {
        name: (v < true[name]).sum() + rng.integers((v == true[name]).sum() + 1)
        for name, v in draws.items()
    }


def with_groups(seed):
    """The paper's model in one regime, with 3 large levels and 130 that have a loan or two."""
    rng = np.random.default_rng(seed)
    level = np.r_[np.arange(3).repeat(20), 3 + np.arange(130), 3 + np.arange(60)]
    x = small_models.design(len(level), 1)[0]
    while True:
        truth = small_models.prior_draw(rng, 1, 1, False)
        scale = rng.gamma(2, 1 / 8, 2)
        effect = rng.normal(0, scale, (level.max() + 1, 2))
        score = truth["intercept"][0] + x @ truth["beta"][0] + effect[level, 0]
        label = np.searchsorted(truth["cutpoints"], rng.normal(score))
        y = rng.normal(truth["mu"][label] + effect[level, 1], np.sqrt(truth["sigma2"][label]))
        if np.abs(y).max() < 5.6:
            break
    table = pd.DataFrame({"recovery": stats.norm.cdf(y), "x": x[:, 0], "g": level})
    priors = rc.Priors(
        intercept=rc.priors.Normal(0.8, 0.7),
        cutpoints=rc.priors.OrderedHalfNormal(1.5),
        mu=rc.priors.OrderedNormal(0, 0.8),
        sigma2=rc.priors.InverseGamma(6, 1),
    )
    loans = rc.read_loans(table, recovery="recovery", covariates=["x"], groups="g")
    options = {"chains": 1, "draws": KEPT * THIN, "target_accept": 0.9, "progressbar": False}
    fit = rc.fit(loans, components=3, priors=priors, random_seed=seed, **options)
    p = fit.to_arviz(pointwise=False).posterior.isel(chain=0, draw=slice(None, None, THIN))
    pairs = {
        "intercept": (p["intercept"][:, 0], truth["intercept"][0]),
        "slope": (p["beta"][:, 0, 0], truth["beta"][0, 0]),
        "lowest mean": (p["mu"][:, 0], truth["mu"][0]),
        "highest variance": (p["sigma2"][:, -1], truth["sigma2"][-1]),
    }
    for e, equation in enumerate(("score", "shift")):
        pairs[f"{equation}'s scale"] = p["group_scale"][:, 0, e], scale[e]
        for size, k in (("large", 0), ("small", 3)):
            pairs[f"{size} level's {equation}"] = (
                p["group_effect"].sel(level=f"g={k}")[:, e],
                effect[k, e],
            )
    return {name: int((draws < true).sum()) for name, (draws, true) in pairs.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["paper", "preset", "linked", "groups", "planted"])
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--plot", help="a PNG to write")
    options = parser.parse_args()
    if options.study == "planted":
        compound.Posterior = small_models.WithoutStationaryStart
    study = with_groups if options.study == "groups" else partial(replicate, study=options.study)
    ranks = pd.DataFrame(map(study, range(options.replications)))

    counts = {
        name: np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
        for name, column in ranks.items()
    }
    table = pd.DataFrame(
        {"p_uniform": {name: stats.chisquare(c).pvalue for name, c in counts.items()}}
    )
    table["coverage_95"] = ((ranks >= 5) & (ranks <= KEPT - 5)).mean()
    print(table.round(4), f"\nMean coverage: {table['coverage_95'].mean():.3f}")
    print(
        "Uniform" if table["p_uniform"].min() > 0.05 / len(table) else "NOT uniform",
        "at 5%, with Bonferroni's correction.",
    )
    if options.plot:
        figure = Figure(figsize=(10, 1.7 * -(-len(counts) // 5)), layout="constrained")
        for i, (name, heights) in enumerate(counts.items(), 1):
            ax = figure.add_subplot(-(-len(counts) // 5), 5, i, xticks=[])
            ax.axhspan(*stats.binom.interval(0.99, len(ranks), 1 / BINS), color="0.88")
            ax.bar(range(BINS), heights, 0.9, color="#1f6fb2")
            ax.set_title(name, fontsize=9)
        figure.savefig(options.plot, dpi=80)


if __name__ == "__main__":
    main()
