"""The methods of `Fit` that forecast a book of loans, or the open workouts."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from recoverycycle.analysis.forecast.outlook import Regime
from recoverycycle.analysis.risk import cash, defaulted, downturn, observed, open_workouts
from recoverycycle.analysis.risk.losses import LossRequest
from recoverycycle.analysis.risk.stress import about_the_scenarios
from recoverycycle.api import scoring
from recoverycycle.api.results.base import Fitted
from recoverycycle.api.results.scenarios import read_scenarios
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source
from recoverycycle.data.files.frames import File
from recoverycycle.data.findings import Finding
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parts.cash import under
from recoverycycle.models.seeds import Seed, as_integer


class Forecasting(Fitted):
    def predict(
        self,
        book: Source | None = None,
        *,
        regime: Regime = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        keep: Sequence[str] = (),
        loans: Source | None = None,
        **read: Any,
    ) -> pd.DataFrame:
        """Forecast the recovery of each loan.

        Parameters
        ----------
        book : path, DataFrame, dict or list of dict
            Loans with the determinants of this fit.
        regime : str, float or dict, optional
            "bad", "good", "next", "long-run", a probability of bad, or
            ``{"bad": w, "good": 1 - w}``. By default each loan's period decides, or the next period
            if there is no such column.
        quantiles : sequence of float
            Levels at which to give quantiles of the recovery.
        keep : sequence of str
            Columns to copy to the result. The identifier, if the fit has one, is always copied.
        loans : path or DataFrame, optional
            Another name for `book`.
        **read
            ``sheet``, ``encoding``, ``decimal``, ``na_values``, ``date_order`` and ``day_numbers``,
            as in `read_loans`.

        Returns
        -------
        pandas.DataFrame
            A row for each row given, in order. One that cannot be scored is blank, with a
            ``reason``.

        Examples
        --------
        >>> forecast = fit.predict("new_loans.csv", regime="bad")
        >>> bool(forecast["expected_lgd"].between(0, 1).all())
        True
        """
        new = self._read(_either(book, loans, needed=True), read)
        assert new is not None
        return self._result(
            scoring.by_loan(self._draws, new, regime, quantiles, keep), "predict", new
        )

    def open_workouts(
        self,
        *,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        periods: Sequence[int | str] | None = None,
        scenario: Source | None = None,
    ) -> pd.DataFrame:
        """Forecast the final recovery of each training loan whose workout is still open.

        With a ledger, each loan's further cash follows from its own history of payments. Without
        one, the forecast sums over the durations beyond its age, and is never below the cash so
        far unless costs are kept.

        Parameters
        ----------
        quantiles : sequence of float
            Levels at which to give quantiles of the recovery.
        periods : sequence of int or str, optional
            The downturn of ``lgd_in_default``. By default, the two years in which loans paid least.
        scenario : path or DataFrame, optional
            One scenario, as `stress` takes it. With a ledger, its drivers move the further cash.

        Returns
        -------
        pandas.DataFrame
            The columns of `predict`, with each loan's ``age`` in periods and
            ``p_beyond_max_workout``. The index is its row in the training file. With a ledger there
            are also ``further_recovery``, ``balance``, ``provision``, ``elbe`` and
            ``lgd_in_default``.

        References
        ----------
        Betz, Kellner and Rösch (2021), *Time matters: how default resolution times impact final
        loss rates*.

        Examples
        --------
        >>> table = linked.open_workouts()
        >>> bool((table["recovery_q95"] >= table["recovered_so_far"]).all())
        True
        """
        draws, own = self._under(scenario)
        table = open_workouts.by_loan(draws, quantiles, periods)
        return self._result(table, "open_workouts", own=own)

    def collections(
        self, every: str = "year", by: str | None = None, *, scenario: Source | None = None
    ) -> pd.DataFrame:
        """The cash that the open workouts are expected to bring in each coming period.

        Parameters
        ----------
        every : {"year", "quarter", "month"}
            The length of a period. The first is cut short if ``as_of`` falls within it.
        by : str, optional
            A determinant to segment by.
        scenario : path or DataFrame, optional
            One scenario, as `stress` takes it. With a ledger, its drivers move the further cash.

        Returns
        -------
        pandas.DataFrame
            For each ``period``, the ``expected_cash`` in money, undiscounted and net of costs, with
            the central 95% of what may be collected. ``triangle_cash`` is a plain run-off estimate.

        Examples
        --------
        >>> with_ledger.collections()["period"].tolist()[:2]
        [2016, 2017]
        """
        draws, own = self._under(scenario)
        return self._result(cash.collections(draws, every, by), "collections", own=own)

    def _under(self, scenario: Source | None) -> tuple[Draws, list[Finding]]:
        """The draws with the open workouts under a scenario, and what there is to say of it."""
        draws = self._draws.now
        if scenario is None:
            return draws, []
        is_named = isinstance(scenario, Mapping) and all(map(_is_table, scenario.values()))
        named = scenario if is_named else {"scenario": scenario}
        paths = read_scenarios(draws.context, self.loans.periods, named, None)
        if len(paths) > 1:
            raise InputError(f"Give one scenario, and not {len(paths)}. Ask for each in turn.")
        own = [*about_the_scenarios(draws, paths), *defaulted.about_scenarios(draws)]
        return under(draws, next(iter(paths.values())).path), own

    def vintages(self, every: str = "year") -> pd.DataFrame:
        """The share of each period's exposure that is recovered by each age.

        Parameters
        ----------
        every : {"year", "quarter", "month"}
            The length of a period of default, and the unit of age.

        Returns
        -------
        pandas.DataFrame
            For each ``period`` and ``age``, what is ``recovered`` by then, undiscounted, and
            whether any of that is a ``forecast``. ``fit.plot("vintages")`` draws it.

        Examples
        --------
        >>> with_ledger.vintages().query("period == 2013")["forecast"].tolist()[:3]
        [False, False, True]
        """
        return self._result(cash.vintages(self._draws.now, every), "vintages")

    def update(
        self, book: Source | None = None, *, loans: Source | None = None, **read: Any
    ) -> pd.DataFrame:
        """The probability of the bad regime, given newly resolved loans too.

        The draws are reweighted, and the fit is not changed.

        Parameters
        ----------
        book : path or DataFrame
            Resolved loans that the fit has not seen, with their periods and outcomes.
        loans : path or DataFrame, optional
            Another name for `book`.
        **read
            Options for reading the file, as in `predict`.

        Returns
        -------
        pandas.DataFrame
            ``p_bad_before`` and ``p_bad`` for each period, and for the one after.

        Examples
        --------
        >>> fit.update("new_loans.csv")["period"].tolist()[-2:]
        [2010, 2011]
        """
        new = self._read(_either(book, loans, needed=True), read)
        assert new is not None
        return self._result(scoring.update(self._draws, new), "update", new)

    def downturn(
        self,
        book: Source | None = None,
        *,
        periods: Sequence[int | str] | None = None,
        by: str | None = None,
        exposure: str | None = None,
        per_loan: bool = False,
        loans: Source | None = None,
        **read: Any,
    ) -> pd.DataFrame:
        """Downturn LGD: what a book would lose had it defaulted under the conditions of `periods`.

        Parameters
        ----------
        book : path or DataFrame, optional
            The book. By default, the training loans.
        periods : sequence of int or str, optional
            Periods of the fit, or whole years. Each counts alike. By default, the two years of
            worst conditions among those with ten loans or more, which need not be an economic
            downturn.
        by : str, optional
            A column to segment by.
        exposure : str, optional
            A column to weight by, in rows beside those weighted by count.
        per_loan : bool
            Give a row for each loan instead.
        loans : path or DataFrame, optional
            Another name for `book`.
        **read
            Options for reading the file, as in `predict`.

        Returns
        -------
        pandas.DataFrame
            ``downturn_lgd`` and ``long_run_lgd`` with their intervals, and beside them
            ``default_weighted_lgd``, ``bad_regime_lgd``, ``fallback_lgd``, ``reference_lgd`` and
            the ``downturn_periods`` used.

        Examples
        --------
        >>> table = fit.downturn(periods=[2002, 2003])
        >>> table["downturn_periods"][0], bool(table["add_on"][0] > 0)
        ('2002, 2003', True)
        """
        chosen = downturn.chosen(self._draws, periods)
        new = self._read(_either(book, loans), read, [by, exposure])
        own = downturn.about_separate(self._draws, Book.of(new) if new else None, chosen)
        if per_loan:
            keep = [name for name in (by, exposure) if name]
            table = scoring.downturn_by_loan(self._draws, new, chosen, keep)
        else:
            table = scoring.downturn_of_book(self._draws, new, chosen, by, exposure)
        return self._result(table, "downturn", new, own + observed.about_forecasts(table))

    def portfolio_loss(
        self,
        book: Source | None = None,
        *,
        exposure: str,
        performing: bool = False,
        default_probability: float | str | Mapping[str, float | str] = 1.0,
        regime: Regime = "next",
        levels: Sequence[float] = (0.95, 0.99, 0.999),
        scenarios: int = 20_000,
        random_seed: Seed = 0,
        loans: Source | None = None,
        **read: Any,
    ) -> pd.DataFrame:
        """A book's expected loss, VaR and expected shortfall over one period.

        Parameters
        ----------
        book : path or DataFrame, optional
            The book. Every row must be scorable, or the total would be too low. By default, the
            fit's open workouts, whose loss is then that at their end.
        exposure : str
            The column of exposures.
        performing : bool
            The loans have not defaulted, and do so at a rate that is simulated together with the
            recoveries. This needs a fit with ``at_risk``.
        default_probability : float, str or dict
            A number, a column, or ``{"bad": ..., "good": ...}`` of either. At 1, every loan has
            defaulted. With `performing`, it is each loan's long-run probability, if given.
        regime : str, float or dict
            As in `predict`. By default, the period after the sample.
        levels : sequence of float
            Those of the VaR and the expected shortfall.
        scenarios : int
            How many to simulate.
        random_seed : int or numpy.random.Generator, optional
            Seeds the scenarios.
        loans : path or DataFrame, optional
            Another name for `book`.
        **read
            Options for reading the file, as in `predict`.

        Returns
        -------
        pandas.DataFrame
            A row for each ``measure``, with the ``loss``, its ``simulation_error``, and the same
            loss if each loan had a regime of its own. With `performing`, there is the loss if
            defaults and recoveries were ``independent``, and the share ``from_dependence``.

        Examples
        --------
        >>> fit.portfolio_loss("new_loans.csv", exposure="ead", levels=[0.99])["measure"].tolist()
        ['expected loss', 'sd', 'VaR 99%', 'ES 99%']
        """
        request = LossRequest.among(locals() | {"seed": as_integer(random_seed)})
        new = self._read(_either(book, loans), read, [exposure])
        table = scoring.portfolio_loss(self._draws, new, request)
        of_open_loans = [f for f in self._findings if new is None and "open_workouts" in f.affects]
        return self._result(table, "portfolio_loss", new, of_open_loans)


def _is_table(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | pd.DataFrame | Mapping | File)


def _either(book: Source | None, loans: Source | None, needed: bool = False) -> Source | None:
    given = [source for source in (book, loans) if source is not None]
    if len(given) > 1 or (needed and not given):
        raise TypeError("Give the book once: as the first argument, as book, or as loans.")
    return given[0] if given else None
