import numpy as np
import pytest

from tests.support.api import ARROW, arrow, ok, refused

METRICS = ["euclidean", "cosine", "dot"]


def exact(metric, a, b):
    if metric == "euclidean":
        return np.linalg.norm(a - b)
    return a @ b if metric == "dot" else 1 - a @ b / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.fixture
def filled(create):
    c = create(input_dim=2000, dtype="float64")
    data = np.random.default_rng(0).normal(0.5, size=(40, 2000)) * np.arange(1, 41)[:, None]
    keys = [f"{'ab'[i % 2]}/{i:02}" for i in range(40)]
    ok(c.post("vectors", content=arrow(key=keys, dense=data), headers=ARROW))
    return c, dict(zip(keys, data, strict=True))


@pytest.mark.parametrize("metric", METRICS)
def test_all_routes_agree_with_brute_force_and_cover_the_truth(filled, metric):
    c, vectors = filled
    stored = {key: np.array(sketch) for key, sketch in c.sketches().items()}
    query, *others = stored
    others.sort(key=lambda key: exact(metric, stored[query], stored[key]), reverse=metric == "dot")
    answer = c.ask("search", query=query, metric=metric, limit=7)
    assert [hit["key"] for hit in answer["results"]] == others[:7]
    matrix = c.ask("distances", a=[query], b=others[:7], metric=metric)
    for i, hit in enumerate(answer["results"]):
        alone = c.ask("distance", a=query, b=hit["key"], metric=metric)
        assert hit["value"] == pytest.approx(exact(metric, stored[query], stored[hit["key"]]))
        for field, plural in [("value", "values"), ("low", "low"), ("high", "high")]:
            assert alone[field] == pytest.approx(hit[field])
            assert matrix[plural][0][i] == pytest.approx(hit[field])
        assert hit["low"] <= exact(metric, vectors[query], vectors[hit["key"]]) <= hit["high"]
        assert 0.99 < alone["confidence"] == answer["confidence"] == matrix["confidence"] < 1


@pytest.mark.parametrize("metric", METRICS)
def test_radius_and_prefix_filter_the_same_ranking(filled, metric):
    c, _ = filled
    everything = c.ask("search", query="a/10", metric=metric, limit=100)["results"]
    assert len(everything) == 39
    within = c.ask("search", query="a/10", metric=metric, radius=everything[14]["value"])
    assert within["results"] == everything[:15]
    some = c.ask("search", query="a/10", metric=metric, prefix="b/", limit=4)["results"]
    assert some == [hit for hit in everything if hit["key"].startswith("b/")][:4]


def test_a_batch_is_its_searches(filled):
    c, vectors = filled
    queries = ["a/00", {"combine": {"a/02": 1}}, {"dense": vectors["b/03"].tolist()}]
    results = c.ask("search/batch", queries=queries, limit=3)["results"]
    assert results == [c.ask("search", query=query, limit=3)["results"] for query in queries]
    assert [hits[0]["key"] for hits in results[1:]] == ["a/02", "b/03"]
    assert c.ask("search/batch", queries=[])["results"] == []


def test_every_operand_form_means_the_same_vector(c):
    c.add(("a", 0, 3), ("b", 2, 8), ("target", 0, 3), ("target", 2, -4))
    forms = [
        {"combine": {"a": 1, "b": -0.5}},
        {"dense": [3, 0, -4]},
        {"sparse": {"indices": [2, "0", 2], "values": [-1, 3, -3]}},
        {"sketch": c.sketch("target").tolist(), "fingerprint": c.info["fingerprint"]},
    ]
    assert c.ask("distances", a=["target"], b=forms)["values"] == [[0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("operand", "status", "word"),
    [
        ("nobody", 404, "nobody"),
        ({"combine": {"a": 1, "nobody": 0}}, 404, "nobody"),
        ({"combine": {}}, 422, "b.combine"),
        ({"combine": {"a": True}}, 422, "b.combine['a']"),
        ({"combine": {"a": 1}, "dense": [1]}, 422, "dense"),
        ({"dense": [1], "features": {}}, 422, "b"),
        ([1, 2], 422, "[1, 2]"),
    ],
)
def test_a_bad_operand_is_named(c, operand, status, word):
    c.add(("a", "x", 1))
    refused(c.post("distance", {"a": "a", "b": operand}), status, None, word)


def test_near_neighbours_far_from_the_origin_keep_their_distance(c):
    c.add(("a", 0, 1e6), ("b", 0, 1e6), ("b", 1, 1))
    assert c.ask("distance", a="a", b="b")["value"] == pytest.approx(1, abs=1e-12)
    assert c.ask("distances", a=["a"], b=["b"])["values"] == [[pytest.approx(1, abs=1e-12)]]
    assert c.ask("search", query="a")["results"][0]["value"] == pytest.approx(1, abs=1e-12)


def test_a_cancelled_vector_has_norm_zero_and_no_cosine(c):
    c.add(("zero", "x", 1), ("a", "x", 1), ("b", "y", 1))
    c.add(("zero", "x", -1))
    assert c.norm("zero") == 0
    refused(c.post("distance", {"a": "a", "b": "zero", "metric": "cosine"}), 422, "zero_vector")
    refused(c.post("search", {"query": "zero", "metric": "cosine"}), 422, "zero_vector")
    assert [hit["key"] for hit in c.ask("search", query="a", metric="cosine")["results"]] == ["b"]


def test_ties_come_in_key_order(c):
    c.add(*[(key, "x", 1) for key in "qdbfeca"])
    assert [hit["key"] for hit in c.ask("search", query="q", limit=4)["results"]] == list("abcd")


def test_l1_refuses_the_metrics_that_it_cannot_give(create):
    c = create(method="wolff_l1", input_dim=700, eps=0.4, delta=0.1)
    c.add(("a", 1, 1))
    for metric in ("cosine", "dot"):
        refused(c.post("search", {"query": "a", "metric": metric}), 422, "unsupported_metric")
        refused(c.post("distances", {"a": ["a"], "metric": metric}), 422, "unsupported_metric")


def test_explain_names_the_coordinates_that_differ(c):
    c.add(*[(key, f"w{i}", 5) for key in "ab" for i in range(50)])
    c.add(("a", "w3", 400), ("b", "w9", 900), ("b", 2**64 - 1, 100))
    results = c.ask("explain", a="a", b="b", features=[f"w{i}" for i in range(50)], limit=2)[
        "results"
    ]
    assert [(hit["feature"], hit["value"]) for hit in results] == [("w9", -900), ("w3", 400)]
    assert all(hit["low"] <= hit["value"] <= hit["high"] for hit in results)
    top, _ = c.ask("explain", a="a", b="b", indices=[1, str(2**64 - 1), 1])["results"]
    assert (top["index"], top["value"]) == (str(2**64 - 1), -100)
    refused(c.post("explain", {"a": "a"}), 422, None, "features", "indices")


def test_intervals_allow_for_the_rounding_of_terms_that_cancel(create):
    c, y = create(input_dim=2), np.array([1.0, 1.0])
    rows = {"a": [1000.1, 0.2], "b": [1000, 0], "y": y.tolist()}
    c.ask("vectors", vectors=[{"key": key, "dense": row} for key, row in rows.items()])
    change = {"combine": {"a": 1, "b": -1}}
    for metric in METRICS:
        truth = exact(metric, np.array([0.1, 0.2]), y)
        matrix = c.ask("distances", a=["y"], b=["y", change], metric=metric)
        for found in (
            c.ask("distance", a=change, b="y", metric=metric),
            c.ask("search", query=change, prefix="y", metric=metric)["results"][0],
            {end: matrix[end][0][1] for end in ("low", "high")},
        ):
            assert found["low"] <= truth <= found["high"] < found["low"] + 0.01
    (found,) = c.ask("explain", a=change, indices=[0])["results"]
    assert found["low"] <= 0.1 <= found["high"]


def test_a_sketch_whose_sums_could_overflow_float32_is_refused(create):
    c = create(input_dim=4096)
    size, fingerprint = c.info["output_dim"], c.info["fingerprint"]
    vectors = [{"key": "a", "sketch": [x] * size, "fingerprint": fingerprint} for x in (1, 1e29)]
    refused(c.post("vectors", {"vectors": vectors}), 422, None, "vectors[1]", "float64")
    c.add(("a", 0, 1e18))
    refused(c.post("merge", {"into": "a", "from": {"combine": {"a": 1e12}}}), 422, None, "weights")


def test_merge_sums_decays_and_refuses_to_overflow(c):
    def merge(into, source, **more):
        return c.post("merge", {"into": into, "from": source, **more})

    c.add(("a", "x", 2), ("b", "x", 6))
    assert ok(merge("sum", {"combine": {"a": 1, "b": 1}})) == {"applied": 1}
    ok(merge("sum", {"combine": {"sum": 0.5}}))
    ok(merge("sum", "a", mode="add"))
    ok(merge("sum", {"features": {"x": 1}}, mode="add"))
    assert c.norm("sum") == pytest.approx(7)
    ok(merge("a", {"combine": {"a": 1e18}}))
    refused(merge("a", {"combine": {"a": 1e18}}), 422, None, "smaller weights")
    refused(merge("new", {"combine": {"new": 1}}), 404, "unknown_key")
    assert c.norm("a") == pytest.approx(2e18)


def test_keys_come_in_pages(api, filled):
    c, vectors = filled
    listed, params = [], {"prefix": "b/", "limit": 5}
    while params.get("after", "") is not None:
        page = ok(api.get(f"{c.path}/sketches", params=params))
        listed.append(page["keys"])
        params["after"] = page["next"]
    assert listed == np.reshape(sorted(vectors)[20:], (4, 5)).tolist()


def test_answers_too_large_are_refused_before_they_are_made(c):
    refused(c.post("search", {"query": "a", "limit": 10**9}), 413, "too_large", "limit")
    refused(c.post("distances", {"a": ["a"] * 5000}), 413, "too_large")
    refused(c.post("embed", {"vectors": [{"dense": [1]}] * 20_000}), 413, "too_large")
