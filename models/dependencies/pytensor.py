"""PyTensor's private and version-specific names."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from numba import njit
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.graph.replace import clone_replace as clone_replace
from pytensor.graph.replace import vectorize_graph as vectorize_graph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors as ancestors
from pytensor.graph.traversal import graph_inputs as graph_inputs
from pytensor.graph.traversal import toposort as toposort
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.op import RandomVariable as RandomVariable
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

IN_PYTHON = Mode("py", "fast_compile")


class Marker(TypeCastingOp):
    """The identity, as a node that can be found again in a graph."""

    def make_node(self, value: Tensor) -> Apply:
        return Apply(self, [value], [value.type()])

    def infer_shape(self, *args: Any) -> Any:
        return args[-1]

    def do_constant_folding(self, *args: Any) -> bool:
        return False

    def pullback(self, inputs: Any, outputs: Any, slopes: Any) -> Any:
        """The gradient, as PyTensor 3 asks for it."""
        return slopes

    if not hasattr(TypeCastingOp, "pullback"):
        L_op = pullback


@register_useless
@register_canonicalize("fast_compile")
@node_rewriter([Marker])
def drop_marker(graph: Any, node: Apply) -> list[Tensor]:
    """Compiled functions have no markers."""
    return [node.inputs[0]]


def shared_inputs(graphs: Sequence[Tensor]) -> list[Tensor]:
    """The arrays behind these graphs that `set_value` or `pm.set_data` can change."""
    inputs = graph_inputs(graphs)
    return [v for v in inputs if isinstance(v, SharedVariable) and isinstance(v, Tensor)]


def kind_of(op: Any) -> str:
    """The name of an operation's class or family. A user's own cannot pass for PyTensor's."""
    for family in (Marker, OpFromGraph, CAReduce):
        if isinstance(op, family):
            return family.__name__
    package = type(op).__module__.split(".")[0]
    name = type(op).__name__
    name = name.replace("ScalarM", "M")  # PyTensor 2 has ScalarMaximum and ScalarMinimum
    return name if package in ("pytensor", "pymc") else f"{package}.{name}"


def inner_graph(op: OpFromGraph) -> tuple[list[Tensor], list[Tensor]]:
    return list(op.inner_inputs), list(op.inner_outputs)


def value_of(leaf: Any) -> Any:
    """The value of a constant or a shared variable."""
    return leaf.get_value(borrow=True) if isinstance(leaf, SharedVariable) else leaf.data


def perform(node: Apply, inputs: list[Any]) -> list[Any]:
    """Run one node by its Python code."""
    node.op.prepare_node(node, None, None, "py")
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, cells)
    is_array = (isinstance(output, Tensor) for output in node.outputs)
    return [np.asarray(cell[0]) if array else cell[0] for cell, array in zip(cells, is_array)]


def numba_function(function: Any) -> Any:
    """The Numba dispatcher of a function compiled in Numba mode, taking `*arguments`."""
    return _starred(function.vm.jit_fn)


@functools.lru_cache(maxsize=64)
def _starred(dispatcher: Any) -> Any:
    """Only a function that PyTensor can cache has that form already."""
    if inspect.getfullargspec(dispatcher.py_func).varargs:
        return dispatcher
    return njit(lambda *given: dispatcher(*given))


def exact_arithmetic() -> Any:
    """A context without fastmath, under which fresh and cached code would round differently."""
    return pytensor.config.change_flags(numba__fastmath=False)
