"""Running PyTensor graphs that are needed too rarely to be worth compiling."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.tensor import TensorVariable as Tensor


def interpret(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[..., list[np.ndarray]]:
    function = pm.pytensorf.compile(inputs, outputs, mode=Mode("py", "fast_compile"), on_unused_input="ignore")

    def run(*values: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return function(*values)

    return run
