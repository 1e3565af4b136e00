"""The list of parts. The forecast preset is the paper's model, plus these in this order."""

from collections.abc import Iterable

from recoverycycle.data.errors import InputError
from recoverycycle.models.fitted.draws import Part
from recoverycycle.models.parts.balanced_components import BalancedComponents
from recoverycycle.models.parts.cash import CashFlows
from recoverycycle.models.parts.cash.lift import CashLift
from recoverycycle.models.parts.default_counts import DefaultCounts
from recoverycycle.models.parts.drivers import Drivers
from recoverycycle.models.parts.excess import KeptExcess
from recoverycycle.models.parts.groups import GroupEffects
from recoverycycle.models.parts.interactions import Interactions
from recoverycycle.models.parts.masses import Masses
from recoverycycle.models.parts.one_component import OneComponent
from recoverycycle.models.parts.period_effects import PeriodEffects
from recoverycycle.models.parts.pooled_regimes import PooledRegimes
from recoverycycle.models.parts.shifted_means import ShiftedMeans
from recoverycycle.models.parts.smooths import Smooths
from recoverycycle.models.parts.tilt import Tilt
from recoverycycle.models.parts.workouts import OpenWorkouts

PARTS: tuple[Part, ...] = (
    ShiftedMeans(),
    Masses(),
    BalancedComponents(),
    PooledRegimes(),
    Interactions(),
    Smooths(),
    OneComponent(),
    Drivers(),
    PeriodEffects(),
    DefaultCounts(),
    Tilt(),
)

# These join any model whose loans were read with the option that calls for them.
FROM_THE_LOANS: tuple[Part, ...] = (
    GroupEffects(),
    OpenWorkouts(),
    CashFlows(),
    CashLift(),
    KeptExcess(),
)


def parts_named(names: Iterable[str]) -> tuple[Part, ...]:
    known = {part.name: part for part in PARTS + FROM_THE_LOANS}
    try:
        return tuple(known[name] for name in names)
    except KeyError as error:
        raise InputError(f"This fit has an unknown part, {error}. Upgrade recoverycycle.") from None
