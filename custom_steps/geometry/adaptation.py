"""Tuning the step size and the dense metric of one chain."""

import math
from collections.abc import Sequence

import numpy as np

FIRST_WINDOW = 40


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T


def refined_factor(factor: np.ndarray, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A better square root of the metric, from draws and their gradients.

    For a Gaussian, the draws' covariance is the inverse of the gradients'. The geometric mean of
    those two estimates needs far fewer draws than either, and suits both the tails and the walls of
    a skewed posterior.
    """
    count, size = positions.shape
    white = np.linalg.solve(factor, (positions - positions.mean(0)).T).T
    forces = (gradients - gradients.mean(0)) @ factor
    spread, stiffness = (a.T @ a + (5 + 0.1 * size) * np.eye(size) for a in (white, forces))
    half, inverse_half = _power(stiffness, 0.5), _power(stiffness, -0.5)
    return factor @ _power(inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half, 0.5)


def widened(factor: np.ndarray, inverse: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """A factor of the covariance with each row of `ways` added, as one more sd."""
    axes, lengths, _ = np.linalg.svd(inverse @ ways.T, full_matrices=False)
    return factor + factor @ axes * (np.sqrt(1 + lengths**2) - 1) @ axes.T


def misfit(factor: np.ndarray, positions: np.ndarray, gradients: np.ndarray) -> float:
    """The Fisher divergence of the draws from the Gaussian with this covariance factor."""
    white = np.linalg.solve(factor, (positions - positions.mean(0)).T).T
    return float(((white + gradients @ factor) ** 2).sum(1).mean())


class Adaptation:
    """The schedule does not depend on the length of tuning, which PyMC 5 does not tell a step.

    The metric gives each row of `limits`, a linear function of the position, a variance of at most
    1.
    """

    def __init__(
        self,
        factor: np.ndarray,
        target_accept: float,
        keep_metric: bool,
        limits: Sequence[np.ndarray],
    ) -> None:
        self.limits = limits
        self._set_factor(factor)
        self.target_accept, self.keep_metric = target_accept, keep_metric
        self.log_step = self.log_average = math.log(0.6 * len(factor) ** -0.25)
        self.count = self.since_update = 0
        self.next_update = FIRST_WINDOW
        self.positions: list[np.ndarray] = []
        self.gradients: list[np.ndarray] = []

    def _set_factor(self, factor: np.ndarray) -> None:
        for row in self.limits:
            if (sd := np.linalg.norm(white := row @ factor)) > 1:
                factor = factor - np.outer(factor @ white, white) * (1 - 1 / sd) / sd**2
        self.factor = np.ascontiguousarray(factor)
        self.inverse = np.linalg.inv(factor)

    def step_size(self, tuning: bool) -> float:
        return math.exp(self.log_step if tuning else self.log_average)

    def update(self, position: np.ndarray, gradient: np.ndarray, acceptance: float) -> None:
        self.count += 1
        self.since_update += 1
        self.log_step += 2.0 * (acceptance - self.target_accept) / (self.since_update + 4) ** 0.65
        self.log_average += (self.log_step - self.log_average) * 3 / (self.count + 2)
        if self.keep_metric:
            return
        self.positions.append(position.copy())
        self.gradients.append(gradient.copy())
        if self.count == self.next_update:
            recent = slice(self.count // 4, None)
            self._set_factor(
                refined_factor(
                    self.factor, np.array(self.positions[recent]), np.array(self.gradients[recent])
                )
            )
            self.next_update *= 2
            self.since_update //= 4
