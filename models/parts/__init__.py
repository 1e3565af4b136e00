"""Parts that can be added to the paper's model. `models/forecast.py` lists those in use.

A part imports PyMC only inside the methods that declare it, since forecasts must not need PyMC.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from recoverycycle.data.economy.context import NO_CONTEXT, Context
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding
from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.fitted.conditions import Book, Conditions, Shares
from recoverycycle.models.fitted.future import Horizon

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable as Tensor

    from recoverycycle.models.fitted.draws import Draws
    from recoverycycle.models.fitted.mixture import Mixture
    from recoverycycle.models.priors import Dims, Prior

Additions = tuple[Any, Any]  # to the score, and to the means of the partial recoveries
Cases = list[tuple[np.ndarray | None, np.ndarray]]  # each has a chance, and the covariates in it


@dataclass
class Recipe:
    """A model about to be declared. Each part in turn may change it."""

    loans: Loans
    regimes: int
    priors: dict[str, "Prior"]
    context: Context = NO_CONTEXT
    components: int | None = None  # as `fit` takes it
    own: frozenset[str] = frozenset()  # the blocks whose priors the user has given
    masses: bool = False
    driven: "Tensor | None" = None  # what drivers add to the period effects, once declared

    @property
    def spread(self) -> float:
        """The sd of the partial recoveries on the probit scale, to which priors are scaled."""
        partial = self.loans.y[np.abs(self.loans.y) < Y_FULL]
        return round(float(np.clip(partial.std(), 0.1, 3)), 2)


class Adjustment(Protocol):
    """What a part does to a recovery once the mixture has given it."""

    def expected(self, law: "Mixture", recovery: np.ndarray, with_gains: bool) -> np.ndarray: ...

    def sampled(
        self, y: np.ndarray, recovery: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray: ...

    def figures(self, found: dict[str, np.ndarray], levels: np.ndarray) -> None:
        """Change `quantiles`, `none` and `full`. `masses` stays as the mixture gave them."""


class Part:
    """Override what the part needs. Each default does nothing."""

    name = ""  # under which a fit saves what the part keeps
    # The arguments of `recovery_likelihood` that bring this part into a model.
    parameters: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()  # other posterior variables that its forecasts read

    # Declaring

    def applies(self, loans: Loans, context: Context) -> bool:
        """Whether these inputs call for the part. If not, nothing else is asked of it."""
        return True

    def prepare(self, recipe: Recipe) -> None:
        """Set default priors, or change the design. The user's own priors come afterwards."""

    def declare(self, recipe: Recipe, declared: Mapping[str, "Tensor"]) -> dict[str, Any]:
        """Declare the part's variables, and return them as arguments of `recovery_likelihood`."""
        return {}

    def declare_apart(self, recipe: Recipe) -> None:
        """Declare variables and data that share no parameter with the recoveries.

        They go in a second PyMC model, which is sampled by itself.
        """

    def in_model(
        self, p: Mapping[str, "Tensor"], x: "Tensor", period: "Tensor", regime: "Tensor"
    ) -> Additions:
        """What the part adds to each loan in the PyMC model."""
        return 0.0, 0.0

    def is_in(self, parameters: Mapping[str, Any]) -> bool:
        return bool(self.parameters) and self.parameters[0] in parameters

    # The conditions of a period

    def past(self, draws: "Draws") -> Shares:
        """The part's share of the conditions in the sample's periods."""
        return {}

    def carry_on(self, draws: "Draws", path: Conditions, horizon: Horizon) -> Shares:
        """Its share over the horizon.

        `path` has what earlier parts gave. Its other shares are those of the nearest past period.
        """
        return {}

    def usual(self, draws: "Draws", member: np.ndarray, seed: int) -> Shares:
        """Its share in a period like those that `member[draw, period]` marks."""
        return {}

    # A loan under those conditions

    def in_forecast(
        self,
        draws: Mapping[str, np.ndarray],
        x: np.ndarray,
        regime: int | np.ndarray,
        effect: np.ndarray | None,
    ) -> Additions:
        """What `in_model` adds, in plain arrays that broadcast to (draw, loan)."""
        return 0.0, 0.0

    def in_book(self, draws: "Draws", book: Book, conditions: Conditions) -> Additions:
        """The same, where it rests on more than the covariates and the period effects."""
        return 0.0, 0.0

    def cases(self, draws: "Draws", book: Book, conditions: Conditions) -> Cases:
        """The values that covariates not yet known may take, for a forecast to sum over."""
        return []

    def adjustment(self, draws: "Draws", book: Book) -> Adjustment | None:
        return None

    # The fit

    def keep(self, loans: Loans) -> dict[str, Any]:
        """What forecasts need of the loans, in a form that tells of no single one."""
        return {}

    def completed(self, draws: "Draws") -> Loans | None:
        """The loans, with any defaults that the part holds apart from them."""
        return None

    def by_period(self, draws: "Draws") -> dict[str, np.ndarray]:
        """Columns for `Fit.cycle`."""
        return {}

    def findings(self, draws: "Draws") -> Iterable[Finding]:
        return ()


def period_flags(loans: Loans, rows: np.ndarray, most: int = 60) -> np.ndarray:
    """Columns for a quick regression. Beyond `most` periods, neighbours share one."""
    count = loans.periods.count
    return np.eye(most)[loans.period[rows] * min(count, most) // count]


def drawn(priors: Mapping[str, "Prior"], name: str, dims: "Dims") -> "Tensor":
    """A block from its prior, kept in the draws under `name` even if it is an expression."""
    import pymc as pm
    import pytensor.tensor as pt

    value = priors[name](name, dims)
    model = pm.modelcontext(None)
    if name not in model.named_vars:
        shape = [len(model.coords[dim]) for dim in dims]
        return pm.Deterministic(name, pt.broadcast_to(pt.as_tensor(value), shape), dims=dims)
    if model[name] is not value:
        raise InputError(
            f"The prior of {name} makes a variable called {name!r} and returns something else. "
            "Give that variable another name."
        )
    return value
