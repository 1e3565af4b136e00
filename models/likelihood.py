"""The likelihood, on whatever parameters the caller has declared."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.models import paper
from recoverycycle.models.coordinates import choose_coordinates
from recoverycycle.models.distributions import Labels
from recoverycycle.models.graphs import trial_values
from recoverycycle.models.levels import (
    declare_effects,
    group_coordinates,
    large_levels,
    level_effects,
)
from recoverycycle.models.parameters import CANNOT_DECLARE, DIMS, Structure, plan
from recoverycycle.models.period_paths import LEARNT
from recoverycycle.models.recipe import Recipe, drawn
from recoverycycle.models.roles import Facts, Role, move_aside, roles_in

_ORDER = sorted(DIMS, key=lambda name: name == "group_scale")
_OF_THE_LOANS = ("regime", "covariate", "period", "loan", "group", "level", "stay_period")


def coords(
    loans: Loans, regimes: int = 2, components: int | None = None, *, masses: bool = False
) -> dict[str, Any]:
    """Coordinates for a model of your own, as in ``pm.Model(coords=rc.coords(loans))``.

    Parameters
    ----------
    loans : Loans
        From `read_loans`.
    regimes : {2, 1}
        1 for the static model.
    components : int, optional
        Mixture components, counting those at the boundaries. By default there are two for partial
        recoveries, and one for each boundary that the data reach.
    masses : bool
        Whether the boundaries are exact point masses, which have no mean or variance.

    Returns
    -------
    dict
        The labels of the dims ``regime``, ``covariate``, ``period``, ``component``, ``cut``,
        ``free_cut``, ``equation`` and ``loan``, and with groups, ``group`` and ``level``.

    Examples
    --------
    >>> rc.coords(loans)["regime"]
    ['bad', 'good']
    """
    structure = plan(loans, regimes, components, masses=masses)
    return {
        "regime": ["bad", "good"] if structure.regimes == 2 else ["all"],
        "covariate": list(loans.covariates),
        "period": list(loans.periods.labels),
        "component": list(range(structure.gaussian.start + 1, structure.gaussian.stop + 1)),
        "cut": list(range(1, structure.labels)),
        "free_cut": list(range(2, structure.labels)),
        "equation": ["score", "shift"],
        **group_coordinates(loans),
        "loan": np.arange(len(loans)),
    }


def add_likelihood(recipe: Recipe, given: Mapping[str, Any], period_memory: float = 0.0) -> Tensor:
    """Declare the states, labels and recoveries on the `given` parameters."""
    model = pm.modelcontext(None)
    loans = recipe.loans
    masses = recipe.masses
    if model.parent is not None or model.name or roles_in(model.basic_RVs):
        raise InputError(
            "A model takes one recovery likelihood, and must be neither named nor nested."
        )
    given = {name: given.get(name) for name in _ORDER}
    given["group_scale"] = _group_scale(model, recipe, given["group_scale"])
    period_effect: Any = given["period_effect"]
    p = {name: _as_floats(value) for name, value in given.items() if value is not None}
    centres = dict(zip(p, trial_values(model, list(p.values()))))
    structure = _structure(model, loans, centres, masses)
    structure = replace(structure, period_memory=float(period_memory))
    layout = getattr(getattr(period_effect, "tag", None), "layout", None)
    if layout and layout.memory:  # it is learnt
        structure = replace(structure, period_shock_nu=float(layout.typical.nu))
        _name_for_forecasts(model, period_effect.tag.learnt)
    elif layout and not period_memory:
        structure = replace(structure, period_memory=layout.typical.memory)
    p = _in_standard_shapes(structure, p, centres)

    _claim_names(model, coords(loans, structure.regimes, structure.labels, masses=masses))
    if structure.stay_rows > structure.periods:
        labels = [loans.periods.label(t) for t in range(structure.stay_rows)]
        _claim_names(model, {"stay_period": labels})
    if structure.groups and (large := large_levels(loans)):
        p["large_effect"] = level_effects(loans, "large", p["group_scale"])
        structure = replace(structure, large_levels=large)
    holds = choose_coordinates(model, structure, loans, p, centres["mu"])
    return _declare(model, Facts(recipe, structure, holds, layout), p)


def _group_scale(model: pm.Model, recipe: Recipe, given: Any) -> Any:
    loans = recipe.loans
    if not loans.design.groups:
        if given is not None:
            raise InputError("group_scale needs loans that were read with groups (--groups).")
        return None
    _claim_names(model, group_coordinates(loans) | {"equation": ["score", "shift"]})
    move_aside(model, "group_effect")
    if given is None:
        return drawn(recipe.priors, "group_scale", ("group", "equation"))
    if np.ndim(given) == 0:
        return pt.broadcast_to(_as_floats(given), (len(loans.design.groups), 2))
    return given


def _as_floats(value: Any) -> Tensor:
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return pt.stack(value).astype("float64")
    return pt.as_tensor(value if isinstance(value, Tensor) else np.asarray(value)).astype("float64")


def _structure(
    model: pm.Model, loans: Loans, centres: dict[str, np.ndarray], masses: bool
) -> Structure:
    if centres["mu"].ndim != 1:
        raise InputError(
            f"mu has shape {centres['mu'].shape}; expected one value for each component. "
            f"{CANNOT_DECLARE} shift moves the partial recoveries' means with the regime."
        )
    regimes = 2 if "stay" in centres else 1
    if len(model.coords.get("regime") or ()) > 2:
        raise InputError(f"{CANNOT_DECLARE} Use rc.coords(loans).")
    stay = centres.get("stay", np.empty(0))
    rows = len(stay) if stay.ndim == 2 and stay.shape[1] == 2 else 0
    if stay.ndim == 2 and not rows and len(stay) == 2:
        raise InputError(f"stay has shape {stay.shape}, and needs (period, regime). Transpose it.")
    if rows and (wrong := ~((stay >= 0) & (stay <= 1)).all(1)).any():
        period = loans.periods.label(wrong.argmax())
        raise InputError(
            f"stay's row for {period} is not two chances from 0 to 1. Check the driver."
        )
    if 0 < rows < loans.periods.count:
        raise InputError(
            f"stay has {rows} rows, and the loans span {loans.periods.count} periods. Give a row "
            f"for each, from {loans.periods.label(0)} on, or one chance of lasting for each regime."
        )
    if len(model.coords.get("regime") or range(regimes)) != regimes:
        raise InputError(
            "Two regimes need stay, of shape (2,). For one, leave it out and use "
            "rc.coords(loans, 1)."
        )
    edges = (loans.has_none + loans.has_full) if masses else 0
    components = len(model.coords.get("component") or centres["mu"]) + edges
    return replace(
        plan(loans, regimes, components, masses),
        shifted="shift" in centres,
        period_effects="period_effect" in centres,
        evidence="period_loglik" in centres,
        groups=len(loans.design.groups),
        stay_rows=rows,
    )


def _in_standard_shapes(
    structure: Structure, p: dict[str, Tensor], centres: dict[str, np.ndarray]
) -> dict[str, Tensor]:
    """Check the shapes, complete the cut-points, and give a static model its one regime."""
    p = dict(p)
    for name, shape in structure.shapes.items():
        found = centres[name].shape
        if name == "cutpoints" and found == (shape[0] - 1,):
            p[name] = pt.concatenate([[0.0], p[name]])
        elif structure.regimes == 1 and DIMS[name][0] == "regime" and found == shape[1:]:
            p[name] = p[name][None]
        elif found != shape:
            other = f", or {(shape[0] - 1,)} without the leading 0" if name == "cutpoints" else ""
            is_beyond = name in ("stay", "sigma2", "cutpoints") or found[:1] == (3,)
            raise InputError(
                f"{name} has shape {found}; expected {shape}, with dims {DIMS[name]}{other}."
                + " It may also be by period and regime." * (name == "stay")
                + f" {CANNOT_DECLARE}" * is_beyond
            )
        elif name == "cutpoints" and centres[name][0] != 0:
            raise InputError(
                f"cutpoints must start with a fixed 0. Or give only the other {shape[0] - 1}."
            )
    return p


def _claim_names(model: pm.Model, needed: dict[str, Any]) -> None:
    """Add the coordinates that are missing, and free the names of the latent variables."""
    for name in ("state", "label", "y"):
        if name in model.coords:
            raise InputError(
                f"{name!r} is the name of a variable of the recovery likelihood, so it cannot be "
                "a coordinate too. Rename your coordinate."
            )
    for name in ("state", "label", "y", *needed):
        move_aside(model, name)
    for dim, values in needed.items():
        if dim not in model.coords:
            model.add_coord(dim, values)
        elif dim in _OF_THE_LOANS and list(model.coords[dim] or ()) != list(values):
            raise InputError(
                f"The model's {dim!r} coordinate is not that of these loans. Use rc.coords(loans)."
            )


def _name_for_forecasts(model: pm.Model, learnt: tuple[Tensor, ...]) -> None:
    """Forecasts read the law of the period effects from the draws, under fixed names."""
    for name, variable in zip(LEARNT, learnt):
        if variable.name != name:
            move_aside(model, name)
            pm.Deterministic(name, variable)


def _unused(model: pm.Model, name: str) -> str:
    while name in model.named_vars or name in model.coords:
        name = f"recovery_{name}"
    return name


def _declare(model: pm.Model, facts: Facts, p: dict[str, Tensor]) -> Tensor:
    loans = facts.recipe.loans
    for name, value in p.items():
        if name not in model.named_vars:
            # A copy of the model would lose a deterministic that merely names a constant.
            value = value if value.owner else 1 * value
            p[name] = pm.Deterministic(name, value, dims=facts.structure.dims[name])
    p = {name: Role(name, facts)(value) for name, value in p.items()}
    if "group_scale" in p:
        declare_effects(loans, p)
    covariates = pm.Data(_unused(model, "x"), loans.x, dims=("loan", "covariate"), borrow=True)
    x = Role("x", facts)(covariates)
    period = pt.constant(loans.period, name="period")

    def additions(regime: Tensor) -> tuple[Tensor, Tensor]:
        terms = []
        if "shift" in p:
            terms.append((0.0, p["shift"][regime] + (x * p["gamma"][regime]).sum(-1)))
        if "period_effect" in p:
            terms.append((p["period_effect"][0, period], p["period_effect"][1, period]))
        for codes in () if loans.level is None else loans.level.T:
            terms.append((model["group_effect"][codes, 0], model["group_effect"][codes, 1]))
        zero = pt.zeros(len(loans))
        return sum((term[0] for term in terms), zero), sum((term[1] for term in terms), zero)

    y = paper.equations(p, x, period, Labels(facts.structure, loans.y), additions)
    if "period_loglik" in p:
        state = model["state"] if "stay" in p else 0
        in_its_regime = p["period_loglik"][np.arange(facts.structure.periods), state]
        pm.Potential(_unused(model, "period_evidence"), in_its_regime.sum())
    return y
