"""A small machine that runs a list of arithmetic steps, and then their chain rule backwards.

It is compiled once. So a model whose priors it can run needs no compiling of its own, which would
take longer than its sampling. `tracing` writes the steps.

A tape is two arrays. `memory` has four rows over the same slots: values, their gradients, and the
slopes of each value in its two operands. The position fills the first slots. `code` holds a header,
a table of steps, and the lists of slots that those refer to.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from recoverycycle.models.dependencies.numba import INLINED, UNCOUNTED, cached

# A step is (operation, first result, results, terms in each, its x's list, its y's list).
STEP = 6
HEADER = 4
STEPS, OUTPUTS, OUTPUT_LIST, DENSITY_SLOT = range(HEADER)

DOT, WEIGHTED_SUM = -2, -1  # sums of x·y; the second for a constant y
ADD, SUB, MUL, DIV, POW, MAX, LESS, AT_MOST, EQUAL, ONLY_IF = range(10)
EXP, LOG, LOG1P, EXPM1, SQRT, ABS, SIGN, SIN, COS, TANH = range(10, 20)
SIGMOID, SOFTPLUS, LOG1MEXP, GAMMALN, ERF, ERFC, ERFCX = range(20, 27)

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)
_helper = njit(error_model="numpy", **INLINED)


@_helper
def _of_two(operation: int, x: float, y: float) -> tuple[float, float, float]:
    """The value, and its slopes in x and in y."""
    if operation == ADD:
        return x + y, 1.0, 1.0
    if operation == SUB:
        return x - y, 1.0, -1.0
    if operation == MUL:
        return x * y, y, x
    if operation == DIV:
        return x / y, 1 / y, -x / y / y
    if operation == POW:
        value = x**y
        return value, y * x ** (y - 1), value * math.log(x) if x > 0 else 0.0
    if operation == MAX:
        return (x, 1.0, 0.0) if x >= y or math.isnan(x) else (y, 0.0, 1.0)
    if operation == ONLY_IF:
        return (x, 1.0, 0.0) if y else (0.0, 0.0, 0.0)
    holds = x < y if operation == LESS else x <= y if operation == AT_MOST else x == y
    return 1.0 * holds, 0.0, 0.0


@_helper
def _elementary(operation: int, x: float) -> tuple[float, float]:
    """The value and its slope."""
    if operation == EXP:
        return math.exp(x), math.exp(x)
    if operation == LOG:
        return np.log(x), 1 / x
    if operation == LOG1P:
        return np.log1p(x), 1 / (1 + x)
    if operation == EXPM1:
        return math.expm1(x), math.exp(x)
    if operation == SQRT:
        return np.sqrt(x), 0.5 / np.sqrt(x)
    if operation == ABS:
        return abs(x), np.sign(x)
    if operation == SIGN:
        return np.sign(x), 0.0
    if operation == SIN:
        return math.sin(x), math.cos(x)
    if operation == COS:
        return math.cos(x), -math.sin(x)
    return math.tanh(x), 1 - math.tanh(x) ** 2


@_helper
def _digamma(x: float) -> float:
    """By recurrence up to 10, and then the asymptotic series."""
    total = 0.0
    if x <= 0:
        x, total = 1 - x, -math.pi / math.tan(math.pi * x)
    while x < 10:
        x, total = x + 1, total - 1 / x
    u = 1 / (x * x)
    series = u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132))))
    return total + math.log(x) - 0.5 / x - series


@_helper
def _erfcx(x: float) -> float:
    if x < 25:
        return math.exp(x * x) * math.erfc(x)
    u = 0.5 / (x * x)
    return (1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u)))) * _TWO_OVER_ROOT_PI / (2 * x)


@_helper
def _special(operation: int, x: float) -> tuple[float, float]:
    if operation == SIGMOID:
        value = 1 / (1 + math.exp(-x))
        return value, value / (1 + math.exp(x))
    if operation == SOFTPLUS:
        return max(x, 0.0) + math.log1p(math.exp(-abs(x))), 1 / (1 + math.exp(-x))
    if operation == LOG1MEXP:
        value = np.log1p(-math.exp(x)) if x < -0.7 else np.log(-math.expm1(x))
        return value, -1 / math.expm1(-x)
    if operation == GAMMALN:
        return math.lgamma(x), _digamma(x)
    if operation == ERFCX:
        value = _erfcx(x)
        return value, 2 * x * value - _TWO_OVER_ROOT_PI
    bell = _TWO_OVER_ROOT_PI * math.exp(-x * x)
    return (math.erf(x), bell) if operation == ERF else (math.erfc(x), -bell)


@njit(**INLINED, **UNCOUNTED)
def _step(code: np.ndarray, k: int) -> tuple[int, int, int, int, np.ndarray, np.ndarray]:
    at, slots = HEADER + STEP * k, code.view(np.uint64)  # unsigned, so never counted from the end
    x, y = slots[code[at + 4] :], slots[code[at + 5] :]
    return code[at], code[at + 1], code[at + 2], code[at + 3], x, y


@njit(**INLINED, **UNCOUNTED)
def _rows(memory: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    size = memory.size // 4
    return memory[:size], memory[size : 2 * size], memory[2 * size : 3 * size], memory[3 * size :]


@cached(error_model="numpy", **UNCOUNTED)
def _run(position: np.ndarray, memory: np.ndarray, code: np.ndarray) -> None:
    """Fill in the values and slopes, unless they are those of this position already."""
    (value, _, by_x, by_y), is_new = _rows(memory), False
    for i in range(position.size):
        is_new |= value[i] != position[i]
        value[i] = position[i]
    for k in range(code[STEPS] if is_new else 0):
        operation, first, count, terms, x, y = _step(code, k)
        out, in_x, in_y = value[first:], by_x[first:], by_y[first:]
        if operation < ADD:
            for i in range(count):
                total, row_x, row_y = 0.0, x[i * terms :], y[i * terms :]
                for j in range(terms):
                    total += value[row_x[j]] * value[row_y[j]]
                out[i] = total
        elif operation < EXP:
            for i in range(count):
                out[i], in_x[i], in_y[i] = _of_two(operation, value[x[i]], value[y[i]])
        elif operation < SIGMOID:
            for i in range(count):
                out[i], in_x[i] = _elementary(operation, value[x[i]])
        else:
            for i in range(count):
                out[i], in_x[i] = _special(operation, value[x[i]])


@cached(**UNCOUNTED)
def _run_back(pull: np.ndarray, memory: np.ndarray, code: np.ndarray) -> None:
    value, gradient, by_x, by_y = _rows(memory)
    for i in range(gradient.size):
        gradient[i] = 0
    gradient[code[DENSITY_SLOT]] = 1
    for i in range(pull.size):
        gradient[code[code[OUTPUT_LIST] + i]] += pull[i]
    for k in range(code[STEPS] - 1, -1, -1):
        operation, first, count, terms, x, y = _step(code, k)
        out, in_x, in_y = gradient[first:], by_x[first:], by_y[first:]
        for i in range(count):
            weight = out[i]
            if weight == 0:  # a branch that was not taken may have no finite slope
                continue
            if operation >= ADD:
                gradient[x[i]] += weight * in_x[i]
                if operation < EXP:
                    gradient[y[i]] += weight * in_y[i]
                continue
            row_x, row_y = x[i * terms :], y[i * terms :]
            for j in range(terms):
                gradient[row_x[j]] += weight * value[row_y[j]]
            for j in range(terms if operation == DOT else 0):
                gradient[row_y[j]] += weight * value[row_x[j]]


@cached()
def forward(*given: Any) -> tuple[np.ndarray]:
    """From (position, memory, code) to the outputs, in the form of PyTensor's Numba functions."""
    position, memory, code = given
    _run(position, memory, code)
    outputs = np.empty(code[OUTPUTS])
    for i in range(outputs.size):
        outputs[i] = memory[code[code[OUTPUT_LIST] + i]]
    return (outputs,)


@cached()
def backward(*given: Any) -> tuple[np.ndarray]:
    """From (position, pull, memory, code) to the gradient of `density + pull · outputs`.

    The density itself follows as the last element.
    """
    position, pull, memory, code = given
    _run(position, memory, code)
    _run_back(pull, memory, code)
    gradient, result = memory[memory.size // 4 :], np.empty(position.size + 1)
    for i in range(position.size):
        result[i] = gradient[i]
    result[-1] = memory[code[DENSITY_SLOT]]
    return (result,)
