"""From raw positions to named variables with their coordinates."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.api.sampling.chains import Chains
from recoverycycle.custom_steps.compiled.graph import Graph, Point, batched
from recoverycycle.data.errors import InputError
from recoverycycle.models.declaration import prior_blocks
from recoverycycle.models.dependencies.pymc import copied, replace_vars_in_graphs
from recoverycycle.models.dependencies.pytensor import ancestors
from recoverycycle.models.graphs import trial_values
from recoverycycle.models.roles import likelihood_of, move_aside


def with_standard_names(model: pm.Model) -> pm.Model:
    """The model, or a copy in which no variable has a parameter's name and another meaning.

    In a fit's draws the standard names keep their standard meaning. PyMC's tools match draws to
    variables by name, and would silently take the one for the other.
    """
    given = model
    for name, parameter in likelihood_of(given).parameters.items():
        variable = given.named_vars.get(name)
        is_drawn = variable in given.free_RVs or variable in given.deterministics
        if is_drawn and variable is not parameter and not _are_equal(given, variable, parameter):
            model = copied(given) if model is given else model
            move_aside(model, name)
    return model


def _are_equal(model: pm.Model, first: Tensor, second: Tensor) -> bool:
    try:
        one, other = trial_values(model, [first, second], dict.fromkeys(model.free_RVs, "prior"))
    except Exception:  # an improper prior has no draws
        return False
    return one.size == other.size and np.allclose(one.ravel(), other.ravel(), equal_nan=True)


def joined(chains: Chains) -> tuple[np.ndarray, Point]:
    """The positions and the discrete draws, with chains and draws on one axis."""
    positions = chains.positions.reshape(-1, chains.positions.shape[-1])
    return positions, {n: v.reshape(-1, *v.shape[2:]) for n, v in chains.discrete.items()}


def as_dataset(
    model: pm.Model,
    values: Mapping[str, np.ndarray],
    lead: tuple[int, ...],
    standard: Mapping[str, tuple[str, ...]] | None = None,
) -> xr.Dataset:
    """`values` have their draws on the first axis, which takes the shape `lead`, if that is given.

    Dims are the model's, apart from those given as `standard`.
    """
    arrays = {}
    for name, array in values.items():
        shape = array.shape[1:] if lead else array.shape
        dims = (standard or {}).get(name) or model.named_vars_to_dims.get(name) or ()
        dims = (*dims, *[None] * len(shape))[: len(shape)]
        named = [dim or f"{name}_dim_{i}" for i, dim in enumerate(dims)]
        arrays[name] = ((*("chain", "draw")[: len(lead)], *named), array.reshape(lead + shape))
    dataset = xr.Dataset(arrays)
    labels = {dim: model.coords.get(dim) for dim in dataset.dims}
    return dataset.assign_coords(
        {
            dim: np.arange(size) if labels[dim] is None else np.array(labels[dim])
            for dim, size in dataset.sizes.items()
        }
    )


def posterior(graph: Graph, chains: Chains, flat: np.ndarray) -> xr.Dataset:
    """`flat` holds the kernel's parameters for each draw."""
    positions, discrete = joined(chains)
    standard = graph.likelihood.structure.unpack(flat)
    declared = graph.evaluate(graph.rvs, positions, discrete) | discrete
    values = standard | {name: v for name, v in declared.items() if name not in standard}
    dims = {name: graph.likelihood.structure.dims[name] for name in standard}
    return as_dataset(graph.model, values, chains.positions.shape[:2], dims)


def at_draws(model: pm.Model, posterior: xr.Dataset, graphs: list[Tensor]) -> list[np.ndarray]:
    """The model's graphs at each of its named draws, with chains and draws on one axis."""
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    known = [v for v in model.deterministics if v.name in posterior.data_vars] + model.basic_RVs
    behind = set(ancestors(graphs, blockers=known))
    fixed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in behind}
    needed = [v for v in known if v in behind and v not in fixed]
    values = []
    for variable in needed:
        if variable.name not in posterior.data_vars:
            raise InputError(
                f"The draws have no {variable.name!r}, which is needed. Check that they are of "
                "this model, and include it in var_names when you sample."
            )
        drawn = posterior[variable.name].transpose("chain", "draw", ...).values
        drawn = drawn.reshape(count, *drawn.shape[2:]).astype(variable.dtype)
        # A fit gives a static model's variables a regime axis, whether declared so or not.
        values.append(drawn[:, 0] if drawn.ndim > variable.ndim + 1 else drawn)
    inputs = [v.type() for v in needed]
    swaps = fixed | dict(zip(needed, inputs))
    replaced = [swaps.get(g, new) for g, new in zip(graphs, replace_vars_in_graphs(graphs, swaps))]
    return batched(inputs, replaced)(*values)


def log_prior(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Each variable's log prior density, on its own scale, as in ArviZ's group of that name.

    Its attribute `blocks` names those of `Priors` in which it has a part.
    """
    likelihood = likelihood_of(model)
    latent = likelihood.state, likelihood.label, likelihood.small
    rvs = [rv for rv in model.free_RVs if rv not in latent]
    densities = at_draws(model, posterior, [pm.logp(rv, rv, warn_rvs=False) for rv in rvs])
    lead = posterior.sizes["chain"], posterior.sizes["draw"]
    found = as_dataset(model, {rv.name: value for rv, value in zip(rvs, densities)}, lead)
    blocks = prior_blocks(model)
    for name, variable in found.items():
        variable.attrs["blocks"] = " ".join(n for n, behind in blocks.items() if name in behind)
    return found


def model_data(graph: Graph) -> xr.Dataset:
    """The user's `pm.Data`, at the values that the fit used."""
    model = graph.model
    own = [v for v in model.data_vars if v is not graph.likelihood.x and hasattr(v, "get_value")]
    return as_dataset(model, {v.name: np.array(v.get_value()) for v in own}, ())
