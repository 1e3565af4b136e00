"""What open workouts will still collect and lose, from their ledger."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from recoverycycle.analysis.forecast.outlook import Outlook
from recoverycycle.analysis.forecast.predict import quantile_columns
from recoverycycle.analysis.risk import observed
from recoverycycle.analysis.risk.downturn import named
from recoverycycle.data import limits
from recoverycycle.data.cells.ordinals import PER_YEAR
from recoverycycle.data.errors import InputError
from recoverycycle.data.ledger.options import check_every
from recoverycycle.data.loans import Loans
from recoverycycle.data.periods import Periods
from recoverycycle.data.scale import MARGIN
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.intervals import MASS
from recoverycycle.models.parts.cash import final_recoveries, history, required
from recoverycycle.models.parts.cash.panel import MIN_AT_AGE
from recoverycycle.models.parts.cash.paths import PATHS_PER_DRAW, OpenCash

BOUNDS = (1 - MASS) / 2, (1 + MASS) / 2


def forecasts(draws: Draws, quantiles: Sequence[float]) -> pd.DataFrame:
    """The columns of `predict`, for each open loan."""
    loans, cash = required(draws)
    assert loans.workouts is not None and loans.workouts.open.recovered is not None
    levels, names = quantile_columns(quantiles)
    final = final_recoveries(loans, cash)
    mean = final.mean(0)
    further = mean - loans.workouts.open.recovered
    # A single loan's paths are too few to tell its luck from the doubt about its mean.
    shared = shared_sd(cash, np.ones(len(mean))) / max(abs(cash.paths.further.mean(0).sum()), 1e-12)
    doubt = ndtri(BOUNDS[1]) * shared * np.abs(further)
    columns = {
        "expected_recovery": mean,
        "expected_lgd": 1 - mean,
        "expected_recovery_low": np.maximum(mean - doubt, final.min(0)),
        "expected_recovery_high": np.minimum(mean + doubt, final.max(0)),
        "p_no_recovery": (final <= MARGIN).mean(0),
        "p_full_recovery": (final >= 1 - MARGIN).mean(0),
        **dict(zip(names, np.quantile(final, levels, axis=0))),
        "p_bad": Outlook(draws, None, loans.workouts.open.period).p_bad if len(mean) else np.nan,
    }
    return pd.DataFrame(columns | {"p_bad": np.broadcast_to(columns["p_bad"], len(mean))})


def shared_sd(cash: OpenCash, weights: np.ndarray) -> float:
    """The sd of the total further cash, from the parameters and the calendar but not from luck."""
    totals = (cash.paths.further @ weights).reshape(-1, PATHS_PER_DRAW)
    return float(np.sqrt(max(np.cov(totals.T)[0, 1], 0)))


def best_estimates(cash: OpenCash, further: np.ndarray | None = None) -> np.ndarray:
    """Each open loan's provision: its balance less its further cash, valued today."""
    further = cash.further if further is None else further
    return np.maximum(cash.panel.payments.balance[cash.panel.is_open] - further * cash.exposure, 0)


def provisions(draws: Draws, periods: Sequence[int | str] | None = None) -> pd.DataFrame:
    """What each open loan still owes, and how much of that it is expected to lose."""
    _, cash = required(draws)
    panel = cash.panel
    balance = panel.payments.balance[panel.is_open]
    in_downturn = cash.further_under(_downturn(draws, periods))
    provision = best_estimates(cash)
    stressed = best_estimates(cash, in_downturn)
    owed = np.where(balance > 0, balance, np.nan)
    columns = {"balance": balance, "provision": provision, "elbe": provision / owed}
    return pd.DataFrame(columns | {"lgd_in_default": np.maximum(stressed, provision) / owed})


def _downturn(draws: Draws, periods: Sequence[int | str] | None) -> np.ndarray:
    """The calendar effects in those periods, as (draw, 1, equation).

    By default they are the two well-filled years in which loans paid least.
    """
    loans, cash = required(draws)
    panel = cash.fitted
    calendar = cash.draws["calendar"].values.astype(float)
    year = panel.ordinals("year")
    if periods is not None:
        position = panel.ordinals(loans.periods.freq) - loans.periods.first
        weights = named(draws.outline, periods).weights
        length = max(panel.payments.step * PER_YEAR[loans.periods.freq] // 12, 1)
        near = np.abs(position[:, None] - np.arange(len(weights))) <= length // 2
        chosen = near @ weights
    else:
        amounts = calendar[:, [history.FULL, history.SIZE]].mean((0, 1))
        level = calendar[:, history.PAYS].mean(0) + amounts
        steps = pd.DataFrame({"level": level, "open": panel.was_open.sum(0)}).groupby(year).mean()
        filled = steps[steps["open"] >= min(MIN_AT_AGE, steps["open"].max())]
        chosen = np.isin(year, filled["level"].nsmallest(2).index)
    return (calendar @ chosen / max(chosen.sum(), 1e-12))[:, None]


def losses(draws: Draws, scenarios: int, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    """The open loans' expected loss, and its scenarios by draw. Each loan has one of its lucks."""
    loans, cash = required(draws)
    lost = (1 - final_recoveries(loans, cash)) * cash.exposure
    by_draw = lost.reshape(-1, PATHS_PER_DRAW, len(cash.ages))
    each = -(-scenarios // len(by_draw))
    blocks = np.arange(len(cash.ages)) % 500  # loans that take the same luck, to save time
    sums = np.array([[np.bincount(blocks, luck) for luck in draw] for draw in by_draw])
    picks = (rng.integers(PATHS_PER_DRAW, size=(each, sums.shape[-1])) for _ in sums)
    totals = [np.take_along_axis(s, p, 0).sum(1) for s, p in zip(sums, picks)]
    return lost.mean(0).sum(), np.array(totals)


def collections(draws: Draws, every: str, by: str | None) -> pd.DataFrame:
    check_every(every)
    _, cash = required(draws)
    names, group = _segments(draws, by)
    money = cash.paths.money if by is None else cash.simulate(cash.calendar, group).money
    ordinals, shares = cash.by_period(every)
    money = money @ shares
    plain = (cash.panel.triangle(cash.steps) * cash.exposure[:, None]) @ shares
    count = np.flatnonzero(money.any((0, 1))).max(initial=0) + 1
    low, high = np.quantile(money, BOUNDS, axis=0)
    parts = [
        pd.DataFrame(
            {
                "segment": name,
                "period": Periods(every, int(ordinals[0]), len(ordinals)).labels,
                "expected_cash": money[:, k].mean(0),
                "expected_cash_low": low[k],
                "expected_cash_high": high[k],
                "triangle_cash": plain[group == k].sum(0),
            }
        )[:count]
        for k, name in enumerate(names)
    ]
    table = pd.concat(parts, ignore_index=True)
    return table.drop(columns="segment") if by is None else table


def labels_by(loans: Loans, by: str) -> np.ndarray:
    """The segment of every default, in the file's order."""
    assert loans.workouts is not None
    labels = observed.segments(loans.with_open(np.zeros(len(loans.workouts.open))), by)
    if labels is None or len(set(labels)) > limits.LEVELS:
        raise InputError(
            f"by must be a determinant with at most {limits.LEVELS} values. This fit has "
            f"{list(loans.determinants)}."
        )
    return labels


def _segments(draws: Draws, by: str | None) -> tuple[list[str], np.ndarray]:
    """Their names, and each open loan's number among them."""
    loans, cash = required(draws)
    is_open = cash.panel.is_open
    labels = None if by is None else labels_by(loans, by)
    if labels is None or not is_open.any():
        return [observed.ALL], np.zeros(is_open.sum(), dtype=int)
    names, group = np.unique(labels[is_open].astype(str), return_inverse=True)
    return names.tolist(), group


def vintages(draws: Draws, every: str, ages_every: str | None = None) -> pd.DataFrame:
    """Cash and balances at cure, undiscounted. Ages are in units of `ages_every`, or of `every`."""
    check_every(every)
    _, cash = required(draws)
    panel = cash.panel
    flows = panel.payments
    unit = 12 // PER_YEAR[ages_every or every]
    ordinals, vintage = np.unique(panel.began // (12 // PER_YEAR[every]), return_inverse=True)
    cured = np.flatnonzero(~np.isnan(flows.cure_share) & ~panel.is_open)
    # A step's cash is spread over its months.
    ahead = panel.now + np.arange(cash.steps * flows.step) + 0.5
    further = (cash.paths.cash + cash.paths.cured) / flows.step
    ages = int((ahead[-1] - panel.began.min()) // unit) + 1
    totals = np.zeros((len(ordinals), ages))

    def add(loan: np.ndarray, month: Any, share: np.ndarray) -> None:
        age = np.maximum((month - panel.began[loan] - 0.05) // unit, 0).astype(int)
        np.add.at(totals, (vintage[loan], age), share * panel.exposure[loan])

    still = np.flatnonzero(panel.is_open)
    late = panel.unseen * flows.step
    add(flows.owner, flows.month, flows.share)
    add(cured, panel.ended[cured], flows.cure_share[cured])
    for k, month in enumerate(ahead):
        add(still, month - late[still], further[:, k // flows.step])
    count = np.flatnonzero(totals.any(0)).max(initial=0) + 1
    recovered = totals[:, :count].cumsum(1) / np.bincount(vintage, panel.exposure)[:, None]
    youngest_open = (
        pd.Series(panel.began + late).where(panel.is_open).groupby(vintage).max().to_numpy()
    )
    age = np.arange(1, count + 1)
    table = {
        "period": np.repeat([Periods(every, int(o), 1).label(0) for o in ordinals], count),
        "age": np.tile(age, len(ordinals)),
        "recovered": recovered.ravel(),
        "forecast": (youngest_open[:, None] + age * unit > panel.now).ravel(),
    }
    return pd.DataFrame(table)
