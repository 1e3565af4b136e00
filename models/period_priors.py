"""Priors for the period effects."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.data.periods import PER_YEAR
from recoverycycle.models.dependencies.pymc import Transform
from recoverycycle.models.period_paths import Basis, Frame, Law, Layout
from recoverycycle.models.priors import Ready, length
from recoverycycle.models.recipe import Dims

RUN_IN = 10  # years
DRIFTING = 0.3  # a covariate drifts if a straight line in time explains this much of its variance


class _InShapes(Transform):
    """A path as the sizes of the shapes of a `Basis`."""

    name = "shapes"
    ndim_supp = 2

    def __init__(self, basis: Basis, nu: float) -> None:
        self.basis = basis
        self.nu = nu

    def _frame(self, inputs: tuple[Tensor, ...]) -> Frame:
        shock_sd, memory, correlation, run_in, _ = inputs[-5:]
        law = Law(shock_sd, memory, correlation, self.nu, run_in)
        return Frame(law, self.basis.information, self.basis.sums)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        sizes = value @ np.linalg.inv(self.basis.shapes).T
        return self._frame(inputs).coordinates(sizes)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        sizes = self._frame(inputs).sizes(value)
        return sizes @ self.basis.shapes.T

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        volume = 2 * np.linalg.slogdet(self.basis.shapes)[1]
        return pt.log(self._frame(inputs).units).sum() + volume


def _path(name: str, law: Law, basis: Basis, dims: Dims) -> Tensor:
    nu = law.nu

    def logp(path: Tensor, sd: Tensor, memory: Tensor, r: Tensor, run_in: Tensor, _: Any) -> Tensor:
        return Law(sd, memory, r, nu, run_in).log_density(path, pt)

    def random(*given: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        sd, memory, r, run_in, slots = map(np.asarray, given)
        return Law(sd, memory, r, nu, float(run_in)).draw(len(slots), rng)

    def support_point(rv: Tensor, size: Any, *given: Tensor) -> Tensor:
        return pt.zeros((2, given[-1].shape[-1]))

    return pm.CustomDist(
        name,
        law.shock_sd,
        law.memory,
        law.correlation,
        law.run_in,
        pt.zeros(pm.modelcontext(None).dim_lengths[dims[1]]),
        logp=logp,
        random=random,
        support_point=support_point,
        signature="(e),(),(),(),(t)->(e,t)",
        dims=dims,
        default_transform=_InShapes(basis, nu),
        class_name="Autoregression",
    )


def _even_counts(dims: Dims) -> np.ndarray:
    return np.full(length(dims[1]), length("loan") / length(dims[1]))


@dataclass(frozen=True)
class Drifting(Ready):
    """Period effects that follow a stationary AR(1) with a fixed memory and normal shocks.

    Parameters
    ----------
    scale : float
        The effects' sd has a HalfNormal(scale) prior, in each equation.
    memory : float
        The correlation of one period's effect with the next.

    Examples
    --------
    >>> rc.Priors(period_effect=rc.priors.Drifting(memory=0.9)).period_effect
    Drifting(scale=0.25, memory=0.9)
    """

    scale: float = 0.25
    memory: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory >= 1:
            raise InputError("Drifting: memory must be below 1. Wandering lets it reach 1.")

    def __call__(self, name: str, dims: Dims, counts: np.ndarray | None = None) -> Tensor:
        """`counts`, the loans in each period, make sampling faster and leave the prior as it is."""
        typical = Law(np.sqrt(1 - self.memory**2), float(self.memory), 0.0, np.inf, np.inf)
        basis = Basis.of(_even_counts(dims) if counts is None else counts, typical, centred=False)
        sd = pm.HalfNormal(f"{name}_sd", self.scale, dims=dims[0])
        effect = _path(name, replace(typical, shock_sd=sd * typical.shock_sd), basis, dims)
        effect.tag.layout = Layout(basis, typical, effect.name, sd.name)
        return effect


@dataclass(frozen=True)
class Wandering(Ready):
    """Period effects that follow an AR(1) with a learnt memory and heavy-tailed shocks.

    This is the forecast preset's prior. The memory may reach 1, where there is no stationary
    spread, so the prior is on the size of a shock. The shocks of the two equations are correlated,
    since a crisis moves both. The effects average 0 over the loans.

    Parameters
    ----------
    scale : float
        The prior mean of the sd of a year's shock, on the probit scale. The prior is a Gamma of
        shape 2, which keeps away from 0.
    memory : float
        The prior mean of the correlation over a year. The prior is a Beta(a, 1), so that it is
        positive at 1.
    nu : float
        The degrees of freedom of the Student-t shocks, above 2.

    Examples
    --------
    >>> rc.Priors(period_effect=rc.priors.Wandering(scale=0.4)).period_effect.nu
    4.0
    """

    scale: float = 0.2
    memory: float = 0.75
    nu: float = 4.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory >= 1 or self.nu <= 2:
            raise InputError("Wandering: memory must be below 1, and nu above 2.")

    def __call__(
        self,
        name: str,
        dims: Dims,
        loans: Loans | None = None,
        slopes: Tensor | None = None,
        driven: Tensor | None = None,
    ) -> Tensor:
        """Give `loans` if their periods are not years; they also make sampling faster.

        `slopes`, by equation and covariate, keep a covariate's trend from standing in for time.
        `driven`, by equation and period, is added to the effects.
        """
        per_year = PER_YEAR.get(loans.periods.freq, 1) if loans else 1
        typical = Law(1.0, self.memory ** (1 / per_year), 0.0, self.nu, RUN_IN * per_year)
        basis = Basis.of(loans.counts if loans else _even_counts(dims), typical, centred=True)

        rate = 2 * np.sqrt(per_year) / self.scale
        shock_sd = pm.Gamma(f"{name}_shock_sd", 2, rate, dims=dims[0])
        memory = pm.Beta(f"{name}_memory", per_year * self.memory / (1 - self.memory), 1)
        agreement = pm.Beta(f"{name}_agreement", 4, 2)
        correlation = pm.Deterministic(f"{name}_correlation", 2 * agreement - 1)
        law = Law(shock_sd, memory, correlation, self.nu, typical.run_in)
        path = _path(f"{name}_path", law, basis, dims)

        # The path is the period's whole level. An effect is what the intercept and the covariates'
        # trend leave of it, so the slopes gain nothing by imitating time.
        effect = path - (path * basis.weights).sum(-1, keepdims=True)
        if loans and slopes is not None:
            time, drift = _calendar_trend(loans)
            effect -= (slopes * drift).sum(-1, keepdims=True) * time
        if driven is not None:
            effect += driven
        effect = pm.Deterministic(name, effect, dims=dims)
        anchor = pm.Deterministic(f"{name}_anchor", effect[:, -1] - path[:, -1], dims=dims[0])
        pm.Deterministic(f"{name}_sd", pt.sqrt((effect**2).mean(-1)), dims=dims[0])

        names = path.name, shock_sd.name, memory.name, agreement.name
        effect.tag.layout = Layout(basis, typical, *names)
        effect.tag.learnt = shock_sd, memory, correlation, anchor
        return effect


def _calendar_trend(loans: Loans) -> tuple[np.ndarray, np.ndarray]:
    """Each period's time from the loans' mean time, and each drifting covariate's trend."""
    time = np.arange(loans.periods.count) - loans.period.mean()
    at = time[loans.period]
    change = at @ loans.x / max(at @ at, 1)
    # Any other covariate's slope is well known from within periods, and its trend is mostly noise,
    # which would be carried far into thinly filled years.
    drifts = change**2 * at.var() > DRIFTING * loans.x.var(0)
    # What is known only later drifts because recent slow loans are still open. That is no trend.
    return time, change * (drifts & ~loans.design.is_later)
