"""Fitting a transport map, from the course and width of each ridge or tail around a mode."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.geometry.transport import GRID, SPACING, PulledBack, TransportMap
from recoverycycle.custom_steps.modes.curvature import Density
from recoverycycle.custom_steps.modes.survey import Mode

MAX_TAILS = 6
ODD_RIDGE, ODD_TAIL = 0.1, 0.8  # the least `_oddness` that is worth a bend
PROBE = 2.5  # sds
TRUSTED = 3.5  # sds; further out a bend runs on straight
DEPTH = 11.0  # log units to descend, which is about 4.7 sds


def fit_transport(
    posterior: Posterior, modes: list[Mode], settled: bool, rng: np.random.Generator
) -> TransportMap:
    """Bends that carry the Gaussian at the first mode nearer to the posterior.

    The ridges are those on which a mixture component trades its weight for its mean. The skewed
    tails are those of slopes that the data bound on one side only, such as that of a flag whose
    loans all recover in full.
    """
    centre, factor = modes[0].position, modes[0].factor
    covariance = factor @ factor.T
    sd, precision = np.sqrt(np.diag(covariance)), np.linalg.inv(covariance)
    lines = covariance / sd[:, None]
    block, weights, slopes = _roles(posterior, centre, sd)
    given_rest = np.linalg.inv(precision[np.ix_(block, block)])
    base = _width(posterior, centre, block, np.linalg.cholesky(given_rest))
    transport = TransportMap.none(centre.size)._replace(
        centre=centre,
        block=block,
        reads=np.linalg.solve(base, given_rest @ precision[block]),
        base=base,
        tables=np.zeros((0, len(GRID), centre.size + base.size)),
    )

    explained = (
        lines[:, block] * np.linalg.solve(covariance[np.ix_(block, block)], lines[:, block].T).T
    ).sum(1)
    interior = posterior.structure.interior
    ridges = sorted(weights, key=lambda d: -explained[d])[: interior.stop - interior.start - 1]
    # A slope's tail belongs to one split of the periods, and would only be in the way at another.
    oddness = {
        d: _oddness(posterior, centre, lines[d]) for d in slopes if settled and d not in ridges
    }
    tails = sorted(oddness, key=lambda d: -oddness[d])[:MAX_TAILS]

    half = rng.standard_normal((16, centre.size)) @ factor.T
    probes = centre + np.vstack([half, -half])
    for d in [*ridges, *tails]:
        density = PulledBack(posterior.target, transport)
        if _oddness(density, centre, lines[d]) < (ODD_RIDGE if d in ridges else ODD_TAIL):
            continue
        if (table := _RidgeWalk(density, transport, covariance, d, d in ridges).table()) is None:
            continue
        more = transport._replace(
            drivers=np.append(transport.drivers, d),
            scales=np.append(transport.scales, sd[d]),
            tables=np.concatenate([transport.tables, table[None]]),
        )
        covers_rivals = all(
            abs(more.straighten(m.position)[d] - centre[d]) < PROBE * sd[d] for m in modes
        )
        if covers_rivals and not _is_worse(PulledBack(posterior.target, more), density, probes):
            transport = more
    return transport


def _is_worse(new: Density, old: Density, probes: np.ndarray) -> bool:
    """Whether the probes' Gaussian is clearly further from the new density, by KL divergence."""
    heights = np.maximum([[new(point)[0], old(point)[0]] for point in probes], -1e300)
    gain = np.clip(heights[:, 0] - heights[:, 1], -20, 20)
    return bool(gain.mean() < -gain.std() / np.sqrt(len(gain)))


def _roles(
    posterior: Posterior, centre: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, list[int], list[int]]:
    """The coordinates behind the interior components, their weights, and single slopes."""
    s, here = posterior.structure, posterior.parameters(centre)
    nudged = np.array([posterior.parameters(centre + step) for step in np.diag(0.1 * sd)])
    moved, inner = s.unpack(~np.isclose(nudged, here, rtol=0, atol=1e-9)), s.inner
    block = moved["mu"][:, inner].any(1) | moved["sigma2"][:, inner].any(1)
    weights = ~block & (moved["cutpoints"].any(1) | moved["intercept"].any(1))
    slopes = ~block & (moved["beta"].any(1).sum(1) == 1)
    return np.flatnonzero(block), np.flatnonzero(weights).tolist(), np.flatnonzero(slopes).tolist()


def _oddness(density: Density, centre: np.ndarray, line: np.ndarray) -> float:
    """How unlike a standard normal the density is along a line: 0 if just like it."""
    top = density(centre)[0]
    falls = np.clip([top - density(centre + side * PROBE * line)[0] for side in (-1, 1)], 0.1, 1e3)
    return float(np.abs(np.log(falls / (PROBE**2 / 2))).max())


def _width(density: Density, point: np.ndarray, block: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The factor of the block's covariance given the rest, from differences one sd wide."""
    steps = np.zeros((len(block), point.size))
    steps[:, block] = guess.T
    ends = [[density(point + side * step) for side in (-1, 1)] for step in steps]
    if not ends or not np.isfinite([height for pair in ends for height, _ in pair]).all():
        return guess
    curvature = np.array([(behind[1] - ahead[1])[block] for behind, ahead in ends]) @ guess / 2
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    wider = guess @ vectors / np.sqrt(np.clip(values, 0.4, 10))
    return np.linalg.cholesky(wider @ wider.T)


@dataclass
class _Station:
    point: np.ndarray
    width: np.ndarray
    height: float  # the driver's log marginal density, by Laplace's approximation


@dataclass
class _RidgeWalk:
    """Along the crest of the density, as one coordinate is driven outwards from the centre."""

    density: Density
    transport: TransportMap
    covariance: np.ndarray
    driver: int
    reshapes: bool

    def __post_init__(self) -> None:
        covariance, driver = self.covariance, self.driver
        self.line = covariance[driver] / np.sqrt(covariance[driver, driver])
        held = [driver, *self.transport.block] if self.reshapes else [driver]
        self.rest = covariance - covariance[:, held] @ np.linalg.solve(
            covariance[np.ix_(held, held)], covariance[held]
        )
        self.rest[held] = 0

    def _settle(self, point: np.ndarray, width: np.ndarray) -> _Station:
        """Two Newton steps towards the crest, for the block and for the rest."""
        block = self.transport.block
        height, gradient = self.density(point)
        for _ in range(2 if np.isfinite(height) else 0):
            steps = [self.rest @ gradient]
            if self.reshapes:
                width = _width(self.density, point, block, width)
                steps.insert(0, np.zeros(point.size))
                steps[0][block] = width @ width.T @ gradient[block]
            for step in steps:
                for share in (1, 0.3):
                    higher, slope = self.density(point + share * step)
                    if higher > height:
                        point, height, gradient = point + share * step, higher, slope
                        break
        return _Station(point, width, height + np.log(np.diag(width)).sum())

    def _outwards(self, last: _Station, side: int) -> list[_Station]:
        path, step, top = [], 0.5 * side * self.line, last.height
        for _ in range(30):
            station = self._settle(last.point + step, last.width)
            fall = last.height - station.height
            if not fall < 4:
                step = step / 3
                continue
            path.append(station)
            top = max(top, station.height)
            if station.height < top - DEPTH:
                break
            # The fall of a standard normal over its next half sd.
            wanted = 0.2 + 0.5 * np.sqrt(2 * (top - last.height))
            step = (station.point - last.point) * np.clip(wanted / max(fall, 1e-9), 0.6, 1.4)
            last = station
        return path

    def table(self) -> np.ndarray | None:
        """Spline coefficients that take a normal score along the walk, or None if it has no end."""
        middle = self._settle(self.transport.centre, self.transport.base)
        stations = [*self._outwards(middle, -1)[::-1], middle, *self._outwards(middle, 1)]
        heights, along = np.array([(s.height, s.point[self.driver]) for s in stations]).T
        heights -= heights.max()
        if (
            len(stations) < 5
            or max(heights[0], heights[-1]) > -DEPTH / 2
            or np.diff(along).min() <= 0
        ):
            return None
        fine = np.interp(
            np.linspace(0, len(along) - 1, 20 * len(along)), np.arange(len(along)), along
        )
        mass = cumulative_trapezoid(
            np.exp(PchipInterpolator(along, heights)(fine)), fine, initial=0
        )
        trusted = GRID.clip(-TRUSTED, TRUSTED)
        course = PchipInterpolator(along, [np.r_[s.point, s.width.ravel()] for s in stations])
        scores = ndtri(np.clip(mass / mass[-1], 1e-15, 1 - 1e-15))
        table, inward = (
            course(np.interp(z, scores, fine)) for z in (trusted, trusted - SPACING * np.sign(GRID))
        )
        shifts = np.s_[:, : len(self.line)]
        table[shifts] += np.abs(GRID - trusted)[:, None] / SPACING * (table - inward)[shifts]
        table[shifts] -= self.transport.centre + GRID[:, None] * self.line
        return table
