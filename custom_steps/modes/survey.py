"""What the search for modes finds."""

from dataclasses import dataclass

import numpy as np


@dataclass(eq=False)
class Mode:
    position: np.ndarray
    log_density: float
    p_first: np.ndarray  # P(regime 0) in each period
    found: int = 1
    factor: np.ndarray = None  # type: ignore[assignment]  # set once the mode is worth measuring
    log_mass: float = np.nan  # Laplace's approximation
    single: bool = False  # every period is held in one regime
    misnamed: bool = False  # regime 0 has the higher recoveries
    rival: bool = False  # its mass is near the best mode's
    sampled: bool = False

    def main_regime(self, counts: np.ndarray) -> int:
        """The one that holds most loans, given their `counts` by period."""
        return int(counts @ (self.p_first - 0.5) < 0)


@dataclass
class Survey:
    """What the search found. `modes` come in order of mass."""

    modes: list[Mode]
    starts: int
    exchangeable: bool
    tethered: np.ndarray  # by coordinate: held near its start, since it had no finite mode

    @property
    def sampled(self) -> list[Mode]:
        return [mode for mode in self.modes if mode.sampled]
