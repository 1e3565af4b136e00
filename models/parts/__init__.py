"""Parts that can be added to the paper's model. `models/forecast.py` lists those in use.

A part imports PyMC only inside the methods that declare it, since forecasts must not need PyMC.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import Y_FULL

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable as Tensor

    from recoverycycle.models.priors import Dims, Prior

Additions = tuple[Any, Any]  # to the score, and to the means of the partial recoveries


@dataclass
class Recipe:
    """A model about to be declared. Each part in turn may change it."""

    loans: Loans
    regimes: int
    priors: dict[str, "Prior"]
    masses: bool = False
    driven: "Tensor | None" = None  # what drivers add to the period effects, once declared

    @property
    def spread(self) -> float:
        """The sd of the partial recoveries on the probit scale, to which priors are scaled."""
        partial = self.loans.y[np.abs(self.loans.y) < Y_FULL]
        return round(float(np.clip(partial.std(), 0.1, 3)), 2)


class Part:
    """Override what the part needs. Each default does nothing."""

    # The arguments of `recovery_likelihood` that bring this part into a model.
    parameters: tuple[str, ...] = ()

    def prepare(self, recipe: Recipe) -> None:
        """Set default priors, or change the design. The user's own priors come afterwards."""

    def declare(self, recipe: Recipe, declared: Mapping[str, "Tensor"]) -> dict[str, Any]:
        """Declare the part's variables, and return them as arguments of `recovery_likelihood`."""
        return {}

    def declare_apart(self, recipe: Recipe) -> None:
        """Declare variables and data that share no parameter with the recoveries.

        They go in a second PyMC model, which is sampled by itself.
        """

    def variables(self, loans: Loans) -> tuple[str, ...]:
        """The posterior variables, beyond `parameters`, that forecasts for these loans read."""
        return ()

    def in_model(
        self, p: Mapping[str, "Tensor"], x: "Tensor", period: "Tensor", regime: "Tensor"
    ) -> Additions:
        """What the part adds to each loan in the PyMC model."""
        return 0.0, 0.0

    def in_forecast(
        self,
        draws: Mapping[str, np.ndarray],
        x: np.ndarray,
        regime: int | np.ndarray,
        effect: np.ndarray | None,
    ) -> Additions:
        """The same in plain arrays that broadcast to (draw, loan)."""
        return 0.0, 0.0

    def is_in(self, parameters: Mapping[str, Any]) -> bool:
        return bool(self.parameters) and self.parameters[0] in parameters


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
