"""A model's priors as two compiled functions: on the shared tape if it can run them."""

import warnings
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.custom_steps.compiled import tape
from recoverycycle.custom_steps.compiled.tracing import trace
from recoverycycle.data.errors import InputError
from recoverycycle.models.dependencies.pymc import compile_graphs
from recoverycycle.models.dependencies.pytensor import (
    clone_replace,
    exact_arithmetic,
    numba_function,
    shared_inputs,
)

Shapes = Mapping[Tensor, tuple[int, ...]]


class Functions:
    """`forward` takes a position to the parameters. `backward` takes it and a gradient in those to
    the posterior's gradient, followed by the log prior. Both take `data` as their last arguments.
    """

    untaped = ""  # why the tape cannot run them, if it cannot

    def __init__(self, values: Shapes, parameters: Tensor, prior: Tensor) -> None:
        self._own: tuple[Any, Any] | None = None
        try:
            self.data = trace(values, [parameters], prior)[0]
        except Exception as error:  # whatever the tape cannot do, PyTensor may
            self.untaped = str(error) or type(error).__name__
            self._own = _compile(values, parameters, prior)
            self.data = np.zeros(0), np.zeros(0, dtype=np.int64)

    @property
    def forward(self) -> Any:
        return numba_function(self._own[0]) if self._own else tape.forward

    @property
    def backward(self) -> Any:
        return numba_function(self._own[1]) if self._own else tape.backward

    def twin(self) -> "Functions":
        """The same functions, with a tape of their own."""
        other = object.__new__(Functions)
        vars(other).update(vars(self), data=tuple(array.copy() for array in self.data))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {"data": self.data, "_own": cloudpickle.dumps(self._own)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        with exact_arithmetic():  # PyTensor links its functions again as they are unpickled
            vars(self).update(state, _own=cloudpickle.loads(state["_own"]))


def pieces(position: Tensor, values: Shapes) -> dict[Tensor, Tensor]:
    """Each value variable, as cut from a flat position."""
    edges = np.cumsum([0, *(int(np.prod(shape)) for shape in values.values())])
    return {
        value: value.type.filter_variable(position[start:stop].reshape(shape).astype(value.dtype))
        for (value, shape), start, stop in zip(values.items(), edges, edges[1:])
    }


def frozen(graphs: list[Tensor]) -> list[Tensor]:
    """The graphs with each shared variable as a constant."""
    fixed = {v: pt.constant(v.get_value(), dtype=v.dtype) for v in shared_inputs(graphs)}
    return clone_replace(graphs, fixed, rebuild_strict=False)


def _compile(values: Shapes, parameters: Tensor, prior: Tensor) -> tuple[Any, Any]:
    """By PyTensor and Numba, which takes half a minute or more."""
    position, pull, unused = pt.dvector(), pt.dvector(), [pt.dvector(), pt.lvector()]
    parameters, prior = frozen([parameters, prior])
    known = {prior: pt.ones((), prior.dtype), parameters: pull}
    try:
        slopes = pytensor.grad(None, list(values), known_grads=known, disconnected_inputs="ignore")
    except (NotImplementedError, TypeError) as error:  # PyTensor's null gradient is a TypeError
        raise InputError(
            "An operation in this model has no gradient, which the sampler needs: "
            f"{str(error).strip() or type(error).__name__} Write it with pm.math or "
            "pytensor.tensor, or give it a gradient."
        ) from error
    gradient = pt.concatenate([*(slope.ravel() for slope in slopes), prior[None]])
    parameters, gradient = clone_replace([parameters, gradient], pieces(position, values))
    options = {"mode": "NUMBA", "on_unused_input": "ignore"}
    with warnings.catch_warnings(), exact_arithmetic():
        warnings.filterwarnings("ignore", message="Numba will use object mode")
        forward = compile_graphs([position, *unused], parameters, **options)
        return forward, compile_graphs([position, pull, *unused], gradient, **options)
