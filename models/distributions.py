"""The model's random variables, each with a log density and a way to draw."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.dependencies.pymc import normal_lcdf
from recoverycycle.models.parameters import Structure
from recoverycycle.models.recipe import Dims

_FAR = 1e6


@dataclass(frozen=True)
class Labels:
    """What the labels stand for, and the observed `y` that they explain."""

    structure: Structure
    y: np.ndarray

    @property
    def start(self) -> np.ndarray:
        """A label for each loan under which its `y` is possible."""
        s = self.structure
        at_boundary = [s.low & (self.y <= -Y_FULL), s.high & (self.y >= Y_FULL)]
        return np.select(at_boundary, [0, s.labels - 1], s.interior.start)


def log_interval(lower: Tensor, upper: Tensor) -> Tensor:
    """log(Φ(upper) - Φ(lower)) for finite bounds, reflected to stay accurate in both tails."""
    flip = lower > -upper
    top = _log_cdf(pt.where(flip, -lower, upper))
    return top + pt.log1mexp(_log_cdf(pt.where(flip, -upper, lower)) - top)


def _log_cdf(z: Tensor) -> Tensor:
    # Each branch sees only arguments that it can take, or the unused one would put NaN in the
    # gradient.
    lower_tail = normal_lcdf(0, 1, pt.minimum(z, 0.0))
    return pt.where(z < 0, lower_tail, pt.log1p(-0.5 * pt.erfc(z / np.sqrt(2))))


def markov_chain(name: str, stay: Tensor, dims: str) -> Tensor:
    """A two-state chain with a stationary start. `stay` is by regime, or by period and regime."""
    count = len(pm.modelcontext(None).coords[dims])

    def draw(stay: Tensor, slots: Tensor, size: Tensor) -> Tensor:
        u = pm.Uniform.dist(shape=slots.shape[-1:])
        rise = pt.stack([1 - stay[:, 0], stay[:, 1]], axis=1)  # P(state is 1), by the one before
        before = (pm.Uniform.dist() < rise[0, 0] / (2 - stay[0].sum())).astype("int64")
        return pytensor.scan(
            lambda u, rise, state: (u < rise[state]).astype("int64"),
            sequences=[u, rise],
            outputs_info=[before],
            return_updates=False,
        )

    def logp(state: Tensor, stay: Tensor, slots: Tensor) -> Tensor:
        safe = pt.clip(state, 0, 1)
        first = (1 - stay[0, 1 - safe[0]]) / (2 - stay[0].sum())
        lasts = pt.where(safe[:-1], stay[1:, 1], stay[1:, 0])
        moves = pt.where(pt.eq(safe[1:], safe[:-1]), lasts, 1 - lasts)
        return pt.where(pt.eq(safe, state).all(), pt.log(first) + pt.log(moves).sum(), -np.inf)

    return pm.CustomDist(
        name,
        stay[:count] if stay.ndim == 2 else stay + np.zeros((count, 2)),
        np.zeros(count),
        dist=draw,
        logp=logp,
        support_point=_zeros,
        signature="(t,s),(t)->(t)",
        dtype="int64",
        dims=dims,
        class_name="MarkovChain",
    )


def ordered_probit(
    name: str, score: Tensor, cutpoints: Tensor, start: np.ndarray, dims: str
) -> Tensor:
    """How many cut-points lie below `score` plus standard normal noise."""

    def draw(score: Tensor, cutpoints: Tensor, size: Tensor) -> Tensor:
        return (pm.Normal.dist(score, 1)[..., None] > cutpoints).sum(-1).astype("int64")

    def logp(label: Tensor, score: Tensor, cutpoints: Tensor) -> Tensor:
        last = cutpoints.shape[0]
        safe = pt.clip(label, 0, last)
        lower = cutpoints[pt.maximum(safe - 1, 0)] - score
        upper = cutpoints[pt.minimum(safe, last - 1)] - score
        # Forty units further out, the normal has no mass that a float could add.
        open_lower = pt.where(pt.eq(safe, 0), pt.minimum(upper, 0) - 40, lower)
        open_upper = pt.where(pt.eq(safe, last), pt.maximum(lower, 0) + 40, upper)
        valid = pt.eq(safe, label) & pt.all(cutpoints[1:] > cutpoints[:-1])
        return pt.where(valid, log_interval(open_lower, open_upper), -np.inf)

    def support_point(rv: Tensor, size: Tensor, score: Tensor, cutpoints: Tensor) -> Tensor:
        return _zeros(rv, size, score) + start

    return pm.CustomDist(
        name,
        score,
        cutpoints,
        dist=draw,
        logp=logp,
        support_point=support_point,
        signature="(),(c)->()",
        dtype="int64",
        dims=dims,
        class_name="OrderedProbit",
    )


def labelled_normal(
    name: str, label: Tensor, mu: Tensor, sigma2: Tensor, shift: Tensor, labels: Labels, dims: str
) -> Tensor:
    """N(mu[label] + shift, sigma2[label]), with `mu` increasing.

    Only interior components take the shift.
    """
    structure = labels.structure
    interior = structure.interior
    gaussian = structure.gaussian

    def pick(label: Tensor, shift: Tensor, mu: Tensor, sigma2: Tensor) -> tuple[Tensor, ...]:
        inside = (label >= interior.start) & (label < interior.stop)
        component = pt.clip(label, gaussian.start, gaussian.stop - 1) - gaussian.start
        edge = pt.where(pt.eq(label, 0), -Y_FULL, Y_FULL)
        return mu[component] + inside * shift, pt.sqrt(sigma2[component]), inside, edge

    def draw(label: Tensor, shift: Tensor, mu: Tensor, sigma2: Tensor, size: Tensor) -> Tensor:
        # Sorting is what the order constraint does to a user's exchangeable prior, which knows
        # nothing of it.
        mean, sd, inside, edge = pick(label, shift, pt.sort(mu), sigma2)
        y = pm.Normal.dist(mean, sd)
        return pt.where(inside, y, edge) if structure.masses else y

    def logp(y: Tensor, label: Tensor, shift: Tensor, mu: Tensor, sigma2: Tensor) -> Tensor:
        mean, sd, inside, edge = pick(label, shift, mu, sigma2)
        density = pm.logp(pm.Normal.dist(mean, sd), y)
        if structure.masses:
            partial = pt.where(pt.eq(pt.abs(y), Y_FULL), -np.inf, density)
            density = pt.where(inside, partial, pt.where(pt.eq(y, edge), 0, -np.inf))
        return pt.where(pt.all(mu[1:] >= mu[:-1]), density, -np.inf)

    return pm.CustomDist(
        name,
        label,
        shift,
        mu,
        sigma2,
        dist=draw,
        logp=logp,
        signature="(),(),(j),(j)->()",
        class_name="LabelledNormal",
        observed=labels.y,
        dims=dims,
    )


def increasing(name: str, base: Callable[..., Tensor], spread: np.ndarray, dims: Dims) -> Tensor:
    """The order statistics of independent draws from `base`.

    `spread` is an increasing point of their support.
    """
    count = len(spread)

    def draw(spread: Tensor, holds: Tensor, size: Tensor) -> Tensor:
        # All lie within the holds, but that one may be below and one above where `holds` allows.
        low, high = (pt.exp(pm.logcdf(base(), holds[k])) for k in (0, 1))
        below = holds[2] * count * low / (high - low)
        above = holds[3] * count * (1 - high) / (high - low)
        odds = pt.stack([1.0, below, above, below * above * (count - 1) / count])
        case = (pm.Uniform.dist() * odds.sum() > odds.cumsum()).sum()
        is_below = (np.arange(count) == 0) * (case % 2)
        is_above = (np.arange(count) == count - 1) * (case // 2)
        start = pt.where(is_below, 0, pt.where(is_above, high, low))
        end = pt.where(is_below, low, pt.where(is_above, 1, high))
        return pt.sort(pm.icdf(base(), pm.Uniform.dist(start, end, shape=(count,))))

    def logp(value: Tensor, spread: Tensor, holds: Tensor) -> Tensor:
        density = pm.logp(base(), value).sum() + math.lgamma(count + 1)
        return pt.where(pt.all(value[1:] >= value[:-1]), density, -np.inf)

    unheld = pt.constant([-_FAR, _FAR, 0, 0])
    rv = pm.CustomDist(
        name,
        spread,
        unheld,
        dist=draw,
        logp=logp,
        signature="(j),(h)->(j)",
        dims=dims,
        support_point=lambda rv, size, spread, holds: spread,
        class_name="Increasing",
    )
    rv.tag.holds_at = rv.owner.inputs.index(unheld)
    return rv


def hold_draws(rv: Tensor, holds: tuple[float, float], structure: Structure) -> None:
    """Make an `increasing` variable's own draws keep to the holds that sampling keeps to."""
    if hasattr(rv.tag, "holds_at"):
        limits = [*np.clip(holds, -_FAR, _FAR), structure.low, structure.high]
        rv.owner.inputs[rv.tag.holds_at] = pt.constant(limits)


def cutpoints_from_shares(
    name: str, score: Tensor, concentration: np.ndarray, dims: Dims
) -> Tensor:
    """The cut-points after 0, under which the labels after the first have Dirichlet shares."""
    log_beta = sum(map(math.lgamma, concentration)) - math.lgamma(concentration.sum())

    def from_shares(score: Tensor, shares: Tensor) -> Tensor:
        return score - pm.math.probit(pm.math.invprobit(score) * (1 - pt.cumsum(shares[:-1])))

    def draw(score: Tensor, _: Tensor, size: Tensor) -> Tensor:
        return from_shares(score, pm.Dirichlet.dist(concentration))

    def support_point(rv: Tensor, size: Tensor, score: Tensor, _: Tensor) -> Tensor:
        return from_shares(score, pt.as_tensor(concentration / concentration.sum()))

    def logp(cuts: Tensor, score: Tensor, _: Tensor) -> Tensor:
        above = 0.5 * pt.erfc((pt.concatenate([[0.0], cuts]) - score) / np.sqrt(2))
        shares = (above - pt.concatenate([above[1:], [0.0]])) / above[0]
        dirichlet = ((concentration - 1) * pt.log(shares)).sum() - log_beta
        jacobian = (-((cuts - score) ** 2) / 2 - pt.log(np.sqrt(2 * np.pi) * above[0])).sum()
        return pt.where(pt.all(shares > 0), dirichlet + jacobian, -np.inf)

    return pm.CustomDist(
        name,
        score,
        concentration[1:],  # for its length
        dist=draw,
        logp=logp,
        support_point=support_point,
        signature="(),(c)->(c)",
        dims=dims,
        class_name="FromShares",
    )


def _zeros(rv: Tensor, size: Tensor, *params: Tensor) -> Tensor:
    return pt.zeros_like(params[-1], dtype="int64")
