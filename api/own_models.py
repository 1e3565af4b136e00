"""What lets a model of the user's own work with PyMC's and ArviZ's tools."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.analysis.tables import pointwise
from recoverycycle.api.versions import add_group
from recoverycycle.custom_steps.compiled.graph import batched
from recoverycycle.custom_steps.gibbs import GibbsStep
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.models.declaration import own_recipe
from recoverycycle.models.dependencies.pymc import STEP_METHODS, replace_vars_in_graphs
from recoverycycle.models.dependencies.pytensor import ancestors
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.likelihood import add_likelihood
from recoverycycle.models.roles import likelihood_of

# Plain pm.sample() would otherwise move states and labels by Metropolis, which barely mixes.
if GibbsStep not in STEP_METHODS:
    STEP_METHODS.append(GibbsStep)


def recovery_likelihood(
    loans: Loans,
    *,
    intercept: Any,
    beta: Any,
    cutpoints: Any,
    mu: Any,
    sigma2: Any,
    stay: Any = None,
    shift: Any = None,
    gamma: Any = None,
    period_effect: Any = None,
    period_memory: float = 0.0,
    masses: bool = False,
    period_loglik: Any = None,
    group_scale: Any = None,
) -> Tensor:
    """Add ``state``, ``label`` and the observed ``y`` to the current PyMC model.

    Each parameter is a PyMC variable, an expression or a constant.

    Parameters
    ----------
    loans : Loans
        From `read_loans`.
    intercept, beta : tensor-like
        The ordered probit's intercepts, by regime, and slopes, by regime and covariate.
    cutpoints : tensor-like
        Increasing, with or without the leading 0.
    mu, sigma2 : tensor-like
        The components' increasing means, and their variances, on the probit scale.
    stay : tensor-like, optional
        The probability that each regime lasts another period. Leave it out for the static model.
    shift, gamma : tensor-like, optional
        Intercepts and slopes that move the means of the partial recoveries.
    period_effect : tensor-like, optional
        Shape (2, period). Its rows add to the score and to those means.
    period_memory : float
        The correlation with which forecasts carry `period_effect` from one period to the next.
        It is not needed if that comes straight from `priors.Wandering` or `priors.Drifting`.
    masses : bool
        Put exact point masses at recoveries of 0 and 1.
    period_loglik : tensor-like, optional
        Shape (period, regime): the log likelihood of other evidence about each period, such as
        its number of defaults, under each regime. ``-inf`` rules a regime out.
    group_scale : tensor-like, optional
        Shape (group, equation): the sds of the levels' effects on the score and on the means, for
        loans read with `groups`. The effects are declared here, as ``group_effect``. By default it
        has the prior that `fit` gives it.

    Returns
    -------
    TensorVariable
        ``y``, the recoveries on the probit scale.

    References
    ----------
    Wang, Forbes, Fenech and Vaz, *The determinants of bank loan recovery rates in good times and
    bad - new evidence*.

    Examples
    --------
    >>> with pm.Model(coords=rc.coords(loans)) as model:
    ...     y = rc.recovery_likelihood(
    ...         loans,
    ...         intercept=pm.Normal("intercept", 0, 5, dims="regime"),
    ...         beta=pm.Normal("beta", 0, 1, dims=("regime", "covariate")),
    ...         cutpoints=pm.HalfNormal("free_cutpoints", 5, dims="free_cut"),
    ...         mu=pm.Normal("mu", 0, 10, dims="component"),
    ...         sigma2=pm.InverseGamma("sigma2", 3, 1, dims="component"),
    ...         stay=pm.Beta("stay", 2, 2, dims="regime"),
    ...     )
    >>> [variable.name for variable in model.free_RVs[-2:]]
    ['state', 'label']
    """
    given = dict(locals())
    if not isinstance(loans, Loans):
        raise InputError(
            "recovery_likelihood takes the result of rc.read_loans as its first argument."
        )
    if (shift is None) != (gamma is None):
        raise InputError(
            "shift and gamma go together. Pass zeros for the one that you do not want."
        )
    return add_likelihood(own_recipe(loans, given), given, period_memory)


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
    rows = np.flatnonzero(loans.observed)
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, "loan": rows}
    by_loan = pointwise.log_likelihood(draws, rows).reshape([len(c) for c in coords.values()])
    add_group(idata, "log_likelihood", xr.Dataset({"y": (list(coords), by_loan)}, coords))
    return idata
