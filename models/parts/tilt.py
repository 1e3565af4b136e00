"""The preset's last stage: its mean recoveries are made to agree with the training loans'.

The likelihood works on the probit scale, where a heap of small recoveries can outweigh the few
large ones that set the mean. So a tilt is fitted afterwards, on the recoveries
themselves. It moves each partial component in proportion to its variance, so heaps stay put.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from recoverycycle.models.fitted.conditions import Book, Conditions, Horizon, Shares
from recoverycycle.models.fitted.draws import Draws, LoanEffect, Process, StageAfter
from recoverycycle.models.fitted.mixture import Additions
from recoverycycle.models.pieces import chunks

BY_PERIOD, SLOPES = "tilt_by_period", "tilt_slopes"
_SDS = 1e-4, 0.02, 0.05, 0.1, 0.2, 0.4  # to choose from, for the periods' tilts and for the slopes
_EVIDENCE = 3.0  # log units that either must gain, to be used at all
_STEP = 0.05


class Tilt(StageAfter, Process, LoanEffect):
    name = "tilt"
    variables = (BY_PERIOD, SLOPES)
    is_optional = True

    def after_sampling(self, draws: Draws, own: frozenset[str], seed: int) -> xr.Dataset:
        terms = fit_tilt(replace(draws, parts=(*draws.parts, self)))
        dims = zip(terms.items(), ("period", "covariate"))
        return xr.Dataset({n: (("draw", dim), np.tile(v, (len(draws), 1))) for (n, v), dim in dims})

    def additions(self, draws: Draws, book: Book, conditions: Conditions) -> Additions:
        return Additions(tilt=conditions.shares["tilt"] + draws.named[SLOPES] @ book.x.T)

    def past(self, draws: Draws) -> Shares:
        return {"tilt": draws.named[BY_PERIOD]}

    def simulate_forward(self, draws: Draws, path: Conditions, horizon: Horizon) -> Shares:
        """The nearest period's own part fades as its effects do."""
        mean = np.average(draws.named[BY_PERIOD], 1, draws.outline.counts, keepdims=True)
        memory = draws.named.get("period_effect_memory", np.zeros(1))[:, None]
        distance = np.abs(horizon.periods - horizon.periods.clip(0, horizon.last))
        return {"tilt": mean + (path.shares["tilt"] - mean) * memory**distance}

    def usual(self, draws: Draws, member: np.ndarray, seed: int) -> Shares:
        return {"tilt": draws.named[BY_PERIOD].mean(1, where=member, keepdims=True)}


def fit_tilt(draws: Draws) -> dict[str, np.ndarray]:
    """By Newton steps on a constant, a term for each period, and a slope for each column."""
    periods = draws.structure.periods
    some = draws.thinned(int(np.clip(2_000_000 // len(draws.loans), 4, 400)))
    terms = np.zeros(1 + periods + draws.structure.covariates)
    for _ in range(3):
        gram, moment = _normal_equations(some, terms)
        terms = _shrunk(gram, moment + gram @ terms, periods).clip(terms - 0.5, terms + 0.5)
    return _named(terms, periods)


def _named(terms: np.ndarray, periods: int) -> dict[str, np.ndarray]:
    return {BY_PERIOD: terms[0] + terms[1 : 1 + periods], SLOPES: terms[1 + periods :]}


def _normal_equations(draws: Draws, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of a step from `terms`, by quasi-likelihood, so that the residuals sum to 0."""
    loans = draws.loans
    periods = draws.structure.periods
    here, beyond = (
        replace(draws, named=draws.named | {n: v[None] for n, v in _named(t, periods).items()})
        for t in (terms, np.r_[terms[0] + _STEP, terms[1:]])
    )
    gram = np.zeros((len(terms), len(terms)))
    moment = np.zeros(len(terms))
    squares = 0.0
    for rows in chunks(len(loans), 40_000 // len(draws)):
        mean, raised = (d.fitted(rows).expected_recovery().mean(0) for d in (here, beyond))
        in_period = loans.period[rows, None] == np.arange(periods)
        design = np.column_stack([np.ones(len(mean)), in_period, loans.x[rows]])
        slope = (raised - mean) / _STEP
        residual = loans.recovery[rows] - mean
        gram += (design.T * slope) @ design
        moment += residual @ design
        squares += residual @ residual
    dispersion = squares / gram[0, 0]
    return gram / dispersion, moment / dispersion


def _shrunk(gram: np.ndarray, moment: np.ndarray, periods: int) -> np.ndarray:
    """The ridge solution, with the two penalties under which the data are likeliest."""
    solutions = []
    for sds in product(_SDS, repeat=2):
        prior = np.repeat([1.0, sds[0], sds[1] / 4], [1, periods, len(moment) - 1 - periods])
        precision = gram * np.outer(prior, prior) + np.eye(len(prior))
        terms = prior * np.linalg.solve(precision, prior * moment)
        evidence = (terms @ moment - np.linalg.slogdet(precision)[1]) / 2
        solutions.append((evidence - _EVIDENCE * sum(sd > _SDS[0] for sd in sds), terms))
    return max(solutions, key=lambda solution: solution[0])[1]
