"""A simulated book whose yearly level is set by a rare heap of good recoveries.

Most loans sit in a narrow heap of small recoveries, which pins the mixture on the probit scale.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

MEANS = np.array([-1.3, -2.8, 0.3, 1.5])  # on the probit scale; the last is the rare heap


def book(seed, years=12, each=700, most=0.13, by_size=0.0):
    """The rare heap holds from none to `most` of each year, and `by_size` more of large loans."""
    rng = np.random.default_rng(seed)
    year = np.repeat(np.arange(years), each)
    size = rng.normal(size=len(year))
    share = rng.permutation(np.linspace(0, most, years))[year] + by_size * ndtr(size)
    usual = rng.choice(3, len(year), p=[0.6, 0.3, 0.1])
    kind = np.where(rng.random(len(year)) < share, 3, usual)
    y = rng.normal(MEANS[kind], np.where(kind, 0.5, 0.15))
    return pd.DataFrame({"recovery": ndtr(y), "year": 2000 + year, "size": size})
