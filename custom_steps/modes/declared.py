"""What the search does for priors of the user's own, whose shape it cannot know in advance."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.data.errors import InputError
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.dependencies.pytensor import ancestors

PRIOR_DRAWS = 80
TRIES = 6  # for each variable
MAX_LUMPS = 40
OFFSETS = np.outer([-1, 1], np.geomspace(0.5, 100, 24)).ravel()
RUNAWAY = 6.0  # log units by which a scale may move before it counts as running off
TETHER = 0.05


class Runaway(Exception):
    """A climb has driven these coordinates towards a point of infinite density."""

    def __init__(self, coordinates: np.ndarray) -> None:
        self.coordinates = coordinates


class Tethered:
    """The posterior with some coordinates held near their start, so that it has a highest point.

    A centred hierarchy has none: its density grows without bound as a scale goes to 0, in a funnel
    that holds hardly any mass.
    """

    def __init__(self, posterior: Posterior, start: np.ndarray, held: np.ndarray) -> None:
        self.free, self.start, self.held = posterior, start, held
        self.structure, self.blocks = posterior.structure, posterior.blocks
        self.parameters = posterior.parameters

    def twin(self) -> "Tethered":
        return Tethered(self.free.twin(), self.start, self.held)

    def _pulled(
        self, position: np.ndarray, value: float, gradient: np.ndarray
    ) -> tuple[float, np.ndarray]:
        away = self.held * (position - self.start) / TETHER
        return value - 0.5 * away @ away, gradient - away / TETHER

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        return self._pulled(position, *self.free(position))

    def prior(
        self, position: np.ndarray, pull: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        return self._pulled(position, *self.free.prior(position, pull))


def scales_of(graph: Graph) -> np.ndarray:
    """The coordinates that could run off: those of bounded hyperparameters."""
    transforms = graph.model.rvs_to_transforms
    parents = set(ancestors([given for rv in graph.rvs for given in rv.owner.inputs]))
    return graph.coordinates_of([rv for rv in graph.rvs if rv in parents and transforms[rv]])


class Variations:
    """Starts that move one of the model's variables to wherever its prior has mass."""

    def __init__(self, graph: Graph, rng: np.random.Generator) -> None:
        self.slices = graph.slices
        self.draws = graph.start + 3 * rng.standard_normal((PRIOR_DRAWS, graph.start.size))
        improper = pm.Flat.rv_type, pm.HalfFlat.rv_type
        proper = {rv: "prior" for rv in graph.rvs if not isinstance(rv.owner.op, improper)}
        try:
            draw = graph.starter(proper, int(rng.integers(2**31)))
            for row in self.draws:
                values = draw()
                for rv, part in zip(graph.rvs, graph.slices):
                    if rv in proper and np.isfinite(values[rv]).all():
                        row[part] = values[rv].ravel()
        except Exception:  # a prior need not have a way to draw, and then the jitter serves
            pass

    def of_variables(self, position: np.ndarray) -> Iterator[np.ndarray]:
        for part in self.slices:
            for row in _far_apart(self.draws[:, part]) if part.stop > part.start else ():
                start = position.copy()
                start[part] = self.draws[row, part]
                yield start

    def of_lumps(self, posterior: Any, position: np.ndarray) -> list[np.ndarray]:
        """A start at each peak of the prior along any axis on which it has more than one."""
        starts = []
        for i in range(position.size):
            line = np.tile(position, (PRIOR_DRAWS + len(OFFSETS), 1))
            line[:, i] = np.sort(np.r_[self.draws[:, i], position[i] + OFFSETS])
            heights = np.nan_to_num([posterior.prior(q)[0] for q in line], nan=-np.inf)
            middle = heights[1:-1] - 1e-6
            peaks = 1 + np.flatnonzero((middle > heights[:-2]) & (middle > heights[2:]))
            if len(peaks) > 1:
                starts += list(line[peaks[np.argsort(-heights[peaks])][:4]])
        return starts[:MAX_LUMPS]


def _far_apart(draws: np.ndarray) -> list[int]:
    """Rows that spread over the draws. They go by ranks, or heavy tails would take every one."""
    ranks = draws.argsort(0).argsort(0)
    chosen = [int(ranks[:, 0].argmin())]
    while len(chosen) < TRIES:
        nearest = np.abs(ranks[:, None] - ranks[chosen]).sum(-1).min(1)
        chosen.append(int(nearest.argmax()))
    return chosen


def refuse_collapse(graph: Graph, posterior: Posterior) -> None:
    """Refuse a prior under which a boundary component's variance runs to 0.

    Its n loans tie, so with its mean summed out their likelihood grows as variance^-((n - 1) / 2).
    """
    structure = posterior.structure
    y = graph.likelihood.loans.y
    edges = (0, structure.low, y <= -Y_FULL), (-1, structure.high, y >= Y_FULL)
    for j, is_boundary, ties in () if structure.masses else edges:
        pull = np.zeros(posterior.outputs)
        structure.unpack(pull)["sigma2"][j] = 1
        slope = posterior.prior(graph.start, pull)[1] - posterior.prior(graph.start)[1]
        step = -np.sign(slope) * (np.abs(slope) == np.abs(slope).max())
        path = graph.start + np.arange(1, 60)[:, None] * step
        variances = structure.unpack(np.array([*map(posterior.parameters, path)]))["sigma2"]
        is_alone = variances[:, structure.inner].min(1) > 1e-6
        tiny = np.flatnonzero(is_alone & (variances[:, j] < 1e-14) & (variances[:, j] > 0))[:2]
        if not is_boundary or len(tiny) < 2:
            continue
        gain = -(ties.sum() - 1) / 2 * np.log(variances[tiny, j])
        heights = gain + [posterior.prior(q)[0] for q in path[tiny]]
        if heights[1] > heights[0] - 1e-6:
            raise InputError(
                f"The prior of sigma2 has mass near 0, and {ties.sum():,} loans tie at a recovery "
                f"of {-j}. So that component's variance runs to 0: the posterior is improper, or "
                "nearly. Declare the boundaries as point masses (masses=True, as the preset does), "
                "or use a prior that keeps away from 0, such as an inverse gamma."
            )
