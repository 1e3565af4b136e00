"""The paper's tables, and a few that it lacks. Intervals are 95% HDIs."""

import numpy as np
import pandas as pd
import xarray as xr

from recoverycycle.data.scale import EPSILON
from recoverycycle.models.chain import long_run_bad, uses_both
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.intervals import estimates, hdi, with_sign
from recoverycycle.models.kernel.special import cdf
from recoverycycle.models.kernel.summed import given_states
from recoverycycle.models.parts import default_counts
from recoverycycle.models.pieces import spaced


def _equations(draws: Draws) -> dict[str, tuple[str, str]]:
    shift = {"shift": ("shift", "gamma")} if draws.structure.shifted else {}
    return {"score": ("intercept", "beta"), **shift}


def coefficients(draws: Draws) -> pd.DataFrame:
    parts = []
    named = draws.by_regime.named
    names = ["(intercept)", *draws.outline.covariates]
    for equation, (constant, slopes) in _equations(draws).items():
        for s, regime in draws.shown.items():
            values = np.column_stack([named[constant][:, s], named[slopes][:, s]])
            table = pd.DataFrame({"regime": regime, "covariate": names, **estimates(values)})
            parts.append(with_sign(table).assign(equation=equation))
    return pd.concat(parts, ignore_index=True)


def signs(draws: Draws) -> pd.DataFrame:
    table = coefficients(draws).query("covariate != '(intercept)'")
    columns = {
        regime if equation == "score" else f"{regime} (shift)": list(part["sign"])
        for (equation, regime), part in table.groupby(["equation", "regime"], sort=False)
    }
    return pd.DataFrame(columns, index=pd.Index(draws.outline.covariates, name="covariate"))


def differences(draws: Draws) -> pd.DataFrame:
    draws.require_cycle("difference between regimes")
    parts = []
    for equation, (_, slopes) in _equations(draws).items():
        gap = np.diff(draws.by_regime.named[slopes], axis=1)[:, 0]
        table = pd.DataFrame({"covariate": draws.outline.covariates, **estimates(gap)})
        table["p_positive"] = (gap > 0).mean(0)
        differs = gap.any(0)  # some slopes are shared by design
        parts.append(with_sign(table).assign(equation=equation)[differs])
    return pd.concat(parts, ignore_index=True)


def shrinkage(draws: Draws, posterior: xr.Dataset) -> pd.DataFrame:
    """The LASSO's λ² in each regime that is shown. It has no rows under another prior."""
    shape = len(draws), draws.structure.regimes
    if "lambda2" not in posterior or posterior["lambda2"].size != np.prod(shape):
        return pd.DataFrame()
    values = posterior["lambda2"].values.reshape(shape)
    both = uses_both(draws.state, draws.outline.counts)
    main = (2 * draws.state @ draws.outline.counts > len(draws.outline)).astype(int)
    values = values[both] if draws.has_cycle else np.take_along_axis(values, main[:, None], 1)
    return pd.DataFrame({"regime": list(draws.shown.values()), **estimates(values)})


def components(draws: Draws) -> pd.DataFrame:
    structure = draws.structure
    some = draws.thinned(1000)
    rows = spaced(len(draws.loans), 5_000)
    blocks = draws.blocks(rows)
    weight = np.empty((len(some), structure.labels))
    for d, (flat, state) in enumerate(zip(some.flat, some.state)):
        chances = np.zeros((len(rows), structure.labels))
        given_states(flat, blocks, state, np.empty(0), chances)
        weight[d] = np.ones(len(rows)) @ chances / len(rows)
    mu = draws.named["mu"].copy()
    sigma2 = draws.named["sigma2"]
    if structure.shifted:  # only the sum of mu and the shift has a meaning
        by_period = np.take_along_axis(draws.named["shift"], draws.state, 1)
        mu[:, structure.inner] += (by_period @ draws.loans.counts)[:, None] / len(draws.loans)

    kinds = ["partial"] * structure.labels
    kinds[0] = "none" if structure.low else "partial"
    kinds[-1] = "full" if structure.high else "partial"
    table = pd.DataFrame({"component": np.arange(1, structure.labels + 1), "kind": kinds})
    figures = {"mean": mu, "variance": sigma2, "weight": weight}
    figures |= {"mean_recovery": cdf(mu / np.sqrt(1 + sigma2)), "median_recovery": cdf(mu)}
    for name, values in figures.items():
        at_masses = np.where(table["kind"] == "full", 1.0, 0.0) if "recovery" in name else np.nan
        for suffix, numbers in zip(("", "_low", "_high"), (values.mean(0), *hdi(values))):
            column = np.full(len(table), at_masses)
            column[slice(None) if name == "weight" else structure.gaussian] = numbers
            table[name + suffix] = column
    return table


def transitions(draws: Draws) -> pd.DataFrame:
    draws.require_cycle("table of transitions")
    stay = draws.by_regime.stay
    figures = {
        "bad to bad": stay[:, 0],
        "bad to good": 1 - stay[:, 0],
        "good to bad": 1 - stay[:, 1],
        "good to good": stay[:, 1],
        "long-run share bad": long_run_bad(stay),
        "long-run share good": 1 - long_run_bad(stay),
        "expected duration bad": 1 / (1 - stay[:, 0]),
        "expected duration good": 1 / (1 - stay[:, 1]),
    }
    values = np.column_stack(list(figures.values()))
    table = pd.DataFrame(
        {"quantity": list(figures), "median": np.median(values, axis=0), **estimates(values)}
    )
    # 1 / (1 - stay) often has no finite mean, and the average of its draws would never settle.
    table.loc[table["quantity"].str.contains("duration"), ["mean", "sd"]] = np.nan
    return table


def cycle(draws: Draws) -> pd.DataFrame:
    loans = draws.as_read
    counts = np.where(loans.counts > 0, loans.counts, np.nan)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(loans.period, values, len(counts)) / counts

    table = pd.DataFrame(
        {
            "period": loans.periods.labels,
            "loans": loans.counts,
            "p_bad": (draws.state == 0).mean(0) if draws.structure.regimes == 2 else np.nan,
            "mean_recovery": mean(loans.realised),
            "share_none": mean(loans.recovery <= EPSILON),
            "share_full": mean(loans.recovery >= 1 - EPSILON),
        }
    )
    if loans.workouts is not None:
        totals = np.bincount(draws.completed.period, draws.completed.realised, len(counts))
        table["open"] = loans.defaults - loans.counts
        table["final_recovery"] = totals / np.where(loans.defaults > 0, loans.defaults, np.nan)
    return table.assign(**default_counts.by_period(draws)) if draws.context.at_risk else table
