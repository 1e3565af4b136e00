"""The methods of `Fit` that describe the fitted model."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import pandas as pd

from recoverycycle.analysis.tables import pointwise, posterior
from recoverycycle.analysis.tables.effects import effects
from recoverycycle.analysis.tables.groups import groups
from recoverycycle.api.results.base import Fitted
from recoverycycle.data.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Describing(Fitted):
    def coefficients(self) -> pd.DataFrame:
        """Intercepts, and slopes on standardised covariates, in each regime.

        Returns
        -------
        pandas.DataFrame
            A row for each regime, covariate and equation, with ``mean``, ``sd``, ``hdi_low``,
            ``hdi_high`` and ``sign``.

        Examples
        --------
        >>> fit.coefficients()["regime"].unique().tolist()
        ['bad', 'good']
        """
        return self._result(posterior.coefficients(self._draws), "coefficients")

    def signs(self, *, baselines: bool = False) -> pd.DataFrame:
        """The sign of each slope whose interval leaves out 0.

        Parameters
        ----------
        baselines : bool
            Add the signs from OLS and fractional logit, at 5%. This needs the ``baselines`` extra.

        Returns
        -------
        pandas.DataFrame
            A row for each covariate and a column for each regime, holding "+", "-" or nothing.

        Examples
        --------
        >>> fit.signs().loc["secured", "good"]
        '+'
        """
        table = posterior.signs(self._draws)
        if baselines:
            from recoverycycle.analysis.backtest.baselines import significant_signs

            draws = self._draws
            loans = draws.completed if draws.staged else draws.loans
            table = table.assign(**significant_signs(loans))
        return self._result(table, "signs")

    def differences(self) -> pd.DataFrame:
        """Each slope in the good regime, less that in the bad one.

        Returns
        -------
        pandas.DataFrame
            A row for each covariate, with the estimate, its interval and ``p_positive``.

        Examples
        --------
        >>> fit.differences()["covariate"].tolist()
        ['ltv', 'secured']
        """
        return self._result(posterior.differences(self._draws), "differences")

    def shrinkage(self) -> pd.DataFrame:
        """The LASSO's λ², by which the slopes are shrunk.

        Returns
        -------
        pandas.DataFrame
            A row for each regime, with ``mean``, ``sd``, ``hdi_low`` and ``hdi_high``.

        Examples
        --------
        >>> fit.shrinkage()["regime"].tolist()
        ['bad', 'good']
        """
        table = posterior.shrinkage(self._draws, self._record.groups["posterior"])
        if table.empty:
            raise InputError("This fit's slopes have no LASSO prior, so it has no λ².")
        return self._result(table, "shrinkage")

    def effects(self) -> pd.DataFrame:
        """Each determinant's average effect, in percentage points of recovery.

        Returns
        -------
        pandas.DataFrame
            A row for each determinant, ``change`` and regime. A determinant's squares and
            interactions move with it. Each pair that the preset found to interact has a row too,
            as ``a × b``: what both changes do beyond the sum of each alone.

        Examples
        --------
        >>> fit.effects()["change"].tolist()[-1]
        '0 to 1'
        """
        return self._result(effects(self._draws), "effects")

    def groups(self) -> pd.DataFrame:
        """What each level of a group adds to recovery, in percentage points.

        Returns
        -------
        pandas.DataFrame
            A row for each ``group`` and ``level``, the largest first: its ``loans``, and the
            ``mean``, ``sd`` and interval of its points against a typical level.

        Examples
        --------
        >>> with_groups.groups().columns.tolist()[:4]
        ['group', 'level', 'loans', 'mean']
        """
        return self._result(groups(self._draws), "groups")

    def components(self) -> pd.DataFrame:
        """Each mixture component's mean, variance and weight, and its mean and median recovery.

        Returns
        -------
        pandas.DataFrame
            A row for each component. Each figure has ``_low`` and ``_high`` columns.

        Examples
        --------
        >>> fit.components()["kind"].tolist()
        ['none', 'partial', 'partial', 'full']
        """
        return self._result(posterior.components(self._draws), "components")

    def transitions(self) -> pd.DataFrame:
        """The regimes' transition probabilities, long-run shares and expected durations.

        Returns
        -------
        pandas.DataFrame
            A row for each ``quantity``. Durations have a median only: their mean can be infinite.

        Examples
        --------
        >>> fit.transitions()["quantity"][0]
        'bad to bad'
        """
        return self._result(posterior.transitions(self._draws), "transitions")

    def cycle(self) -> pd.DataFrame:
        """The probability that each period was bad, beside what was observed in it.

        Returns
        -------
        pandas.DataFrame
            A row for each period, with ``loans``, ``p_bad``, ``mean_recovery``, ``share_none`` and
            ``share_full``. With open workouts there are ``open`` and ``final_recovery``, which
            counts their forecasts. With ``at_risk`` there is the fitted ``default_rate``.

        Examples
        --------
        >>> fit.cycle().query("p_bad > 0.5")["period"].tolist()
        [2002, 2003, 2007]
        """
        return self._result(posterior.cycle(self._draws), "cycle")

    def checks(self) -> pd.DataFrame:
        """Posterior predictive checks of the shares at 0 and 1, and of the mean by period.

        With a ledger, they are of the cash so far: in all, by ``age`` and by calendar period.

        Returns
        -------
        pandas.DataFrame
            A row for each statistic: ``observed``, beside the mean and the central 95% of
            replicated books.

        Examples
        --------
        >>> fit.checks()["statistic"][0]
        'share with no recovery'
        """
        return self._result(pointwise.checks(self._draws, self._record.summary["seed"]), "checks")

    def diagnostics(self) -> pd.DataFrame:
        """How well each parameter's chains mixed.

        Returns
        -------
        pandas.DataFrame
            ``r_hat``, ``ess_bulk`` and ``ess_tail``, from ArviZ.

        Examples
        --------
        >>> bool(fit.diagnostics()["r_hat"].max() <= 1.01)
        True
        """
        return self._record.diagnostics.copy()

    def modes(self) -> pd.DataFrame:
        """The modes that the search found.

        Returns
        -------
        pandas.DataFrame
            A row for each, in order of mass by Laplace's approximation.

        Examples
        --------
        >>> fit.modes()["bad_periods"][0]
        '2002 2003 2007'
        """
        return pd.DataFrame([asdict(mode) for mode in self._record.modes])

    def plot(self, kind: str = "cycle", table: pd.DataFrame | None = None) -> "Figure":
        """Draw one of the report's figures.

        Parameters
        ----------
        kind : {"cycle", "coefficients", "histograms", "periods", "checks"}
            Which one. A fit with those parts also has "workouts", "vintages", "collections",
            "groups", "defaults", "stress" and "movement".
        table : pandas.DataFrame, optional
            For the last two, the result of `stress` or of `movement`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit.plot("cycle").savefig("cycle.png")
        """
        from recoverycycle.analysis.report import cash_plots, parts, plots

        draws = self._draws
        seed = self._record.summary["seed"]
        makers = {
            "cycle": lambda: plots.credit_cycle(
                draws.as_read, posterior.cycle(draws), draws.has_cycle
            ),
            "coefficients": lambda: plots.coefficients(posterior.coefficients(draws)),
            "histograms": lambda: plots.histograms(draws.as_read),
            "periods": lambda: plots.periods(draws.as_read, posterior.cycle(draws)),
            "checks": lambda: plots.checks(draws.as_read, pointwise.checks(draws, seed)),
            "groups": lambda: parts.levels(groups(draws)),
            "workouts": lambda: parts.durations(draws),
            "vintages": lambda: cash_plots.vintages(draws.now),
            "collections": lambda: cash_plots.collections(draws.now),
            "movement": lambda: cash_plots.waterfall(table),
            "defaults": lambda: parts.default_rates(draws, posterior.cycle(draws)),
            "stress": lambda: parts.stress(table),
        }
        return plots.draw(kind, makers, self.converged)
