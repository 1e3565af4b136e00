"""Two ways to compile less."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode
from pytensor.tensor import TensorVariable as Tensor


def as_data(value: float | np.ndarray) -> Tensor:
    """A number that depends on the loans. Unlike a constant, it can change without the model compiling again."""
    return pytensor.shared(np.asarray(value, dtype=float))


def interpret(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[..., list[np.ndarray]]:
    """Run graphs in Python, for those that are needed too rarely to be worth compiling."""
    function = pm.pytensorf.compile(inputs, outputs, mode=Mode("py", "fast_compile"), on_unused_input="ignore")

    def run(*values: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return function(*values)

    return run
