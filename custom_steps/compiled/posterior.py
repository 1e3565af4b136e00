"""The summed-out log posterior and its gradient, callable from Python and from compiled code."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numba import typeof, types
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.custom_steps.compiled.functions import Functions
from recoverycycle.custom_steps.compiled.graph import Flattened, Graph, Point
from recoverycycle.custom_steps.compiled.watch import Watch
from recoverycycle.data.loans import Loans
from recoverycycle.models.dependencies.numba import cached, signature_for, structref
from recoverycycle.models.dependencies.pytensor import shared_inputs
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.kernel.blocks import Blocks, arrange, with_own_memory
from recoverycycle.models.kernel.summed import log_likelihood
from recoverycycle.models.levels import SMALL, small_levels
from recoverycycle.models.parameters import Structure

_VECTOR, _INTEGERS = types.float64[::1], types.int64[::1]
# The forward and backward functions. PyTensor's take their arguments as one tuple, and return one.
POINTERS = [
    types.FunctionType(types.UniTuple(_VECTOR, 1)(types.Tuple([_VECTOR] * n + [_INTEGERS])))
    for n in (2, 3)
]


@structref.register
class _TargetType(types.StructRef):
    pass


class Target(structref.StructRefProxy):
    """Pointers to the model's compiled functions, with the data.

    Samplers that take one are compiled once for all models, and passing it from Python costs next
    to nothing.
    """


structref.define_proxy(
    Target,
    _TargetType,
    ["forward", "backward", "kernel", "blocks", "small", "pull", "memory", "code"],
)


@cached()
def _bundle(
    forward: Any,
    backward: Any,
    kernel: Any,
    blocks: Blocks,
    small: np.ndarray,
    pull: np.ndarray,
    memory: np.ndarray,
    code: np.ndarray,
) -> Target:
    return Target(forward, backward, kernel, blocks, small, pull, memory, code)


def bundler(blocks: Any, pointers: list[Any] = POINTERS) -> tuple[Any, Any]:
    """`_bundle` compiled for pointers and this Numba type of blocks, and its result's type."""
    kernel = types.FunctionType(types.float64(_VECTOR, blocks, _VECTOR))
    arguments = (*pointers, kernel, blocks, types.float64[:, ::1], _VECTOR, _VECTOR, _INTEGERS)
    return _bundle.compile(arguments), signature_for(_bundle, arguments).return_type


@cached(fastmath=False, nogil=True)
def log_density(target: Any, position: np.ndarray, gradient: np.ndarray) -> float:
    """The log posterior, or -inf where it or its gradient is not finite. Fills `gradient`."""
    total = target.kernel(
        target.forward((position, target.memory, target.code))[0], target.blocks, target.pull
    )
    result = target.backward((position, target.pull, target.memory, target.code))[0]
    check = 0.0
    for i in range(gradient.size):
        gradient[i] = result[i]
        check += result[i]
    total += result[gradient.size]
    return total if np.isfinite(total + check) else -np.inf


@cached()
def no_loans(flat: np.ndarray, blocks: Blocks, pull: np.ndarray) -> float:
    return 0.0


def no_blocks() -> Blocks:
    one = Structure(1, 0, 1, 2, False, False)
    return arrange(one, np.zeros((1, 0)), np.zeros(1), np.zeros(1, dtype=np.int64))


class Density:
    """The log density of any continuous model. A pickled copy holds no graph, and so is light."""

    kernel: Any = staticmethod(no_loans)

    def __init__(
        self, graph: Flattened, parameters: Tensor | None = None, covariates: Tensor | None = None
    ) -> None:
        self.blocks, self.outputs, self.changes = no_blocks(), 0, 0
        parameters = pt.zeros(0) * graph.values[0].sum() if parameters is None else parameters
        graphs = graph.with_prior(parameters)
        self._source = Watch(shared_inputs(graphs), covariates), (graph.layout, *graphs)
        self.functions = Functions(*self._source[1])

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name not in ("target", "_source")}

    def refresh(self) -> int:
        """Take in the present value of every shared variable. Returns how often any has changed."""
        if hasattr(self, "_source") and self._source[0].has_news():
            self.functions, self.changes = Functions(*self._source[1]), self.changes + 1
            vars(self).pop("target", None)
        return self.changes

    @cached_property
    def target(self) -> Target:
        pair = self.functions.forward, self.functions.backward
        pointers = [
            types.FunctionType(signature_for(function, usual.signature.args))
            for function, usual in zip(pair, POINTERS)
        ]
        self.kernel.compile((_VECTOR, typeof(self.blocks), _VECTOR))
        bundle = bundler(typeof(self.blocks), pointers)[0]
        data = self.blocks, self.blocks.small.point, np.zeros(self.outputs), *self.functions.data
        return bundle(*pair, self.kernel, *data)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.empty(position.size)
        return log_density(self.target, np.ascontiguousarray(position), gradient), gradient


class Summed(NamedTuple):
    """The log likelihood of `blocks` at the parameters `flat`."""

    blocks: Blocks
    flat: np.ndarray  # followed by the small levels' coordinates
    total: float
    by_period: np.ndarray  # (period, regime)


class Posterior(Density):
    """The log posterior of a recovery model, with its states and labels summed out."""

    kernel: Any = staticmethod(log_likelihood)
    _kept: tuple[Summed, ...] = ()

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph, graph.flat_parameters, graph.likelihood.x)
        loans, self.structure = graph.likelihood.loans, graph.likelihood.structure
        data = loans.x, loans.y, loans.period, loans.level
        self.blocks = arrange(self.structure, *data, small_levels(loans))
        self.outputs = self.structure.offsets[-1]

    def of_some(self, loans: Loans, rows: np.ndarray, **more: Any) -> "Posterior":
        """The same priors, with only these loans. `more` goes to `arrange`."""
        other = copy.copy(self)
        book = Book.of(loans)[rows]
        data = book.x, loans.y[rows], loans.period[rows], book.level
        other.blocks = arrange(self.structure, *data, **more)
        other._kept = ()
        return other

    def twin(self) -> "Posterior":
        """The same density with working memory of its own, for another thread."""
        other = copy.copy(self)
        other.blocks = with_own_memory(self.blocks)
        other.functions = self.functions.twin()
        other._kept = ()
        return other

    @property
    def small(self) -> np.ndarray:
        """The coordinates of the groups' small levels, which every density here takes as given."""
        return self.blocks.small.point[0]

    def take_small(self, point: Point) -> None:
        if self.small.size:
            self.small[:] = point[SMALL].ravel()

    def parameters(self, position: np.ndarray) -> np.ndarray:
        """The kernel's flat vector of parameters."""
        return self.functions.forward(np.ascontiguousarray(position), *self.functions.data)[0]

    def summed(self, flat: np.ndarray) -> Summed:
        """For use while no state is held. The last two are kept, since each step asks in turn."""
        key = np.concatenate([flat, self.small])
        for kept in self._kept:
            if kept.blocks is self.blocks and np.array_equal(kept.flat, key):
                break
        else:
            total = self.kernel(flat, self.blocks, np.empty(0))
            kept = Summed(self.blocks, key, total, self.blocks.loglik.copy())
        self._kept = (kept, *(other for other in self._kept if other is not kept))[:2]
        return kept

    def value(self, position: np.ndarray) -> float:
        """The log posterior with no state held, without the cost of its gradient."""
        value = self.summed(self.parameters(position)).total + self.log_prior(position)
        return value if np.isfinite(value) else -np.inf

    def log_prior(self, position: np.ndarray) -> float:
        """-inf where its gradient is not finite, as for the gradient step."""
        value, gradient = self.prior(position)
        return value if np.isfinite(value + gradient.sum()) else -np.inf

    def prior(
        self, position: np.ndarray, pull: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """The log prior, and the gradient of that plus `pull · parameters`."""
        functions, pull = self.functions, np.zeros(self.outputs) if pull is None else pull
        result = functions.backward(np.ascontiguousarray(position), pull, *functions.data)[0]
        return result[-1], result[:-1]
