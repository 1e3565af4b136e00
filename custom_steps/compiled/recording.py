"""Arithmetic on arrays of slots, which writes each operation to a tape."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recoverycycle.custom_steps.compiled import tape

MAX_OPERANDS = 10_000_000  # beyond this, code compiled for the model is the faster


class Untraceable(Exception):
    """The graph has an operation that the tape lacks, or is too large for it."""


@dataclass(frozen=True)
class Traced:
    """An array that depends on the position: the slot of each of its elements."""

    slots: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slots.shape


Tape = tuple[np.ndarray, np.ndarray]  # its memory and its code
Value = Any  # a `Traced`, or an array that is known already


class Recorder:
    def __init__(self, inputs: int) -> None:
        self._memory, self._size = [np.full(inputs, np.nan)], inputs
        self._steps: list[tuple[int, ...]] = []
        self._lists: list[np.ndarray] = []
        self._listed = 0
        self._repeats: dict[tuple[Any, ...], np.ndarray] = {}  # a graph often says a thing twice

    def _allocate(self, numbers: np.ndarray) -> np.ndarray:
        self._memory.append(numbers.ravel())
        self._size += numbers.size
        return np.arange(self._size - numbers.size, self._size).reshape(numbers.shape)

    def slots(self, value: Value) -> np.ndarray:
        """Known numbers are given slots of their own."""
        if isinstance(value, Traced):
            return value.slots
        numbers = np.asarray(value, dtype=float)
        if (key := (numbers.tobytes(),)) not in self._repeats:
            self._repeats[key] = self._allocate(numbers)
        return self._repeats[key].reshape(numbers.shape)

    def _list(self, slots: np.ndarray) -> int:
        self._listed += slots.size
        if self._listed > MAX_OPERANDS:
            raise Untraceable("too large")
        self._lists.append(slots.flatten())
        return self._listed - slots.size

    def apply(self, operation: int, x: Value, y: Value = None) -> Traced:
        """Element by element, with broadcasting. A sum of products runs over the last axis."""
        operands = np.broadcast_arrays(*(self.slots(v) for v in (x, y) if v is not None))
        shape, terms = operands[0].shape, 1
        if operation in (tape.DOT, tape.WEIGHTED_SUM):
            shape, terms = shape[:-1], shape[-1]
        if operands[0].size > MAX_OPERANDS:
            raise Untraceable("too large")
        key = (operation, terms, shape, *(slots.tobytes() for slots in operands))
        if key not in self._repeats:
            lists, first = [self._list(slots) for slots in operands], self._size
            self._repeats[key] = self._allocate(np.zeros(shape))
            self._steps.append((operation, first, self._size - first, terms, lists[0], lists[-1]))
        return Traced(self._repeats[key])

    def dot(self, x: Value, y: Value) -> Traced:
        """Over the last axis of both."""
        x, y = (x, y) if isinstance(x, Traced) else (y, x)
        return self.apply(tape.DOT if isinstance(y, Traced) else tape.WEIGHTED_SUM, x, y)

    def where(self, condition: Value, x: Value, y: Value) -> Traced:
        if not isinstance(condition, Traced):
            return Traced(np.where(condition, self.slots(x), self.slots(y)))
        otherwise = self.apply(tape.ONLY_IF, y, self.apply(tape.EQUAL, condition, 0.0))
        return self.apply(tape.ADD, self.apply(tape.ONLY_IF, x, condition), otherwise)

    def finish(self, outputs: list[Value], density: Value) -> Tape:
        flat = np.concatenate([np.zeros(0, int), *(self.slots(v).ravel() for v in outputs)])
        density_slot, output_list = int(self.slots(density)), self._list(flat)
        steps = np.array(self._steps, dtype=np.int64).reshape(-1, tape.STEP)
        before_lists = tape.HEADER + steps.size
        steps[:, -2:] += before_lists
        header = [len(steps), flat.size, before_lists + output_list, density_slot]
        memory = np.concatenate([*self._memory, np.zeros(3 * self._size)])
        return memory, np.concatenate([header, steps.ravel(), *self._lists], dtype=np.int64)
