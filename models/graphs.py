"""Running graphs without compiling them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.models.dependencies.pymc import (
    compile_graphs,
    replace_vars_in_graphs,
    starting_values,
)
from recoverycycle.models.dependencies.pytensor import IN_PYTHON, ancestors


def interpret(
    inputs: list[Tensor], outputs: list[Tensor], seed: int = 0
) -> Callable[..., list[np.ndarray]]:
    """Run graphs in Python, for those that are needed too rarely to be worth compiling."""
    function = compile_graphs(
        inputs, outputs, mode=IN_PYTHON, on_unused_input="ignore", random_seed=seed
    )

    def run(*values: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return function(*values)

    return run


def trial_values(
    model: pm.Model, graphs: list[Tensor], fixed: Mapping[Tensor, Any] | None = None
) -> list[np.ndarray]:
    """The graphs' values with each variable at the centre of its prior, or as `fixed`."""
    behind = set(ancestors(graphs))
    rvs = [rv for rv in model.free_RVs if rv in behind]
    points = dict(zip(rvs, starting_values(rvs, {}, fixed or {})))
    # Such as a variable that `pm.observe` has fixed.
    points |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in behind}
    at_points = replace_vars_in_graphs(graphs, points)
    return [np.asarray(value) for value in interpret([], at_points)()]
