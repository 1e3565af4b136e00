"""Parts that can be added to the paper's model, and the roles through which they declare it.

`models/forecast.py` lists the parts, and `models/fitted/draws.py` has their roles in forecasts.
A part imports PyMC only inside the methods that declare it, since forecasts must not need PyMC.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from recoverycycle.data.economy.context import Context
from recoverycycle.data.loans import Loans
from recoverycycle.models.fitted.draws import Draws, Part
from recoverycycle.models.recipe import Recipe, Tensor

Sample = Callable[[Any], xr.Dataset]  # from a PyMC model to its posterior


class Prepares(Part):
    @abstractmethod
    def prepare(self, recipe: Recipe) -> None:
        """Set default priors, or change the design. The user's own priors come afterwards."""


class Declares(Prepares):
    @abstractmethod
    def declare(self, recipe: Recipe, declared: Mapping[str, Tensor]) -> dict[str, Any]:
        """Declare the part's variables, and return any arguments of `recovery_likelihood`."""


class DeclaresIndependent(Prepares):
    @abstractmethod
    def declare_independent(self, recipe: Recipe) -> None:
        """Declare, in a second PyMC model, what shares no parameter with the recoveries."""


@dataclass(frozen=True)
class Staged:
    """The outcome of a stage before sampling."""

    loans: Loans  # as the model of recoveries is to see them
    saved: xr.Dataset  # a group of the fit, under the part's name
    result: Any  # what the part's figures need, in `Draws.staged`


class StageBefore(Part):
    title: str  # shown while it runs

    @abstractmethod
    def before_sampling(self, recipe: Recipe, sample: Sample, seed: int, draws: int) -> Staged:
        """Run the stage. The `recipe` has only the user's own priors so far."""

    @abstractmethod
    def restore(self, loans: Loans, context: Context, saved: xr.Dataset, seed: int) -> Staged:
        """The same outcome, from what was saved."""

    @abstractmethod
    def roll_forward(self, draws: Draws, later: Loans, saved: xr.Dataset) -> Any:
        """The stage's result for `later` loans, with nothing estimated again."""


def period_flags(loans: Loans, rows: np.ndarray, most: int = 60) -> np.ndarray:
    """Columns for a quick regression. Beyond `most` periods, neighbours share one."""
    count = loans.periods.count
    return np.eye(most)[loans.period[rows] * min(count, most) // count]
