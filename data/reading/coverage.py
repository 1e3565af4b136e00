"""Whether a file begins or ends within a period, whose count of defaults is then too low."""

import numpy as np

from recoverycycle.data.cells.days import PRECISIONS, Days, first_day, ordinal_of

WHOLE = 0.95  # a period covered this far counts as whole
BY_CHANCE = 0.005
_SLACK = 3  # days, by which the same date falls differently in months of other lengths


def covered_shares(days: Days, freq: str, as_of: int | None) -> dict[int, float]:
    """By ordinal, the share that is covered of the first and the last period, if it is not all."""
    if not len(days.first) or PRECISIONS.index(days.precision) <= PRECISIONS.index(freq):
        return {}
    ordinals = ordinal_of(days.first, freq)
    if freq == "index" or not np.ptp(ordinals):
        return {}
    first = int(ordinals.min())
    last = int(ordinals.max())
    begins = first_day(ordinals, freq)
    ends = first_day(ordinals + 1, freq)
    is_inner = (ordinals > first) & (ordinals < last)
    shares = {}
    for edge, reach in ((first, ends - days.first), (last, days.last + 1 - begins)):
        own = ordinals == edge
        length = (ends - begins)[own][0]
        share = _share(reach[own].max(), length, reach[is_inner])
        if share ** own.sum() > BY_CHANCE:  # few defaults leave a gap by chance
            seen = length if as_of is None or edge == first else as_of + 1 - begins[own][0]
            share = _share(seen, length, reach[is_inner])
        if share < WHOLE:
            shares[edge] = share
    return shares


def _share(days: float, length: int, usual: np.ndarray) -> float:
    """The share of a period's defaults that fall within so many days of its start or its end.

    It is the share of the time, unless the `usual` days of other periods show seasons, or that
    one date stands for a whole period.
    """
    of_time = min(float(days / length), 1.0)
    if not len(usual):
        return of_time
    of_defaults = float((usual <= days + _SLACK).mean())
    error = np.sqrt(of_time * (1 - of_time) / len(usual)) + _SLACK / length / 3
    is_even = abs(of_defaults - of_time) <= 3 * error and of_defaults < 1
    return of_time if is_even or of_defaults == 0 else of_defaults
