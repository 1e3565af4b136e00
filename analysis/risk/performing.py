"""A performing book's loss over the next period: defaults and recoveries simulated together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from recoverycycle.analysis.draws import Draws, chunks
from recoverycycle.analysis.forecast import future as futures
from recoverycycle.analysis.risk import losses
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.models.predictive import Covariates, mixture


def require_counts(loans: Loans) -> None:
    if loans.at_risk is None:
        raise InputError(
            "A performing book needs a model of defaults. Fit with at_risk (--at-risk), or give "
            "default_probability (--pd) without performing."
        )


def relative_odds(loans: Loans, chance: np.ndarray) -> np.ndarray:
    """How far each loan's long-run log odds of default lie from those of the history's book."""
    assert loans.at_risk is not None
    rates = loans.at_risk.defaults / np.maximum(loans.at_risk.loans, 1)
    return logit(chance) - logit(rates.mean())


def portfolio_loss(
    draws: Draws,
    x: Covariates,
    exposure: np.ndarray,
    offset: np.ndarray,
    levels: Sequence[float],
    scenarios: int,
    seed: int,
) -> pd.DataFrame:
    """`offset` is added to the log odds of default, by loan or for all."""
    losses.check_levels(levels, scenarios)
    some = draws.informed.thinned(losses.DRAWS)
    rng = np.random.default_rng(seed)
    each = -(-scenarios // len(some))
    period = draws.structure.periods
    copies = some.take(np.arange(len(some)).repeat(each))
    future = futures.simulate(copies, period, period + 1, seed)
    assert future.log_odds is not None
    # Shuffled rates keep their own law, and lose their tie to the recoveries.
    log_odds = np.stack([future.log_odds, rng.permutation(future.log_odds)])

    totals = np.empty((2, len(copies)))
    for d in range(len(some)):
        named = some.take(slice(d, d + 1)).named
        for part in chunks(each, max(1, 500_000 // len(x))):
            rows = d * each + np.arange(each)[part]
            defaults = rng.random((len(rows), len(x))) < expit(log_odds[:, rows] + offset)
            scenario, loan = np.nonzero(defaults.any(0))
            state = future.state[rows[scenario]].T
            effect = future.effect[rows[scenario]].T
            recovery = mixture(some.structure, named, x[loan], state, effect).sample_recovery(rng)
            lost = exposure[loan] * (1 - recovery[0]) * defaults[:, scenario, loan]
            totals[:, rows] = [np.bincount(scenario, amounts, len(rows)) for amounts in lost]

    joint, apart = totals.reshape(2, len(some), each)
    table = losses.tabulate(losses.Losses(joint.mean(), joint, None), levels, rng)
    table["independent"] = [apart.mean(), *losses.tail(apart, levels)]
    return table.assign(from_dependence=1 - table["independent"] / table["loss"])
