"""Values by draw and loan: the log likelihood and replicated data, with the checks on them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from recoverycycle.data.scale import Y_FULL, Y_MARGIN, to_recovery
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.kernel.summed import given_states
from recoverycycle.models.parts.cash import required
from recoverycycle.models.pieces import chunks, spaced


def log_likelihood(draws: Draws, rows: np.ndarray) -> np.ndarray:
    """log p(y | parameters, state) with the label summed out, as (draw, loan)."""
    out = np.empty((len(draws), len(rows)))
    if not len(rows):
        return out
    blocks = draws.blocks(rows)
    for flat, state, row in zip(draws.flat, draws.state, out):
        given_states(flat, blocks, state, row, np.empty((0, 0)))
    return out


def replicate(draws: Draws, rows: np.ndarray, seed: int) -> np.ndarray:
    """A new y for each draw and loan, given the draw's states.

    At a boundary they tie, as the loans do, or no rank could tell the two apart fairly.
    """
    rng = np.random.default_rng(seed)
    found = [draws.fitted(rows[part]).sample(rng) for part in chunks(len(rows), 50)]
    y = np.concatenate([np.empty((len(draws), 0)), *found], axis=1)
    if not draws.structure.masses:
        y[(y < -Y_MARGIN) & draws.structure.low] = -Y_FULL
        y[(y > Y_MARGIN) & draws.structure.high] = Y_FULL
    return y


def for_arviz(
    draws: Draws, posterior: xr.Dataset, groups: Sequence[str], seed: int
) -> dict[str, xr.Dataset]:
    """`observed_data`, and those of the pointwise `groups` named, for the loans that were seen."""
    rows = np.flatnonzero(draws.loans.observed)
    makers = {
        "log_likelihood": lambda: log_likelihood(draws, rows),
        "posterior_predictive": lambda: replicate(draws, rows, seed),
    }
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, "loan": rows}
    shape = [len(labels) for labels in coords.values()]
    found = {
        n: xr.Dataset({"y": (list(coords), makers[n]().reshape(shape))}, coords) for n in groups
    }
    found["observed_data"] = xr.Dataset({"y": ("loan", draws.loans.y[rows])}, {"loan": rows})
    return found


def checks(draws: Draws, seed: int) -> pd.DataFrame:
    """Observed statistics against those of replicated portfolios."""
    table, values = _of_cash(draws) if "cash" in draws.staged else _of_recoveries(draws, seed)
    observed = values[0]
    replicated = values[1:]
    low, high = np.quantile(replicated, [0.025, 0.975], axis=0)
    return table.assign(
        observed=observed,
        predicted=replicated.mean(0),
        low=low,
        high=high,
        p_higher=(replicated > observed).mean(0) + (replicated == observed).mean(0) / 2,
    )


def _of_recoveries(draws: Draws, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The statistics' names, and their values as (book, statistic). The first book is the real."""
    loans = draws.loans
    rows = spaced(len(loans), 20_000)
    both = to_recovery(np.vstack([loans.y[rows], replicate(draws.thinned(500), rows, seed)]))
    statistics = {
        ("share with no recovery", ""): (both == 0).mean(1),
        ("share with full recovery", ""): (both == 1).mean(1),
        ("mean recovery", ""): both.mean(1),
        ("sd of recovery", ""): both.std(1),
    }
    period = loans.period[rows]
    for t in np.unique(period):
        statistics["mean recovery", str(loans.periods.label(t))] = both[:, period == t].mean(1)
    names = pd.DataFrame(list(statistics), columns=["statistic", "period"])
    return names, np.column_stack(list(statistics.values()))


def _of_cash(draws: Draws) -> tuple[pd.DataFrame, np.ndarray]:
    """A ledger's statistics, of undiscounted cash, since open loans have no recovery yet."""
    loans, cash = required(draws)
    panel = cash.panel
    cells = np.nonzero(panel.is_followed)
    year = np.ceil(panel.age[cells] - 1e-9).astype(int)
    ordinal = panel.ordinals(loans.periods.freq)[cells[1]]
    keys = [np.unique(key, return_inverse=True) for key in (year, ordinal)]
    # Each mean is over the loans that have reached that age or period.
    is_first = [np.diff(cells[0] * len(labels) + code, prepend=-1) > 0 for labels, code in keys]
    held = [np.bincount(code, first) for (_, code), first in zip(keys, is_first)]

    def statistics(net: np.ndarray, cured: np.ndarray) -> np.ndarray:
        so_far = net.sum(1, where=panel.is_followed) + cured
        means = [np.bincount(code, net[cells]) / count for (_, code), count in zip(keys, held)]
        return np.concatenate([[(so_far <= 0).mean(), so_far.mean()], *means])

    values = [statistics(panel.net, panel.cured)]
    for net, cured in cash.replicates(200):
        values.append(statistics(net, cured.sum(1, where=panel.is_followed)))
    labels = (str(loans.periods.label(o - loans.periods.first)) for o in keys[1][0])
    names = [("share with no recovery so far", "", None), ("mean recovery so far", "", None)]
    names += [("cash by age", "", age) for age in keys[0][0]]
    names += [("cash by period", label, None) for label in labels]
    return pd.DataFrame(names, columns=["statistic", "period", "age"]), np.array(values)
