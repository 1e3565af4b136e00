"""The methods of `Fit` that need a ledger."""

import pandas as pd

from recoverycycle.analysis.risk import cash
from recoverycycle.api.results.base import Fitted


class Collecting(Fitted):
    def collections(self, every: str = "year", by: str | None = None) -> pd.DataFrame:
        """The cash that the open workouts are expected to bring in each coming period.

        Parameters
        ----------
        every : {"year", "quarter", "month"}
            The length of a period. The first is cut short if ``as_of`` falls within it.
        by : str, optional
            A determinant to segment by.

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
        return self._result(cash.collections(self._draws, every, by), "collections")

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
        return self._result(cash.vintages(self._draws, every), "vintages")
