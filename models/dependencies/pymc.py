"""PyMC's private and version-specific names, and all that differs between PyMC 5 and 6."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray
from pymc.distributions.dist_math import normal_lcdf as normal_lcdf
from pymc.distributions.distribution import support_point as support_point
from pymc.distributions.transforms import Ordered as Ordered
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.transforms import ChainedTransform as ChainedTransform
from pymc.logprob.transforms import LogTransform as LogTransform
from pymc.logprob.transforms import Transform as Transform
from pymc.printing import str_for_dist as str_for_dist
from pymc.pytensorf import compile
from pymc.pytensorf import replace_vars_in_graphs as replace_vars_in_graphs
from pymc.pytensorf import rewrite_pregrad as rewrite_pregrad
from pymc.step_methods import STEP_METHODS as STEP_METHODS
from pymc.step_methods.compound import BlockedStep, infer_warn_stats_info
from pymc.step_methods.compound import Competence as Competence
from pytensor.tensor import TensorVariable as Tensor

compile_graphs = compile


class Step(BlockedStep):
    """What our step methods share."""

    def __new__(cls, *args: Any, **kwargs: Any) -> "Step":
        # The base class keeps the model among its arguments, and would pickle it for every chain.
        step = object.__new__(cls)
        step.stats_dtypes, step.stats_dtypes_shapes = infer_warn_stats_info(
            [], cls.stats_dtypes_shapes, cls.__name__
        )
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def set_rng(self, rng: np.random.Generator) -> None:
        """Begin a chain. PyMC 5 calls this."""
        self.rng = rng

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Begin a chain. PyMC 6 calls this."""
        self.set_rng(rng)


class UnkeptTrace(NDArray):
    """`pm.sample` insists on a trace. This one compiles nothing and holds one variable."""

    @classmethod
    def of(cls, model: pm.Model, value: Tensor, shape: tuple[int, ...]) -> "UnkeptTrace":
        layout = {"var_shapes": {value.name: shape}, "var_dtypes": {value.name: float}}
        return cls(model=model, vars=[value], fn=NotImplemented, **layout)

    def __copy__(self) -> "UnkeptTrace":
        layout = {"var_shapes": self.var_shapes, "var_dtypes": self.var_dtypes}
        return UnkeptTrace(model=self.model, vars=self.vars, fn=self.fn, **layout)

    def record(self, point: dict[str, np.ndarray], *args: Any, **kwargs: Any) -> None:
        self.samples[self.varnames[0]][self.draw_idx] = point[self.varnames[0]]
        self.draw_idx += 1


def was_interrupted_while_tuning(error: ValueError) -> bool:
    """PyMC has no class of error for this."""
    return "Not enough samples" in str(error)


def starting_values(
    rvs: Sequence[Tensor], transforms: Mapping[Tensor, Any], strategies: Mapping[Tensor, Any]
) -> list[Tensor]:
    """Graphs of where each variable starts, in the coordinates of its transform if it has one."""
    return make_initial_point_expression(
        free_rvs=rvs,
        rvs_to_transforms=transforms,
        initval_strategies=strategies,
        return_transformed=True,
    )


def set_transform(model: pm.Model, rv: Tensor, transform: Transform) -> None:
    del model.values_to_rvs[model.rvs_to_values[rv]]
    model.create_value_var(rv, default_transform=None, transform=transform)


def copied(model: pm.Model) -> pm.Model:
    """A copy with variables of its own. PyMC copies no model that has initial values."""
    initial = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(initial))
    try:
        other = model.copy()
    finally:
        model.rvs_to_initial_values.update(initial)
    for rv, value in initial.items():
        other.set_initval(other[rv.name], value)
    return other


def rename(model: pm.Model, old: str, new: str) -> None:
    """Give a variable of the model another name, in place."""
    variable = model.named_vars[new] = model.named_vars.pop(old)
    variable.name = new
    if old in model.named_vars_to_dims:
        model.named_vars_to_dims[new] = model.named_vars_to_dims.pop(old)
    if vars(model).get(old) is variable:
        delattr(model, old)
    if variable in model.free_RVs:
        value = model.rvs_to_values[variable]
        value.name = new + value.name.removeprefix(old)
