"""Each account's defaults: when they began, and how they ended."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recoverycycle.data.snapshots.rows import Histories
from recoverycycle.data.workouts.timeline import DAYS_IN_MONTH

SAME_DEFAULT = 9  # months after its end within which a default goes on
IN_BULK = 5  # performing accounts that stop on one date, and times the usual share


@dataclass
class Episode:
    """Rows are positions in `Histories`."""

    start: int
    end: int  # the row in which it closed, or the account's last
    stop: int  # the last row whose cash counts
    number: int  # among the account's defaults, from 1
    outcome: str = "open"
    returned: bool = False  # whether it had a balance again after it had none


def find_episodes(
    rows: Histories,
    in_default: np.ndarray,
    balance: np.ndarray,
    exposure: np.ndarray,
    probation: float,
) -> pd.DataFrame:
    """A row for each, whose `outcome` is open, cured or closed."""
    begins = np.flatnonzero(in_default & (exposure > 0))
    first = begins[np.unique(rows.account[begins], return_index=True)[1]]
    last = np.flatnonzero(rows.is_last)
    slack = min(rows.spacing / 4, 10)  # months differ in length
    spans = probation * DAYS_IN_MONTH - slack, SAME_DEFAULT * DAYS_IN_MONTH + slack
    found = []
    for start, end in zip(first.tolist(), last[np.searchsorted(last, first)].tolist()):
        own = slice(start, end + 1)
        columns = rows.day[own], in_default[own], balance[own] > 0, exposure[own] > 0
        history = zip(range(start, end + 1), *(column.tolist() for column in columns))
        found += _of_account(history, *spans)
    return pd.DataFrame(map(vars, found))


def _of_account(
    history: Iterator[tuple[int, int, bool, bool, bool]], probation: float, same_default: float
) -> list[Episode]:
    found: list[Episode] = []
    last_in_default = ended = -np.inf
    has_owed = True  # since the last workout ended; a write-off may be repeated in later rows
    for row, day, in_default, owes, is_exposed in history:
        is_open = bool(found) and found[-1].outcome == "open"
        if not is_open and found and owes and not has_owed:
            found[-1].returned = True
        has_owed = has_owed or owes
        if not is_open and in_default and is_exposed and has_owed:
            if day - ended > same_default:
                found.append(Episode(row, row, row, len(found) + 1))
            found[-1].outcome = "open"
        elif not is_open:
            found[-1].stop = found[-1].stop if has_owed else row
            continue
        episode = found[-1]
        episode.end = episode.stop = row
        last_in_default = day if in_default else last_in_default
        if not owes or (not in_default and day - last_in_default >= probation):
            episode.outcome = "cured" if owes else "closed"
            ended = day
            has_owed = owes
    return found


def left_in_bulk(rows: Histories, is_performing: np.ndarray) -> np.ndarray:
    """For each turn, whether many performing accounts have their last row in it."""
    turns = len(rows.calendar)
    present = np.maximum(np.bincount(rows.turn[is_performing], minlength=turns), 1)
    stops = np.bincount(rows.turn[is_performing & rows.is_last], minlength=turns)
    usual = np.quantile((stops / present)[:-1], 0.5, method="lower") if turns > 2 else 0
    return (stops >= IN_BULK) & (stops / present > IN_BULK * max(usual, 0.002))


def within(count: int, first: pd.Series, last: pd.Series) -> np.ndarray:
    """Which of so many rows lie from some `first` to its `last`."""
    edges = np.zeros(count + 1, dtype=np.int8)
    np.add.at(edges, first, 1)
    np.add.at(edges, last + 1, -1)
    return edges.cumsum(dtype=np.int8)[:-1] > 0
