"""Search by brute force."""

from typing import NamedTuple

import numpy as np


class Hit(NamedTuple):
    key: str
    value: float
    norm: float


class Search:
    def __init__(self, sums, keys, shadow, metric, radius):
        self.sums, self.keys, self.metric, self.radius = sums, keys, metric, radius
        self.order = 1 if shadow.norm == "l1" else 2

    def run(self, queries, excluded, limit, prefix):
        rows = self.keys.in_order(prefix)
        sums = self.sums[rows].astype(np.float64)
        norms = np.linalg.norm(sums, self.order, axis=1)
        sign, results = -1 if self.metric == "dot" else 1, []
        for query, skip in zip(queries, excluded, strict=True):
            if self.metric == "euclidean":
                values = np.linalg.norm(sums - query, self.order, axis=1)
            elif self.metric == "dot":
                values = sums @ query
            else:
                with np.errstate(invalid="ignore"):
                    values = np.clip(1 - sums @ query / (norms * np.linalg.norm(query)), 0, 2)
            cut = np.inf if self.radius is None else sign * self.radius
            kept = np.flatnonzero((sign * values <= cut) & (rows != skip))
            best = kept[np.argsort(sign * values[kept], kind="stable")[:limit]]
            names = self.keys.names
            results.append([Hit(names[rows[i]], float(values[i]), float(norms[i])) for i in best])
        return results
