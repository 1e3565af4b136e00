"""Varied starting values for the mode search, made from the data alone."""

import numpy as np
from scipy.special import ndtri

from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.parameters import Structure
from recoverycycle.models.pieces import spaced


class Guesses:
    def __init__(self, structure: Structure, loans: Loans, rng: np.random.Generator) -> None:
        self.structure, self.rng = structure, rng
        self.components = structure.interior.stop - structure.interior.start  # the interior ones
        y = loans.y
        none, full = (y <= -Y_FULL) & structure.low, (y >= Y_FULL) & structure.high
        self.shares = max(none.mean(), 1e-3), max(full.mean(), 1e-3)
        partial = np.sort(y[~none & ~full])
        self.partial = (
            partial[spaced(len(partial), 2000)] if len(partial) > 1 else np.array([-1.0, 1.0])
        )

        some = spaced(len(y), 50_000)
        design = np.column_stack([np.ones(len(some)), loans.x[some]])
        slopes = np.linalg.solve(
            design.T @ design + np.eye(design.shape[1]), design.T @ loans.recovery[some]
        )
        residual = loans.recovery - slopes[0] - loans.x @ slopes[1:]
        self.counts = loans.counts
        self.used = self.counts > 0
        # How far each period's recoveries lie from what its loans would suggest, shrunk where they
        # are few.
        self.excess = np.bincount(loans.period, residual, structure.periods) / (self.counts + 5)
        self.loan_excess = self.excess[loans.period[some]]

    def _complete(
        self, means: np.ndarray, variances: np.ndarray, weights: np.ndarray
    ) -> dict[str, np.ndarray]:
        s = self.structure
        low, high = [self.shares[0]] * s.low, [self.shares[1]] * s.high
        shares = np.r_[low, weights * max(1 - sum(low + high), 0.01), high]
        cuts = ndtri(np.cumsum(shares)[:-1] / shares.sum())
        means = np.clip(np.sort(means), -3, 3) + 0.05 * np.arange(len(means))
        if not s.masses:
            means = np.r_[[-Y_FULL] * s.low, means, [Y_FULL] * s.high]
        return {
            "mu": means,
            "sigma2": variances,
            "cutpoints": cuts - cuts[0],
            "intercept": np.full(s.regimes, -cuts[0]),
        }

    def first(self) -> dict[str, np.ndarray]:
        """Interior components side by side, and no slopes."""
        s, count = self.structure, self.components
        means = np.quantile(self.partial, (np.arange(count) + 0.5) / count)
        variances = np.full(count, self.partial.var() / count + 0.01)
        if not s.masses:
            variances = np.r_[[0.05] * s.low, variances, [0.05] * s.high]
        unused = s.shapes.keys() & {"beta", "shift", "gamma", "period_effect"}
        zeros = {name: np.zeros(s.shapes[name]) for name in unused}
        return self._complete(means, variances, np.full(count, 1 / count)) | zeros

    def mixture(self) -> dict[str, np.ndarray]:
        """Random interior components: side by side, or nested around one mean."""
        s, rng, count = self.structure, self.rng, self.components
        weights = rng.dirichlet(np.full(count, 1.5)) * 0.9 + 0.1 / count
        variance = self.partial.var() + 0.01
        if rng.random() < 0.5:
            means = np.quantile(self.partial, np.cumsum(weights) - weights / 2)
            variances = variance / count * np.exp(0.7 * rng.standard_normal(count))
        else:
            means = np.quantile(self.partial, rng.uniform(0.35, 0.65, count))
            variances = variance * rng.permutation(
                np.geomspace(rng.uniform(0.1, 0.5), rng.uniform(1, 3), count)
            )
        if not s.masses:
            edge = 1 / (1 + 0.5 * np.array(self.shares) * len(self.loan_excess))
            variances = np.r_[[edge[0]] * s.low, variances, [edge[1]] * s.high]
        return self._complete(means, variances, weights) | {
            "beta": self._slopes() * rng.integers(2)
        }

    def _slopes(self) -> np.ndarray:
        normals = self.rng.standard_normal(self.structure.shapes["beta"])
        return normals * 0.7 / np.sqrt(max(self.structure.covariates, 1))

    def turned(self, present: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Slopes reversed, copied from the other regime or redrawn, at times with the interior
        components reversed.

        Nested components have no natural order, so a score can favour the wide one in either
        direction.
        """
        s, rng = self.structure, self.rng
        beta, sigma2 = present["beta"], present["sigma2"].copy()
        choices = np.stack([-beta, beta[::-1], self._slopes(), 0 * beta])
        changed = beta.copy()
        for regime in rng.permutation(s.regimes)[: rng.integers(1, 3)]:
            changed[regime] = choices[rng.integers(len(choices)), regime]
        if rng.random() < 0.25:
            sigma2[s.inner] = present["sigma2"][s.inner][::-1]
        return {"beta": changed, "sigma2": sigma2}

    def split(self, attempt: int) -> np.ndarray:
        """A regime for each period: by their recoveries, in spells, or at random."""
        rng, periods = self.rng, self.structure.periods
        kind = 0.0 if attempt == 0 else rng.random()
        if kind < 0.55:
            noise = (
                0.0 if kind < 0.3 else 0.5 * self.loan_excess.std() * rng.standard_normal(periods)
            )
            edge = np.quantile(self.loan_excess, rng.uniform(0.1, 0.9) if attempt else 0.4)
            split = self.excess + noise > edge
        else:
            switches = rng.random(periods) < (3 / periods if kind < 0.8 else 0.5)
            split = np.cumsum(switches) % 2 == 0
        if split[self.used].all() or not split[self.used].any():
            split[rng.choice(np.flatnonzero(self.used))] ^= True
        return split.astype(int)

    def lone(self, most: int) -> np.ndarray:
        """Splits, as rows, that each give one of the largest periods a regime to itself."""
        largest = np.argsort(-self.counts, kind="stable")[: min(most, self.used.sum())]
        return np.eye(self.structure.periods, dtype=int)[largest]

    def nearby(self, split: np.ndarray) -> np.ndarray:
        """A split with one or two periods moved: mostly large ones, which no climb would move."""
        split = split.copy()
        weight = np.sqrt(self.counts)
        split[self.rng.choice(len(split), self.rng.integers(1, 3), p=weight / weight.sum())] ^= 1
        return split
