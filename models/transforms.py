"""Coordinates in which the posterior is easy to sample.

`forward` only meets starting points. A prior's own centre often has ties, so the ordered transforms
spread out a point that is not in order.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.models.dependencies.pymc import Transform, support_point
from recoverycycle.models.graphs import trial_values

_MIN_GAP = 1e-12
_FAR = 1e3
SLOPE_NOISE = 3.0  # roughly the sd that one loan leaves in a probit slope


def _times(value: Tensor, matrix: np.ndarray) -> Tensor:
    """`matrix @ value` along the last axis, which compiles faster than a call to BLAS."""
    return (value[..., None, :] * matrix).sum(-1)


def _is_increasing(value: Tensor) -> Tensor:
    return pt.all(value[..., 1:] > value[..., :-1], axis=-1, keepdims=True)


class InteriorGaps(Transform):
    """Increasing values, in coordinates that are linear wherever the order does not bind.

    The data pin the boundary means, so gaps chained through those would make a narrow, curved
    ridge. They stay as they are. Interior means are the first and its gaps, on a scale that turns
    logarithmic below `knee`. They are squeezed between the boundary means, and within `holds`, only
    as they come near. So no trajectory meets a wall.
    """

    name = "gaps"
    ndim_supp = 1

    def __init__(
        self, size: int, interior: slice, holds: tuple[float, float], unit: float = 1.0
    ) -> None:
        place = np.arange(size)
        self.is_inner = (place >= interior.start) & (place < interior.stop)
        self.is_gap = self.is_inner & (place > interior.start)
        self.sums = np.eye(size)
        self.sums[interior, interior] = np.tri(interior.stop - interior.start)
        self.low, self.high = np.clip(holds, -_FAR, _FAR).tolist()
        self.unit = unit
        self.knee = 0.15 * unit

    def _room(self, value: Tensor) -> list[Tensor]:
        """How far each mean lies inside its lower and its upper limit, in knees."""
        low = self.low if self.is_inner[0] else pt.maximum(value[..., 0, None], self.low)
        high = self.high if self.is_inner[-1] else pt.minimum(value[..., -1, None], self.high)
        return [(value - low) / self.knee, (high - value) / self.knee]

    def _in_order(self, value: Tensor) -> Tensor:
        is_held = ((value > self.low) & (value < self.high)) | ~self.is_inner
        valid = _is_increasing(value) & pt.all(is_held, axis=-1, keepdims=True)
        inside = pt.clip(pt.sort(value), self.low + self.unit, self.high - self.unit)
        return pt.where(valid, value, inside + np.linspace(-0.9, 0.9, len(self.sums)) * self.unit)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        value = self._in_order(value)
        above, below = (pt.log1mexp(-pt.maximum(room, _MIN_GAP)) for room in self._room(value))
        free = value + self.is_inner * self.knee * (above - below)
        steps = _times(free, np.linalg.inv(self.sums))
        gaps = pt.maximum(steps / self.knee, _MIN_GAP)
        return pt.where(self.is_gap, gaps + pt.log1mexp(-gaps), steps)

    def _free(self, value: Tensor) -> Tensor:
        return _times(pt.where(self.is_gap, self.knee * pt.softplus(value), value), self.sums)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        free = self._free(value)
        above, below = self._room(free)
        return free + self.is_inner * self.knee * (pt.softplus(-above) - pt.softplus(-below))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        above, below = self._room(self._free(value))
        between = pt.log1mexp(-pt.maximum(above + below, _MIN_GAP))
        squeeze = between - pt.softplus(-above) - pt.softplus(-below)
        gaps = np.log(self.knee) - pt.softplus(-value)
        return (self.is_gap * gaps + self.is_inner * squeeze).sum(-1)


class SharesOfTop(Transform):
    """The log of the top cut-point, which the data pin, and each other one's share of the next.

    With `in_logs`, it orders the logs of the cut-points, or any other real numbers.
    """

    name = "shares"
    ndim_supp = 1

    def __init__(self, size: int, in_logs: bool = False) -> None:
        self.is_share = np.arange(size) < size - 1
        self.sums = np.tri(size).T
        self.in_logs = in_logs

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        logs = value if self.in_logs else pt.log(pt.where(value > 0, value, 1.0))
        spread = pt.sort(logs) + np.linspace(-1, 0, len(self.sums))
        steps = _times(pt.where(_is_increasing(logs), logs, spread), np.linalg.inv(self.sums))
        share = pt.minimum(steps, -_MIN_GAP)
        return pt.where(self.is_share, share - pt.log1mexp(share), steps)

    def _logs(self, value: Tensor) -> Tensor:
        return _times(value - self.is_share * pt.softplus(value), self.sums)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._logs(value) if self.in_logs else pt.exp(self._logs(value))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        shares = self.is_share * pt.softplus(value)
        return (-shares if self.in_logs else self._logs(value) - shares).sum(-1)


class Within(Transform):
    """An `order` kept inside a variable's `own` transform, such as that of an interval.

    `own` must treat all elements alike. `sign` says whether it rises or falls.
    """

    ndim_supp = 1

    def __init__(self, own: Transform, order: Transform, sign: float) -> None:
        self.own = own
        self.order = order
        self.sign = float(sign)
        self.name = f"{own.name}{order.name}"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.order.forward(self.sign * self.own.forward(value, *inputs))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.own.backward(self.sign * self.order.backward(value), *inputs)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        outer = self.own.log_jac_det(self.sign * self.order.backward(value), *inputs)
        return self.order.log_jac_det(value) + outer.sum(-1)


def stretch(sd: Tensor, loans: int, noise: float = SLOPE_NOISE) -> Tensor:
    """A slope's prior `sd` over its posterior sd, given this many `loans`."""
    precision = np.sqrt(loans) / noise  # about 1 over the slope's standard error
    return pt.sqrt(1 + (sd * precision) ** 2)


class PartlyCentred(Transform):
    """A variable whose prior has a random scale, in units of roughly its posterior sd.

    That is the non-centred form where the prior is tighter than the data, and the centred form
    where it is wider. Either alone leaves a funnel at one end. The prior's width is read from the
    height of its density, so any family will do.
    """

    name = "standard"

    def __init__(self, op: Any, loans: int) -> None:
        self.op = op
        self.loans = loans

    @classmethod
    def suits(cls, model: pm.Model, rv: Tensor) -> bool:
        """Whether the prior has a centre, and a finite density there."""
        try:
            frame = cls(rv.owner.op, 1)._centre_and_unit(rv.owner.inputs)
        except NotImplementedError:
            return False
        centre, unit = trial_values(model, list(frame))
        return bool(np.isfinite(centre).all() and (unit > 0).all())

    def _centre_and_unit(self, inputs: Any) -> tuple[Tensor, Tensor]:
        rv = self.op.make_node(*inputs).default_output()
        centre = support_point(rv)
        sd = pt.exp(-pm.logp(rv, centre, warn_rvs=False)) / np.sqrt(2 * np.pi)
        return centre, sd / stretch(sd, self.loans)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, unit = self._centre_and_unit(inputs)
        return (value - centre) / unit

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, unit = self._centre_and_unit(inputs)
        return centre + value * unit

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(self._centre_and_unit(inputs)[1]) + pt.zeros_like(value)
