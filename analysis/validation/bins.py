"""Histograms of the training loans that hold no loan's value, and no count under ten."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from recoverycycle.data.formulas.design import MISSING_LEVEL

MIN_IN_BIN = 10
MAX_BINS = 10  # for a number


@dataclass(frozen=True)
class Bins:
    """Intervals that hold their lower edges, or categories. The outer intervals have no end."""

    edges: list[float] | None  # None for categories
    levels: list[str]
    rest: int  # the bin of blanks and unlisted categories: their own, or one that they share
    counts: list[int]

    @classmethod
    def of_numbers(cls, values: np.ndarray, edges: Iterable[float] | None = None) -> "Bins":
        """Between `edges`, or near the deciles. A small bin joins its neighbour."""
        known = np.sort(values[~np.isnan(values)])
        kept = []
        start = 0
        for edge in _near_deciles(known) if edges is None else edges:
            below = int(np.searchsorted(known, edge))
            if min(below - start, len(known) - below) >= MIN_IN_BIN:
                kept.append(edge)
                start = below
        blanks_apart = min(len(values) - len(known), len(known)) >= MIN_IN_BIN
        return cls(kept, [], len(kept) + 1 if blanks_apart else 0, [])._filled(values)

    @classmethod
    def of_categories(cls, values: np.ndarray) -> "Bins":
        """Rare categories share a bin, with the smallest of the others if they are still few."""
        sizes = _labelled(values).value_counts().sort_index()
        common = sizes[sizes >= MIN_IN_BIN]
        rare_apart = len(values) - common.sum() >= MIN_IN_BIN or common.empty
        rest = len(common) if rare_apart else int(common.argmin())
        return cls(None, list(common.index), rest, [])._filled(values)

    def _filled(self, values: np.ndarray) -> "Bins":
        return replace(self, counts=self.count(values).tolist())

    def with_new(self, values: np.ndarray, known: np.ndarray) -> "Bins":
        """With an empty bin for each category among `values` that is not a `known` one."""
        if self.edges is not None:
            return self
        seen = {str(level).casefold() for level in pd.unique(known)}
        new = [v for v in pd.unique(values) if isinstance(v, str) and v.casefold() not in seen]
        new = new[:MAX_BINS]
        return Bins(None, new + self.levels, len(new) + self.rest, [0] * len(new) + self.counts)

    def count(self, values: np.ndarray) -> np.ndarray:
        """How many of these values fall in each bin."""
        if self.edges is None:
            place = {level.casefold(): k for k, level in enumerate(self.levels)}
            bins = _labelled(values).str.casefold().map(place).fillna(self.rest).to_numpy(int)
        else:
            interval = np.searchsorted(self.edges, values, "right")
            bins = np.where(pd.isna(values), self.rest, interval)
        return np.bincount(bins, minlength=len(self.labels))

    @property
    def labels(self) -> list[str]:
        if self.edges is None:
            names = self.levels
            rest = "(other)"
        else:
            ends = [f"{edge:,.12g}" for edge in self.edges]
            rest = MISSING_LEVEL
            inner = [f"{low} to {high}" for low, high in zip(ends, ends[1:])]
            names = [f"under {ends[0]}", *inner, f"{ends[-1]} or more"] if ends else ["any"]
        return [*names, rest] if self.rest == len(names) else names


def _labelled(values: np.ndarray) -> pd.Series:
    return pd.Series(np.where(pd.isna(values), MISSING_LEVEL, values), dtype=object)


def _near_deciles(ordered: np.ndarray) -> list[float]:
    """Round numbers in the gaps between distinct values. A flag has one gap, so one edge."""
    gaps = np.flatnonzero(np.diff(ordered)) + 1  # how many values lie below each
    if len(gaps) >= MAX_BINS:
        deciles = len(ordered) * np.arange(1, MAX_BINS) / MAX_BINS
        gaps = np.unique([gaps[np.abs(gaps - decile).argmin()] for decile in deciles])
    edges = (_round_edge(ordered, int(gap)) for gap in gaps)
    return sorted({edge for edge in edges if edge is not None})


def _round_edge(ordered: np.ndarray, gap: int) -> float | None:
    """The roundest number near this gap that is no loan's value.

    It may pass a few loans: one held between two close neighbours would give their digits away.
    """
    reach = max(len(ordered) // 40, 2)
    low = ordered[max(gap - reach, 0)]
    high = ordered[min(gap + reach, len(ordered)) - 1]
    middle = (ordered[gap - 1] + ordered[gap]) / 2
    for digits in range(1, 13):
        edge = float(f"{middle:.{digits}g}")
        if low < edge < high and ordered[np.searchsorted(ordered, edge)] != edge:
            return edge
    return None
