"""The first stage of a fit with a ledger: the cash model, and a completion of the open loans."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from recoverycycle.analysis.findings.diagnostics import Convergence
from recoverycycle.api.sampling.apart import sample_apart
from recoverycycle.api.sampling.run import Result
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.models.declaration import Priors
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parts.cash import final_recoveries, history, lifts, model, open_cash
from recoverycycle.models.parts.cash.equations import Equations
from recoverycycle.models.parts.cash.panel import Panel
from recoverycycle.models.parts.cash.paths import OpenCash

DRAWS = 500


def sample_cash(
    panel: Panel, priors: Priors | None, seed: int, most: int = DRAWS
) -> tuple[xr.Dataset, Convergence | None]:
    """Its draws, with the convergence of their chains if they needed any."""
    rng = np.random.default_rng([seed, 11])
    with threadpool_limits(1):
        equations = Equations(panel)
        if history.PAYS not in equations.fitted:
            raise InputError(
                "No open loan has ever paid, so the ledger says nothing of further cash. Check "
                "the amount (--amount)."
            )
        defaults = model.default_priors()
        own = {name: prior for name in defaults if (prior := getattr(priors, name, None))}
        if not own:
            return model.as_saved(equations, model.drawn_directly(equations, most, rng)), None
        found = sample_apart(model.declare(equations, defaults | own), 4, 500, True, rng)
    order = rng.permutation(4 * 500)[:most]
    joined = {str(n): v.values.reshape(-1, *v.shape[2:])[order] for n, v in found.posterior.items()}
    return model.as_saved(equations, joined), found.convergence


@dataclass(frozen=True)
class CashStage:
    loans: Loans
    cash: OpenCash
    convergence: Convergence | None

    @classmethod
    def run(cls, loans: Loans, priors: Priors | None, seed: int, draws: int) -> "CashStage":
        saved, convergence = sample_cash(
            Panel.of(loans), priors, seed, int(np.clip(draws, 20, DRAWS))
        )
        cash = open_cash(loans, saved, seed)
        # Each loan's future is from another draw, so that no one draw's lean stays in the book.
        final = final_recoveries(loans, cash)
        path = np.random.default_rng([seed, 12]).integers(len(final), size=len(cash.ages))
        saved["completion"] = "open_loan", final[path, np.arange(len(path))]
        return cls(loans, cash, convergence)

    @property
    def completed(self) -> Loans:
        return self.loans.with_open(self.cash.draws["completion"].values)

    def joined(self, draws: Draws, result: Result) -> Draws:
        """Add this stage to the `result` of the second, whose design may have gained terms."""
        fitted = draws.loans
        loans = replace(self.loans, design=fitted.design, x=fitted.x[~self.cash.panel.is_open])
        lift = lifts(replace(draws, ledger=(loans, self.cash)))
        posterior = result.groups["posterior"]
        shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
        posterior["cash_lift"] = ("chain", "draw", "period"), lift.reshape(shape)
        result.groups["cash"] = self.cash.draws
        if own := self.convergence:
            table = pd.concat([result.convergence.table, own.table])
            result.convergence = Convergence(
                table, result.convergence.divergences + own.divergences, result.convergence.draws
            )
        return replace(draws, named=draws.named | {"cash_lift": lift}, ledger=(loans, self.cash))
