"""The routes that read sketches."""

from collections.abc import Callable
from typing import Any

from starlette.responses import Response

from jlsketch_service.http import answers, requests
from jlsketch_service.http.access import Needs
from jlsketch_service.http.api import Api, C
from jlsketch_service.http.call import Call, json_response
from jlsketch_service.store.queries import DEFAULT_LIMIT, VALUES_PER_HIT, Queries, Query
from jlsketch_service.store.workers import REQUESTS

api = Api()


@api.route(f"POST {C}/search", Needs.READ, answers.Neighbours, requests.Search)
async def search(call: Call) -> Any:
    """The nearest keys, best first, without the query's own"""
    asked, _ = await call.json(requests.Search)
    terms = (asked.metric, asked.limit, asked.radius, asked.prefix)
    return await _answer(call, lambda queries: queries.search(asked.query, *terms))


@api.route(f"POST {C}/search/batch", Needs.READ, answers.NeighbourLists, requests.SearchBatch)
async def search_batch(call: Call) -> Any:
    """Many searches in one pass over the table"""
    asked, _ = await call.json(requests.SearchBatch)
    terms = (asked.metric, asked.limit, asked.radius, asked.prefix)
    count = len(asked.queries)
    results = VALUES_PER_HIT * count * (asked.limit or DEFAULT_LIMIT)
    return await _answer(
        call, lambda queries: queries.search_batch(asked.queries, *terms), count, results
    )


@api.route(f"POST {C}/distance", Needs.READ, answers.Estimate, requests.Distance)
async def distance(call: Call) -> Any:
    """One distance or norm, with its interval"""
    asked, _ = await call.json(requests.Distance)
    return await _answer(call, lambda queries: queries.distance(asked.a, asked.b, asked.metric))


@api.route(f"POST {C}/distances", Needs.READ, answers.Estimates, requests.Distances)
async def distances(call: Call) -> Any:
    """A matrix of distances, with their intervals"""
    asked, _ = await call.json(requests.Distances)
    rows, columns = len(asked.a), len(asked.b or asked.a)
    terms = (asked.a, asked.b, asked.metric)
    return await _answer(
        call, lambda queries: queries.distances(*terms), rows + columns, 3 * rows * columns
    )


@api.route(f"POST {C}/explain", Needs.READ, answers.Explanation, requests.Explain)
async def explain(call: Call) -> Any:
    """Which of the given coordinates make two vectors differ, largest first"""
    asked, _ = await call.json(requests.Explain)
    field = "indices" if asked.features is None else "features"
    terms = (asked.a, asked.b, field, getattr(asked, field), asked.limit)
    return await _answer(call, lambda queries: queries.explain(*terms))


@api.route(f"GET {C}/sketches", Needs.READ, answers.Keys, options=requests.ListOptions)
async def list_keys(call: Call) -> Any:
    """List keys, in code point order"""
    asked = call.options(requests.ListOptions)
    return await _answer(call, lambda queries: queries.keys(asked.prefix, asked.after, asked.limit))


@api.route(f"GET {C}/sketches/{{key:text}}", Needs.READ, answers.Sketch)
async def get_sketch(call: Call) -> Any:
    """One key's sketch"""
    return await _answer(call, lambda queries: queries.sketch(call.path("key")))


async def _answer(
    call: Call, prepare: Callable[[Queries], Query], operands: int = 0, results: int = 0
) -> Response:
    """A query with many operands or numbers in its results claims their memory first."""
    collection = await call.collection()
    sizes = (operands * collection.transform.output_dim, results)
    if max(sizes) <= call.limits.max_result_values:  # Anything larger is refused for good below.
        call.share.grow(8 * sum(sizes))
    query = await REQUESTS.run(prepare, Queries(collection.transform, call.limits))
    return await collection.read(lambda view: json_response(query(view)))
