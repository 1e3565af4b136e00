"""Recovery rates on defaulted loans, in good times and bad.

Only the names listed here are public. They load when first used, so that reading a file never waits
for PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

_HOMES = {
    "Finding": "data.findings",
    "Fit": "api.results",
    "GibbsStep": "custom_steps.gibbs",
    "InputError": "data.errors",
    "Loans": "data.loans",
    "Priors": "models.declaration",
    "RecoveryWarning": "data.findings",
    "add_log_likelihood": "api.own_models",
    "add_posterior_predictive": "api.own_models",
    "backtest": "api.backtesting",
    "compare": "api.fitting",
    "coords": "models.likelihood",
    "declare": "api.own_models",
    "discount": "data.ledger.reading",
    "fit": "api.fitting",
    "load": "api.results",
    "load_pools": "api.pools",
    "movement": "api.results",
    "read_economy": "data.economy.reading",
    "read_ledger": "data.ledger.reading",
    "read_loans": "data.reading.loans",
    "read_snapshots": "data.snapshots.reading",
    "recovery_likelihood": "api.own_models",
    "simulate": "data.simulate",
    "starts": "custom_steps.public",
    "steps": "custom_steps.public",
}
__all__ = [*_HOMES, "priors"]

if TYPE_CHECKING:
    from recoverycycle import priors as priors
    from recoverycycle.api.backtesting import backtest as backtest
    from recoverycycle.api.fitting import compare as compare
    from recoverycycle.api.fitting import fit as fit
    from recoverycycle.api.own_models import add_log_likelihood as add_log_likelihood
    from recoverycycle.api.own_models import add_posterior_predictive as add_posterior_predictive
    from recoverycycle.api.own_models import declare as declare
    from recoverycycle.api.own_models import recovery_likelihood as recovery_likelihood
    from recoverycycle.api.pools import load_pools as load_pools
    from recoverycycle.api.results import Fit as Fit
    from recoverycycle.api.results import load as load
    from recoverycycle.api.results import movement as movement
    from recoverycycle.custom_steps.gibbs import GibbsStep as GibbsStep
    from recoverycycle.custom_steps.public import starts as starts
    from recoverycycle.custom_steps.public import steps as steps
    from recoverycycle.data.economy.reading import read_economy as read_economy
    from recoverycycle.data.errors import InputError as InputError
    from recoverycycle.data.findings import Finding as Finding
    from recoverycycle.data.findings import RecoveryWarning as RecoveryWarning
    from recoverycycle.data.ledger.reading import discount as discount
    from recoverycycle.data.ledger.reading import read_ledger as read_ledger
    from recoverycycle.data.loans import Loans as Loans
    from recoverycycle.data.reading.loans import read_loans as read_loans
    from recoverycycle.data.simulate import simulate as simulate
    from recoverycycle.data.snapshots.reading import read_snapshots as read_snapshots
    from recoverycycle.models.declaration import Priors as Priors
    from recoverycycle.models.likelihood import coords as coords


def __getattr__(name: str) -> Any:
    if name == "priors":
        return import_module("recoverycycle.priors")
    if name == "__version__":
        return import_module("importlib.metadata").version("recoverycycle")
    if name not in _HOMES:
        raise AttributeError(f"module 'recoverycycle' has no attribute {name!r}")
    return getattr(import_module(f"recoverycycle.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
