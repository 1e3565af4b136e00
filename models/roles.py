"""Finding the recovery likelihood in a model.

Each parameter passes through a `Role` node on its way into the likelihood. So it can be found by
its place in the graph, whatever it is called, and also after PyMC has copied or changed the model.
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable as Tensor
from scipy.special import ndtr

from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import caution, warn
from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.dependencies.pymc import rename
from recoverycycle.models.dependencies.pytensor import Marker, ancestors
from recoverycycle.models.graphs import interpret
from recoverycycle.models.levels import SMALL
from recoverycycle.models.parameters import Structure
from recoverycycle.models.period_paths import Layout
from recoverycycle.models.recipe import Recipe


@dataclass(frozen=True, eq=False, repr=False)
class Facts:
    """What is known of a likelihood beside its graph."""

    recipe: Recipe  # with the loans and the list of parts
    structure: Structure
    holds: tuple[float, float]  # the range within which the means of partial recoveries are kept
    layout: Layout | None = None  # how the period effects are built, for the steps' proposals


class Role(Marker):
    __props__ = ("role", "facts")

    def __init__(self, role: str, facts: Facts) -> None:
        self.role = role
        self.facts = facts

    def __str__(self) -> str:
        return f"Role({self.role})"


@dataclass
class Likelihood:
    """What the step methods need to know of a model: its data and the graph of each parameter."""

    loans: Loans  # as the model holds them now
    structure: Structure
    facts: Facts
    parameters: dict[str, Tensor]
    x: Tensor
    state: Tensor | None
    label: Tensor
    y: Tensor
    evidence: Tensor | None  # the potential that adds `period_loglik`
    small: Tensor | None  # the coordinates of the groups' small levels


def roles_in(graphs: list[Tensor]) -> dict[str, Tensor]:
    marked = (v for v in ancestors(graphs) if v.owner and isinstance(v.owner.op, Role))
    return {v.owner.op.role: v for v in marked}


def likelihood_of(model: pm.Model | None) -> Likelihood:
    model = pm.modelcontext(model)
    roles = roles_in(model.basic_RVs + model.potentials)
    if not roles:
        raise InputError(
            "This model has no recovery likelihood. Call rc.recovery_likelihood(loans, ...) "
            "inside it."
        )
    facts = next(iter(roles.values())).owner.op.facts
    structure = facts.structure
    for name in ("state", "label")[2 - structure.regimes :]:
        if model.named_vars.get(name) not in model.free_RVs:
            raise InputError(
                f"{name} has been fixed, as by pm.do or pm.observe, but the Gibbs step must draw "
                "it. To make a period's regime known, pass period_loglik to recovery_likelihood, "
                "with -inf for the other regime."
            )
    y = model.named_vars.get("y")
    if y not in model.observed_RVs:
        raise InputError("y is no longer observed in this model, so there is nothing to fit.")

    x = roles["x"].owner.inputs[0]
    loglik = roles.get("period_loglik")
    evidence = (term for term in model.potentials if loglik in ancestors([term]))
    return Likelihood(
        loans=_present_loans(facts, x, model.rvs_to_values[y]),
        structure=structure,
        facts=facts,
        parameters={name: roles[name].owner.inputs[0] for name in structure.shapes},
        x=x,
        state=model["state"] if structure.regimes == 2 else None,
        label=model["label"],
        y=y,
        evidence=next(evidence, None),
        small=model.named_vars.get(SMALL),
    )


def _value(data: Tensor) -> np.ndarray:
    if hasattr(data, "get_value"):
        return data.get_value(borrow=True)
    return np.asarray(data.data if hasattr(data, "data") else interpret([], [data])()[0])


def _present_loans(facts: Facts, x_graph: Tensor, y_graph: Tensor) -> Loans:
    """The loans as declared, or with what `pm.set_data` or `pm.observe` has put in their place."""
    loans = facts.recipe.loans
    x = _value(x_graph)
    y = _value(y_graph)
    if x.shape != loans.x.shape or y.shape != loans.y.shape or not np.isfinite(x).all():
        raise InputError(
            f"The model's covariates or outcomes were replaced by others of shapes {x.shape} and "
            f"{y.shape}, or with gaps; it was declared for {loans.x.shape}. Declare it again on "
            "the new loans. To forecast them, use Fit.predict."
        )
    if not np.array_equal(x, loans.x):
        loans = replace(loans, x=x.copy())
    if not np.array_equal(y, loans.y):
        loans = replace(loans, recovery=np.where(np.abs(y) >= Y_FULL, y > 0, ndtr(y)))
    return loans


def move_aside(model: pm.Model, name: str) -> None:
    """Free a name that the library needs, and say what the user's variable is now called."""
    if name not in model.named_vars:
        return
    new = f"{name}_declared"
    while new in model.named_vars:
        new += "_"
    rename(model, name, new)
    text = (
        f"The name {name!r} has a fixed meaning in a recovery model, so your variable of that name "
        f"is called {new!r} in the draws and in fit.model. Give PyMC's tools that model."
    )
    warn([caution("variable_renamed", text)])
