"""What has one value for each draw and loan: the log likelihood, replicated data, and the checks
built on them.
"""

import numpy as np
import pandas as pd

from recoverycycle.data.scale import to_recovery
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.kernel.summed import given_states
from recoverycycle.models.pieces import chunks, spaced


def log_likelihood(draws: Draws, rows: np.ndarray) -> np.ndarray:
    """log p(y | parameters, state) with the label summed out, as (draw, loan)."""
    blocks = draws.blocks(rows)
    out = np.empty((len(draws), len(rows)))
    for flat, state, row in zip(draws.flat, draws.state, out):
        given_states(flat, blocks, state, row, np.empty((0, 0)))
    return out


def replicate(draws: Draws, rows: np.ndarray, seed: int) -> np.ndarray:
    """A new y for each draw and loan, given the draw's states."""
    rng = np.random.default_rng(seed)
    return np.concatenate(
        [
            draws.without("cash_lift").fitted(rows[part]).sample(rng)
            for part in chunks(len(rows), 50)
        ],
        axis=1,
    )


def checks(draws: Draws, seed: int) -> pd.DataFrame:
    """Observed statistics against those of replicated portfolios, on at most 20,000 loans."""
    loans = draws.loans
    rows = spaced(len(draws.loans), 20_000)
    both = to_recovery(np.vstack([loans.y[rows], replicate(draws.thinned(500), rows, seed)]))
    statistics = {
        ("share with no recovery", ""): (both == 0).mean(1),
        ("share with full recovery", ""): (both == 1).mean(1),
        ("mean recovery", ""): both.mean(1),
        ("sd of recovery", ""): both.std(1),
    }
    for t in np.unique(loans.period[rows]):
        statistics["mean recovery", str(loans.periods.label(t))] = both[
            :, loans.period[rows] == t
        ].mean(1)
    values = np.array(list(statistics.values()))
    observed = values[:, :1]
    replicated = values[:, 1:]
    low, high = np.quantile(replicated, [0.025, 0.975], axis=1)
    return pd.DataFrame(list(statistics), columns=["statistic", "period"]).assign(
        observed=observed[:, 0],
        predicted=replicated.mean(1),
        low=low,
        high=high,
        p_higher=(replicated > observed).mean(1) + (replicated == observed).mean(1) / 2,
    )
