"""Ready priors: printable callables `(name, dims) -> PyMC variable`, as yours can be too."""

import ast
import inspect
import textwrap
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.data.errors import InputError
from recoverycycle.models.distributions import increasing
from recoverycycle.models.recipe import Dims, Prior
from recoverycycle.models.transforms import SLOPE_NOISE, stretch


def length(dim: Dims) -> int:
    return len(pm.modelcontext(None).coords[dim if isinstance(dim, str) else dim[0]])


def _own(name: str, part: str) -> str:
    """The name of a hyperparameter. The paper's slopes keep the paper's names."""
    return part if name == "beta" else f"{name}_{part}"


def slopes(prior: Prior, name: str) -> Tensor:
    """Slopes by regime and covariate. With no covariates, there is nothing to declare."""
    if not length("covariate"):
        return np.zeros((length("regime"), 0))
    return prior(name, ("regime", "covariate"))


def _as_declared(rv: Tensor) -> Tensor:
    """Tell the library that this variable has no funnel, and needs no other coordinates."""
    rv.tag.keeps_coordinates = True
    return rv


def _scaled_normal(
    name: str, mean: Tensor | float, sd: Tensor, dims: Dims, noise: float = SLOPE_NOISE
) -> Tensor:
    """N(mean, sd²) for a random sd, in the coordinates of `transforms.PartlyCentred`."""
    ratio = stretch(sd, length("loan"), noise)
    scaled = _as_declared(pm.Normal(f"{name}_scaled", 0, ratio, dims=dims))
    return pm.Deterministic(name, mean + scaled * sd / ratio, dims=dims)


@dataclass(frozen=True)
class Ready:
    def __post_init__(self) -> None:
        for f in fields(self):
            given = getattr(self, f.name)
            value = np.asarray(given, dtype=float)
            if not np.isfinite(value).all() or (f.name != "mu" and (value <= 0).any()):
                wanted = "finite" if f.name == "mu" else "positive"
                raise InputError(f"{type(self).__name__}: {f.name} must be {wanted}, not {given}.")


@dataclass(frozen=True)
class Normal(Ready):
    """Independent normals.

    Parameters
    ----------
    mu, sigma : float
        Their mean and sd.

    Examples
    --------
    >>> priors = rc.Priors(beta=rc.priors.Normal(0, 0.5))
    """

    mu: float = 0.0
    sigma: float = 1.0

    def __call__(self, name: str, dims: Dims) -> Tensor:
        return pm.Normal(name, self.mu, self.sigma, dims=dims)


@dataclass(frozen=True)
class StudentT(Ready):
    """Independent Student-t slopes, centred on 0.

    Parameters
    ----------
    nu, sigma : float
        Their degrees of freedom and scale.

    Examples
    --------
    >>> priors = rc.Priors(beta=rc.priors.StudentT(nu=4))
    """

    nu: float = 3.0
    sigma: float = 0.5

    def __call__(self, name: str, dims: Dims) -> Tensor:
        return pm.StudentT(name, nu=self.nu, sigma=self.sigma, dims=dims)


@dataclass(frozen=True)
class Lasso(Ready):
    """The Bayesian LASSO: slopes ~ Laplace(0, 1/λ), with a λ for each regime.

    Parameters
    ----------
    shape, rate : float
        Those of the Gamma prior on λ².

    References
    ----------
    Park and Casella (2008), *The Bayesian Lasso*.

    Examples
    --------
    >>> priors = rc.Priors(beta=rc.priors.Lasso(shape=1))
    """

    shape: float = 3.0
    rate: float = 1.0

    def __call__(self, name: str, dims: Dims) -> Tensor:
        lambda2 = pm.Gamma(_own(name, "lambda2"), self.shape, self.rate, dims=dims[0])
        return _as_declared(pm.Laplace(name, 0, lambda2[:, None] ** -0.5, dims=dims))


@dataclass(frozen=True)
class LassoHierarchy(Lasso):
    """`Lasso` as the paper writes it: slopes ~ N(0, τ²), with τ² ~ Exponential(λ²/2).

    Parameters
    ----------
    shape, rate : float
        As in `Lasso`, which gives the reference.

    Examples
    --------
    >>> priors = rc.Priors(beta=rc.priors.LassoHierarchy())
    """

    def __call__(self, name: str, dims: Dims) -> Tensor:
        lambda2 = pm.Gamma(_own(name, "lambda2"), self.shape, self.rate, dims=dims[0])
        tau2 = pm.Exponential(_own(name, "tau2"), lambda2[:, None] / 2, dims=dims)
        return _scaled_normal(name, 0, pt.sqrt(tau2), dims)


@dataclass(frozen=True)
class Horseshoe(Ready):
    """The regularised horseshoe: most slopes shrink to near 0, and a few stay large.

    Parameters
    ----------
    scale : float
        That of the half-normal prior on each regime's overall scale.
    slab : float
        Large slopes are held as by N(0, slab²).

    References
    ----------
    Piironen and Vehtari (2017), *Sparsity information and regularization in the horseshoe and other
    shrinkage priors*.

    Examples
    --------
    >>> priors = rc.Priors(beta=rc.priors.Horseshoe(scale=0.1))
    """

    scale: float = 0.2
    slab: float = 1.0

    def __call__(self, name: str, dims: Dims) -> Tensor:
        overall = pm.HalfNormal(_own(name, "global_scale"), self.scale, dims=dims[0])
        local = pm.HalfCauchy(_own(name, "local_scale"), 1, dims=dims)
        sd = ((overall[:, None] * local) ** -2 + self.slab**-2) ** -0.5
        return _scaled_normal(name, 0, sd, dims)


@dataclass(frozen=True)
class Pooled(Ready):
    """Shrinks the regimes' slopes towards each other: each is N(shared slope, gap²).

    Parameters
    ----------
    sigma : float
        The shared slopes are N(0, sigma²).
    spread : float
        The gap is HalfNormal(spread).

    Examples
    --------
    >>> priors = rc.Priors(beta=rc.priors.Pooled(spread=0.1))
    """

    sigma: float = 0.5
    spread: float = 0.25

    def __call__(self, name: str, dims: Dims) -> Tensor:
        shared = pm.Normal(_own(name, "shared_slope"), 0, self.sigma, dims=dims[1])
        return _scaled_normal(name, shared, self._gap(_own(name, "regime_gap")), dims)

    def _gap(self, name: str) -> Tensor:
        return pm.HalfNormal(name, self.spread)


@dataclass(frozen=True)
class Distinct(Pooled):
    """`Pooled`, with a log-normal gap of median `spread`.

    A gap near 0 would allow a second regime that is the first again, under every split of the
    periods. Those forecast alike, and chains take very long to cover them.
    """

    def _gap(self, name: str) -> Tensor:
        return pm.LogNormal(name, np.log(self.spread), 0.35)


@dataclass(frozen=True)
class OrderedHalfNormal(Ready):
    """Half-normal cut-points, in increasing order.

    Parameters
    ----------
    sigma : float
        Their scale.

    Examples
    --------
    >>> priors = rc.Priors(cutpoints=rc.priors.OrderedHalfNormal(2))
    """

    sigma: float = 5.0

    def __call__(self, name: str, dims: Dims) -> Tensor:
        spread = 1.0 + np.arange(length(dims))
        return increasing(name, partial(pm.HalfNormal.dist, self.sigma), spread, dims)


@dataclass(frozen=True)
class OrderedNormal(Ready):
    """Normal component means, in increasing order.

    Parameters
    ----------
    mu, sigma : float
        Their mean and sd before they are sorted.

    Examples
    --------
    >>> priors = rc.Priors(mu=rc.priors.OrderedNormal(0, 5))
    """

    mu: float = 0.0
    sigma: float = 10.0

    def __call__(self, name: str, dims: Dims) -> Tensor:
        spread = self.mu + np.linspace(-1, 1, length(dims))
        return increasing(name, partial(pm.Normal.dist, self.mu, self.sigma), spread, dims)


@dataclass(frozen=True)
class InverseGamma(Ready):
    """Independent inverse-gamma variances.

    Parameters
    ----------
    alpha, beta : float
        Their shape and scale.

    Examples
    --------
    >>> priors = rc.Priors(sigma2=rc.priors.InverseGamma(2, 0.5))
    """

    alpha: float = 3.0
    beta: float = 1.0

    def __call__(self, name: str, dims: Dims) -> Tensor:
        return pm.InverseGamma(name, self.alpha, self.beta, dims=dims)


@dataclass(frozen=True)
class Beta(Ready):
    """The same Beta prior on each regime's probability of lasting another period.

    Parameters
    ----------
    alpha, beta : float
        The weights on lasting and on ending.

    Examples
    --------
    >>> priors = rc.Priors(stay=rc.priors.Beta(4, 2))
    """

    alpha: float = 0.5
    beta: float = 0.5

    def __call__(self, name: str, dims: Dims) -> Tensor:
        return pm.Beta(name, self.alpha, self.beta, dims=dims)


@dataclass(frozen=True)
class Persistent(Ready):
    """Beta priors on the regimes' persistence, given as expected durations.

    Parameters
    ----------
    bad, good : float
        How many periods a spell of each is expected to last. Both must be above 1.
    spells : float
        The weight of that belief, as a number of spells already seen.

    Examples
    --------
    >>> priors = rc.Priors(stay=rc.priors.Persistent(bad=2, good=6))
    """

    bad: float = 2.5
    good: float = 5.0
    spells: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.bad, self.good) <= 1:
            raise InputError(
                "Persistent: a spell lasts at least one period, so give durations above 1."
            )

    def __call__(self, name: str, dims: Dims) -> Tensor:
        # Under Beta(a, b) the mean of 1 / (1 - stay) is 1 + a / (b - 1).
        lasting = self.spells * (np.array([self.bad, self.good]) - 1)
        return pm.Beta(name, lasting, self.spells + 1, dims=dims)


@dataclass(frozen=True)
class Shared(Ready):
    """Slopes that are the same in both regimes: N(0, sd²), with sd ~ Gamma(2) of mean `scale`.

    They shrink together if the data have no use for them. `noise` is the sd that one loan leaves in
    a slope. It makes sampling faster, and does not change the prior.
    """

    scale: float
    noise: float = SLOPE_NOISE

    def __call__(self, name: str, dims: Dims) -> Tensor:
        sd = pm.Gamma(f"{name}_scale", 2, 2 / self.scale)
        return pt.stack([_scaled_normal(name, 0, sd, (dims[1],), self.noise)] * length(dims[0]))


@dataclass(frozen=True)
class Nearby:
    """Each regime's intercept is N(common, gap²), around one that has the prior `common`."""

    common: Prior
    gap: float

    def __call__(self, name: str, dims: Dims) -> Tensor:
        common = self.common(f"{name}_common", ())
        own = pm.Normal(f"{name}_own", 0, self.gap, dims=dims)
        return pm.Deterministic(name, common + own, dims=dims)


@dataclass(frozen=True)
class Floored(Ready):
    """Variances of at least `floor`, with an inverse-gamma excess."""

    floor: float
    alpha: float
    beta: float

    def __call__(self, name: str, dims: Dims) -> Tensor:
        excess = InverseGamma(self.alpha, self.beta)(f"{name}_excess", dims)
        return pm.Deterministic(name, self.floor + excess, dims=dims)


SLOPE_PRIORS: dict[str, Prior] = {
    "lasso": Lasso(),
    "lasso-hierarchy": LassoHierarchy(),
    "normal": Normal(),
    "student-t": StudentT(),
    "horseshoe": Horseshoe(),
    "pooled": Pooled(),
}


@dataclass(frozen=True)
class Gamma(Ready):
    """A Gamma law, for a quantity that is positive.

    Parameters
    ----------
    alpha, beta : float
        Its shape and its rate. The mean is their ratio.

    Examples
    --------
    >>> rc.Priors(duration_sd=rc.priors.Gamma(4, 5)).duration_sd
    Gamma(alpha=4, beta=5)
    """

    alpha: float
    beta: float

    def __call__(self, name: str, dims: Dims) -> Tensor:
        return pm.Gamma(name, self.alpha, self.beta, dims=dims)


@dataclass(frozen=True)
class Walk(Ready):
    """A random walk over the periods, with Student-t steps.

    Parameters
    ----------
    scale, nu : float
        The steps' scale and their degrees of freedom.

    Examples
    --------
    >>> rc.Priors(duration_effect=rc.priors.Walk(0.2)).duration_effect
    Walk(scale=0.2, nu=4.0)
    """

    scale: float
    nu: float = 4.0

    def __call__(self, name: str, dims: Dims) -> Tensor:
        steps = pm.StudentT(f"{name}_steps", nu=self.nu, sigma=self.scale, dims=dims)
        return pt.cumsum(steps)


def describe(prior: Prior) -> str:
    """A ready prior's repr, or the source of the user's own."""
    if not inspect.isfunction(prior):
        return repr(prior)
    try:
        source = textwrap.dedent(inspect.getsource(prior))
    except OSError:
        return f"your function {prior.__name__}"
    with suppress(SyntaxError):  # a lambda comes with the rest of its lines
        lambdas = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Lambda)]
        if prior.__name__ == "<lambda>" and len(lambdas) == 1:
            return ast.unparse(lambdas[0])
    return " ".join(source.split())
