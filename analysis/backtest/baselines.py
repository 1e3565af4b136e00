"""What a modeller would use instead. Each model that takes covariates is given the period too."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.linalg import qr

from recoverycycle.analysis.backtest.scores import Forecast
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.models.pieces import spaced

INSTALL = (
    "Install statsmodels and scikit-learn, with "
    '`pip install ".[baselines]"` in the project\'s folder.'
)
NAMES = "historical", "ols", "fractional logit", "boosting", "quantile forest"
Predictor = Callable[[np.ndarray], np.ndarray]
Learner = Callable[[np.ndarray, np.ndarray], Predictor]


def available() -> bool:
    return all(find_spec(name) for name in ("sklearn", "statsmodels"))


def _regression(x: np.ndarray, recovery: np.ndarray, logit: bool) -> tuple[Any, np.ndarray]:
    """A fit with robust errors, on columns that are not collinear, and which columns those are."""
    import statsmodels.api as sm

    design = np.column_stack([np.ones(len(x)), x])
    _, triangle, order = qr(x - x.mean(0), mode="economic", pivoting=True)
    used = np.sort(order[: (np.abs(np.diag(triangle)) > 1e-7 * np.sqrt(len(x))).sum()])
    design = design[:, np.r_[0, used + 1]]
    # Separation is expected: some categories always recover in full.
    with warnings.catch_warnings(action="ignore"):
        binomial = sm.families.Binomial()
        model = sm.GLM(recovery, design, binomial) if logit else sm.OLS(recovery, design)
        return model.fit(cov_type="HC1"), used


def _linear(x: np.ndarray, recovery: np.ndarray, logit: bool) -> Predictor:
    result, used = _regression(x, recovery, logit)
    return lambda new: result.predict(np.column_stack([np.ones(len(new)), new[:, used]]))


def _folds(count: int) -> list[np.ndarray]:
    fold = np.random.default_rng(0).permutation(count) % 5
    return [fold == k for k in range(5)]


def _boosting(x: np.ndarray, recovery: np.ndarray) -> Learner:
    """Trees of depth 3, as many as cross-validation on the training loans prefers."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    options = {"learning_rate": 0.05, "max_depth": 3, "early_stopping": False, "random_state": 0}
    booster = partial(HistGradientBoostingRegressor, **options)
    errors = np.zeros(400)
    for held in _folds(len(x)):
        grown = booster(max_iter=len(errors)).fit(x[~held], recovery[~held])
        errors += [((guess - recovery[held]) ** 2).sum() for guess in grown.staged_predict(x[held])]
    trees = int(errors.argmin()) + 1
    return lambda x, recovery: booster(max_iter=trees).fit(x, recovery).predict


def _around(mean: np.ndarray, held_out: np.ndarray, recovery: np.ndarray) -> Forecast:
    """A distribution for a point forecast: the outcomes of the training loans whose held-out
    forecasts were nearest.

    That keeps the masses at 0 and 1 and a spread that varies with the mean. Partial outcomes move
    by the gap.
    """
    order = np.argsort(held_out, kind="stable")
    width = min(len(order), max(100, len(order) // 5))
    start = np.clip(np.searchsorted(held_out[order], mean) - width // 2, 0, len(order) - width)
    near = order[start[:, None] + spaced(width, 500)]
    outcomes = recovery[near]
    moved = np.clip(outcomes + mean[:, None] - held_out[near], 1e-3, 1 - 1e-3)
    return Forecast.from_samples(mean, np.where((outcomes > 0) & (outcomes < 1), moved, outcomes))


def _forest(known: np.ndarray, recovery: np.ndarray, new: np.ndarray) -> Forecast:
    """A quantile regression forest, with the size of leaf that its out-of-bag error prefers."""
    from sklearn.ensemble import RandomForestRegressor

    options = {"max_features": 0.5, "oob_score": True, "random_state": 0}
    forests = [
        RandomForestRegressor(200, min_samples_leaf=size, **options).fit(known, recovery)
        for size in (5, 15, 45)
    ]
    forest = max(forests, key=lambda f: f.oob_score_)
    rng = np.random.default_rng(0)
    samples = []
    # From each tree, draw outcomes of the training loans that share the new loan's leaf.
    for leaves, own in zip(forest.apply(known).T, forest.apply(new).T):
        order = np.argsort(leaves, kind="stable")
        first, end = (np.searchsorted(leaves[order], own, side) for side in ("left", "right"))
        samples.append(recovery[order[rng.integers(first, end, (10, len(new)))]])
    return Forecast.from_samples(forest.predict(new), np.concatenate(samples).T)


def forecasts(train: Loans, x: np.ndarray, position: np.ndarray | int) -> dict[str, Forecast]:
    """For loans `x` that default in the period at `position`."""
    past = train.recovery
    found = {"historical": Forecast.from_samples(np.full(len(x), past.mean()), past[None])}
    if not available():
        return found
    known = np.column_stack([train.x, train.period])
    new = np.column_stack([x, np.broadcast_to(position, len(x))])
    learners: dict[str, Learner] = {
        "ols": partial(_linear, logit=False),
        "fractional logit": partial(_linear, logit=True),
        "boosting": _boosting(known, past),
    }
    for name, learn in learners.items():
        held_out = np.empty(len(past))
        for held in _folds(len(past)):
            held_out[held] = learn(known[~held], past[~held])(known[held])
        found[name] = _around(np.clip(learn(known, past)(new), 0, 1), np.clip(held_out, 0, 1), past)
    return found | {"quantile forest": _forest(known, past, new)}


def significant_signs(loans: Loans) -> dict[str, np.ndarray]:
    if not available():
        raise InputError(f"The OLS and fractional-logit columns need an optional extra. {INSTALL}")
    found = {}
    for name, logit in (("ols", False), ("fractional logit", True)):
        result, used = _regression(loans.x, loans.recovery, logit)
        found[name] = np.full(len(loans.covariates), "", dtype=object)
        sign = np.where(result.params[1:] > 0, "+", "-")
        found[name][used] = np.where(result.pvalues[1:] < 0.05, sign, "")
    return found
