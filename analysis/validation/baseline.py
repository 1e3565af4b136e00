"""All that a validation needs of the training loans, in a form that holds none of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from recoverycycle.analysis.validation import model, statistics
from recoverycycle.analysis.validation.bins import Bins
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws

# A larger book is sampled. Downturn estimates cost some ten times as much as expected ones.
MAX_LOANS = {"expected": 20_000, "downturn": 3_000}


def sample(loans: int, estimate: str) -> np.ndarray:
    """Rows at random, and the same on every run. Even steps could follow a pattern in the file."""
    return np.sort(np.random.default_rng(0).permutation(loans)[: MAX_LOANS[estimate]])


@dataclass(frozen=True)
class AtFitting:
    """One kind of estimate, on the training loans. The gAUC is None if they are in one class."""

    gauc: float | None
    gauc_se: float | None
    classes: Bins
    periods: str | None = None  # those of the downturn

    @classmethod
    def of(cls, estimated: np.ndarray, realised: np.ndarray, periods: str | None) -> "AtFitting":
        gauc, error = statistics.gauc(statistics.contingency(estimated, realised))
        classes = Bins.of_numbers(statistics.exact(estimated), statistics.CLASS_EDGES)
        if np.isnan(gauc):
            return cls(None, None, classes, periods)
        return cls(gauc, error, classes, periods)


@dataclass(frozen=True)
class Baseline:
    """Expected LGDs are those of the period after the sample.

    In its own period a training loan's estimate knows how that period turned out. It would rank
    better, and spread wider, than any forecast can.
    """

    estimates: dict[str, AtFitting]
    determinants: dict[str, Bins]

    @classmethod
    def of(cls, draws: Draws) -> "Baseline":
        loans = draws.as_read if len(draws.as_read) else draws.completed
        estimates = {}
        for kind in MAX_LOANS if loans.has_periods else ["expected"]:
            rows = sample(len(loans), kind)
            chosen = model.downturn_of(draws, kind, None)
            estimated = model.undated_lgd(draws, Book.of(loans)[rows], chosen)
            labels = chosen.labels if chosen else None
            estimates[kind] = AtFitting.of(estimated, 1 - loans.realised[rows], labels)
        determinants = {
            name: Bins.of_categories(values) if values.dtype == object else Bins.of_numbers(values)
            for name, values in draws.loans.determinants.items()
            if name not in (*loans.design.later, *loans.design.groups)
        }
        return cls(estimates, determinants)

    def at_fitting(self, estimate: str, periods: str | None) -> AtFitting | None:
        """None for a downturn of other periods than the default's."""
        found = self.estimates[estimate]
        ours, wanted = (set(str(labels).split(", ")) for labels in (found.periods, periods))
        return found if ours == wanted else None

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "Baseline":
        estimates = {
            kind: AtFitting(**fields | {"classes": Bins(**fields["classes"])})
            for kind, fields in saved["estimates"].items()
        }
        return cls(estimates, {name: Bins(**bins) for name, bins in saved["determinants"].items()})
