"""What a validation asks of the model: forecasts of single loans, and scenarios of the book."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from recoverycycle.analysis.forecast import predict
from recoverycycle.analysis.forecast.outlook import Laws, Outlook
from recoverycycle.analysis.risk import downturn
from recoverycycle.analysis.risk.downturn import Downturn
from recoverycycle.analysis.validation.statistics import CLASSES, lgd_class
from recoverycycle.data.errors import InputError
from recoverycycle.data.reading.outcomes import NewOutcomes
from recoverycycle.data.scale import MARGIN, to_probit
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import future
from recoverycycle.models.pieces import chunks

MIN_SCENARIOS = 1_000
MAX_SCENARIOS = 4_000
_MAX_CELLS = 20_000_000  # scenarios × loans; a larger book takes fewer scenarios
_IN_CACHE = 32_000


@dataclass(frozen=True)
class Replicates:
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
    if estimate == "expected" and periods is not None:
        raise InputError(
            'periods names a downturn, so it needs estimate="downturn" (--estimate downturn).'
        )
    return downturn.chosen(draws, periods) if estimate == "downturn" else None


def undated_lgd(draws: Draws, book: Book, chosen: Downturn | None) -> np.ndarray:
    """Each loan's LGD in the downturn, or else in the period after the sample."""
    if chosen is not None:
        figures = downturn.Figures(draws, chosen, len(book))
        return figures.by_loan(book, ["downturn_lgd"])["downturn_lgd"].to_numpy()
    return predict.predict(Outlook(draws, None, None), book, ())["expected_lgd"].to_numpy()


def at_masses(recovery: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether nothing was recovered, and whether all was. What lies beyond counts with them."""
    return recovery <= MARGIN, recovery >= 1 - MARGIN


def forecasts(
    draws: Draws, book: Book, outcomes: NewOutcomes, rng: np.random.Generator
) -> pd.DataFrame:
    """`predict` in each loan's own period, and the `pit` of its LGD, high for an unlikely loss."""
    outlook = Outlook(draws, None, outcomes.position)
    table = predict.predict(outlook, book, ())
    p_none = table["p_no_recovery"].to_numpy()
    p_full = table["p_full_recovery"].to_numpy()
    y = to_probit(np.clip(outcomes.recovery, 0, 1))

    def chance_below(rows: np.ndarray, laws: Laws) -> np.ndarray:
        return np.sum([(w * law.below(y[rows])).mean(0) for w, law in laws], axis=0)

    below = outlook.laws(book, 50, chance_below)
    # An outcome on a mass takes a random place within it, or no model's PIT would be uniform.
    place = rng.random(len(book))
    pit = np.select(at_masses(outcomes.recovery), [1 - place * p_none, place * p_full], 1 - below)
    return table.assign(pit=np.clip(pit, 0, 1))


def replicates(
    draws: Draws,
    book: Book,
    position: np.ndarray,
    estimated: np.ndarray,
    weights: sparse.csr_array,
    rng: np.random.Generator,
) -> Replicates:
    """A scenario's loans share a draw and a path of conditions. `weights` is (loan, group)."""
    count = int(np.clip(_MAX_CELLS // len(book), MIN_SCENARIOS, MAX_SCENARIOS))
    some = draws.informed.thinned(count)
    some = some.take(np.arange(count) % len(some))
    periods = np.unique(position)
    path = future(some, periods, int(rng.integers(2**31)))
    totals = np.zeros((weights.shape[1], count))
    masses = np.zeros((count, 2))
    contingency = np.zeros((count, len(CLASSES), len(CLASSES)))
    each = np.arange(count)[:, None]
    for k, period in enumerate(periods):
        members = np.flatnonzero(position == period)
        shared = path.at([k])
        for piece in chunks(len(members), _IN_CACHE // count):
            rows = members[piece]
            recovery = some.law(book[rows], shared).sample_recovery(rng)
            part = weights[rows]
            groups = np.unique(part.indices)  # a few loans belong to few of the groups
            totals[groups] += part[:, groups].T @ (1 - recovery.T)
            masses += np.column_stack([at.sum(1) for at in at_masses(recovery)])
            np.add.at(contingency, (each, lgd_class(estimated[rows]), lgd_class(1 - recovery)), 1)
    return Replicates(totals.T, masses / len(book), contingency)
