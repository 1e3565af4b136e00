"""What a ledger says of each equation, as a normal likelihood for its coefficients.

A ledger has tens of thousands of rows for a few dozen coefficients. So each log likelihood is
replaced by its second-order expansion, and sampling costs the same however large the book.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.special import expit, logit, softmax

from recoverycycle.models.parts.cash import history as h
from recoverycycle.models.parts.cash.panel import Panel

MAX_ROWS = 200_000  # a larger ledger is fitted to a random sample of its loans
MIN_EVENTS = 10  # with fewer, an equation has its intercept alone
MAX_INTERACTING = 4  # covariates
POOL = 200  # quantiles
NEVER = -100.0  # the log odds of what has never happened
# The sd of each block's default prior, which is normal.
SCALES = {"cash_intercept": 5.0, "cash_slopes": 1.0, "cash_interactions": 0.3}
SCALES |= {"cash_driver_slopes": 0.3, "cash_shocks": 1.0}
DRIVERS = 3.0, 0.05  # their slopes' prior is this Student-t; the normal only sets the expansion
_INTERACTS = [
    k
    for k, name in enumerate(h.TERMS)
    if name.startswith(("age to", "ever", "paid last", "typical payment to"))
]
_WITH_CALENDAR = h.PAYS, h.FULL, h.SIZE, h.CURES, h.CLOSES
_SDS = 0.03, 0.06, 0.1, 0.15, 0.22, 0.33, 0.5, 0.75, 1.1, 1.6, 2.4
_MEMORIES = 0.0, 0.1, 0.3, 0.5  # over a year


def _smoothing(free_until: float = 1.5, bend: float = 0.4) -> np.ndarray:
    """From coefficients to the slopes on `TERMS`. Only the age curve's later pieces differ.

    Those go on at the slope in log age that the year before `free_until` had. Their coefficients
    are bends in that slope, in units of `bend`, so few payments cannot swing the curve's end.
    """
    knots = np.array(h.KNOTS)
    widths = np.diff(np.log(knots))
    is_late = knots[:-1] >= free_until
    is_base = ~is_late & (knots[:-1] >= free_until - 1)
    slope = is_base / widths[is_base].sum() + bend * np.tril(np.outer(is_late, is_late))
    curve = np.where(is_late[:, None], widths[:, None] * slope, np.eye(len(widths)))
    return block_diag(np.eye(h.FIRST_AGE), curve)


SMOOTHING = _smoothing()


@dataclass(frozen=True, eq=False)
class Equation:
    """The log likelihood is `linear_term @ θ - θ @ precision @ θ / 2`. θ has `SCALES`' order."""

    precision: np.ndarray
    linear_term: np.ndarray
    sizes: dict[str, int]  # of θ's blocks
    used: np.ndarray  # which of the terms, covariates and their products have a coefficient
    centres: np.ndarray  # their means, which are taken off
    to_calendar: np.ndarray  # (step, shock)
    sd: float = 0.0  # of the calendar effects, which follow an AR(1)
    memory: float = 0.0  # from one step to the next

    @property
    def prior_sds(self) -> np.ndarray:
        return np.repeat(list(SCALES.values()), list(self.sizes.values()))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """From the posterior under the default priors: normal, given the drivers' slopes."""
        is_driver = np.repeat(
            [name == "cash_driver_slopes" for name in SCALES], list(self.sizes.values())
        )
        precision = self.precision + np.diag(np.where(is_driver, 0, self.prior_sds**-2.0))
        root = np.linalg.cholesky(precision[~is_driver][:, ~is_driver])
        half = rng.standard_normal((len(root), (count + 1) // 2))
        normals = np.stack([half, -half], axis=-1).reshape(len(root), -1)[:, :count]
        theta = np.empty((count, len(self.linear_term)))
        mean = cho_solve((root, True), self.linear_term[~is_driver])
        theta[:, ~is_driver] = mean + np.linalg.solve(root.T, normals).T
        if is_driver.any():
            cross = precision[~is_driver][:, is_driver]
            lean = cho_solve((root, True), cross)
            own = precision[is_driver][:, is_driver] - cross.T @ lean
            theta[:, is_driver] = _under_student_t(
                own, self.linear_term[is_driver] - mean @ cross, count, rng
            )
            theta[:, ~is_driver] -= theta[:, is_driver] @ lean.T
        return theta

    def unpacked(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By draw: the coefficients, intercept first; the drivers' slopes; the calendar effects."""
        edges = np.cumsum([1, self.used.sum(), self.sizes["cash_driver_slopes"]])
        intercept, own, of_drivers, shocks = np.split(theta, edges, axis=1)
        slopes = np.zeros((len(theta), len(self.used)))
        slopes[:, self.used] = own
        slopes[:, 0] = intercept[:, 0] - slopes @ self.centres
        return slopes, of_drivers, shocks @ self.to_calendar.T


def _under_student_t(
    precision: np.ndarray, linear_term: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws of the drivers' slopes, each the end of a Gibbs chain on the prior's normal mixture."""
    nu, scale = DRIVERS
    variances = np.ones((count, len(linear_term)))
    for _ in range(60):
        root = np.linalg.cholesky(precision + np.eye(len(linear_term)) / variances[:, None])
        white = np.linalg.solve(root, linear_term[None, :, None]) + rng.standard_normal(
            (count, len(linear_term), 1)
        )
        slopes = np.linalg.solve(root.transpose(0, 2, 1), white)[..., 0]
        variances = (nu * scale**2 + slopes**2) / rng.chisquare(nu + 1, slopes.shape)
    return slopes


class Equations:
    """The equations that a panel has events for, by number, with the pools of amounts."""

    def __init__(self, panel: Panel, drivers: np.ndarray | None = None) -> None:
        """`drivers` are in sds, as (step, driver)."""
        self.panel = panel
        self.drivers = np.zeros((panel.steps, 0)) if drivers is None else drivers
        received = np.cumsum(np.maximum(panel.net, 0), axis=1) - np.maximum(panel.net, 0)
        is_cured = ~np.isnan(panel.payments.cure_share) & ~panel.is_open
        wanted = panel.was_open | (panel.is_followed & (received < h.NEARLY) & ~is_cured[:, None])
        order = np.lexsort([panel.began, panel.exposure, *panel.x.T])
        order = np.random.default_rng(0).permutation(order)
        wanted[order[wanted.sum(1)[order].cumsum() > MAX_ROWS]] = False
        self.loan, self.t = np.nonzero(wanted)
        self.terms = panel.replayed(panel.far_end[0], wanted)[1]
        net = panel.net[wanted]
        owed = np.maximum(1 - received[wanted], 0)
        is_open = panel.was_open[wanted]
        closes = self.t == panel.closing[self.loan]
        cures = closes & is_cured[self.loan]
        paid = (net > 0) & ~cures
        in_full = paid & ((net >= h.NEARLY * owed) | (owed < 1 - h.NEARLY))
        in_part = paid & ~in_full
        goes_on = is_open & ~cures
        self.interacting = self._most_telling(paid, in_full, is_open)

        self.pools = np.zeros((h.CURE_SIZE + 1, POOL))
        size = panel.exposure[self.loan] / np.median(panel.exposure)
        self.powers = np.zeros(2)
        amounts = (in_full, net - owed), (goes_on & (net < 0), -net)
        for k, (rows, share) in enumerate(amounts):
            self.powers[k], self.pools[h.EXTRA + k] = _pool_of_money(share[rows], size[rows])
        at_cure = panel.payments.cure_share[self.loan] + net
        self.pools[h.CURE_SIZE] = _pool((at_cure / np.maximum(owed, 0.1))[cures].clip(0, 2))
        self.split = np.zeros(2)
        size = logit((net / np.maximum(h.NEARLY * owed, 1e-9)).clip(1e-4, 1 - 1e-3))
        outcomes = [
            (goes_on, paid),
            (paid & (owed >= 1 - h.NEARLY), in_full),
            (in_part, size),
            (is_open, cures),
            (goes_on & ~paid, net < 0),
            (~is_open, paid),
            *((goes_on & kind, closes) for kind in (~paid, in_part, in_full)),
        ]
        self.fitted = {
            k: self._fit(k, np.flatnonzero(rows), y[rows].astype(float))
            for k, (rows, y) in enumerate(outcomes)
            if y[rows].any()
        }

    def _most_telling(self, *outcomes: np.ndarray) -> np.ndarray:
        """The covariates whose effects may vary with a loan's age and history."""
        x = self.panel.x[self.loan]
        strength = sum(np.abs((y - y.mean()) @ x) / max(y.std(), 1e-9) for y in outcomes)
        return np.sort(np.argsort(-np.asarray(strength), kind="stable")[:MAX_INTERACTING])

    def _fit(self, k: int, rows: np.ndarray, y: np.ndarray) -> Equation:
        terms = self.terms[rows, int(k >= h.CLOSES)] @ SMOOTHING
        x = self.panel.x[self.loan[rows]]
        has_term = np.isin(np.arange(len(h.TERMS)), _INTERACTS) & (k <= h.SIZE)
        products = (x[:, self.interacting, None] * terms[:, None, has_term]).reshape(len(rows), -1)
        design = np.hstack([terms, x, products])
        events = len(y) if k == h.SIZE else min(y.sum(), (1 - y).sum())
        # A column needs rows on both sides, or its coefficient would be the prior's alone.
        varies = (
            (design != np.median(design[:: max(len(y) // 999, 1)], axis=0)).sum(0) >= MIN_EVENTS
        ) & (events >= MIN_EVENTS)
        main = len(h.TERMS) + x.shape[1]
        used = np.r_[np.ones(main, dtype=bool), np.tile(has_term, len(self.interacting))]
        centres = np.zeros(len(used))
        centres[used] = design.mean(0) * varies
        used[used] = varies
        steps = self.panel.steps * (k in _WITH_CALENDAR and events >= 3 * MIN_EVENTS)
        calendar = self.t[rows, None] == np.arange(steps)
        drivers = self.drivers[self.t[rows], : None if steps else 0]
        counts = 1, varies[:main].sum(), varies[main:].sum(), drivers.shape[1], steps
        sizes = dict(zip(SCALES, map(int, counts)))
        centred = design[:, varies] - centres[used]
        design = np.column_stack([np.ones(len(y)), centred, drivers, calendar])
        ridge = np.repeat(list(SCALES.values()), counts) ** -2.0
        if k == h.SIZE:
            precision, linear_term = self._of_sizes(design, y, ridge, terms[:, 2] > 0)
        else:
            precision, linear_term = _expanded(design, y, ridge)
        raw = Equation(
            precision, linear_term, sizes, used, centres, np.eye(self.panel.steps, steps)
        )
        return _with_calendar(raw, self.panel.step) if steps else raw

    def _of_sizes(
        self, design: np.ndarray, y: np.ndarray, ridge: np.ndarray, ever: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Least squares. First and later payments, small and large, each have their own spread."""
        weight = np.ones(len(y))
        for _ in range(2):
            weighted = design.T * weight
            mean = design @ np.linalg.solve(weighted @ design + np.diag(ridge), weighted @ y)
            self.split = np.array(
                [(mean[ever == e].mean() if (ever == e).any() else 0) for e in (0, 1)]
            )
            pool = 2 * ever + (mean > self.split[ever.astype(int)])
            for k in range(h.EXTRA):
                own = pool == k
                residuals = (y - mean)[own if own.sum() >= 2 * MIN_EVENTS else slice(None)]
                self.pools[k] = _pool(residuals)
                weight[own] = 1 / max(np.mean(residuals**2), 0.01)
        return (design.T * weight) @ design, (design.T * weight) @ y


def _pool(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The means of equal slices of the sorted values, so a rare one keeps its weight."""
    if not len(values):
        return np.zeros(POOL)
    order = values.argsort()
    weights = np.ones(len(values)) if weights is None else weights[order]
    places, totals = (np.r_[0, v.cumsum()] for v in (weights, weights * values[order]))
    edges = np.linspace(0, places[-1], POOL + 1)
    return np.diff(np.interp(edges, places, totals)) / np.diff(edges)


def _pool_of_money(share: np.ndarray, size: np.ndarray) -> tuple[float, np.ndarray]:
    """The power of a loan's `size` by which its share falls, and the pool for a size of 1.

    The power is 1 for a fixed fee, and 0 for a share of the exposure. It is 1 until the ledger
    shows otherwise. Loans count by their money, so that a tiny one cannot set it.
    """
    is_seen = np.abs(share) > 1e-4
    weight = np.minimum(size[is_seen], 1)
    power = 1.0
    if is_seen.any():
        logs = np.log([size[is_seen], np.abs(share * size)[is_seen]])
        x, y = logs - np.average(logs, axis=1, weights=weight, keepdims=True)
        power = float(np.clip(1 - (weight * x) @ y / ((weight * x) @ x + 0.1), 0, 1))
    return power, _pool(share * size**power, size ** (1 - power))


def _expanded(
    design: np.ndarray, y: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A logistic regression's precision and linear_term at its mode, found by Newton's method."""

    def height(theta: np.ndarray) -> float:
        score = design @ theta
        return float(y @ score - np.logaddexp(0, score).sum() - ridge @ theta**2 / 2)

    theta = np.zeros(len(ridge))
    theta[0] = logit((y.sum() + 0.5) / (len(y) + 1))
    for _ in range(40):
        p = expit(design @ theta)
        weighted = design * np.sqrt(p * (1 - p))[:, None]
        precision = weighted.T @ weighted
        slope = (y - p) @ design
        move = np.linalg.solve(precision + np.diag(ridge), slope - ridge * theta)
        if move @ (slope - ridge * theta) < 1e-3:
            break
        while height(theta + move) < height(theta) and np.abs(move).max() > 1e-8:
            move /= 2
        theta += move
    return precision, slope + precision @ theta


def _with_calendar(raw: Equation, step: float) -> Equation:
    """With the calendar effects as an AR(1), whose sd and memory the ledger sets."""
    steps = len(raw.to_calendar)
    lags = np.abs(np.arange(steps)[:, None] - np.arange(steps))
    others = np.eye(len(raw.linear_term) - steps)

    def under(sd: float, memory: float) -> Equation:
        root = sd * np.linalg.cholesky(memory**lags)
        change = block_diag(others, root)
        return replace(
            raw,
            precision=change.T @ raw.precision @ change,
            linear_term=raw.linear_term @ change,
            to_calendar=root,
            sd=sd,
            memory=memory,
        )

    def evidence(equation: Equation) -> float:
        root = cho_factor(equation.precision + np.diag(equation.prior_sds**-2.0))
        return float(
            equation.linear_term @ cho_solve(root, equation.linear_term) / 2
            - np.log(np.diag(root[0])).sum()
        )

    # Their mean under the evidence, and not the best of a grid, so that one row cannot tip them.
    laws = np.array(list(product(_SDS, np.power(_MEMORIES, step))))
    chances = softmax([evidence(under(*law)) for law in laws])
    return under(float(np.exp(chances @ np.log(laws[:, 0]))), float(chances @ laws[:, 1]))
