"""Small models for checking the sampler: each is declared in PyMC, and simulated again in plain
NumPy.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from numba import njit
from scipy import stats
from scipy.special import expit, logit, ndtr

import recoverycycle as rc
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.kernel.summed import STAY, log_likelihood
from recoverycycle.models.parts.smooths import WithSmooths
from recoverycycle.models.priors import Floored, Nearby, Shared

# For the preset: fixed priors where its own are scaled to the data, or too wide for so few loans.
PRESET_PRIORS = rc.Priors(
    intercept=Nearby(rc.priors.Normal(0.8, 0.5), 0.5),
    mu=rc.priors.OrderedNormal(0, 0.8),
    sigma2=Floored(0.04, 6, 1),
    shift=rc.priors.Normal(0, 0.3),
    gamma=WithSmooths(1, Shared(0.3), Shared(0.08)),
)
# The intercept is measured from the data's own mean, so only a flat prior on it can be calibrated.
LINKED_PRIORS = replace(
    PRESET_PRIORS, default_intercept=rc.priors.Normal(0, 20), default_loading=rc.priors.Normal(0, 2)
)


DRIVER = np.array([[1.0], [-1.5], [1.5], [-0.5], [2.0]])  # for four periods, and one beyond


def declare(loans, extended, driven=False):
    """The paper's model with three components, or with point masses, shifted means and period
    effects. If `driven`, the chance that a regime lasts follows `DRIVER`.
    """
    with pm.Model(
        coords=rc.coords(loans, components=4 if extended else 3, masses=extended)
    ) as model:
        more = {}
        if extended:
            more = {
                "shift": pm.Normal("shift", 0, 0.3, dims="regime"),
                "gamma": pm.Normal("gamma", 0, 0.3, dims=("regime", "covariate")),
                "period_effect": rc.priors.Wandering()("period_effect", ("equation", "period")),
            }
        stay = rc.priors.Beta()("lasts" if driven else "stay", "regime")
        if driven:
            slope = pm.Normal("slope", 0, 1, dims="regime")
            stay = pm.math.sigmoid(pm.math.logit(0.05 + 0.9 * stay) + slope * DRIVER)
        rc.recovery_likelihood(
            loans,
            intercept=rc.priors.Normal(0.8, 0.7)("intercept", "regime"),
            beta=(rc.priors.Pooled() if extended else rc.priors.Lasso())(
                "beta", ("regime", "covariate")
            ),
            cutpoints=rc.priors.OrderedHalfNormal(1.5)("free_cutpoints", "free_cut"),
            mu=rc.priors.OrderedNormal(0, 0.8)("mu", "component"),
            sigma2=rc.priors.InverseGamma(6, 1)("sigma2", "component"),
            stay=stay,
            masses=extended,
            **more,
        )
    return model


def prior_draw(rng, covariates, periods, extended, driven=False):
    components = 2 if extended else 3
    p = {
        "intercept": rng.normal(0.8, 0.7, 2),
        "beta": rng.laplace(0, rng.gamma(3, size=(2, 1)) ** -0.5, (2, covariates)),
        "cutpoints": np.r_[0, np.sort(np.abs(rng.normal(0, 1.5, 1 + extended)))],
        "mu": np.sort(rng.normal(0, 0.8, components)),
        "sigma2": 1 / rng.gamma(6, size=components),
        "stay": rng.beta(0.5, 0.5, 2),
    }
    if extended:
        p["beta"] = rng.normal(
            rng.normal(0, 0.5, covariates), abs(rng.normal(0, 0.25)), (2, covariates)
        )
        p |= wandering_draw(rng, periods)
        p |= {"shift": rng.normal(0, 0.3, 2), "gamma": rng.normal(0, 0.3, (2, covariates))}
    if driven:
        p["stay"] = expit(logit(0.05 + 0.9 * p["stay"]) + rng.normal(size=2) * DRIVER)
    rows = np.resize(p["stay"], (periods, 2))
    state = [int(rng.random() < (1 - rows[0, 0]) / (2 - rows[0].sum()))]
    for stay in rows[1:]:
        state.append(state[-1] if rng.random() < stay[state[-1]] else 1 - state[-1])
    return p | {"state": np.array(state)}


def wandering_draw(rng, periods):
    """From `Wandering()`, for periods that each hold as many loans."""
    sd, memory, r = rng.gamma(2, 0.1, 2), rng.beta(3, 1), 2 * rng.beta(4, 2) - 1
    shape = np.outer(sd, sd) * [[1, r], [r, 1]] / 2  # a Student-t(4) has twice this covariance
    path = stats.multivariate_t(shape=shape, df=4).rvs(periods, random_state=rng).T
    path[:, 0] /= np.sqrt(1 - 0.9 * memory**2)
    for t in range(1, periods):
        path[:, t] += memory * path[:, t - 1]
    return {
        "period_effect": path - path.mean(1, keepdims=True),
        "period_effect_shock_sd": sd,
        "period_effect_memory": np.array(memory),
        "period_effect_correlation": np.array(r),
    }


def preset_draw(rng, x, period):
    """From the preset under PRESET_PRIORS. All covariates but the first are pieces of a curve."""

    def shared(scale, size):
        return np.tile(rng.normal(0, rng.gamma(2, scale / 2), size), (2, 1))

    covariates, periods = x.shape[1], period.max() + 1
    p = prior_draw(rng, covariates, periods, True)
    pooled = rng.normal(rng.normal(0, 0.5), rng.lognormal(np.log(0.15), 0.35), (2, 1))
    p["beta"] = np.hstack([pooled, shared(0.08, covariates - 1)])
    p["gamma"] = np.hstack([shared(0.3, 1), shared(0.08, covariates - 1)])
    p["intercept"] = rng.normal(rng.normal(0.8, 0.5), 0.5, 2)
    first = ndtr(-p["intercept"].mean())
    below = first + (1 - first) * np.cumsum(rng.dirichlet([3, 3, 1]))[:-1]
    p["cutpoints"] = np.r_[0, p["intercept"].mean() + stats.norm.ppf(below)]
    p["sigma2"] += 0.04
    drifts = np.corrcoef(period, x.T)[0, 1:] ** 2 > 0.3
    for equation, name in enumerate(("beta", "gamma")):
        trend = np.polyfit(period, x @ (p[name].mean(0) * drifts), 1)[0]
        p["period_effect"][equation] -= trend * (np.arange(periods) - period.mean())
    return p


def average_loans_lgd(p, state, effect):
    """By period, for a loan whose covariates are all at their means."""
    up_to = ndtr(p["cutpoints"][:, None] - p["intercept"][state] - effect[0])
    partial = p["mu"][:, None] + p["shift"][state] + effect[1]
    return up_to[0] + (
        np.diff(up_to, axis=0) * ndtr(-partial / np.sqrt(1 + p["sigma2"][:, None]))
    ).sum(0)


def linked_draw(rng, p, driver):
    """Adds a standardised driver to a draw from the preset, and gives counts for LINKED_PRIORS."""
    p["driver_slopes"] = 0.05 * rng.standard_t(3, (2, 1))
    p["period_effect"] = effect = p["period_effect"] + p["driver_slopes"] * driver
    p["default_memory"], p["default_sd"] = memory, sd = rng.beta(2, 1.5), rng.gamma(3, 1 / 8)
    p["default_loading"], slope = rng.normal(0, 2), 0.1 * rng.standard_t(3)
    state, odds = p["state"], [0.0]
    now, before, bare = (
        average_loans_lgd(p, state, e) for e in (effect, np.roll(effect, 1, axis=1), 0 * effect)
    )
    for t in range(1, len(state)):
        push = p["default_loading"] * (now[t] - 0.4 - memory * (before[t] - bare[t]))
        push += slope * (driver[t] - memory * driver[t - 1])
        odds.append(memory * odds[-1] + push + sd * rng.standard_normal())
    counts = rng.binomial(10**7, expit(np.array(odds) - 2))
    return pd.DataFrame(
        {"period": 2000 + np.arange(len(state)), "at_risk": 10**7, "defaults": counts}
    )


def draw_y(rng, p, x, period):
    s, extended = p["state"][period], "gamma" in p
    effect = p["period_effect"][:, period] if extended else np.zeros((2, 1))
    label = np.searchsorted(
        p["cutpoints"], rng.normal(p["intercept"][s] + (x * p["beta"][s]).sum(1) + effect[0])
    )
    if not extended:
        return rng.normal(p["mu"][label], np.sqrt(p["sigma2"][label]))
    inner = np.clip(label - 1, 0, 1)
    y = rng.normal(
        p["mu"][inner] + p["shift"][s] + (x * p["gamma"][s]).sum(1) + effect[1],
        np.sqrt(p["sigma2"][inner]),
    )
    return np.select([label == 0, label == 3], [-Y_FULL, Y_FULL], y)


def design(count, periods):
    x = np.random.default_rng(0).standard_normal((count, 1))
    return (x - x.mean()) / x.std(ddof=1), np.arange(count) % periods


def as_loans(y, x, period):
    recovery = np.where(np.abs(y) >= Y_FULL, y > 0, ndtr(y))
    table = pd.DataFrame({"recovery": recovery, "year": 2000 + period, "x": x[:, 0]})
    return rc.read_loans(table, recovery="recovery", period="year", covariates=["x"])


def quantities(p):
    """Functions of parameters and states that do not depend on which regime is called which.

    Draws may lead.
    """
    first = p["state"][..., :1].astype(int)

    def at_first(values, other=0):
        return np.take_along_axis(values, first ^ other, -1)[..., 0]

    moved = {}
    if p["stay"].ndim > first.ndim:  # by period: each move must follow its own row
        lasts = np.diff(p["state"].astype(int)) == 0
        moved = {f"row {t}": at_first(p["stay"][..., t, :]) * lasts[..., 0] for t in (1, 2)}
        p = p | {"stay": p["stay"][..., 0, :]}
    found = moved | {
        "intercept": at_first(p["intercept"]),
        "slope": at_first(p["beta"][..., 0]),
        "other regime's slope": at_first(p["beta"][..., 0], 1),
        "top cut-point": p["cutpoints"][..., -1],
        "lowest mean": p["mu"][..., 0],
        "highest variance": p["sigma2"][..., -1],
        "stay": at_first(p["stay"]),
        "long-run share": (1 - at_first(p["stay"], 1)) / (2 - p["stay"].sum(-1)),
        "switches": np.abs(np.diff(p["state"].astype(int))).sum(-1),
    }
    if "gamma" in p:
        found |= {"shift": at_first(p["shift"]), "shift's slope": at_first(p["gamma"][..., 0])}
        found |= {
            "score's period effect": p["period_effect"][..., 0, -1],
            "shift's period effect": p["period_effect"][..., 1, -1],
            "shift's shock sd": p["period_effect_shock_sd"][..., 1],
            "memory": p["period_effect_memory"],
            "shocks' correlation": p["period_effect_correlation"],
        }
    if p["beta"].shape[-1] > 1:
        found |= {
            "score's smooth term": p["beta"][..., 0, -1],
            "shift's smooth term": p["gamma"][..., 0, -1],
        }
    if "driver_slopes" in p:
        found |= {
            "driver on the score": p["driver_slopes"][..., 0, 0],
            "driver on the shift": p["driver_slopes"][..., 1, 0],
            **{name: p[name] for name in ("default_loading", "default_memory", "default_sd")},
        }
    return found


@njit
def _even_start(flat, blocks, gradient):
    at = blocks.offsets[STAY]
    leave = 1 - flat[at], 1 - flat[at + 1]
    if not min(leave) > 0:
        return -np.inf
    for s in range(2):
        blocks.clamp[0, s] = np.log(0.5 * (leave[0] + leave[1]) / leave[1 - s])
    total = log_likelihood(flat, blocks, gradient)
    for s in range(2 if gradient.size else 0):
        gradient[at + s] += blocks.smoothed[0, 1 - s] / leave[s] - 1 / (leave[0] + leave[1])
    return total


class WithoutStationaryStart(Posterior):
    """A planted bug: the first state is a coin toss, as if the factor for the stationary start had
    been dropped.
    """

    kernel = staticmethod(_even_start)
