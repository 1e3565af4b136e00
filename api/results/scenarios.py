"""The methods of `Fit` that need an economy."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from recoverycycle.analysis.risk import performing as defaults
from recoverycycle.analysis.risk import stress as analysis
from recoverycycle.api import scoring
from recoverycycle.api.results.base import Judged
from recoverycycle.data.economy.reading import Economy
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source
from recoverycycle.data.loans import Loans
from recoverycycle.models.seeds import Seed, as_integer


class Scenarios(Judged):
    def drivers(self) -> pd.DataFrame:
        """What one standard deviation of each economic driver adds, in points of LGD.

        Returns
        -------
        pandas.DataFrame
            A row for each ``driver``, with the estimate, its interval and ``p_raises_lgd``.
            ``one_sd``, ``lowest`` and ``highest`` describe it over the loans' periods.

        Examples
        --------
        >>> linked.drivers()["driver"].tolist()
        ['unemployment']
        """
        return self._result(analysis.driver_effects(self._draws), "drivers")

    def stress(
        self,
        book: Source | None,
        scenarios: Mapping[str, Source],
        *,
        weights: Mapping[str, float] | None = None,
        exposure: str | None = None,
        performing: bool = False,
        random_seed: Seed = 0,
        **read: Any,
    ) -> pd.DataFrame:
        """A book's expected LGD in each period of each economic scenario.

        Parameters
        ----------
        book : path, DataFrame or None
            The loans, which are the same in every period. None means the training loans.
        scenarios : dict of str to path or DataFrame
            Each continues the economy file, and has its columns.
        weights : dict of str to float, optional
            One for each scenario, with a sum of 1. They add a scenario named ``weighted``.
        exposure : str, optional
            A column to weight the LGD by. It adds ``expected_loss``.
        performing : bool
            The loans have not defaulted, and do so at the modelled ``default_rate``. This needs a
            fit with ``at_risk``.
        random_seed : int or numpy.random.Generator, optional
            Seeds the paths of the cycle, which all scenarios share.
        **read
            Options for reading the book, as in `predict`.

        Returns
        -------
        pandas.DataFrame
            A row for each ``scenario`` and ``period``. Intervals hold the uncertainty of the
            parameters and of the cycle's own path. ``fit.plot("stress", table)`` draws it.

        Examples
        --------
        >>> paths = {"baseline": "baseline.csv", "severe": "severe.csv"}
        >>> table = linked.stress("new_loans.csv", paths, weights={"baseline": 0.8, "severe": 0.2})
        >>> table["scenario"].unique().tolist()
        ['baseline', 'severe', 'weighted']
        """
        loans = self.loans
        economy = self._record.economy
        analysis.required(loans)
        assert economy is not None
        if performing:
            defaults.require_counts(loans)
        paths = read_scenarios(economy, loans, scenarios, weights)
        x, amounts = scoring.whole_book(self._draws, book, exposure, read)
        seed = as_integer(random_seed)
        table = analysis.stress(self._draws, x, paths, weights, amounts, performing, seed)
        return self._result(table, "stress", analysis.about_the_scenarios(loans, paths, table))


def read_scenarios(
    economy: Economy,
    loans: Loans,
    scenarios: Mapping[str, Source],
    weights: Mapping[str, float] | None,
) -> dict[str, analysis.Scenario]:
    is_named = isinstance(scenarios, Mapping) and all(isinstance(name, str) for name in scenarios)
    if not (is_named and scenarios):
        raise InputError('scenarios maps names to files, such as {"baseline": "baseline.csv"}.')
    if weights is not None:
        analysis.check_weights(list(scenarios), weights)
    return {
        name: analysis.Scenario(*economy.scenario(source, loans.periods))
        for name, source in scenarios.items()
    }
