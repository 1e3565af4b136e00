"""The methods of `Fit` that need an economy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.analysis.risk.stress import about_the_scenarios, check_weights, stress
from recoverycycle.api import scoring
from recoverycycle.api.results.base import Fitted
from recoverycycle.data.economy.context import Context
from recoverycycle.data.economy.scenario import Scenario
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source
from recoverycycle.data.periods import Periods
from recoverycycle.models.parts import default_counts, drivers
from recoverycycle.models.seeds import Seed, as_integer


class Stressing(Fitted):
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
        return self._result(drivers.driver_effects(self._draws), "drivers")

    def stress(
        self,
        book: Source | None,
        scenarios: Mapping[str, Source] | Source,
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
        scenarios : dict of str to path or DataFrame, or one of those
            Each continues the economy file, and has its columns. One file may hold them all, with
            their names in a column ``scenario``.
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
        draws = self._draws
        paths = read_scenarios(draws.context, self.loans.periods, scenarios, weights)
        if performing:
            default_counts.required(draws.context)
        new = self._read(book, read, [exposure])
        loans, amounts = scoring.whole_book(draws, new, exposure)
        table = stress(draws, loans, paths, weights, amounts, performing, as_integer(random_seed))
        return self._result(table, "stress", new, about_the_scenarios(draws, paths, table))


def read_scenarios(
    context: Context, periods: Periods, sources: Any, weights: Mapping[str, float] | None
) -> dict[str, Scenario]:
    """Each scenario, joined to the economy's history."""
    drivers.required(context)
    economy = context.economy
    assert economy is not None
    is_table = isinstance(sources, Mapping) and isinstance(
        sources.get("scenario"), list | np.ndarray
    )
    is_unnamed = isinstance(sources, list | tuple) and not all(isinstance(s, dict) for s in sources)
    is_misnamed = isinstance(sources, Mapping) and not (
        sources and all(isinstance(name, str) for name in sources)
    )
    if sources is None or is_unnamed or is_misnamed:
        raise InputError('scenarios maps names to files, such as {"baseline": "baseline.csv"}.')
    if is_table or not isinstance(sources, Mapping):
        sources = economy.stacked(sources)
    if weights is not None:
        check_weights(list(sources), weights)
    return {name: economy.scenario(source, periods) for name, source in sources.items()}
