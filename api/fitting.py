"""`fit` and `compare`."""

import multiprocessing
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from recoverycycle.analysis.tables import comparison
from recoverycycle.api.results import Fit, Record
from recoverycycle.api.versions import installed
from recoverycycle.data.economy.reading import Economy
from recoverycycle.data.errors import InputError, UnknownOption
from recoverycycle.data.findings import RecoveryWarning, caution, warn
from recoverycycle.data.loans import Loans
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parameters import CANNOT_DECLARE
from recoverycycle.models.parts import Staged
from recoverycycle.models.progress import Progress
from recoverycycle.models.recipe import Recipe
from recoverycycle.models.seeds import Seed, as_integer
from recoverycycle.models.threads import usable_cores

if TYPE_CHECKING:
    import pymc as pm

    from recoverycycle.api.sampling.run import Result
    from recoverycycle.models.declaration import Priors


def _check_counts(least: int, **counts: Any) -> None:
    for name, value in counts.items():
        is_count = isinstance(value, int | np.integer) and least <= value < 2**63
        if value is not None and not is_count:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")


def refuse_unknown(options: Mapping[str, Any], call: str) -> None:
    for name in options:
        why = f" {CANNOT_DECLARE} Risk figures take an exposure." * ("weight" in name)
        raise UnknownOption(f"Unknown option {name!r}. See the options of rc.{call}.{why}")


def fit(
    loans: Loans,
    *,
    regimes: int | None = None,
    components: int | None = None,
    priors: "Priors | None" = None,
    preset: str | None = None,
    without: Sequence[str] = (),
    model: "pm.Model | Callable[[Loans], pm.Model] | None" = None,
    economy: Economy | None = None,
    at_risk: Any = None,
    max_workout: float | None = None,
    random_seed: Seed = None,
    chains: int = 4,
    draws: int | None = None,
    tune: int | None = None,
    cores: int | None = None,
    target_accept: float | None = None,
    keep_labels: bool = False,
    log_prior: bool = False,
    progressbar: bool = True,
    mp_ctx: Any = None,
    **unknown: Any,
) -> Fit:
    """Fit the paper's model, the forecast preset, or a model of your own.

    The fit searches for the posterior's modes, samples until it has converged, and names the
    regimes. Read `Fit.verdict` before any figure.

    Parameters
    ----------
    loans : Loans
        From `read_loans`.
    regimes : {2, 1}, optional
        1 for the static model. By default 2, or 1 for loans that have no periods.
    components : int, optional
        Mixture components, counting those at the boundaries. By default there are two for partial
        recoveries, and one for each boundary that the data reach. On a large book whose partial
        recoveries need only one, the preset takes one.
    priors : Priors, optional
        Priors to use in place of the defaults.
    preset : {"forecast", "paper"}, optional
        Use ``"forecast"`` for forecasts and risk figures. By default, the paper's model.
    without : sequence of {"tilt", "interactions"}
        Stages of the preset to leave out.
    model : pymc.Model or function, optional
        A model from `declare`, or your own around `recovery_likelihood`. Or a function that takes
        the loans as the sampler will see them and returns one, which a ledger needs. Beside it,
        `priors` are for durations, excess losses and cash.
    economy : Economy, optional
        From `read_economy`. Its drivers move the period effects, for `Fit.stress`.
    at_risk : Series, dict, DataFrame or path, optional
        The number of performing loans in each period, for a model of defaults. A table has the
        columns ``period`` and ``at_risk``, and may have ``defaults`` to replace the count of those
        read. This and `economy` belong to the forecast preset, and imply it.
    max_workout : float, optional
        The longest workout assumed, in periods, for loans read with `resolved`. A longer one is
        valued as one of this length. By default, the longest seen. With a ledger, no cash is
        forecast beyond it, and by default there is no limit.
    random_seed : int or numpy.random.Generator, optional
        Makes the fit repeatable. The number used is in `Fit.summary`.
    chains : int
        How many chains to run.
    draws : int, optional
        Draws for each chain. By default the chains go on until they converge, up to 16 times their
        first length.
    tune : int, optional
        Tuning draws for each chain: by default 200, or 150 beyond 5,000 loans.
    cores : int, optional
        Processes to use. By default, one for each chain that the machine can run.
    target_accept : float, optional
        By default 0.8 or 0.9, to suit the modes. Unless `draws` is given, divergences raise it.
    keep_labels : bool
        Store each loan's component in every draw.
    log_prior : bool
        Add ArviZ's group of that name to `Fit.idata`.
    progressbar : bool
        Show progress on standard error.
    mp_ctx : str or multiprocessing context, optional
        How to start processes, as in ``pm.sample``.
    **unknown
        Refused, with the reason.

    Returns
    -------
    Fit

    References
    ----------
    Wang, Forbes, Fenech and Vaz, *The determinants of bank loan recovery rates in good times and
    bad - new evidence*.

    Examples
    --------
    >>> static = rc.fit(loans, regimes=1, random_seed=1, cores=1, progressbar=False)
    >>> static.converged
    True
    """
    from recoverycycle.api.sampling import run, stages
    from recoverycycle.api.sampling.posteriors import with_standard_names
    from recoverycycle.models.declaration import chosen_recipe, declare_independent

    refuse_unknown(unknown, "fit")
    _check_counts(0, tune=tune)
    _check_counts(1, chains=chains, cores=cores)
    _check_counts(2, draws=draws)
    if target_accept is not None and not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    of_the_model = regimes, components, preset, economy, at_risk, without or None
    if model is not None and any(value is not None for value in of_the_model):
        raise InputError(
            "A model sets its own regimes, components, preset, economy, at_risk and without. Leave "
            "those arguments out, or give them to rc.declare."
        )
    loans = with_max_workout(loans, max_workout)
    chosen = chosen_recipe(loans, preset, priors, regimes, components, economy, at_risk, without)
    is_daemon = multiprocessing.current_process().daemon  # as a Dask worker is: it may start none
    cores = min(cores or (1 if is_daemon else usable_cores()), chains)
    seed = as_integer(random_seed)
    settings = run.Settings.among(locals())

    with closing(Progress(progressbar)) as progress:
        declared, recipe, staged, earlier = stages.declared(chosen, model, settings, progress)
        is_ready = recipe.terms and all(_is_ready(recipe.priors[name]) for name in recipe.own)
        declared = declared if is_ready else with_standard_names(declared)
        settings.own_priors = not is_ready
        result = run.sample(declared, declare_independent(recipe), settings, progress)
    result.convergence = sum(earlier, result.convergence)
    drawn = _draws_of(declared, result, loans, staged)
    drawn = stages.run_after(drawn, recipe.own, result, seed)
    result.groups |= {name: stage.saved for name, stage in staged.items()}
    described = _described(recipe, None if recipe.terms else declared)
    fitted = Fit(_record(drawn, result, recipe.name, described, seed), declared, drawn)
    try:
        warn(finding for finding in fitted.findings if finding.severity != "info")
    except RecoveryWarning as error:  # warnings have been made errors, which must not cost the fit
        vars(error)["fit"] = fitted
        error.add_note("The finished fit is this error's attribute `fit`.")
        raise
    return fitted


def with_max_workout(loans: Loans, longest: float | None) -> Loans:
    if longest is None:
        return loans
    if loans.workouts is None:
        raise InputError("max_workout needs loans that were read with resolved (--resolved).")
    if not (isinstance(longest, Real) and 0 < longest < np.inf):
        raise InputError(f"max_workout must be a positive number of periods, not {longest!r}.")
    return replace(loans, workouts=replace(loans.workouts, max_workout=float(longest)))


def _is_ready(prior: Any) -> bool:
    return type(prior).__module__.startswith("recoverycycle.")


def _described(recipe: Recipe, own: "pm.Model | None") -> dict[str, str]:
    """Each prior in words."""
    from recoverycycle.models.dependencies.pymc import str_for_dist
    from recoverycycle.models.priors import describe

    blocks = {
        n: describe(p) for n, p in recipe.priors.items() if n != "stay" or recipe.regimes == 2
    }
    if own is None:
        return blocks
    variables = [rv for rv in own.basic_RVs if rv.name not in ("state", "label", "y")]
    described = {rv.name: str_for_dist(rv).split("~", 1)[-1].strip() for rv in variables}
    described |= {term.name: "a potential" for term in own.potentials}
    described |= {v.name: "fixed" for v in own.data_vars if v.name in recipe.sources}
    return described | {name: text for name, text in blocks.items() if name not in own.named_vars}


def _draws_of(model: "pm.Model", result: "Result", read: Loans, staged: dict[str, Staged]) -> Draws:
    """The draws, with the loans as they were `read` under the design that the model gave them."""
    from recoverycycle.models.roles import likelihood_of

    likelihood = likelihood_of(model)
    recipe = likelihood.facts.recipe
    seen = likelihood.loans
    read = replace(read, design=seen.design, x=seen.x[seen.observed] if staged else seen.x)
    posterior = result.groups["posterior"]
    loans = seen if staged else read
    draws = Draws.of(likelihood.structure, loans, posterior, recipe.parts, recipe.context)
    return replace(draws, staged={name: stage.result for name, stage in staged.items()}, read=read)


def _record(draws: Draws, result: "Result", name: str, priors: dict[str, str], seed: int) -> Record:
    loans = draws.as_read
    bad_is_lower = float((np.diff(draws.recoveries) > 0).mean()) if draws.has_cycle else None
    summary = {
        **result.convergence.figures,
        "converged": result.convergence.converged and not result.effort.interrupted,
        "p_single_regime": draws.single[0],
        "second_regime": draws.has_cycle,
        "p_bad_is_lower": bad_is_lower,
        "model": name,
        "parts": [part.name for part in draws.parts],
        "regimes": draws.structure.regimes,
        "components": draws.structure.labels,
        "loans": len(loans),
        "data_hash": loans.digest(),
        "seed": seed,
        "versions": installed("pymc", "pytensor", "arviz", "numba", "numpy"),
        **asdict(result.effort),
        "notes": [finding.text for finding in result.findings],
    }
    return Record(
        structure=draws.structure,
        loans=loans,
        groups=result.groups,
        summary=summary,
        priors=priors,
        modes=result.modes,
        diagnostics=result.convergence.table,
        findings=result.findings,
        context=draws.context,
    )


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> comparison.Comparison:
    """Set fits of the same loans side by side.

    Parameters
    ----------
    fits : dict of Fit, or list of Fit
        Two or more, with their names if it is a dict.

    Returns
    -------
    Comparison
        Its tables are ``loo``, ``coefficients`` and ``cycles``, and it has ``findings``, whose
        texts are its ``warnings``. The scores leave out one loan at a time. To judge forecasts of a
        new period, use `backtest`.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), *Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC*.

    Examples
    --------
    >>> rc.compare({"dynamic": fit, "static": static}).loo.index[0]
    'dynamic'
    """
    named = fits if isinstance(fits, Mapping) else {f"fit {i}": f for i, f in enumerate(fits, 1)}
    if len(named) < 2 or not all(isinstance(f, Fit) for f in named.values()):
        raise InputError(
            'compare takes two or more fits, such as {"dynamic": dynamic, "static": static}.'
        )
    result = comparison.compare({name: f._draws for name, f in named.items()})
    result.findings[:0] = [
        caution("not_converged", f"{name} did not converge, so do not rely on its scores.")
        for name, f in named.items()
        if not f.converged
    ]
    return result
