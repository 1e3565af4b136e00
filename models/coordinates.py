"""Choosing the coordinates in which a declared model is sampled. The posterior is unchanged."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import Y_MARGIN
from recoverycycle.models.dependencies.pymc import (
    ChainedTransform,
    LogTransform,
    Ordered,
    Transform,
    set_transform,
)
from recoverycycle.models.dependencies.pytensor import RandomVariable, ancestors
from recoverycycle.models.distributions import hold_draws
from recoverycycle.models.graphs import trial_values
from recoverycycle.models.parameters import Structure
from recoverycycle.models.transforms import InteriorGaps, PartlyCentred, SharesOfTop, Within

UNHELD = (-np.inf, np.inf)


def choose_coordinates(
    model: pm.Model, structure: Structure, loans: Loans, p: dict[str, Tensor], centres: np.ndarray
) -> tuple[float, float]:
    """Set the transforms. Returns the range within which interior means are held.

    `centres` are those of the prior on `mu`.
    """
    holds = UNHELD
    if mu := _variable_behind(model, p["mu"], len(centres)):
        holds = _order_means(model, mu[0], structure, _holds(structure, loans, centres))
        hold_draws(mu[0], holds, structure)
    free = structure.labels - 2
    if free and (cutpoints := _variable_behind(model, p["cutpoints"][1:], free)):
        _order_cutpoints(model, cutpoints[0], structure)
    for rv in model.free_RVs:
        if _is_centred_hierarchy(model, rv):
            set_transform(model, rv, PartlyCentred(rv.owner.op, len(loans)))
    return holds


def _variable_behind(model: pm.Model, graph: Tensor, size: int) -> list[Tensor]:
    """The free variable that `graph` merely copies, if there is one."""
    sources = [v for v in ancestors([graph], blockers=model.free_RVs) if v in model.free_RVs]
    if len(sources) != 1 or not sources[0].dtype.startswith("float"):
        return []
    if graph is sources[0]:
        return sources
    if trial_values(model, sources)[0].shape != (size,):
        return []
    # Out of order, and far out on both sides, so that a sort, abs or clip would show.
    falling = 1e6 / 1e9 ** np.linspace(0, 1, size)
    for probe in (falling, -falling):
        if not np.array_equal(trial_values(model, [graph], {sources[0]: probe})[0], probe):
            return []
    return sources


def _holds(structure: Structure, loans: Loans, centres: np.ndarray) -> tuple[float, float]:
    """Interior means stay among the partial recoveries, unless their prior puts them elsewhere."""
    low = -Y_MARGIN if structure.low else min(-Y_MARGIN, loans.y.min())
    high = Y_MARGIN if structure.high else max(Y_MARGIN, loans.y.max())
    if structure.masses:  # with no Gaussian at a boundary, there is no component to displace
        return UNHELD
    inner = centres[structure.inner]
    return (
        float(low) if inner.min() > 1 - Y_MARGIN else -np.inf,
        float(high) if inner.max() < Y_MARGIN - 1 else np.inf,
    )


def _constraint(model: pm.Model, rv: Tensor) -> list[Transform]:
    """The variable's own transforms, apart from a final one that only orders it."""
    current = model.rvs_to_transforms[rv]
    links = list(current.transform_list if isinstance(current, ChainedTransform) else [current])
    while links and (links[-1] is None or _only_orders(links[-1])):
        links.pop()
    return links


def _only_orders(link: Transform) -> bool:
    increasing = getattr(link, "ascending", True) and not getattr(link, "positive", False)
    return type(link) is Ordered and increasing


def _shared_map(model: pm.Model, rv: Tensor, links: list[Transform], size: int) -> np.ndarray:
    """The transform's values on a grid, if it treats all elements alike. Else nothing."""
    if len(links) != 1 or getattr(links[0], "ndim_supp", None):
        return np.empty(0)
    images = [links[0].backward(pt.full(size, u), *rv.owner.inputs) for u in (-0.1, 0.1)]
    values = trial_values(model, images)
    alike = all(v.shape == (size,) and np.ptp(v) == 0 for v in values)
    return np.array([v[0] for v in values]) if alike else np.empty(0)


def _order_means(
    model: pm.Model, rv: Tensor, structure: Structure, holds: tuple[float, float]
) -> tuple[float, float]:
    size = structure.shapes["mu"][0]
    links = _constraint(model, rv)
    if not links:
        set_transform(model, rv, InteriorGaps(size, structure.inner, holds))
        return holds
    ends = _shared_map(model, rv, links, size)
    if not ends.size:  # the order is then a wall, which the sampler meets but never crosses
        return UNHELD
    # The order is kept inside the variable's own transform, so work in its units.
    slope = (ends[1] - ends[0]) / 0.2
    images = [links[0].forward(pt.full(size, hold), *rv.owner.inputs)[0] for hold in holds]
    low, high = np.sign(slope) * np.array(trial_values(model, images))
    inner_holds = (low if np.isfinite(low) else -np.inf, high if np.isfinite(high) else np.inf)
    gaps = InteriorGaps(size, structure.inner, inner_holds, unit=1 / max(abs(slope), 1))
    set_transform(model, rv, Within(links[0], gaps, np.sign(slope)))
    return (holds[0] if np.isfinite(low) else -np.inf, holds[1] if np.isfinite(high) else np.inf)


def _order_cutpoints(model: pm.Model, rv: Tensor, structure: Structure) -> None:
    size = structure.labels - 2
    links = _constraint(model, rv)
    if not links or (len(links) == 1 and type(links[0]) is LogTransform):
        # Unless loans at 0 pin the intercept, the cut-points slide with it along a line, which logs
        # would turn into a curve. Point masses come with a shift, which leaves them looser still.
        linear = InteriorGaps(size, slice(0, size), (0.0, np.inf))
        is_pinned = structure.low and not structure.masses
        set_transform(model, rv, SharesOfTop(size) if is_pinned else linear)
    elif (ends := _shared_map(model, rv, links, size)).size:
        shares = SharesOfTop(size, in_logs=True)
        set_transform(model, rv, Within(links[0], shares, np.sign(ends[1] - ends[0])))


def _is_centred_hierarchy(model: pm.Model, rv: Tensor) -> bool:
    """Whether an unbounded variable has a prior that depends on other variables."""
    op = rv.owner.op
    if not (isinstance(op, RandomVariable) and op.ndim_supp == 0 and rv.dtype == "float64"):
        return False
    if model.rvs_to_transforms[rv] is not None or hasattr(rv.tag, "keeps_coordinates"):
        return False
    has_parents = any(v in model.free_RVs for v in ancestors(rv.owner.inputs))
    return has_parents and PartlyCentred.suits(model, rv)
