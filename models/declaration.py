"""The paper's model, declared in PyMC."""

import numpy as np
import pymc as pm

from recoverycycle.data.loans import Loans
from recoverycycle.models.likelihood import coords, recovery_likelihood
from recoverycycle.models.priors import Priors


def paper_model(loans: Loans, priors: Priors, regimes: int = 2, components: int | None = None) -> pm.Model:
    with pm.Model(coords=coords(loans, regimes, components)) as model:
        recovery_likelihood(
            loans,
            intercept=priors.intercept("intercept", ("regime",)),
            beta=priors.beta("beta", ("regime", "covariate")) if loans.covariates else np.zeros((regimes, 0)),
            cutpoints=priors.cutpoints("free_cutpoints", ("free_cut",)) if model.coords["free_cut"] else [0.0],
            mu=priors.mu("mu", ("component",)),
            sigma2=priors.sigma2("sigma2", ("component",)),
            stay=priors.stay("stay", ("regime",)) if regimes == 2 else None,
        )
    return model


def declare(
    loans: Loans, preset: str | None, priors: Priors | None, regimes: int, components: int | None
) -> tuple[pm.Model, Priors]:
    priors = priors or Priors()
    return paper_model(loans, priors, regimes, components), priors
