"""Payments that were taken back, such as a bounced debit or an amount posted to the wrong loan."""

import numpy as np
import pandas as pd

MAX_DAYS = 400  # a direct debit can be recalled for thirteen months
MAX_DAYS_FOR_A_COST = 10  # a drawing that is repaid any later is still a drawing


def reversed_pairs(owner: np.ndarray, day: np.ndarray, net: np.ndarray) -> np.ndarray:
    """Which flows cancel: each is the same amount of the same loan, with the other sign.

    A negative amount takes back the latest such payment. One with none is a cost or a drawing.
    """
    size = np.abs(net)
    key = pd.Series(size.view(np.int64) ^ owner)
    rows = np.flatnonzero(key.isin(key[net < 0]) & key.isin(key[net > 0]))
    rows = rows[np.lexsort([-net[rows], day[rows], size[rows], owner[rows]])]
    cancels = np.zeros(len(net), dtype=bool)
    for sign, most_days in ((1, MAX_DAYS), (-1, MAX_DAYS_FOR_A_COST)):
        waiting: list[int] = []
        for i in rows[~cancels[rows]].tolist():
            if waiting and (owner[waiting[-1]], size[waiting[-1]]) != (owner[i], size[i]):
                waiting.clear()
            if sign * net[i] > 0:
                waiting.append(i)
            elif waiting and day[i] - day[waiting[-1]] <= most_days:
                cancels[[waiting.pop(), i]] = True
    return cancels
