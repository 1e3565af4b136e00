"""What is known of each period beside its defaulted loans: the economy, and the loans at risk."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from recoverycycle.data.economy.at_risk import AtRisk, read_at_risk
from recoverycycle.data.economy.path import DriverPath
from recoverycycle.data.economy.reading import Economy
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans


@dataclass(frozen=True, eq=False)
class Context:
    """The inputs of a fit beside its loans. Each may be absent."""

    economy: Economy | None = None
    drivers: DriverPath | None = None  # the economy's, in the loans' periods
    at_risk: AtRisk | None = None

    @classmethod
    def read(cls, loans: Loans, economy: Economy | None, at_risk: Any) -> "Context":
        """From the arguments of `fit`."""
        counts = loans.defaults if loans.payments else loans.counts
        if not loans.has_periods or (counts > 0).sum() < 3:
            raise InputError(
                "economy and at_risk need loans from three or more periods (--period)."
            )
        if not isinstance(economy, Economy | None):
            raise InputError(
                "economy takes the result of rc.read_economy(file, period=, drivers=)."
            )
        path = economy.path(loans.periods) if economy else None
        if at_risk is None:
            return cls(economy, path)
        if loans.account.options.get("resolved_since"):
            raise InputError(
                "With resolved_since, early periods lack their quick defaults, so at_risk would "
                "give too low a rate. Keep only the later defaults with where (--where), or "
                "leave at_risk out."
            )
        labels = [str(label) for label in loans.periods.labels]
        read = [loans.account.defaults_read.get(label, 0) for label in labels]
        covered = np.array([loans.account.covered.get(label, 1.0) for label in labels])
        defaults = np.maximum(read, loans.defaults)
        return cls(economy, path, read_at_risk(at_risk, loans.periods, defaults, covered))

    def to_saved(self) -> dict[str, Any]:
        return {
            "economy": self.economy and self.economy.to_saved(),
            "drivers": self.drivers and asdict(self.drivers),
            "at_risk": self.at_risk and asdict(self.at_risk),
        }

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "Context":
        economy, path, counts = (saved.get(name) for name in ("economy", "drivers", "at_risk"))
        return cls(
            Economy.from_saved(economy) if economy else None,
            DriverPath(**path | {"values": np.array(path["values"])}) if path else None,
            AtRisk(**{name: np.array(v) for name, v in counts.items()}) if counts else None,
        )


NO_CONTEXT = Context()
