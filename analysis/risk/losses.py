"""The loss on a book over one period, by simulation.

In a scenario all loans share a draw and the period's conditions. Scenario i is of draw i % draws.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from recoverycycle.analysis.forecast.large_books import FEW_DRAWS, SAMPLED_LOANS, book_lgd
from recoverycycle.analysis.forecast.outlook import Outlook, Regime
from recoverycycle.data.errors import InputError
from recoverycycle.data.keywords import Options
from recoverycycle.models.fitted.conditions import Book, Conditions
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parts import default_counts
from recoverycycle.models.pieces import chunks, in_proportion, spaced
from recoverycycle.models.progress import tracked

DRAWS = 2000
_MAX_CELLS = 2_000_000  # scenarios × loans in memory at once
LARGEST = 100  # loans of a large book that are simulated one by one, at the least
FEW_LOANS = 1000  # that are simulated under many draws at once
MIN_DEFAULTS = 30  # expected among the others, for their total to be nearly normal
# Given some scenarios, their conditions and some loans: each one's chance of default, as (variant,
# scenario, loan). The variants share their random numbers.
Chance = Callable[[np.ndarray, Conditions, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class LossRequest(Options):
    """The arguments of `Fit.portfolio_loss`."""

    exposure: str
    performing: bool
    default_probability: float | str | Mapping[str, float | str]
    regime: Regime
    levels: Sequence[float]
    scenarios: int
    seed: int

    def __post_init__(self) -> None:
        if not all(0 < level < 1 and self.scenarios * (1 - level) >= 9.99 for level in self.levels):
            raise InputError(
                "Each level must lie between 0 and 1 and leave at least 10 scenarios beyond it. "
                "Raise scenarios (--scenarios): a level of 0.999 needs 10,000."
            )


def _options(outlook: Outlook, count: int, rng: np.random.Generator) -> list[Conditions]:
    """The outlook's conditions, with scenarios on the first axis. Each has shocks of its own."""
    draws = len(outlook.draws)
    rounds = [outlook.conditions(seed) for seed in rng.integers(2**31, size=-(-count // draws))]

    def joined(arrays: Iterable[Any]) -> np.ndarray:
        return np.concatenate([np.broadcast_to(a, (draws, *np.shape(a)[1:-1], 1)) for a in arrays])

    return [
        Conditions(
            joined(one.regime for one in option),
            {name: joined(one.shares[name] for one in option) for name in option[0].shares},
            joined(one.weight for one in option),
        )
        for option in zip(*rounds)
    ]


def _picked(options: list[Conditions], uniform: np.ndarray) -> Conditions:
    """One of the options, by their weights, for each of `uniform[scenario, loan or 1]`."""
    picked, *others = options
    passed = picked.weight
    for option in others:
        takes = uniform >= passed
        shares = {
            name: np.where(
                takes if values.ndim == 2 else takes[:, None], values, picked.shares[name]
            )
            for name, values in option.shares.items()
        }
        picked = Conditions(np.where(takes, option.regime, picked.regime), shares)
        passed = passed + option.weight
    return replace(picked, weight=np.ones((len(uniform), 1)))


def _mean_losses(
    draws: Draws,
    book: Book,
    loans: np.ndarray,
    rows: np.ndarray,
    options: list[Conditions],
    chance: Chance,
) -> np.ndarray:
    """What these `loans` are expected to lose in the scenarios `rows`, as shares of exposure."""
    lgds = (1 - draws.law(book[loans], one).expected_recovery() for one in options)
    return np.sum(
        [o.weight * chance(rows, o, loans) * lgd for o, lgd in zip(options, lgds)], axis=0
    )


def _split(
    draws: Draws, book: Book, exposure: np.ndarray, options: list[Conditions], chance: Chance
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The loans to simulate; and a sample of the many small ones, with the exposure behind each."""
    size = SAMPLED_LOANS * (1 if book.level is None else 25)  # a level's loans share its effect
    rows = spaced(len(draws), FEW_DRAWS)
    under = [option.mapped(itemgetter(rows)) for option in options]
    by_size = exposure.argsort(kind="stable")
    chances = (chance(rows, under[0], by_size) * np.ones(len(book))).mean((0, 1))
    at_risk = exposure[by_size] * chances
    # Of each number of the smallest loans, whether their total is nearly normal.
    is_normal = at_risk.cumsum() ** 2 > MIN_DEFAULTS * (at_risk * exposure[by_size]).cumsum()
    count = np.flatnonzero(is_normal[:-LARGEST]).max(initial=-1) + 1
    if count < 3 * size:
        return by_size[-max(int((exposure > 0).sum()), 1) :], by_size[:0], exposure[:0]
    small, large = np.split(by_size, [count])
    mean = _mean_losses(draws.take(rows), book, small, rows, under, chance).mean((0, 1))
    order = mean.argsort(kind="stable")
    chosen, counts = in_proportion(at_risk[order], size)
    sample = order[chosen]
    behind = counts / chances[sample]
    return large, small[sample], behind * (exposure[small] @ mean) / (behind @ mean[sample])


def _total_of_many(
    mean: np.ndarray,
    lgd: np.ndarray,
    chance: np.ndarray,
    exposure: np.ndarray,
    behind: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """The small loans' loss at the normal scores `z`, from a sample's first three cumulants."""
    second, third = (
        (chance * (lgd - mean) ** k + (1 - chance) * (-mean) ** k) @ (behind * exposure ** (k - 1))
        for k in (2, 3)
    )
    return mean @ behind + np.sqrt(second) * z + third / (second + 1e-300) * (z**2 - 1) / 6


def _totals(
    draws: Draws,
    book: Book,
    exposure: np.ndarray,
    options: list[Conditions],
    chance: Chance,
    rng: np.random.Generator,
) -> np.ndarray:
    """The loss as (variant, draw, scenario). Of several `options`, each loan picks its own."""
    large, sample, behind = _split(draws, book, exposure, options, chance)
    loans = np.r_[large, sample]
    scenario = np.arange(len(options[0].weight)).reshape(-1, len(draws)).T
    size = max(1, _MAX_CELLS // (len(loans) * draws.effort))
    # Under one draw's few scenarios most of many loans do not default, and are skipped.
    sizes = (1, size) if len(loans) > FEW_LOANS else (size // 50 + 1, 1)
    steps = list(itertools.product(*map(chunks, scenario.shape, sizes)))
    done, totals = [], []
    for some, piece in tracked(steps, len(steps), "Scenarios"):
        done.append(rows := scenario[some, piece].ravel())
        shape = len(rows), len(loans)
        draw = draws.take(some)
        own = [option.mapped(itemgetter(rows)) for option in options]
        under = _picked(own, rng.random(shape)) if own[1:] else own[0]
        chances = chance(rows, under, loans) * np.ones(shape)
        defaults = (rng.random(shape) if (chances < 1).any() else np.zeros(shape)) < chances
        hit = np.flatnonzero(defaults.any((0, 1)) | (np.arange(len(loans)) >= len(large)))
        lgd = np.zeros(shape)
        law = draw.law(book[loans[hit]], under.at(hit) if own[1:] else under)
        lgd[:, hit] = 1 - law.sample_recovery(rng)
        totals.append((lgd * defaults)[..., : len(large)] @ exposure[large])
        if len(sample):
            mean = _mean_losses(draw, book, sample, rows, own, chance)
            drawn = lgd[:, len(large) :], chances[..., len(large) :], exposure[sample]
            totals[-1] += _total_of_many(mean, *drawn, behind, rng.standard_normal(len(rows)))
    return np.concatenate(totals, axis=1)[:, np.concatenate(done).argsort()[scenario]]


def scenarios(
    outlook: Outlook, count: int, rng: np.random.Generator
) -> tuple[Conditions, list[Conditions]]:
    """The conditions of each scenario, and those of each regime in it."""
    options = _options(outlook, count, rng)
    shared = _picked(options, rng.random(options[0].weight.shape))
    if outlook.over_the_sample:  # the options are periods
        bad = np.resize(np.asarray(outlook.fixed), shared.weight.shape)
        options = [Conditions(s, shared.shares, weight) for s, weight in enumerate((bad, 1 - bad))]
    return shared, options


def average_lgds(outlook: Outlook, book: Book, count: int, seed: int) -> np.ndarray:
    """Scenarios of the average LGD of loans that all default."""
    rng = np.random.default_rng(seed)
    shared, _ = scenarios(outlook, count, rng)
    alike = np.full(len(book), 1 / len(book))
    return _totals(outlook.draws, book, alike, [shared], lambda *_: np.ones((1, 1, 1)), rng).ravel()


def at_given_chances(
    draws: Draws, book: Book, exposure: np.ndarray, chances: np.ndarray, asked: LossRequest
) -> pd.DataFrame:
    """`chances` of default are by regime and loan."""

    def chance(_: Any, under: Conditions, loans: np.ndarray) -> np.ndarray:
        return np.where(np.atleast_2d(under.regime) == 0, *chances[:, loans])[None]

    outlook = Outlook(draws, asked.regime, None, DRAWS)
    rng = np.random.default_rng(asked.seed)
    some = outlook.draws
    shared, by_regime = scenarios(outlook, asked.scenarios, rng)
    totals = _totals(some, book, exposure, [shared], chance, rng)[0]
    apart = _totals(some, book, exposure, by_regime, chance, rng)[0] if some.has_cycle else None

    # The expected loss is summed, not simulated. Few draws take several rounds of shocks.
    rounds = [outlook.conditions(seed) for seed in range(-(-DRAWS // len(some)))]
    expected = 0.0
    for under, regime in itertools.product(itertools.chain(*rounds), (0, 1)):
        share = (under.weight * (under.regime == regime))[:, 0]
        at_risk = exposure * chances[regime]
        if share.any() and at_risk.any():
            lgd = book_lgd(some, book, [replace(under, weight=np.ones((1, 1)))], at_risk)
            expected += (share * lgd).mean() * at_risk.sum() / len(rounds)
    return tabulate(expected, totals, apart, asked.levels, rng)


def of_performing(
    draws: Draws, book: Book, exposure: np.ndarray, long_run: np.ndarray | None, asked: LossRequest
) -> pd.DataFrame:
    """Defaults and recoveries together. Loans may have their own `long_run` chances of default."""
    counts = default_counts.required(draws.context)
    usual_rate = (counts.defaults / np.maximum(counts.trials, 1)).mean()
    offset = np.zeros(len(book)) if long_run is None else logit(long_run) - logit(usual_rate)
    outlook = Outlook(draws, "next", None, DRAWS)
    rng = np.random.default_rng(asked.seed)
    shared, _ = scenarios(outlook, asked.scenarios, rng)
    # Shuffled rates keep their own law, and lose their tie to the recoveries.
    odds = shared.shares["default_odds"]
    both = np.stack([odds, rng.permutation(odds)])

    def chance(rows: np.ndarray, _: Any, loans: np.ndarray) -> np.ndarray:
        return expit(both[:, rows] + offset[loans])

    joint, apart = _totals(outlook.draws, book, exposure, [shared], chance, rng)
    table = tabulate(joint.mean(), joint, None, asked.levels, rng)
    table["independent"] = [apart.mean(), *tail(apart, asked.levels)]
    return table.assign(from_dependence=1 - table["independent"] / table["loss"])


def value_at_risk(losses: np.ndarray, level: float) -> float:
    return float(np.quantile(losses, level, method="inverted_cdf"))


def tail(losses: np.ndarray, levels: Sequence[float]) -> list[float]:
    """The sd, then the VaR and the expected shortfall at each level."""
    figures = [losses.std()]
    for level in levels:
        var = value_at_risk(losses, level)
        figures += [var, var + np.maximum(losses - var, 0).mean() / (1 - level)]
    return figures


def tabulate(
    expected: float,
    totals: np.ndarray,
    apart: np.ndarray | None,
    levels: Sequence[float],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """`totals` are (draw, scenario). `apart` is the same with a regime of its own for each loan."""
    tails = [f"{name} {100 * level:g}%" for level in levels for name in ("VaR", "ES")]
    # Resampling whole draws counts the error from using few of them, and that of the scenarios.
    resampled = [totals[rng.integers(len(totals), size=len(totals))] for _ in range(50)]
    table = pd.DataFrame(
        {
            "measure": ["expected loss", "sd", *tails],
            "loss": [expected, *tail(totals, levels)],
            "simulation_error": np.std([[r.mean(), *tail(r, levels)] for r in resampled], axis=0),
            "ignoring_cycle": np.nan if apart is None else [expected, *tail(apart, levels)],
        }
    )
    return table.assign(understated_by=1 - table["ignoring_cycle"] / table["loss"])
