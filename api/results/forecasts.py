"""The methods of `Fit` that forecast a book of loans."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from recoverycycle.analysis.forecast.predict import Regime
from recoverycycle.analysis.parts import workouts
from recoverycycle.api import scoring
from recoverycycle.api.results.base import Judged
from recoverycycle.data.files import Source
from recoverycycle.models.seeds import Seed, as_integer


class Forecasts(Judged):
    def predict(
        self,
        loans: Source,
        *,
        regime: Regime = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        keep: Sequence[str] = (),
        **read: Any,
    ) -> pd.DataFrame:
        """Forecast the recovery of each loan.

        Parameters
        ----------
        loans : path, DataFrame, dict or list of dict
            Loans with the determinants of this fit.
        regime : str, float or dict, optional
            "bad", "good", "next", "long-run", a probability of bad, or
            ``{"bad": w, "good": 1 - w}``. By default each loan's period decides, or the next period
            if there is no such column.
        quantiles : sequence of float
            Levels at which to give quantiles of the recovery.
        keep : sequence of str
            Columns to copy to the result. The identifier, if the fit has one, is always copied.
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
        table = scoring.predict(self._draws, loans, regime, quantiles, keep, read)
        return self._result(table, "predict")

    def open_workouts(self, *, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """Forecast the final recovery of each training loan whose workout is still open.

        The forecast sums over the durations beyond the loan's age, under the conditions of its own
        period of default. It is never below the cash recovered so far, unless costs are kept.

        Parameters
        ----------
        quantiles : sequence of float
            Levels at which to give quantiles of the recovery.

        Returns
        -------
        pandas.DataFrame
            The columns of `predict`, with each loan's ``age`` in periods and
            ``p_beyond_max_workout``. The index is its row in the training file.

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
        return self._result(workouts.open_forecasts(self._draws, quantiles), "open_workouts")

    def update(self, loans: Source, **read: Any) -> pd.DataFrame:
        """The probability of the bad regime, given newly resolved loans too.

        The draws are reweighted, and the fit is not changed.

        Parameters
        ----------
        loans : path or DataFrame
            Resolved loans that the fit has not seen, with their periods and outcomes.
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
        return self._result(scoring.update(self._draws, loans, read), "update")

    def downturn(
        self,
        loans: Source | None = None,
        *,
        periods: Sequence[int | str] | None = None,
        by: str | None = None,
        exposure: str | None = None,
        per_loan: bool = False,
        **read: Any,
    ) -> pd.DataFrame:
        """Downturn LGD: what a book would lose had it defaulted under the conditions of `periods`.

        Parameters
        ----------
        loans : path or DataFrame, optional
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
        table = scoring.downturn(self._draws, loans, by, exposure, per_loan, periods, read)
        return self._result(table, "downturn")

    def portfolio_loss(
        self,
        loans: Source | None = None,
        *,
        exposure: str,
        performing: bool = False,
        default_probability: float | str | Mapping[str, float | str] = 1.0,
        regime: Regime = "next",
        levels: Sequence[float] = (0.95, 0.99, 0.999),
        scenarios: int = 20_000,
        random_seed: Seed = 0,
        **read: Any,
    ) -> pd.DataFrame:
        """A book's expected loss, VaR and expected shortfall over one period.

        Parameters
        ----------
        loans : path or DataFrame, optional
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
        request = scoring.LossRequest(
            exposure,
            performing,
            default_probability,
            regime,
            levels,
            scenarios,
            as_integer(random_seed),
        )
        table = scoring.portfolio_loss(self._draws, loans, request, read)
        return self._result(table, "portfolio_loss")
