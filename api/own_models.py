"""What lets a model of the user's own work with PyMC's and ArviZ's tools."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.analysis.tables import pointwise
from recoverycycle.api.fitting import refuse_unknown
from recoverycycle.api.sampling.posteriors import at_draws
from recoverycycle.api.sampling.stages import NEEDS_A_FUNCTION
from recoverycycle.api.versions import add_group
from recoverycycle.custom_steps.gibbs import GibbsStep
from recoverycycle.data.economy.reading import Economy
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.models import declaration
from recoverycycle.models.dependencies.pymc import STEP_METHODS
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.likelihood import add_likelihood
from recoverycycle.models.parameters import DIMS
from recoverycycle.models.roles import Likelihood, likelihood_of
from recoverycycle.models.seeds import Seed, as_integer

# Plain pm.sample() would otherwise move states and labels by Metropolis, which barely mixes.
if GibbsStep not in STEP_METHODS:
    STEP_METHODS.append(GibbsStep)


def declare(
    loans: Loans,
    preset: str | None = None,
    priors: declaration.Priors | None = None,
    regimes: int | None = None,
    components: int | None = None,
    economy: Economy | None = None,
    at_risk: Any = None,
    without: Sequence[str] = (),
) -> pm.Model:
    """The PyMC model that `fit` would sample, unfitted.

    Draw its graph, check its prior, or change it with ``pm.do``. Given it, a copy or such a change
    as ``model``, `fit` keeps its parts and stages.

    Parameters
    ----------
    loans : Loans
        From `read_loans`. With a ledger, call this in a function that you give to `fit`.
    preset, priors, regimes, components, economy, at_risk, without : optional
        As in `fit`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = rc.declare(loans, preset="forecast")
    >>> "period_effect" in model.named_vars
    True
    """
    chosen = declaration.chosen_recipe(**locals())
    if loans.payments is not None:
        raise InputError(NEEDS_A_FUNCTION)
    return declaration.declare(chosen)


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
    **unknown: Any,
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
        With shape (period, regime), row t is for lasting from period t - 1 into t, and row 0 sets
        the first state's law. Rows beyond the sample serve forecasts.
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
    **unknown
        Refused, with the reason.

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
    refuse_unknown(unknown, "recovery_likelihood")
    if not isinstance(loans, Loans):
        raise InputError(
            "recovery_likelihood takes the result of rc.read_loans as its first argument."
        )
    if loans.payments is not None:
        raise InputError(NEEDS_A_FUNCTION)
    if (shift is None) != (gamma is None):
        raise InputError(
            "shift and gamma go together. Pass zeros for the one that you do not want."
        )
    return add_likelihood(declaration.own_recipe(loans, given), given, period_memory)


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
    return _with_group(idata, pm.modelcontext(model), "log_likelihood", 0)


def add_posterior_predictive(
    idata: Any, model: pm.Model | None = None, *, random_seed: Seed = 0
) -> Any:
    """Add replicated recoveries to draws from ``pm.sample``, with each loan's label drawn afresh.

    They are those of `Fit.idata`. ``pm.sample_posterior_predictive`` keeps the labels, which were
    drawn to suit the loans, so its replicates nearly copy the data and no check can fail.

    Parameters
    ----------
    idata, model
        As in `add_log_likelihood`.
    random_seed : int or numpy.random.Generator
        Seeds the replicates.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        `idata` itself, with the group ``posterior_predictive``.

    Examples
    --------
    >>> idata = rc.add_posterior_predictive(fit.to_arviz(pointwise=False), fit.model)
    >>> idata.posterior_predictive["y"].dims
    ('chain', 'draw', 'loan')
    """
    seed = as_integer(random_seed)
    return _with_group(idata, pm.modelcontext(model), "posterior_predictive", seed)


def _with_group(idata: Any, model: pm.Model, group: str, seed: int) -> Any:
    posterior = getattr(idata, "posterior", None)
    if posterior is None:
        raise InputError(f"add_{group} takes what pm.sample returns, with its posterior.")
    likelihood = likelihood_of(model)
    if _is_of_another(idata, model, likelihood):
        raise InputError("These draws are of another model or of other loans. Give their own.")
    structure = likelihood.structure
    graphs = dict(likelihood.parameters)
    if structure.groups:
        graphs["group_effect"] = model["group_effect"]
    graphs["state"] = model["state"] if structure.regimes == 2 else pt.zeros(structure.periods)
    named = dict(zip(graphs, at_draws(model, posterior, list(graphs.values()))))
    state = named.pop("state").astype(np.int64)
    declared = likelihood.facts.recipe.parts
    parts = tuple(p for p in declared if named.keys() & p.variables or p.argument)
    draws = Draws(structure, likelihood.loans, named, state, parts=parts)
    add_group(idata, group, pointwise.for_arviz(draws, posterior, [group], seed)[group])
    return idata


def _is_of_another(idata: Any, model: pm.Model, likelihood: Likelihood) -> bool:
    """Whether the draws have a term that the model lacks, or other labels or data than it has."""
    loans = likelihood.loans
    posterior = idata.posterior
    kept = [getattr(idata, group, {}) for group in ("observed_data", "constant_data")]
    data = {"y": loans.y[loans.observed], likelihood.x.name: loans.x}
    pairs = [(group[name], own) for group in kept for name, own in data.items() if name in group]
    labels = {dim: list(map(str, v)) for dim, v in model.coords.items() if v and dim in posterior}
    return (
        any(name in posterior and name not in model.named_vars for name in DIMS)
        or any(list(map(str, posterior[dim].values)) != own for dim, own in labels.items())
        or any(theirs.shape != own.shape or not np.allclose(theirs, own) for theirs, own in pairs)
    )
