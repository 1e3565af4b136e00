"""The tables of a validation."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from scipy import sparse

from recoverycycle.analysis.risk.downturn import Downturn
from recoverycycle.analysis.risk.observed import ALL
from recoverycycle.analysis.validation import model, statistics
from recoverycycle.analysis.validation.baseline import AtFitting, Baseline, sample
from recoverycycle.analysis.validation.bins import Bins
from recoverycycle.data.reading.outcomes import TESTED, NewOutcomes
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws

LEVEL = 0.05  # of each one-sided test
INTERVALS = (0.5, 0.8, 0.9, 0.95)
MASS_BAND = (0.005, 0.995)
ESTIMATE = "(estimated LGD)"
TIE = 1e-6  # a simulated loss on a mass differs from 0 or 1 by rounding


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    """docs/validation.md describes each."""

    book: pd.DataFrame
    classes: pd.DataFrame
    periods: pd.DataFrame
    segments: pd.DataFrame
    discrimination: pd.DataFrame
    contingency: pd.DataFrame
    capture: pd.DataFrame
    pit: pd.DataFrame
    coverage: pd.DataFrame
    masses: pd.DataFrame
    stability: pd.DataFrame
    bins: pd.DataFrame
    loans: pd.DataFrame


NAMES = tuple(field.name for field in fields(Tables))


@dataclass(frozen=True)
class _Group:
    """Some loans under one weighting: a row of the table whose first column is `key`."""

    key: str
    label: int | str
    weighting: str
    rows: np.ndarray
    weight: np.ndarray


def _groups(draws: Draws, outcomes: NewOutcomes, estimated: np.ndarray) -> list[_Group]:
    splits: dict[str, tuple[list, np.ndarray]] = {
        "book": ([ALL], np.zeros(len(outcomes))),
        "class": (list(statistics.CLASSES), statistics.lgd_class(estimated)),
    }
    if draws.outline.has_periods:
        periods, codes = np.unique(outcomes.position, return_inverse=True)
        splits["period"] = [draws.outline.periods.label(t) for t in periods], codes
    if outcomes.segment is not None:
        codes, names = pd.factorize(outcomes.segment, sort=True)
        splits["segment"] = list(names), codes
    return [
        _Group(key, label, weighting, np.flatnonzero(codes == k), weight[codes == k])
        for key, (labels, codes) in splits.items()
        for weighting, weight in outcomes.weightings.items()
        for k, label in enumerate(labels)
    ]


def _membership(groups: list[_Group], loans: int) -> sparse.csr_array:
    rows = np.concatenate([group.rows for group in groups])
    columns = np.repeat(np.arange(len(groups)), [len(group.rows) for group in groups])
    weights = np.concatenate([group.weight for group in groups])
    return sparse.csr_array((weights, (rows, columns)), shape=(loans, len(groups)))


_CALIBRATION = (
    *("weighting", "loans", "weight", "estimated_lgd", "realised_lgd", "difference"),
    *("t_statistic", "p_value", "predictive_q05", "predictive_q95", "predictive_p_value"),
)


def _calibration(
    group: _Group, estimated: np.ndarray, realised: np.ndarray, totals: np.ndarray
) -> dict[str, object]:
    estimated = estimated[group.rows]
    realised = realised[group.rows]
    size = group.weight.sum()
    row: dict[str, object] = {group.key: group.label, "weighting": group.weighting}
    row["loans"] = len(realised)
    if size == 0:
        return row | {"weight": 0.0}
    estimate = group.weight @ estimated / size
    outcome = group.weight @ realised / size
    if group.weighting == "count":  # the t-test is defined for no other
        row |= zip(("t_statistic", "p_value"), statistics.t_test(realised - estimated))
    simulated = totals / size
    return row | {
        "weight": size,
        "estimated_lgd": estimate,
        "realised_lgd": outcome,
        "difference": outcome - estimate,
        "predictive_q05": np.quantile(simulated, LEVEL),
        "predictive_q95": np.quantile(simulated, 1 - LEVEL),
        # The outcome counts as one more scenario, so that no p-value is 0.
        "predictive_p_value": (1 + (simulated >= outcome - TIE).sum()) / (1 + len(simulated)),
    }


def _discrimination(
    estimated: np.ndarray, outcomes: NewOutcomes, before: AtFitting | None, simulated: np.ndarray
) -> pd.DataFrame:
    gauc, error = statistics.gauc(statistics.contingency(estimated, outcomes.lgd))
    expected = np.array([statistics.gauc(table)[0] for table in simulated])
    known = (before.gauc, before.gauc_se) if before else (None, None)
    initial, initial_error = np.array(known, dtype=float)
    fall = initial - gauc
    row = {
        "gauc": gauc,
        "gauc_se": error,
        "gauc_at_fitting": initial,
        "gauc_at_fitting_se": initial_error,
        "gauc_p_value": statistics.p_fall(fall, error),
        "gauc_two_sample_p_value": statistics.p_fall(fall, np.hypot(error, initial_error)),
        "gauc_predictive_p_value": np.nan if np.isnan(gauc) else (expected <= gauc + TIE).mean(),
        "spearman": statistics.spearman(estimated, outcomes.lgd),
    }
    for weighting, weight in outcomes.weightings.items():
        ratio = statistics.capture_ratio(estimated, outcomes.lgd, weight)
        row[f"capture_ratio_by_{weighting}"] = ratio
    return pd.DataFrame([row])


def _contingency(estimated: np.ndarray, realised: np.ndarray) -> pd.DataFrame:
    classes = pd.Index(statistics.CLASSES, name="estimated")
    counts = statistics.contingency(estimated, realised)
    return pd.DataFrame(counts, classes, list(classes)).reset_index()


def _capture(estimated: np.ndarray, outcomes: NewOutcomes) -> pd.DataFrame:
    shares = np.arange(101) / 100
    realised = outcomes.lgd
    parts = []
    for weighting, weight in outcomes.weightings.items():
        curves = {
            name: np.interp(shares, *statistics.capture_curve(score, realised, weight))
            for name, score in (("share_of_loss", estimated), ("best_possible", realised))
        }
        parts.append(pd.DataFrame({"weighting": weighting, "share_of_book": shares, **curves}))
    return pd.concat(parts, ignore_index=True)


def _pit(pit: np.ndarray) -> pd.DataFrame:
    counts, edges = np.histogram(pit, np.arange(11) / 10)
    return pd.DataFrame(
        {"from": edges[:-1], "to": edges[1:], "loans": counts, "share": counts / len(pit)}
    )


def _coverage(pit: np.ndarray) -> pd.DataFrame:
    interval = np.array(INTERVALS)
    below, above = ((tail[:, None] < (1 - interval) / 2).mean(0) for tail in (pit, 1 - pit))
    return pd.DataFrame(
        {"interval": interval, "inside": 1 - below - above, "below": below, "above": above}
    )


def _masses(recovery: np.ndarray, forecast: pd.DataFrame, shares: np.ndarray) -> pd.DataFrame:
    low, high = np.quantile(shares, MASS_BAND, axis=0, method="inverted_cdf")
    return pd.DataFrame(
        {
            "outcome": ["no recovery", "full recovery"],
            "observed": [at.mean() for at in model.at_masses(recovery)],
            "expected": [forecast["p_no_recovery"].mean(), forecast["p_full_recovery"].mean()],
            "low": low,
            "high": high,
        }
    )


def _stability(compared: list[tuple[str, Bins | None, np.ndarray]]) -> dict[str, pd.DataFrame]:
    indices = []
    shares = []
    for name, bins, values in compared:
        if bins is None:
            indices.append((name, 0, np.nan, np.nan))
            continue
        before = np.array(bins.counts)
        now = bins.count(values)
        indices.append((name, len(now), *statistics.psi(before, now)))
        shares += [(name, *row) for row in zip(bins.labels, before / before.sum(), now / now.sum())]
    return {
        "stability": pd.DataFrame(indices, columns=["variable", "bins", "psi", "p_value"]),
        "bins": pd.DataFrame(shares, columns=["variable", "bin", "share_at_fitting", "share"]),
    }


def _loans(
    draws: Draws, outcomes: NewOutcomes, estimated: np.ndarray, pit: np.ndarray
) -> pd.DataFrame:
    figures = pd.DataFrame(
        {"estimated_lgd": estimated, "realised_lgd": outcomes.lgd, "pit": pit},
        index=np.flatnonzero(outcomes.rows["status"] == TESTED),
    )
    if draws.outline.has_periods:
        labels = [draws.outline.periods.label(t) for t in outcomes.position]
        figures.insert(0, "period", np.array(labels, dtype=object))
    return outcomes.rows.join(figures)


def compute(
    draws: Draws, baseline: Baseline, outcomes: NewOutcomes, chosen: Downturn | None, seed: int
) -> tuple[dict[str, pd.DataFrame], int]:
    """Each of `Tables` by name, and the number of scenarios behind them."""
    rng = np.random.default_rng(seed)
    known = {} if outcomes.closed_within is None else {"closed_within": outcomes.closed_within}
    book = Book.of(outcomes, facts=known)
    position = outcomes.position
    forecast = model.forecasts(draws, book, outcomes, rng)
    pit = forecast["pit"].to_numpy()
    if chosen is None:
        before = baseline.at_fitting("expected", None)
        estimated = forecast["expected_lgd"].to_numpy()
    else:
        before = baseline.at_fitting("downturn", chosen.labels)
        estimated = model.undated_lgd(draws, book, chosen)
    # The PSI is about the loans, so both sets are scored under the same conditions.
    like_baseline = estimated
    if known or (chosen is None and (position != draws.outline.periods.count).any()):
        rows = sample(len(book), "downturn" if chosen else "expected")
        like_baseline = model.undated_lgd(draws, Book.of(outcomes)[rows], chosen)
    compared = [(ESTIMATE, before.classes if before else None, statistics.exact(like_baseline))]
    for name, bins in baseline.determinants.items():
        values = outcomes.determinants[name]
        compared.append((name, bins.with_new(values, draws.outline.typical(name)), values))

    groups = _groups(draws, outcomes, estimated)
    realised = outcomes.lgd
    weights = _membership(groups, len(book))
    scenarios = model.replicates(draws, book, position, estimated, weights, rng)
    tests = [_calibration(g, estimated, realised, t) for g, t in zip(groups, scenarios.totals.T)]
    keys = {"book": "book", "classes": "class", "periods": "period", "segments": "segment"}
    tables = {
        name: pd.DataFrame([row for row in tests if key in row], columns=[key, *_CALIBRATION])
        for name, key in keys.items()
    }
    tables |= {
        "discrimination": _discrimination(estimated, outcomes, before, scenarios.contingency),
        "contingency": _contingency(estimated, realised),
        "capture": _capture(estimated, outcomes),
        "pit": _pit(pit),
        "coverage": _coverage(pit),
        "masses": _masses(outcomes.recovery, forecast, scenarios.at_masses),
        **_stability(compared),
        "loans": _loans(draws, outcomes, estimated, pit),
    }
    return tables, len(scenarios.totals)
