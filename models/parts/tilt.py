"""The preset's last stage: its mean recoveries are made to agree with the training loans'.

The likelihood works on the probit scale, where a heap of small recoveries can outweigh the few
large ones that set the mean. So a tilt is fitted afterwards, on the recoveries themselves. It
moves each partial component in proportion to its variance, so heaps stay put.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr
from scipy.special import softmax

from recoverycycle.models.fitted.conditions import Book, Conditions, Horizon, Shares
from recoverycycle.models.fitted.draws import Draws, LoanEffect, Process, StageAfter
from recoverycycle.models.fitted.future import like_members, wandered
from recoverycycle.models.fitted.mixture import Additions
from recoverycycle.models.pieces import chunks

BY_PERIOD, SLOPES = "tilt_by_period", "tilt_slopes"
_SDS = 0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.7  # of the periods' terms; the slopes' are a quarter
_LOG_ODDS = -3.0  # of each sd against 0, before the data
_STEP = 0.05
_OF_THE_LEVEL = {"intercept", "cutpoints", "mu", "sigma2", "shift"}


class Tilt(StageAfter, Process, LoanEffect):
    name = "tilt"
    variables = (BY_PERIOD, SLOPES)
    is_optional = True

    def after_sampling(self, draws: Draws, own: frozenset[str], seed: int) -> xr.Dataset:
        """A term that could undo one of the user's `own` priors stays at 0."""
        periods = draws.structure.periods
        of_periods = _SDS if periods > 1 and "period_effect" not in own else (0.0,)
        of_slopes = _SDS if draws.structure.covariates and not own & {"beta", "gamma"} else (0.0,)
        sizes = 1, periods, draws.structure.covariates
        priors = [np.repeat([1, a, b / 4], sizes) for a, b in product(of_periods, of_slopes)]

        some = draws.thinned(int(np.clip(2_000_000 // len(draws.loans), 4, 400)))
        some = replace(some, parts=(*draws.parts, self))
        mean = np.zeros(sum(sizes))
        for _ in range(3):  # Newton steps
            gram, moment = _normal_equations(some, mean)
            chances, means = _ridges(gram, moment + gram @ mean, priors)
            mean = (chances @ means).clip(mean - 0.5, mean + 0.5)

        rng = np.random.default_rng([seed, 13])
        terms = np.empty((len(draws), len(mean)))
        chosen = rng.choice(len(priors), len(draws), p=chances)
        for k in np.unique(chosen):
            root = np.linalg.cholesky(_precision(gram, priors[k]))
            normals = rng.standard_normal((len(mean), (chosen == k).sum()))
            terms[chosen == k] = means[k] + priors[k] * np.linalg.solve(root.T, normals).T
        terms += mean - terms.mean(0)
        # The declared model holds the doubt about the whole book's level, so no draw adds to it.
        level = 0.0 if own & _OF_THE_LEVEL else mean @ gram[0]
        terms[:, 0] += (level - terms @ gram[0]) / gram[0, 0]
        dims = {BY_PERIOD: ("draw", "period"), SLOPES: ("draw", "covariate")}
        return xr.Dataset({name: (dims[name], v) for name, v in _named(terms, periods).items()})

    def additions(self, draws: Draws, book: Book, conditions: Conditions) -> Additions:
        return Additions(tilt=conditions.shares["tilt"] + draws.named[SLOPES] @ book.x.T)

    def past(self, draws: Draws) -> Shares:
        return {"tilt": draws.named[BY_PERIOD]}

    def simulate_forward(self, draws: Draws, path: Conditions, horizon: Horizon) -> Shares:
        """The terms are independent, as in their prior. What lasts is in the period effects."""
        return {"tilt": wandered(draws.named[BY_PERIOD], horizon, "tilt", most_memory=0)}

    def usual(self, draws: Draws, member: np.ndarray, seed: int) -> Shares:
        return {"tilt": like_members(draws.named[BY_PERIOD], member, seed, "tilt")}


def alike_in_all_periods(draws: Draws) -> Draws:
    """With the mean of any tilt's terms by period in place of each."""
    if BY_PERIOD not in draws.named:
        return draws
    mean = np.average(draws.named[BY_PERIOD], 1, draws.outline.counts, keepdims=True)
    return replace(draws, named=draws.named | {BY_PERIOD: mean})


def _named(terms: np.ndarray, periods: int) -> dict[str, np.ndarray]:
    """From (draw, term): the constant, each period's term, and each covariate's slope."""
    return {BY_PERIOD: terms[:, :1] + terms[:, 1 : 1 + periods], SLOPES: terms[:, 1 + periods :]}


def _normal_equations(draws: Draws, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The equations of a step from `terms`, by quasi-likelihood, so that the residuals sum to 0."""
    loans = draws.loans
    periods = draws.structure.periods
    here, beyond = (
        replace(draws, named=draws.named | _named(t[None], periods))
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


def _precision(gram: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The terms' posterior precision, in units of their `prior` sds."""
    return gram * np.outer(prior, prior) + np.eye(len(prior))


def _ridges(
    gram: np.ndarray, moment: np.ndarray, priors: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each vector of prior sds: its posterior probability, and the terms' mean under it."""
    evidence = []
    means = []
    for prior in priors:
        precision = _precision(gram, prior)
        means.append(prior * np.linalg.solve(precision, prior * moment))
        fit = (means[-1] @ moment - np.linalg.slogdet(precision)[1]) / 2
        evidence.append(fit + _LOG_ODDS * np.count_nonzero(prior[[1, -1]]))
    return softmax(evidence), np.array(means)
