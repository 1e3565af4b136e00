"""What lets a model of the user's own work with PyMC's and ArviZ's tools."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from recoverycycle.analysis.tables import pointwise
from recoverycycle.api.versions import add_group
from recoverycycle.custom_steps.compiled.graph import batched
from recoverycycle.custom_steps.gibbs import GibbsStep
from recoverycycle.data.errors import InputError
from recoverycycle.models.dependencies.pymc import STEP_METHODS, replace_vars_in_graphs
from recoverycycle.models.dependencies.pytensor import ancestors
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.likelihood import recovery_likelihood as recovery_likelihood
from recoverycycle.models.roles import likelihood_of

# Plain pm.sample() would otherwise move states and labels by Metropolis, which barely mixes.
if GibbsStep not in STEP_METHODS:
    STEP_METHODS.append(GibbsStep)


def add_log_likelihood(idata: Any, model: pm.Model | None = None) -> Any:
    """Add each loan's log likelihood to draws from ``pm.sample``, for ``az.loo`` and the like.

    It is the one that `Fit.idata` holds: given the parameters and the period's state, with the
    loan's label summed out. ``pm.compute_log_likelihood`` gives another quantity, the likelihood
    given the label. A label is drawn to suit its loan, so that flatters every model.

    Parameters
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        Draws of the model. They need ``state``, but not ``label``.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        `idata` itself, with the group ``log_likelihood``.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), *Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC*.

    Examples
    --------
    >>> idata = rc.add_log_likelihood(fit.to_arviz(pointwise=False), fit.model)
    >>> idata.log_likelihood["y"].dims
    ('chain', 'draw', 'loan')
    """
    model = pm.modelcontext(model)
    likelihood = likelihood_of(model)
    posterior = getattr(idata, "posterior", None)
    if posterior is None:
        raise InputError("add_log_likelihood takes what pm.sample returns, with its posterior.")
    structure = likelihood.structure
    loans = likelihood.loans
    count = posterior.sizes["chain"] * posterior.sizes["draw"]

    def drawn(name: str) -> np.ndarray:
        if name not in posterior.data_vars:
            raise InputError(
                f"The draws have no {name!r}, which the likelihood needs. Check that they are of "
                "this model, and include it in var_names when you sample."
            )
        values = posterior[name].transpose("chain", "draw", ...).values
        return values.reshape(count, *values.shape[2:])

    graphs = list(likelihood.parameters.values())
    known = [v for v in model.deterministics if v.name in posterior.data_vars] + model.basic_RVs
    behind = set(ancestors(graphs, blockers=known))
    fixed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in behind}
    needed = [v for v in known if v in behind and v not in fixed]
    inputs = [v.type() for v in needed]
    run = batched(inputs, replace_vars_in_graphs(graphs, fixed | dict(zip(needed, inputs))))
    shaped = [drawn(v.name) for v in needed]
    # A fit gives a static model's variables a regime axis, whether they were declared so or not.
    values = run(*(a[:, 0] if a.ndim > v.ndim + 1 else a for a, v in zip(shaped, needed)))

    dynamic = structure.regimes == 2
    state = drawn("state") if dynamic else np.zeros((count, structure.periods))
    named = dict(zip(likelihood.parameters, values))
    if structure.groups:
        named["group_effect"] = drawn("group_effect")
    draws = Draws(structure, loans, named, state.astype(np.int64))
    rows = np.arange(len(loans))
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, "loan": rows}
    by_loan = pointwise.log_likelihood(draws, rows).reshape([len(c) for c in coords.values()])
    add_group(idata, "log_likelihood", xr.Dataset({"y": (list(coords), by_loan)}, coords))
    return idata
