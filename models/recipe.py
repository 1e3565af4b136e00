"""A model's inputs, priors and parts: while it is declared, and afterwards."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from recoverycycle.data.economy.context import NO_CONTEXT, Context
from recoverycycle.data.errors import InputError
from recoverycycle.data.keywords import as_texts
from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.fitted.draws import Part

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Tensor: TypeAlias = "TensorVariable"  # for the parts, which must be imported without PyTensor
Dims = str | tuple[str, ...]
Prior = Callable[[str, Dims], Tensor]


@dataclass
class Recipe:
    """A model about to be declared. Each part in turn may change it, and the model keeps it."""

    loans: Loans
    regimes: int
    priors: dict[str, Prior]
    context: Context = NO_CONTEXT
    components: int | None = None  # as `fit` takes it
    own: frozenset[str] = frozenset()  # the blocks whose priors the user has given
    name: str = "custom"  # or the preset's
    parts: tuple[Part, ...] = ()
    masses: bool = False
    driven: "Tensor | None" = None  # what drivers add to the period effects, once declared
    given: Loans | None = None  # the loans before any part changed their design
    # Once the ready model is declared: the names of its terms, and of those behind each block.
    terms: frozenset[str] = frozenset()
    sources: Mapping[str, frozenset[str]] = field(default_factory=dict)

    @property
    def spread(self) -> float:
        """The sd of the partial recoveries on the probit scale, to which priors are scaled."""
        partial = self.loans.y[np.abs(self.loans.y) < Y_FULL]
        return round(float(np.clip(partial.std(), 0.1, 3)), 2)


def drawn(priors: Mapping[str, Prior], name: str, dims: Dims) -> Tensor:
    """A block from its prior, kept in the draws under `name` even if it is an expression."""
    import pymc as pm
    import pytensor.tensor as pt

    value = priors[name](name, dims)
    model = pm.modelcontext(None)
    if name not in model.named_vars:
        shape = [len(model.coords[dim]) for dim in as_texts(dims)]
        return pm.Deterministic(name, pt.broadcast_to(pt.as_tensor(value), shape), dims=dims)
    if model[name] is not value:
        raise InputError(
            f"The prior of {name} makes a variable called {name!r} and returns something else. "
            "Give that variable another name."
        )
    return value
