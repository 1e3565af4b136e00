"""Loans in short blocks of one kind, so that the kernel's loops stay in cache and never branch."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.parameters import Structure

WIDTH = 128
LANES = 32  # blocks are padded to a multiple of this, so vector loops leave no remainder
NONE, PARTIAL, FULL = 0, 1, 2


class SmallLevels(NamedTuple):
    """Levels of groups that are too many for a dense metric. The kernel holds their prior.

    With r² = 1 + information · scale², a level's coordinate is N(0, r²), and its effect is the
    coordinate times scale / r. So the coordinate's posterior sd is near 1.
    """

    group: np.ndarray  # (level,)
    information: np.ndarray  # (level, equation)
    point: np.ndarray  # (2, level * equation): the coordinates, and the gradient in them

    @classmethod
    def of(cls, group: np.ndarray, information: np.ndarray) -> "SmallLevels":
        return cls(group.astype(np.int64), information.copy(), np.zeros((2, information.size)))


class Expansions(NamedTuple):
    """Quadratics that stand in for the log likelihoods of some periods."""

    period: np.ndarray  # (expansion,)
    source: np.ndarray  # (expansion, regime, k): where in the flat vector its arguments are
    centre: np.ndarray  # (expansion, k)
    slope: np.ndarray  # (expansion, k)
    curvature: np.ndarray  # (expansion, k, k)
    height: np.ndarray  # (expansion,)
    step: np.ndarray  # (k,): working memory


_NO_SMALL_LEVELS = SmallLevels.of(np.zeros(0), np.zeros((0, 2)))
_NO_EXPANSIONS = Expansions(
    *(np.zeros((0,) * axes, dtype=np.int64) for axes in (1, 3)),
    *(np.zeros((0,) * axes) for axes in (2, 2, 3, 1, 1)),
)


class Blocks(NamedTuple):
    """The data, and the kernel's working memory. One thread may use it at a time."""

    x: np.ndarray  # (block, covariate padded to a multiple of 4, WIDTH)
    y: np.ndarray  # (block, WIDTH)
    loan: np.ndarray  # (block, WIDTH): position in the caller's order
    period: np.ndarray  # (block, WIDTH)
    size: np.ndarray  # (block,): loans in the block, without padding
    kind: np.ndarray  # (block,)
    # (block,): where its terms wait for the smoother; 0 if one period fills it and they need not
    slot: np.ndarray
    runs: np.ndarray  # (run, 3): start, stop and period of each stretch of one period
    first_run: np.ndarray  # (block + 1,)
    offsets: np.ndarray
    regimes: int
    covariates: int
    labels: int
    first_interior: int
    last_interior: int
    masses: bool
    clamp: np.ndarray  # (period, regime): added to `loglik`; -inf rules a regime out
    loglik: np.ndarray  # (period, regime), filled by the kernel
    smoothed: np.ndarray  # (period, regime), filled by the kernel
    live: np.ndarray  # (block, regime, 2): the first and last label with terms
    terms: np.ndarray  # (slot, regime, row, WIDTH)
    scratch: np.ndarray  # (row, WIDTH)
    slopes: np.ndarray  # (equation * regime, padded covariate)
    table: np.ndarray  # (4, label + 1): cut-points, means, precisions and log normalisers
    partial: np.ndarray  # (period, regime, parameter): gradients of the blocks in slot 0
    level: np.ndarray  # (block, group, WIDTH): rows of `effects`, whose last is 0
    effects: np.ndarray  # (2, equation, level + 1): the levels' effects, and the gradient in them
    pulls: np.ndarray  # (block, regime, equation, WIDTH): each loan's part of that gradient
    small: SmallLevels
    expansions: Expansions


@contextmanager
def holding(blocks: Blocks, periods: np.ndarray, states: np.ndarray) -> Iterator[None]:
    """Meanwhile the kernel takes these periods' states as given, and skips the other regime."""
    blocks.clamp[periods, 1 - states] = -np.inf
    try:
        yield
    finally:
        blocks.clamp[:] = 0


def with_own_memory(blocks: Blocks) -> Blocks:
    """For another thread. It shares the loans."""
    shared = blocks.x, blocks.y, blocks.loan, blocks.period, blocks.level
    own = copy.deepcopy(blocks, memo={id(array): array for array in shared})
    return own._replace(terms=_aligned(own.terms.shape), scratch=_aligned(own.scratch.shape))


def _in_blocks(kind: np.ndarray, period: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The loans of each block that one period fills, and of each other."""
    whole: list[np.ndarray] = []
    mixed: list[np.ndarray] = []
    for k in (NONE, PARTIAL, FULL):
        members = np.flatnonzero(kind == k)
        members = members[np.argsort(period[members], kind="stable")]
        rest = []
        for group in np.split(members, np.flatnonzero(np.diff(period[members])) + 1):
            filled = len(group) // WIDTH * WIDTH
            whole.extend(group[:filled].reshape(-1, WIDTH))
            rest.append(group[filled:])
        left = np.concatenate(rest)
        mixed.extend(left[i : i + WIDTH] for i in range(0, len(left), WIDTH))
    return whole, mixed


def arrange(
    structure: Structure,
    x: np.ndarray,
    y: np.ndarray,
    period: np.ndarray,
    level: np.ndarray | None = None,
    small: SmallLevels = _NO_SMALL_LEVELS,
    expansions: Expansions = _NO_EXPANSIONS,
) -> Blocks:
    """A `level` that is neither among the structure's large ones nor in `small` has no effect."""
    kind = np.where(y <= -Y_FULL, NONE, np.where(y >= Y_FULL, FULL, PARTIAL))
    whole, mixed = _in_blocks(kind, period)
    groups = whole + mixed
    loan = np.array(
        [g if len(g) == WIDTH else np.pad(g, (0, WIDTH - len(g)), mode="edge") for g in groups],
        dtype=np.int64,
    ).reshape(-1, WIDTH)
    runs: list[tuple[int, int, int]] = []
    first_run = [0]
    for group in groups:
        edges = [0, *(np.flatnonzero(np.diff(period[group])) + 1), len(group)]
        runs.extend((a, b, period[group[a]]) for a, b in zip(edges, edges[1:]))
        first_run.append(len(runs))

    regimes = structure.regimes
    labels = structure.labels
    periods = structure.periods
    levels = structure.large_levels + len(small.group)
    level = np.zeros((len(y), 0), dtype=int) if level is None else level
    level = np.where((level >= 0) & (level < levels), level, levels).astype(np.int32)
    padded = -(-structure.covariates // 4) * 4
    columns = _aligned((len(groups), padded, WIDTH))
    for k in range(structure.covariates):
        columns[:, k] = x[:, k][loan]
    return Blocks(
        x=columns,
        y=y[loan].astype(float),
        loan=loan,
        period=period[loan].astype(np.int32),
        size=np.array([len(g) for g in groups], dtype=np.int64),
        kind=kind[loan[:, 0]].astype(np.int64),
        slot=np.array([0] * len(whole) + list(range(1, len(mixed) + 1)), dtype=np.int64),
        runs=np.array(runs, dtype=np.int64).reshape(-1, 3),
        first_run=np.array(first_run, dtype=np.int64),
        offsets=structure.offsets,
        regimes=regimes,
        covariates=structure.covariates,
        labels=labels,
        first_interior=structure.interior.start,
        last_interior=structure.interior.stop - 1,
        masses=bool(structure.masses),
        clamp=np.zeros((periods, regimes)),
        loglik=np.zeros((periods, regimes)),
        smoothed=np.ones((periods, regimes)),
        live=np.zeros((len(groups), regimes, 2), dtype=np.int64),
        terms=_aligned((len(mixed) + 1, regimes, 2 * labels + 2, WIDTH)),
        scratch=_aligned((2 * labels + 4, WIDTH)),
        slopes=np.zeros((2 * regimes, padded)),
        table=np.zeros((4, labels + 1)),
        partial=np.zeros(
            (periods * bool(whole or len(expansions.period)), regimes, structure.offsets[-1])
        ),
        level=np.ascontiguousarray(level[loan].transpose(0, 2, 1)),
        effects=np.zeros((2, 2, levels + 1)),
        pulls=np.zeros((len(groups) * bool(level.size), regimes, 2, WIDTH)),
        small=small,
        expansions=expansions,
    )


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)
