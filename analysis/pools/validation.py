"""Pools against later outcomes."""

import numpy as np
import pandas as pd
from scipy import stats

from recoverycycle.analysis.validation import statistics
from recoverycycle.analysis.validation.findings import NOTABLE_PSI
from recoverycycle.analysis.validation.tables import LEVEL
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.table import listed


def validated(
    pools: pd.DataFrame, estimate: str, pool: np.ndarray, lgd: np.ndarray
) -> tuple[pd.DataFrame, list[Finding]]:
    """Each loan's `pool`, from 1, and its `lgd`, which is NaN if it has none yet."""
    own = [lgd[(pool == k) & ~np.isnan(lgd)] for k in pools["pool"]]
    found = pd.DataFrame([pd.Series(v, dtype=float).agg(["size", "mean", "sem"]) for v in own])
    gap = found["mean"] - pools[estimate]
    t_tests = np.array([statistics.t_test(v - e) for v, e in zip(own, pools[estimate])])
    spread = np.hypot(found["sem"], pools["period_sd"])
    step = found["mean"].diff() / np.hypot(found["sem"], found["sem"].shift())
    counts = np.bincount(pool, minlength=len(pools) + 1)[1:]
    index, chance = statistics.psi(pools["loans"].to_numpy(), counts)
    table = pools[["pool"]].assign(
        loans=found["size"].astype(int),
        estimated_lgd=pools[estimate],
        realised_lgd=found["mean"],
        difference=gap,
        t_statistic=t_tests[:, 0],
        p_value=t_tests[:, 1],
        predictive_p_value=stats.norm.sf(gap / spread),
        order_p_value=stats.norm.cdf(step),
        share_at_fitting=pools["loans"] / pools["loans"].sum(),
        share=counts / counts.sum(),
        psi=index,
    )
    findings = []
    tests = {
        "pools_understated": ("predictive_p_value", "lost clearly more than estimated"),
        "pools_out_of_order": ("order_p_value", "lost clearly less than the pool before"),
    }
    for code, (column, what) in tests.items():
        if failed := table["pool"][table[column] < LEVEL / len(table)].tolist():
            findings.append(caution(code, f"Pool(s) {listed(failed)} {what}. Fit again."))
    if index > NOTABLE_PSI and chance < LEVEL:
        text = f"The book has shifted between the pools: their PSI is {index:.2f}."
        findings.append(caution("pools_shifted", text))
    return table, findings
