"""The out-of-time back-test: fit on earlier periods, forecast the next, and score the result."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from recoverycycle.analysis.backtest import baselines, cash
from recoverycycle.analysis.backtest.result import (
    NO_DRIVERS,
    FoldForecasts,
    Scorer,
    model_forecast,
    periods_to_test,
)
from recoverycycle.analysis.backtest.whole_book import SCENARIOS
from recoverycycle.analysis.forecast.outlook import Outlook
from recoverycycle.analysis.risk import losses
from recoverycycle.api.fitting import fit, with_max_workout
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import caution, unwarned, warn
from recoverycycle.data.formulas.design import Determinants
from recoverycycle.data.keywords import refuse_unknown
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import with_rows
from recoverycycle.data.periods import Periods
from recoverycycle.data.table import listed
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.parts.cash import longest_years
from recoverycycle.models.parts.cash.model import DRAWS, sample_cash
from recoverycycle.models.parts.cash.panel import Panel
from recoverycycle.models.parts.cash.paths import OpenCash
from recoverycycle.models.progress import Progress
from recoverycycle.models.seeds import Seed, as_integer


@dataclass
class _Fold:
    """All that a worker is given: neither the test outcomes nor anything later."""

    train: Loans
    test: Determinants
    facts: dict[str, np.ndarray]  # as in `Book`
    count: int
    position: int
    seed: int
    models: dict[str, dict[str, Any]]  # the arguments of `fit` for each

    @classmethod
    def of(cls, loans: Loans, t: int, gap: int, seed: int, models: dict[str, Any]) -> "_Fold":
        rows = loans.period == t
        test = {name: loans.determinants[name][rows] for name in loans.design.at_default}
        facts = {}
        if loans.workouts is not None:  # a loan is scored only if it closed in the time there was
            dates = loans.workouts.timeline
            facts["closed_within"] = dates.watched(loans.periods.freq)[dates.resolved][rows]
        own_seed = int(np.random.default_rng([seed, t]).integers(2**31))
        return cls(loans.before(t - gap), test, facts, int(rows.sum()), t, own_seed, models)


def _forecast(fold: _Fold) -> FoldForecasts:
    x, problems = fold.train.design.matrix(fold.test, fold.count)
    found = FoldForecasts(len(fold.train), np.setdiff1d(np.arange(fold.count), list(problems)))
    if not len(found.scorable):
        return found
    with unwarned(), threadpool_limits(1):
        for name, options in fold.models.items():
            fitted = fit(fold.train, progressbar=False, random_seed=fold.seed, **options)
            draws = fitted._draws
            summary = fitted.summary
            design = fitted.loans.design
            own_x = design.matrix(fold.test, fold.count)[0]
            own = Book(own_x, fold.facts, level=design.level_of(fold.test))[found.scorable]
            found.by_loan[name] = model_forecast(draws, own, fold.position)
            outlook = Outlook(draws, None, np.array([fold.position]), losses.DRAWS)
            found.averages[name] = losses.average_lgds(outlook, own, SCENARIOS, fold.seed)
            facts = {key: summary[key] for key in ("converged", "max_rhat", "second_regime")}
            found.fits.append({"model": name, **facts, "findings": " ".join(summary["findings"])})
        known = ~fold.train.design.is_later
        train = replace(fold.train, x=fold.train.x[:, known])
        found.by_loan |= baselines.forecasts(train, x[found.scorable][:, known], fold.position)
    return found


def _models(
    preset: str | None, own: Mapping[str, Any], options: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """The arguments of `fit` for each model. None is given what it has no use for."""
    from recoverycycle.models.paper import PRIORS

    def only(is_used: Callable[[str], bool], *dropped: str) -> dict[str, Any]:
        """The options less those `dropped`, with the priors of the blocks that are used."""
        kept = {name: value for name, value in options.items() if name not in dropped}
        if priors := kept.get("priors"):
            used = [name for name in vars(priors) if is_used(name) and "excess" not in name]
            kept["priors"] = type(priors)(**{name: getattr(priors, name) for name in used})
        return kept

    if options.get("economy") is not None or options.get("at_risk") is not None:
        preset = preset or "forecast"
    papers = only(lambda _: True)
    models = {preset: papers | {"preset": preset}} if preset else {}
    if options.get("economy") is not None:
        undriven = only(lambda name: not name.startswith(("driver", "default_slopes")), "economy")
        models[NO_DRIVERS] = undriven | {"preset": preset}
    of_the_preset = "economy", "at_risk", "without"
    if preset and own:  # the user's models declare all but the durations themselves
        papers = only(lambda name: name.startswith("duration"), *of_the_preset, "components")
    elif preset:
        papers = only(lambda n: n in PRIORS or n.startswith(("group", "duration")), *of_the_preset)
    if taken := own.keys() & {*models, *baselines.NAMES}:
        raise InputError(
            f"The back-test has a model called {taken.pop()!r}. Give yours another name."
        )
    if own:
        return models | {name: papers | {"model": function} for name, function in own.items()}
    return models | {"dynamic": papers, "static": papers | {"regimes": 1}}


def _of_cash(
    loans: Loans, years: Any, folds: int, seed: int, shown: bool, options: dict[str, Any]
) -> cash.CashBacktest:
    """Of the `options`, only `max_workout` and the priors of the cash model are used."""
    from recoverycycle.api.sampling.apart import stage_sampler
    from recoverycycle.models.declaration import chosen_recipe

    without = options.get("without") or ()
    priors = chosen_recipe(loans, options["preset"], options.get("priors"), without=without).priors
    usual = {name: p.default for name, p in inspect.signature(fit).parameters.items()}
    usual |= {"gap": 0, "executor": None, "models": None}
    unused = [n for n, v in options.items() if v is not None and not _is_same(v, usual[n])]
    unused = [name for name in unused if name not in ("priors", "max_workout")]
    unused += [n for n in priors if not n.startswith("cash_") or n == "cash_driver_slopes"]
    text = f"A ledger's back-test is of the cash model alone, so it does not use {listed(unused)}."
    findings = [caution("options_unused", text)] if unused else []
    warn(findings)

    panel = Panel.of(loans)
    loans = with_max_workout(loans, options.get("max_workout"))
    chosen = cash.years_to_test(panel, years, folds)
    with closing(Progress(shown)) as progress:

        def forecast(month: int, draws: int = DRAWS) -> OpenCash:
            progress.stage(f"Forecasting from {Periods('month', month, 1).label(0)}")
            then = panel.at(month)
            saved = sample_cash(then, priors, stage_sampler(seed, []), seed, draws)
            return OpenCash(then, saved, seed, longest_years(loans))

        rows = [{"period": year, **cash.scored(forecast(12 * year), panel)} for year in chosen]
        steadiness = cash.steadiness(forecast(m, DRAWS // 2) for m in cash.steady_dates(panel))
    return cash.CashBacktest(pd.DataFrame(rows), steadiness, findings)


def _is_same(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def backtest(
    loans: Loans,
    *,
    periods: Sequence[int | str] | None = None,
    folds: int = 8,
    gap: int = 0,
    preset: str | None = None,
    models: Mapping[str, Callable[[Loans], Any]] | None = None,
    executor: Executor | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
    **options: Any,
) -> Any:
    """Forecast each test period from a fit on the periods before it, beside other models.

    The paper's dynamic and static models are scored, or else your own. So are the baselines: the
    historical distribution and, with the ``baselines`` extra, OLS, fractional logit, boosting and a
    quantile regression forest.

    For loans with a ledger, it forecasts the open workouts' cash instead, in each of the last
    `folds` years or in the years of `periods`, beside a run-off triangle. It uses `max_workout`
    and the cash model's `priors`, and warns of any other option.

    Parameters
    ----------
    loans : Loans
        From `read_loans`.
    periods : sequence of int or str, optional
        The periods to forecast.
    folds : int
        Or how many: the largest that have a quarter of the loans before them.
    gap : int
        Periods to leave out before each test period, whose workouts would still have been open.
    preset : {"forecast"}, optional
        A model to score first.
    models : dict of str to function, optional
        Your own, in place of the paper's two. Each takes a fold's loans and returns a PyMC model.
    executor : concurrent.futures.Executor, optional
        Runs the folds side by side.
    random_seed : int or numpy.random.Generator
        Seeds every fit.
    progressbar : bool
        Show progress on standard error.
    **options
        Passed to `fit`. With ``economy``, the preset is also scored without its drivers.

    Returns
    -------
    Backtest or CashBacktest

    References
    ----------
    Gneiting and Raftery (2007), *Strictly proper scoring rules, prediction, and estimation*, for
    the CRPS. Meinshausen (2006), *Quantile regression forests*.

    Examples
    --------
    >>> result = rc.backtest(loans, periods=[2009], chains=1, draws=100, progressbar=False)
    >>> result.book["model"].tolist()
    ['dynamic', 'static']
    """
    own = {"own": options.pop("model")} if "model" in options and not models else models or {}
    are_functions = isinstance(own, Mapping) and all(map(callable, own.values()))
    if options.keys() & {"model", "regimes"} or not are_functions:
        raise InputError(
            "The back-test declares its models afresh for each fold. Give yours as functions, such "
            'as models={"static": lambda loans: rc.declare(loans, regimes=1)}.'
        )
    refuse_unknown(options, inspect.signature(fit).parameters, "See the options of rc.fit.")
    if not isinstance(folds, int | np.integer) or folds < 1:
        raise InputError(f"folds must be a whole number from 1 up, not {folds!r}.")
    if not with_rows(loans).has_periods:
        raise InputError("A back-test needs each loan's period. Read them with period (--period).")
    if loans.payments is not None:
        options |= {"preset": preset, "gap": gap, "executor": executor, "models": own or None}
        return _of_cash(loans, periods, folds, as_integer(random_seed), progressbar, options)
    if not isinstance(gap, int) or not 0 <= gap < loans.periods.count:
        raise InputError(
            f"gap must be a whole number of periods, from 0 to {loans.periods.count - 1}."
        )
    shared: dict[str, Any] = {"cores": 1, **options} if executor else options
    seed = as_integer(random_seed)
    fitted = _models(preset, own, shared)
    was_kept = loans.excess is not None
    loans = replace(loans, excess=None)

    chosen = periods_to_test(loans, periods, folds, gap)
    scorer = Scorer(loans, seed)
    if was_kept:
        text = "Recoveries are clipped to 0 to 1 here, for every model alike."
        scorer.notes.append(caution("values_clipped", text))
    fold = partial(_Fold.of, loans, gap=gap, seed=seed, models=fitted)
    futures = {t: executor.submit(_forecast, fold(t)) for t in chosen} if executor else {}
    with closing(Progress(progressbar)) as progress:
        for t in chosen:
            progress.stage(f"Forecasting {loans.periods.label(t)}")
            scorer.add(t, futures[t].result() if executor else _forecast(fold(t)))
    return scorer.result(len(chosen), gap)
