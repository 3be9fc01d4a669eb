"""The queries. Each function checks a request, and returns the part that needs a `View`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jlsketch import Transform, explain, metrics
from jlsketch.errors import InvalidInput, ZeroVector
from jlsketch.metrics import Floats
from jlsketch_service import formats
from jlsketch_service.errors import TooLarge
from jlsketch_service.limits import Limits
from jlsketch_service.store import work
from jlsketch_service.store.change import Change, Summands
from jlsketch_service.store.operands import Operands, check_result_size
from jlsketch_service.store.sketching import locate, max_sketch_value, to_sketches
from jlsketch_service.store.view import View, fetch_all
from jlsketch_service.table import Hit

DEFAULT_LIMIT = 10
VALUES_PER_HIT = 32  # A result's key and object cost about as much as this many numbers.

Json = dict[str, Any]
Query = Callable[[View], Json]


class Queries:
    def __init__(self, transform: Transform, limits: Limits) -> None:
        self._transform = transform
        self._limits = limits

    def sketch(self, key: str) -> Query:
        transform = self._transform

        def run(view: View) -> Json:
            # As float64, so that a reader gets the stored number whatever its own precision.
            sketch = to_sketches(transform, fetch_all(view, [key]))[0].astype(np.float64)
            return {"key": key, "sketch": sketch, "fingerprint": transform.fingerprint}

        return run

    def keys(self, prefix: str, after: str | None, limit: int | None) -> Query:
        size = self._limit(limit, default=1000)

        def run(view: View) -> Json:
            keys = view.keys(prefix, after, size + 1)
            return {"keys": keys[:size], "next": keys[size - 1] if len(keys) > size else None}

        return run

    def distance(self, a: Any, b: Any, metric: str) -> Query:
        transform = self._transform
        metrics.check_metric(transform, metric)
        operands = self._pair(a, b)

        def run(view: View) -> Json:
            first, second, cancelled = _resolve_pair(operands, view)
            found = metrics.estimate(transform, first, second, metric, transform.scale, cancelled)
            return _fields(found, "value", "low", "high", "confidence", "guarantee")

        return run

    def distances(self, a: Sequence[Any], b: Sequence[Any] | None, metric: str) -> Query:
        metrics.check_metric(self._transform, metric)
        pairs = len(a) * len(a if b is None else b)
        check_result_size(3 * pairs, "the matrices", self._limits)
        work.check_work(pairs * self._transform.output_dim, f"{pairs} distances", self._limits)
        left = self._list(a, "a")
        right = left if b is None else self._list(b, "b")

        def run(view: View) -> Json:
            transform = self._transform
            sums, cancelled = zip(left.resolve(view), right.resolve(view), strict=True)
            found = metrics.estimate_matrix(
                transform, sums[0], sums[1], metric, transform.scale, cancelled
            )
            return _fields(found, "values", "low", "high", "confidence", "guarantee")

        return run

    def search(
        self, query: Any, metric: str, limit: int | None, radius: float | None, prefix: str
    ) -> Query:
        run_batch = self._search([query], lambda _: "query", metric, limit, radius, prefix)

        def run(view: View) -> Json:
            answer = run_batch(view)
            return answer | {"results": answer["results"][0]}

        return run

    def search_batch(
        self, queries: list[Any], metric: str, limit: int | None, radius: float | None, prefix: str
    ) -> Query:
        return self._search(queries, "queries[{}]".format, metric, limit, radius, prefix)

    def explain(self, a: Any, b: Any, field: str, items: list[Any], limit: int | None) -> Query:
        """`field` is "features" or "indices"."""
        transform = self._transform
        size = self._limit(limit, default=DEFAULT_LIMIT)
        work.check_explanation(transform, len(items), self._limits)
        operands = self._pair(a, b)

        def place(i: int) -> str:
            return f"{field}[{i}]"

        if field == "features":
            label, coordinates = "feature", formats.parse_features(items, place, self._limits)
        else:
            label, coordinates = "index", formats.parse_indices(items, place)
        points, firsts = np.unique(locate(transform, coordinates, place), return_index=True)

        def run(view: View) -> Json:
            first, second, cancelled = _resolve_pair(operands, view)
            found = explain.coordinates(
                transform, first, points, transform.scale, second, sum(cancelled)
            )
            results = [
                {
                    label: str(items[firsts[i]]) if label == "feature" else items[firsts[i]],
                    "value": float(found.values[i]),
                    "low": float(found.low[i]),
                    "high": float(found.high[i]),
                }
                for i in np.lexsort((firsts, -np.abs(found.values)))[:size]
            ]
            return {"results": results, **_fields(found, "confidence", "guarantee")}

        return run

    def merge(self, into: str, source: Any, mode: str) -> Callable[[View], Change]:
        transform = self._transform
        into = formats.check_key(into, "into", self._limits)
        operands = Operands(transform, [source], lambda _: "from", self._limits)
        # The fold applies the target's own weight, so no increment that races the merge is lost.
        keep = operands.take_weight(into) + (mode == "add")

        def run(view: View) -> Change:
            sums, _ = operands.resolve(view)
            own, found = view.fetch([into])
            result = sums + keep * own.astype(np.float64) if found[0] else sums
            largest = max(np.abs(sums).max(), np.abs(result).max()) * transform.scale
            if largest > (most := max_sketch_value(transform)):
                raise InvalidInput(
                    f"a sketch's numbers must stay within {most:.3g}, but this merge "
                    f"would reach {largest:.3g}; use smaller weights"
                )
            summands = Summands(np.zeros(1, np.int32), sums.astype(transform.dtype))
            return Change([into], np.array([keep], np.float64), summands=summands)

        return run

    def deletion(self, key: str) -> Callable[[View], Change]:
        def run(view: View) -> Change:
            fetch_all(view, [key])
            return Change([key], delete=True)

        return run

    def _search(
        self,
        queries: Sequence[Any],
        place: Callable[[int], str],
        metric: str,
        limit: int | None,
        radius: float | None,
        prefix: str,
    ) -> Query:
        transform, limits = self._transform, self._limits
        metrics.check_metric(transform, metric)
        room = limits.max_result_values // (VALUES_PER_HIT * max(1, len(queries)))
        size = self._limit(limit, default=DEFAULT_LIMIT if radius is None else max(1, room))
        check_result_size(VALUES_PER_HIT * len(queries) * size, "the results", limits)
        operands = Operands(transform, queries, place, limits)
        own_keys = [query if isinstance(query, str) else None for query in queries]
        length = transform.scale * transform.norm_factor
        unit = {"euclidean": length, "cosine": 1.0, "dot": length**2}[metric]
        # A little wide, so that rounding drops no result; the scaled values decide below.
        slack = -1e-12 if metric == "dot" else 1e-12
        reach = None if radius is None else (radius + slack * abs(radius)) / unit

        def run(view: View) -> Json:
            if len(queries) > 1:  # One query cannot be split, and the memory budget bounds it.
                work.check_search(len(queries), len(view), size, transform.output_dim, limits)
            sums, cancelled = operands.resolve(view)
            if metric == "cosine" and not (has_direction := sums.any(axis=1)).all():
                raise ZeroVector(
                    f"{place(int(has_direction.argmin()))} has norm 0, so it has no direction "
                    "and no cosine; use the metric 'euclidean' or 'dot'"
                )
            found = view.search(sums, metric, size, reach, prefix, own_keys)
            if radius is not None:
                sign = -1 if metric == "dot" else 1
                found = [[h for h in f if sign * (h.value * unit - radius) <= 0] for f in found]
            sizes = np.array([metrics.lengths(sums, transform.norm), cancelled]) * transform.scale
            return self._with_intervals(found, sizes, metric, unit) | {"limit": size}

        return run

    def _with_intervals(
        self, found: list[list[Hit]], query_sizes: Floats, metric: str, unit: float
    ) -> Json:
        """`query_sizes` has two rows: the queries' norms, and the lengths that cancelled."""
        norms, cancelled = query_sizes.repeat([len(hits) for hits in found], axis=1)
        hits = [hit for hits in found for hit in hits]
        values = np.array([hit.value for hit in hits]) * unit
        low, high, confidence = metrics.bounds(
            self._transform,
            metric,
            values,
            norms,
            np.array([hit.norm for hit in hits]) * self._transform.scale,
            (cancelled, 0),
        )
        intervals = zip(values.tolist(), low.tolist(), high.tolist(), strict=True)
        results = [
            [
                {"key": hit.key, "value": value, "low": low, "high": high}
                for hit, (value, low, high) in zip(hits, intervals, strict=False)
            ]
            for hits in found
        ]
        guarantee = self._transform.guarantee
        return {"results": results, "confidence": confidence, "guarantee": guarantee}

    def _pair(self, a: Any, b: Any) -> Operands:
        items = [a] if b is None else [a, b]
        return Operands(self._transform, items, "ab".__getitem__, self._limits)

    def _list(self, items: Sequence[Any], field: str) -> Operands:
        return Operands(self._transform, items, lambda i: f"{field}[{i}]", self._limits)

    def _limit(self, asked: int | None, default: int) -> int:
        most = self._limits.max_results
        if asked is not None and asked > most:
            raise TooLarge(f"limit must be at most {most} (--max-results), got {asked}")
        return min(default, most) if asked is None else asked


def _resolve_pair(
    operands: Operands, view: View
) -> tuple[Floats, Floats | None, tuple[float, float]]:
    """The sketches of a and of any b, and what cancelled in each."""
    sums, cancelled = operands.resolve(view)
    if len(sums) == 1:
        return sums[0], None, (cancelled[0], 0.0)
    return sums[0], sums[1], (cancelled[0], cancelled[1])


def _fields(source: object, *names: str) -> Json:
    return {name: getattr(source, name) for name in names}
