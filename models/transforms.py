"""Coordinates in which the posterior is easy to sample. They change no prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered, _default_transform
from pymc.logprob.transforms import ChainedTransform, LogTransform, Transform
from pytensor.tensor import TensorVariable as Tensor

# `forward` only meets initial points, and a prior's own often has ties.
_LEAST_GAP = 1e-12


class InteriorGaps(Transform):
    """Gaps between interior means, on a scale that is logarithmic near 0 and linear beyond `BEND`.

    On the linear part, one component can slide while its neighbour stays put without the path curving. The data pin the boundary means, so chaining gaps through them would bend the posterior into a narrow ridge.
    They stay as they are, and the likelihood keeps them in order.
    """

    BEND = 0.15
    name = "gaps"
    ndim_supp = 1

    def __init__(self, size: int, interior: slice) -> None:
        self.is_gap = np.zeros(size, dtype=bool)
        self.is_gap[interior.start + 1 : interior.stop] = True
        self.sums = np.eye(size)
        self.sums[interior, interior] = np.tri(interior.stop - interior.start)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        steps = (value[..., None, :] * np.linalg.inv(self.sums)).sum(-1)
        gaps = pt.maximum(steps / self.BEND, _LEAST_GAP)
        return pt.where(self.is_gap, gaps + pt.log1mexp(-gaps), steps)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (pt.where(self.is_gap, self.BEND * pt.softplus(value), value)[..., None, :] * self.sums).sum(-1)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return ((np.log(self.BEND) - pt.softplus(-value)) * self.is_gap).sum(-1)


class SharesOfTop(Transform):
    """The log of the top cut-point, which the data pin, and the logit of each other one's share of the next."""

    name = "shares"
    ndim_supp = 1

    def __init__(self, size: int) -> None:
        self.is_share = np.arange(size) < size - 1
        self.sums = np.tri(size).T

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        steps = (pt.log(pt.maximum(value, _LEAST_GAP))[..., None, :] * np.linalg.inv(self.sums)).sum(-1)
        share = pt.minimum(steps, -_LEAST_GAP)
        return pt.where(self.is_share, share - pt.log1mexp(share), steps)

    def _logs(self, value: Tensor) -> Tensor:
        return ((value - self.is_share * pt.softplus(value))[..., None, :] * self.sums).sum(-1)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.exp(self._logs(value))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (self._logs(value) - self.is_share * pt.softplus(value)).sum(-1)


def retransform(model: pm.Model, rv: Tensor, transform: Transform) -> None:
    """Sample `rv` in our coordinates, unless its own transform may be imposing a constraint that ours would lose."""
    current = model.rvs_to_transforms[rv]
    harmless: tuple[type, ...] = (type(None), Ordered, type(_default_transform(rv.owner.op, rv)))
    if isinstance(transform, SharesOfTop):
        harmless += (LogTransform,)
    links = current.transform_list if isinstance(current, ChainedTransform) else [current]
    if all(type(link) in harmless for link in links):
        del model.values_to_rvs[model.rvs_to_values[rv]]
        model.create_value_var(rv, default_transform=None, transform=transform)
