"""Climbing to a mode, and measuring the posterior's width there."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
_DAMPING = 0.7
_EFFORT = 4000  # Newton steps times coordinates: each step takes two gradients for each of those


def climb(density: Density, start: np.ndarray, factor: np.ndarray, steps: int = 300) -> np.ndarray:
    """The peak, sought in the coordinates that `factor` whitens."""
    first = density(start)[0]
    if not np.isfinite(first):
        return start
    history: list[float] = []

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(start + factor @ z)
        if not value > first - 1e6:  # an infinite penalty would stop the line search
            return 1e6, np.zeros_like(z)
        return first - value, -(gradient @ factor)

    def stop_when_flat(intermediate_result: object) -> None:
        # The gradient never vanishes at the kink of a LASSO, so go by the gain.
        history.append(intermediate_result.fun)  # type: ignore[attr-defined]
        if len(history) > 8 and history[-9] - history[-1] < 0.03:
            raise StopIteration

    options = {"maxiter": steps, "ftol": 0.0, "gtol": 1e-3}
    result = minimize(
        loss,
        np.zeros(start.size),
        jac=True,
        method="L-BFGS-B",
        options=options,
        callback=stop_when_flat,
    )
    return start + factor @ result.x


def _secant(density: Density, position: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The gradient's fall for each unit along `direction`, within the support."""
    for length in 0.25 ** np.arange(12):
        up, ahead = density(position + length * direction)
        down, behind = density(position - length * direction)
        if np.isfinite(up + down):
            return (behind - ahead) / (2 * length)
    return direction / (direction @ direction) * 1e4


def axis_scales(
    density: Density, position: np.ndarray, guess: np.ndarray, passes: int = 2
) -> np.ndarray:
    """Each coordinate's sd given the others, by differences wide enough to smooth over kinks."""
    scales = guess.copy()
    for i, axis in enumerate(np.eye(position.size)):
        for _ in range(passes):
            curvature = abs(_secant(density, position, scales[i] * axis)[i] * scales[i])
            change = np.clip(1 / np.sqrt(curvature + 1e-12), 1e-2, 10)
            scales[i] *= change
            if 0.6 < change < 1.6:
                break
    return scales


def covariance_factor(
    density: Density, position: np.ndarray, guess: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A factor of the inverse curvature near a mode, from a `guess` at each coordinate's scale."""
    size = position.size
    factor = np.diag(axis_scales(density, position, guess, passes=4))
    # Close in first, to learn the correlations. Then out in random directions, which move every
    # coordinate far enough to feel the average curvature and not that of a kink or a flat spot.
    for turn, reach, floor in [(False, 0.5, 1e-3)] + 3 * [(True, 0.5 * np.sqrt(size), 0.2)]:
        if turn:
            factor = factor @ np.linalg.qr(rng.standard_normal((size, size)))[0]
        secants = np.array([_secant(density, position, reach * column) for column in factor.T])
        curvature = secants @ factor / reach
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        factor = factor @ vectors / np.sqrt(np.maximum(np.abs(values), floor))
        if turn and (values < 0.5).sum() < 0.1 * size:
            break
    return np.linalg.cholesky(factor @ factor.T + np.diag(1e-12 * (factor**2).sum(1)))


def fitted_gaussian(
    density: Density, centre: np.ndarray, factor: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The centre and factor of a Gaussian that lies where a mode's mass does, and not at its peak.

    These are damped Newton steps of variational inference, on the mean gradient and curvature.
    """
    size = centre.size
    for _ in range(np.clip(_EFFORT // size, 5, 20)):
        axes = np.sqrt(size) * np.linalg.qr(rng.standard_normal((size, size)))[0]
        points = np.concatenate([axes, -axes])
        heights, gradients = zip(*(density(centre + factor @ point) for point in points))
        forces = np.where(np.isfinite(heights)[:, None], np.array(gradients) @ factor, -points)
        curvature = -forces.T @ points / len(points)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        change = vectors / np.sqrt(1 + _DAMPING * (values.clip(0.1, 10) - 1)) @ vectors.T
        step = _DAMPING * change @ change @ forces.mean(0)
        centre = centre + factor @ step / max(np.linalg.norm(step) / 2, 1)
        factor = factor @ change
    return centre, factor
