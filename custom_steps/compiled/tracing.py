"""From PyTensor graphs to a tape.

Whatever does not depend on the position is worked out here, by PyTensor's own Python code. That
code also serves for operations that only rearrange: it is given slots in place of numbers. An
operation that is not named below raises `Untraceable`, so none is ever guessed at.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.custom_steps.compiled import tape as t
from recoverycycle.custom_steps.compiled.recording import (
    Recorder,
    Tape,
    Traced,
    Untraceable,
    Value,
)
from recoverycycle.models.dependencies.pytensor import (
    inner_graph,
    kind_of,
    perform,
    toposort,
    value_of,
)

Rule = Callable[..., Value]

_DIRECT = {
    **{"Sub": t.SUB, "TrueDiv": t.DIV, "LT": t.LESS, "LE": t.AT_MOST, "EQ": t.EQUAL},
    **{"Exp": t.EXP, "Log": t.LOG, "Log1p": t.LOG1P, "Expm1": t.EXPM1, "Sqrt": t.SQRT},
    **{"Abs": t.ABS, "Sign": t.SIGN, "Sin": t.SIN, "Cos": t.COS, "Tanh": t.TANH},
    **{"Sigmoid": t.SIGMOID, "Softplus": t.SOFTPLUS, "Log1mexp": t.LOG1MEXP},
    **{"GammaLn": t.GAMMALN, "Erf": t.ERF, "Erfc": t.ERFC, "Erfcx": t.ERFCX},
}
_SAME = {"Marker", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar", "SpecifyShape"}
_SELECTING = {"DimShuffle", "Reshape", "Split", "ExtractDiag", "Repeat"}
_SELECTING |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_UPDATING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_MAX_PROBES = 3000


def _scalar_rules(r: Recorder) -> dict[str, Rule]:
    """By the name of PyTensor's scalar operation."""
    apply = r.apply

    def folding(operation: int) -> Rule:
        return lambda *terms: functools.reduce(functools.partial(apply, operation), terms)

    def negative(x: Value) -> Value:
        return apply(t.MUL, x, -1.0)

    def minimum(x: Value, y: Value) -> Value:
        return negative(apply(t.MAX, negative(x), negative(y)))

    def untrue(x: Value) -> Value:
        return apply(t.EQUAL, x, 0.0)

    def power(x: Value, y: Value) -> Value:
        is_square = not isinstance(y, Traced) and np.size(y) == 1 and y == 2
        return apply(t.MUL, x, x) if is_square else apply(t.POW, x, y)

    return {name: functools.partial(apply, operation) for name, operation in _DIRECT.items()} | {
        "Add": folding(t.ADD),
        "Mul": folding(t.MUL),
        "Maximum": folding(t.MAX),
        "Minimum": minimum,
        "Neg": negative,
        "Pow": power,
        "Sqr": lambda x: apply(t.MUL, x, x),
        "Reciprocal": lambda x: apply(t.DIV, 1.0, x),
        "Clip": lambda x, low, high: minimum(apply(t.MAX, x, low), high),
        "Switch": r.where,
        "Identity": lambda x: x,
        "GT": lambda x, y: apply(t.LESS, y, x),
        "GE": lambda x, y: apply(t.AT_MOST, y, x),
        "NEQ": lambda x, y: untrue(apply(t.EQUAL, x, y)),
        "IsNan": lambda x: untrue(apply(t.EQUAL, x, x)),
        "IsInf": lambda x: apply(t.EQUAL, apply(t.ABS, x), np.inf),
        # The rest are for truth values alone.
        "Invert": untrue,
        "AND": folding(t.MUL),
        "OR": folding(t.MAX),
        "ToBool": lambda x: untrue(untrue(x)),
    }


def _laid(value: Value, how: Callable[[np.ndarray], np.ndarray]) -> Value:
    """The value rearranged, whether it holds slots or numbers."""
    return Traced(how(value.slots)) if isinstance(value, Traced) else how(value)


class _Tracer:
    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self.rules = recorder, _scalar_rules(recorder)

    def run(self, graphs: Sequence[Tensor], given: Mapping[Tensor, Value]) -> list[Value]:
        known = dict(given)
        for node in toposort(graphs, blockers=list(given)):
            inputs = [known[v] if v in known else value_of(v) for v in node.inputs]
            results = self._node(node, inputs)
            known |= zip(node.outputs, results if isinstance(results, list) else [results])
        return [known[v] if v in known else value_of(v) for v in graphs]

    def _node(self, node: Any, inputs: list[Value]) -> Value:
        kind = kind_of(node.op)
        x: Value = inputs[0] if inputs else None
        if kind == "CheckParameterValue":  # as PyMC compiles it: a density of 0, and no error
            holds = self.rules["AND"](1.0, *inputs[1:])
            return self.recorder.where(holds, x, -np.inf)
        if kind == "OpFromGraph":
            arguments, results = inner_graph(node.op)
            return self.run(results, dict(zip(arguments, inputs)))
        if not any(isinstance(value, Traced) for value in inputs):
            return perform(node, inputs)
        if kind in _SAME:
            return x
        if kind in ("Shape", "Shape_i"):
            return perform(node, [x.slots])
        if kind == "Elemwise":
            return self._elementwise(node, inputs)
        if kind == "CAReduce":
            return self._reduced(node, x)
        if kind == "Dot" or (kind == "Blockwise" and kind_of(node.op.core_op) == "Dot"):
            return self._product(*inputs)
        if kind == "CumOp":
            return self._accumulated(node.op, x)
        if kind in _UPDATING and not node.op.set_instead_of_inc:
            return self._incremented(node, inputs)
        return self._rearranged(node, kind, inputs)

    def _elementwise(self, node: Any, inputs: list[Value]) -> Value:
        name, result = kind_of(node.op.scalar_op), node.outputs[0].dtype
        if name == "Second":
            shape = np.broadcast_shapes(*(v.shape for v in inputs))
            return _laid(inputs[1], lambda a: np.full(shape, a))
        if name == "Cast" and result == "bool":
            name = "ToBool"
        elif name == "Cast" and (result.startswith("float") or node.inputs[0].dtype == "bool"):
            name = "Identity"
        return self._rule(name, result)(*inputs)

    def _rule(self, name: str, result: str) -> Rule:
        is_bitwise = name in ("Invert", "AND", "OR") and result != "bool"
        if name not in self.rules or is_bitwise or (name == "Add" and result == "bool"):
            raise Untraceable(name)
        return self.rules[name]

    def _reduced(self, node: Any, x: Traced) -> Value:
        name, axes = kind_of(node.op.scalar_op), node.op.axis
        axes = tuple(range(len(x.shape)) if axes is None else axes)
        kept = [n for axis, n in enumerate(x.shape) if axis not in axes]
        moved = np.moveaxis(x.slots, axes, range(len(kept), len(x.shape)))
        terms = moved.reshape(*kept, int(np.prod([x.shape[axis] for axis in axes])))
        if not terms.size:
            return perform(node, [np.zeros(x.shape, node.inputs[0].dtype)])
        if name == "Add":
            return self.recorder.dot(Traced(terms), 1.0)
        rule = self._rule(name, node.outputs[0].dtype)
        if name in ("AND", "OR"):
            terms = self.rules["ToBool"](Traced(terms)).slots
        while (half := terms.shape[-1] // 2) > 0:
            pairs = rule(Traced(terms[..., :half]), Traced(terms[..., half : 2 * half]))
            terms = np.concatenate([pairs.slots, terms[..., 2 * half :]], axis=-1)
        return Traced(terms[..., 0])

    def _product(self, left: Value, right: Value) -> Traced:
        """Of matrices, or stacks of them."""
        if min(len(left.shape), len(right.shape)) < 2:
            raise Untraceable("Dot")
        rows = _laid(left, lambda a: a[..., :, None, :])
        return self.recorder.dot(rows, _laid(right, lambda a: a.swapaxes(-1, -2)[..., None, :, :]))

    def _accumulated(self, op: Any, x: Traced) -> Traced:
        slots, axis = (x.slots.ravel(), 0) if op.axis is None else (x.slots, op.axis)
        rule, running = self.rules[op.mode.capitalize()], np.moveaxis(slots, axis, 0).copy()
        for i in range(1, len(running)):
            running[i] = rule(Traced(running[i - 1]), Traced(running[i])).slots
        return Traced(np.moveaxis(running, 0, axis))

    def _incremented(self, node: Any, inputs: list[Value]) -> Traced:
        """Each element of the increment is tried alone, to see where it goes."""
        base, increment, *indices = inputs
        if np.prod(increment.shape) > _MAX_PROBES or any(isinstance(i, Traced) for i in indices):
            raise Untraceable("IncSubtensor")
        total, added = self.recorder.slots(base).copy(), self.recorder.slots(increment)
        for place in np.ndindex(added.shape):
            probe = np.zeros(added.shape)
            probe[place] = 1
            times = perform(node, [np.zeros(total.shape), probe, *indices])[0]
            reached = times != 0
            term = self.rules["Mul"](Traced(added[place]), times[reached])
            total[reached] = self.rules["Add"](Traced(total[reached]), term).slots
        return Traced(total)

    def _rearranged(self, node: Any, kind: str, inputs: list[Value]) -> Value:
        slots = self.recorder.slots
        if kind == "MakeVector":
            return Traced(np.array([slots(value) for value in inputs]))
        if kind == "Join":  # its axis is an input in PyTensor 2
            axis, *parts = [node.op.axis, *inputs] if hasattr(node.op, "axis") else inputs
            return Traced(np.concatenate([slots(part) for part in parts], axis=int(axis)))
        data = 2 if kind in _UPDATING else 1
        is_known = kind in _SELECTING | _UPDATING | {"Alloc"}
        if not is_known or any(isinstance(value, Traced) for value in inputs[data:]):
            raise Untraceable(kind)
        if kind == "Alloc":
            return _laid(inputs[0], lambda a: np.full(tuple(map(int, inputs[1:])), a))
        moved = perform(node, [*(np.array(slots(v)) for v in inputs[:data]), *inputs[data:]])
        return [Traced(np.asarray(result)) for result in moved]


def trace(
    inputs: Mapping[Tensor, tuple[int, ...]], outputs: Sequence[Tensor], density: Tensor | None
) -> tuple[Tape, list[tuple[int, ...]]]:
    """The tape, and the shape of each output.

    Its position is the `inputs`, of these shapes, end to end. Shared variables are taken at their
    present values.
    """
    edges = np.cumsum([0, *(int(np.prod(shape)) for shape in inputs.values())])
    given = {
        variable: Traced(np.arange(start, stop).reshape(shape))
        for (variable, shape), start, stop in zip(inputs.items(), edges, edges[1:])
    }
    recorder = Recorder(edges[-1])
    with np.errstate(all="ignore"):
        found = _Tracer(recorder).run([*outputs] + [density] * (density is not None), given)
    total = 0.0 if density is None else found.pop()
    return recorder.finish(found, total), [value.shape for value in found]
