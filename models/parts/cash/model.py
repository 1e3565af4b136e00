"""The cash model in PyMC, and its draws in the form that a fit saves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from recoverycycle.data.errors import InputError
from recoverycycle.models.parts import Sample
from recoverycycle.models.parts.cash import history as h
from recoverycycle.models.parts.cash.equations import DRIVERS, NEVER, SCALES, SMOOTHING, Equations
from recoverycycle.models.parts.cash.panel import Panel
from recoverycycle.models.recipe import drawn

if TYPE_CHECKING:
    import pymc as pm

    from recoverycycle.models.priors import Prior

DRAWS = 500
DECAY = 5.0, 16.0  # the Gamma law of the yearly fall in the log odds of cash, beyond the curve
DECAY_SHARE = 8.0, 2.0  # the Beta law of how much of the curve's own fall goes on beside that


def default_priors() -> dict[str, "Prior"]:
    from recoverycycle.models import priors

    normals: dict[str, Prior] = {name: priors.Normal(0, sd) for name, sd in SCALES.items()}
    return normals | {
        "cash_driver_slopes": priors.StudentT(*DRIVERS),
        "cash_decay": priors.Gamma(*DECAY),
        "cash_decay_share": priors.Beta(*DECAY_SHARE),
    }


def sample_cash(
    panel: Panel,
    priors: Mapping[str, "Prior"],
    sample: Sample,
    seed: int,
    most: int = DRAWS,
    drivers: np.ndarray | None = None,
) -> xr.Dataset:
    """The draws of the cash model, under any of the user's `priors` that are for it."""
    count = int(np.clip(most, 20, DRAWS))
    with threadpool_limits(1):
        equations = Equations(panel, drivers)
        if h.PAYS not in equations.fitted:
            raise InputError(
                "No open loan has ever paid, so the ledger says nothing of further cash. Check "
                "the amount (--amount)."
            )
        if not any(name.startswith("cash_") for name in priors):
            return as_saved(equations, drawn_directly(equations, count, seed))
        posterior = sample(declare(equations, {**default_priors(), **priors}))
    joined = {str(n): v.values.reshape(-1, *v.shape[2:]) for n, v in posterior.items()}
    order = np.random.default_rng([seed, 11]).permutation(len(joined["cash_decay"]))[:count]
    return as_saved(equations, {name: values[order] for name, values in joined.items()})


def declare(equations: Equations, priors: Mapping[str, "Prior"]) -> "pm.Model":
    """Each block runs over the coefficients of every equation, one equation after another."""
    import pymc as pm

    fitted = equations.fitted
    edges = {n: np.cumsum([0, *(e.sizes[n] for e in fitted.values())]) for n in SCALES}
    coords = {f"{name}_term": np.arange(at[-1]) for name, at in edges.items() if at[-1]}
    with pm.Model(coords=coords, model=None) as model:
        blocks = {n: drawn(priors, n, (f"{n}_term",)) for n in SCALES if edges[n][-1]}
        drawn(priors, "cash_decay", ())
        drawn(priors, "cash_decay_share", ())
        for place, (k, equation) in enumerate(fitted.items()):
            own = [
                block[edges[n][place] : edges[n][place + 1]]
                for n, block in blocks.items()
                if equation.sizes[n]
            ]
            theta = pm.Deterministic(f"coefficients_{k}", pm.math.concatenate(own))
            curved = pm.math.dot(equation.precision, theta)
            pm.Potential(h.EQUATIONS[k], (theta * (equation.linear_term - curved / 2)).sum())
    return model


def drawn_directly(equations: Equations, count: int, seed: int) -> dict[str, np.ndarray]:
    """Under the default priors the declared posterior needs no long chain."""
    rng, *own = np.random.default_rng([seed, 11]).spawn(1 + len(h.EQUATIONS))
    found = {f"coefficients_{k}": e.draw(count, own[k]) for k, e in equations.fitted.items()}
    found["cash_decay"] = rng.gamma(DECAY[0], 1 / DECAY[1], count)
    return found | {"cash_decay_share": rng.beta(*DECAY_SHARE, count)}


def as_saved(equations: Equations, draws: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Every equation with every term. One that has never happened keeps its odds at nothing."""
    panel = equations.panel
    count = len(draws["cash_decay"])
    terms = len(h.TERMS)
    main = terms + len(panel.names)
    columns = np.zeros((count, len(h.EQUATIONS), main + terms * len(equations.interacting)))
    columns[:, :, 0] = NEVER
    columns[:, h.SIZE, 0] = 0
    calendar = np.zeros((count, len(h.EQUATIONS), panel.steps))
    by_driver = np.zeros((count, len(h.EQUATIONS), equations.drivers.shape[1]))
    laws = np.zeros((2, len(h.EQUATIONS)))
    for k, equation in equations.fitted.items():
        columns[:, k], slopes, calendar[:, k] = equation.unpacked(draws[f"coefficients_{k}"])
        by_driver[:, k, : slopes.shape[1]] = slopes
        laws[:, k] = equation.sd, equation.memory
    by_draw = {
        "by_history": (("equation", "term"), columns[..., :terms] @ SMOOTHING.T),
        "by_covariate": (("equation", "covariate"), columns[..., terms:main]),
        "by_both": (
            ("varying", "interacting", "term"),
            columns[:, : h.SIZE + 1, main:].reshape(count, h.SIZE + 1, -1, terms) @ SMOOTHING.T,
        ),
        "calendar": (("equation", "step"), calendar + by_driver @ equations.drivers.T),
        "by_driver": (("equation", "driver"), by_driver),
        "decay": ((), draws["cash_decay"]),
        "decay_share": ((), draws["cash_decay_share"]),
    }
    variables: dict[str, Any] = {
        n: (("draw", *dims), v.astype(np.float32)) for n, (dims, v) in by_draw.items()
    }
    variables |= {
        "calendar_sd": ("equation", laws[0]),
        "calendar_memory": ("equation", laws[1]),
        "interacts": ("interacting", equations.interacting),
        "pools": (("pool", "slice"), equations.pools),
        "split": ("ever_paid", equations.split),
        "powers": ("amount", equations.powers),
        "far_end": ("far_age", list(panel.far_end)),
        "last_drivers": ("driver", equations.drivers[-1]),
    }
    return xr.Dataset(
        variables, {"equation": list(h.EQUATIONS), "term": list(h.TERMS), "covariate": panel.names}
    )
