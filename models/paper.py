"""The model of Wang, Forbes, Fenech and Vaz: its priors and its equations."""

from collections.abc import Callable, Mapping

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from recoverycycle.models import priors
from recoverycycle.models.distributions import Labels, labelled_normal, markov_chain, ordered_probit
from recoverycycle.models.recipe import Prior

PRIORS: dict[str, Prior] = {
    "intercept": priors.Normal(0.0, 5.0),
    "beta": priors.Lasso(),  # Laplace(0, 1/λ) with λ² ~ Gamma(3, 1), for each regime
    "cutpoints": priors.OrderedHalfNormal(5.0),  # those after the first, which is 0
    "mu": priors.OrderedNormal(0.0, 10.0),
    "sigma2": priors.InverseGamma(3.0, 1.0),
    "stay": priors.Beta(0.5, 0.5),  # the chance that a regime lasts another period
}


def parameters(prior: Mapping[str, Prior]) -> dict[str, Tensor]:
    """Declare each block of parameters in the current model."""
    coords = pm.modelcontext(None).coords
    p = {"intercept": prior["intercept"]("intercept", ("regime",))}
    p["beta"] = priors.slopes(prior["beta"], "beta")
    has_free_cut = bool(coords["free_cut"])
    p["cutpoints"] = prior["cutpoints"]("free_cutpoints", ("free_cut",)) if has_free_cut else [0.0]
    p["mu"] = prior["mu"]("mu", ("component",))
    p["sigma2"] = prior["sigma2"]("sigma2", ("component",))
    if len(coords["regime"]) == 2:
        p["stay"] = prior["stay"]("stay", ("regime",))
    return p


def equations(
    p: Mapping[str, Tensor],
    x: Tensor,
    period: Tensor,
    labels: Labels,
    additions: Callable[[Tensor], tuple[Tensor, Tensor]],
) -> Tensor:
    """Declare `state`, `label` and `y`, the recovery on the probit scale, and return `y`.

    `additions(regime)` is what other parts add to the score and to the means: 0 in the paper.
    """
    # The credit cycle is a two-state Markov chain. A loan's regime is its period's state.
    if "stay" in p:
        regime = markov_chain("state", p["stay"], dims="period")[period]
    else:
        regime = pt.zeros_like(period)
    to_score, to_mean = additions(regime)

    # An ordered probit picks the component, with coefficients that switch with the regime.
    score = p["intercept"][regime] + (x * p["beta"][regime]).sum(-1) + to_score
    label = ordered_probit("label", score, p["cutpoints"], labels.start, dims="loan")

    # y ~ N(mu[label], sigma2[label])
    return labelled_normal("y", label, p["mu"], p["sigma2"], to_mean, labels, dims="loan")
