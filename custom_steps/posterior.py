"""The summed-out log posterior and its gradient, callable from Python and from compiled code."""

from functools import cached_property
from typing import Any

import numpy as np
from numba import njit, typeof, types
from numba.experimental import structref

from recoverycycle.custom_steps.graph import Graph
from recoverycycle.models.blocks import Blocks, arrange
from recoverycycle.models.kernel import log_likelihood

_VECTOR = types.float64[::1]


@structref.register
class _TargetType(types.StructRef):
    pass


class Target(structref.StructRefProxy):
    """Pointers to the model's compiled functions, with the data.

    Samplers that take one are compiled once for all models, and passing it from Python costs next to nothing.
    """


structref.define_proxy(Target, _TargetType, ["forward", "backward", "kernel", "blocks", "pull"])


@njit(cache=True)
def _bundle(forward: Any, backward: Any, kernel: Any, blocks: Blocks, pull: np.ndarray) -> Target:
    return Target(forward, backward, kernel, blocks, pull)


@njit(cache=True)
def log_density(target: Any, position: np.ndarray, gradient: np.ndarray) -> float:
    """The log posterior at `position`, or -inf where it or its gradient is not finite. Fills `gradient`."""
    total = target.kernel(target.forward((position,))[0], target.blocks, target.pull)
    result = target.backward((position, target.pull))[0]
    check = 0.0
    for i in range(gradient.size):
        gradient[i] = result[i]
        check += result[i]
    total += result[gradient.size]
    return total if np.isfinite(total + check) else -np.inf


class Posterior:
    """Holds no reference to the PyMC model, so it pickles lightly."""

    def __init__(self, graph: Graph, loans: np.ndarray | slice = slice(None)) -> None:
        data = graph.parts.loans
        self.structure = graph.parts.structure
        self.blocks = arrange(self.structure, data.x[loans], data.y[loans], data.period[loans])
        self.functions = graph.compile_forward(), graph.compile_backward()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "target"}

    @cached_property
    def target(self) -> Target:
        pull = np.zeros(self.structure.offsets[-1])
        pointers = []
        for function, arguments in (
            (self.functions[0].vm.jit_fn, (types.UniTuple(_VECTOR, 1),)),
            (self.functions[1].vm.jit_fn, (types.UniTuple(_VECTOR, 2),)),
            (log_likelihood, (_VECTOR, typeof(self.blocks), _VECTOR)),
        ):
            function.compile(arguments)
            pointers.append(types.FunctionType(function.overloads[arguments].signature))
        bundle = _bundle.compile((*pointers, typeof(self.blocks), _VECTOR))
        return bundle(self.functions[0].vm.jit_fn, self.functions[1].vm.jit_fn, log_likelihood, self.blocks, pull)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.empty(position.size)
        return log_density(self.target, np.ascontiguousarray(position), gradient), gradient

    def parameters(self, position: np.ndarray) -> np.ndarray:
        return self.functions[0].vm.jit_fn(np.ascontiguousarray(position))[0]

    def prior(self, position: np.ndarray, pull: np.ndarray) -> tuple[float, np.ndarray]:
        """The log prior, and the gradient of that plus `pull · parameters`."""
        result = self.functions[1].vm.jit_fn(np.ascontiguousarray(position), pull)[0]
        return result[-1], result[:-1]
