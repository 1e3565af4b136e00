"""What a validation asks of the model: forecasts of single loans, and scenarios of the book."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from recoverycycle.analysis.draws import Draws, chunks
from recoverycycle.analysis.forecast import predict as forecast
from recoverycycle.analysis.forecast.conditions import Condition
from recoverycycle.analysis.forecast.predict import Outlook
from recoverycycle.analysis.risk import downturn
from recoverycycle.analysis.risk.downturn import Downturn
from recoverycycle.analysis.validation.statistics import CLASSES, lgd_class
from recoverycycle.data.errors import InputError
from recoverycycle.data.scale import MARGIN, to_probit
from recoverycycle.models.chain import advance

LEAST_SCENARIOS = 1_000
MOST_SCENARIOS = 4_000
_MOST_CELLS = 20_000_000  # scenarios × loans; a larger book takes fewer scenarios
_IN_CACHE = 32_000


@dataclass(frozen=True)
class Forecasts:
    """For each loan, in its own period."""

    expected_lgd: np.ndarray
    p_none: np.ndarray
    p_full: np.ndarray
    pit: np.ndarray  # of the LGD, so a high one is a loss that the model thought unlikely


@dataclass(frozen=True)
class Scenarios:
    totals: np.ndarray  # (scenario, group): weighted sums of LGD
    at_masses: np.ndarray  # (scenario, 2): the shares with no recovery, and with a full one
    contingency: np.ndarray  # (scenario, estimated class, realised class)


def digest(draws: Draws) -> str:
    """The SHA-256 of the posterior draws, which is the same with and without the loans."""
    found = hashlib.sha256()
    for name, values in sorted((draws.named | {"state": draws.state}).items()):
        found.update(name.encode() + np.ascontiguousarray(values, dtype="<f8").tobytes())
    return found.hexdigest()


def downturn_of(
    draws: Draws, estimate: str, periods: Sequence[int | str] | None
) -> Downturn | None:
    """The downturn whose LGD is under test, or None if that is the expected LGD."""
    if estimate not in ("expected", "downturn"):
        raise InputError(f"estimate must be expected or downturn, not {estimate!r}.")
    if estimate == "expected":
        if periods is not None:
            raise InputError(
                'periods names a downturn, so it needs estimate="downturn" (--estimate downturn).'
            )
        return None
    if not draws.loans.has_periods:
        raise InputError(
            "There is no downturn LGD: this fit's loans have no periods. Test the expected LGD."
        )
    return downturn.worst_seen(draws) if periods is None else downturn.named(draws.loans, periods)


def undated_lgd(draws: Draws, x: np.ndarray, chosen: Downturn | None) -> np.ndarray:
    """Each loan's LGD in the downturn, or else in the period after the sample."""
    loans = draws.as_new_defaults(x)
    if chosen is not None:
        return downturn.by_loan(draws, loans, chosen)["downturn_lgd"].to_numpy()
    return forecast.predict(Outlook(draws, None, None), loans, ())["expected_lgd"].to_numpy()


def at_masses(recovery: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether nothing was recovered, and whether all was. What lies beyond counts with them."""
    return recovery <= MARGIN, recovery >= 1 - MARGIN


def _by_period(position: np.ndarray, size: int) -> Iterator[tuple[int, np.ndarray]]:
    """Pieces of at most `size` rows, each with its period's rank among the distinct ones."""
    for k, period in enumerate(np.unique(position)):
        rows = np.flatnonzero(position == period)
        yield from ((k, rows[part]) for part in chunks(len(rows), size))


def forecasts(
    draws: Draws,
    x: np.ndarray,
    position: np.ndarray,
    recovery: np.ndarray,
    rng: np.random.Generator,
) -> Forecasts:
    outlook = Outlook(draws, None, position)
    loans = draws.as_new_defaults(x)
    table = forecast.predict(outlook, loans, ())
    p_none = table["p_no_recovery"].to_numpy()
    p_full = table["p_full_recovery"].to_numpy()
    below = np.zeros(len(x))
    y = to_probit(np.clip(recovery, 0, 1))
    for rows in chunks(len(x), 50):
        for condition in outlook.conditions(rows):
            law = condition.mixture(outlook.draws, loans[rows])
            below[rows] += (condition.weight * law.below(y[rows])).mean(0)
    # An outcome on a mass takes a random place within it, or no model's PIT would be uniform.
    place = rng.random(len(x))
    pit = np.select(at_masses(recovery), [1 - place * p_none, place * p_full], 1 - below)
    return Forecasts(table["expected_lgd"].to_numpy(), p_none, p_full, np.clip(pit, 0, 1))


def _outwards(periods: np.ndarray, last: int) -> Iterator[list[tuple[int, int]]]:
    """For each side of the sample, (rank, distance) of the periods there, the nearest first."""
    for distance in (-periods, periods - last):
        yield [(int(k), int(distance[k])) for k in distance.argsort() if distance[k] > 0]


def _regime_paths(draws: Draws, periods: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As (draw, period): the draw's own states, and its chain run on outside the sample."""
    last = draws.structure.periods - 1
    path = draws.state[:, np.clip(periods, 0, last)]
    if not draws.keeps_both_regimes:
        return np.zeros_like(path)
    for edge, steps in zip((0, last), _outwards(periods, last)):
        state = draws.state[:, edge]
        reached = 0
        for k, distance in steps:
            p_bad = advance(state == 0, draws.named["stay"], distance - reached)
            state = path[:, k] = (rng.random(len(draws)) >= p_bad).astype(np.int64)
            reached = distance
    return path


def _effect_paths(draws: Draws, periods: np.ndarray, seed: int) -> np.ndarray | None:
    """As (draw, equation, period)."""
    path = draws.effects(periods, seed)
    memory = draws.structure.period_memory
    if path is None or draws.structure.period_shock_nu or not memory:
        return path
    # Effects of a fixed memory come with independent surprises, so carry each into the next.
    last = draws.structure.periods - 1
    for edge, steps in zip((0, last), _outwards(periods, last)):
        known = effect = draws.named["period_effect"][..., edge]
        reached = 0
        for k, distance in steps:
            kept = memory ** (distance - reached)
            kept_of_known = memory**distance
            surprise = (path[..., k] - kept_of_known * known) / np.sqrt(1 - kept_of_known**2)
            effect = path[..., k] = kept * effect + np.sqrt(1 - kept**2) * surprise
            reached = distance
    return path


def scenarios(
    draws: Draws,
    x: np.ndarray,
    position: np.ndarray,
    estimated: np.ndarray,
    weights: sparse.csr_array,
    rng: np.random.Generator,
) -> Scenarios:
    """In a scenario all loans share a draw, and one path of regimes and effects.

    `weights` is (loan, group).
    """
    count = int(np.clip(_MOST_CELLS // len(x), LEAST_SCENARIOS, MOST_SCENARIOS))
    some = Outlook(draws, None, position, count).draws
    periods = np.unique(position)
    some = some.take(np.arange(count) % len(some))
    regime = _regime_paths(some, periods, rng)
    effect = _effect_paths(some, periods, int(rng.integers(2**31)))
    totals = np.zeros((weights.shape[1], count))
    masses = np.zeros((count, 2))
    contingency = np.zeros((count, len(CLASSES), len(CLASSES)))
    each = np.arange(count)[:, None]
    for k, rows in _by_period(position, _IN_CACHE // count):
        shared = Condition(np.ones(1), regime[:, [k]], None if effect is None else effect[..., [k]])
        recovery = shared.mixture(some, draws.as_new_defaults(x[rows])).sample_recovery(rng)
        part = weights[rows]
        groups = np.unique(part.indices)  # a few loans belong to few of the groups
        totals[groups] += part[:, groups].T @ (1 - recovery.T)
        masses += np.column_stack([at.sum(1) for at in at_masses(recovery)])
        np.add.at(contingency, (each, lgd_class(estimated[rows]), lgd_class(1 - recovery)), 1)
    return Scenarios(totals.T, masses / len(x), contingency)
