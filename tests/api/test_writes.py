import gzip
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest

import jlsketch
from jlsketch_service.formats import BODY_OPTIONS
from jlsketch_service.http.requests import Reading
from tests.support.api import ARROW, CSV, NDJSON, arrow, ndjson, ok, refused, update

UPDATES = [("a", "tea", 2), ("b", "tea", 1), ("a", "milk", -3), ("a", "tea", 1)]
METHODS = """sparse hashing dks fast srht wolff wolff_l1 kmn kmn_sampler kmn_fast
signs achlioptas gaussian identity"""


def test_every_body_type_gives_the_librarys_sketch(create):
    keys, features, values = map(list, zip(*UPDATES, strict=True))
    lines = ndjson(update(*u) for u in UPDATES)
    bodies = [
        (lines, NDJSON),
        (
            gzip.compress(lines[:30]) + gzip.compress(lines[30:]),
            NDJSON | {"Content-Encoding": "gzip"},
        ),
        (arrow(key=keys, feature=features, value=values), ARROW),
        (arrow(key=keys, feature=pa.array(features).dictionary_encode(), value=values), ARROW),
        ("key,feature,value\n" + "".join(f"{k},{f},{v}\n" for k, f, v in UPDATES), CSV),
    ]
    reference = create()
    assert reference.add(*UPDATES) == {"applied": 4}
    expected = jlsketch.make_transform(**reference.info["spec"]).embed_features(
        [{"tea": 3, "milk": -3}]
    )
    np.testing.assert_array_equal(reference.sketch("a"), expected[0])
    for body, headers in bodies:
        c = create()
        assert ok(c.post("updates", content=body, headers=headers)) == {"applied": 4}
        assert c.sketches() == reference.sketches()


@pytest.mark.parametrize("method", METHODS.split())
def test_updates_sum_to_the_dense_vector_for_every_method(create, method):
    c = create(method=method, input_dim=700, eps=0.4, delta=0.1, dtype="float64")
    vector = np.zeros(700)
    vector[[0, 5, 699]] = 3, -4, 12
    c.add(("u", 0, 1), ("u", 5, -4))
    c.add(("u", 699, 12), ("u", 0, 2))
    c.ask("vectors", vectors=[{"key": "d", "dense": vector.tolist()}])
    transform = jlsketch.make_transform(**c.info["spec"])
    np.testing.assert_allclose(c.sketch("u"), transform.embed(vector), atol=1e-9)
    assert c.norm("d") == pytest.approx(transform.distance(transform.embed(vector)).value)
    (nearest,) = c.ask("search", query="u")["results"]
    assert (nearest["key"], nearest["value"]) == ("d", pytest.approx(0, abs=1e-9))


def test_set_replaces_and_add_adds_in_the_order_given(c):
    def send(mode, *vectors):
        c.ask("vectors", vectors=[{"key": "k"} | vector for vector in vectors], mode=mode)
        return c.norm("k")

    assert send("set", {"features": {"x": 5}}) == pytest.approx(5)
    assert send("set", {"dense": [9]}, {"features": {"y": 7}}, {"dense": [0, 2]}) == pytest.approx(
        2
    )
    repeated = {"sparse": {"indices": [1, 1], "values": [1, 1]}}
    assert send("add", {"dense": [0, 1]}, repeated, {"dense": [0, 3]}) == pytest.approx(8)
    assert send("set", {"features": {}}) == 0
    refused(c.post("vectors?mode=add", {"vectors": [], "mode": "set"}), 422, None, "mode")


def test_arrow_vectors_go_in_and_arrow_sketches_come_out(create):
    c = create(input_dim=1000)
    data = np.random.default_rng(1).normal(size=(5, 1000)).astype(np.float32)
    body = arrow(key=list("vwxyz"), dense=data)
    assert ok(c.post("vectors", content=body, headers=ARROW)) == {"applied": 5}
    response = c.post("embed", content=body, headers=ARROW | {"Accept": ARROW["Content-Type"]})
    table = pa.ipc.open_stream(response.content).read_all().to_pydict()
    assert dict(zip(table["key"], table["sketch"], strict=True)) == c.sketches()


def test_a_sketch_made_by_a_client_cancels_exactly(c):
    transform = jlsketch.make_transform(**c.info["spec"])
    sketch = transform.embed_features([{"x": 123456789, "y": 7}])[0].tolist()
    vector = {"key": "k", "sketch": sketch, "fingerprint": transform.fingerprint}
    c.ask("vectors", vectors=[vector])
    c.add(("k", "x", -123456789), ("k", "y", -7))
    assert c.norm("k") == 0
    refused(
        c.post("vectors", {"vectors": [vector | {"fingerprint": "other"}]}),
        409,
        "incompatible_sketch",
    )
    refused(c.post("vectors", {"vectors": [vector | {"sketch": [1]}]}), 422, None, "output_dim")


@pytest.mark.parametrize("value", ["NaN", "Infinity", "1e400", "1e39", "null", "true"])
def test_a_bad_last_value_changes_nothing(c, value):
    c.add(("old", "x", 1))
    before = c.sketches()
    body = ndjson([update("old", "x"), update("new", "x")]).decode()
    response = c.post(
        "updates", content=body + f'{{"key":"z","index":1,"value":{value}}}', headers=NDJSON
    )
    assert response.status_code in (400, 422)
    assert "line 3" in response.json()["detail"]
    assert c.sketches() == before


def test_what_does_not_fit_the_collection_is_named_and_changes_nothing(create):
    c = create(input_dim=1000)
    for route, second, words in [
        ("updates", update("b", 1000), ("updates[1]", "1000")),
        ("updates", update("b", "word"), ("updates[1]", "input_dim")),
        ("vectors", {"key": "b", "dense": [1, 2]}, ("vectors[1]", "1000", "got 2")),
    ]:
        first = update("a", 999) if route == "updates" else {"key": "a", "dense": [1] * 1000}
        refused(c.post(route, {route: [first, second]}), 422, "invalid_input", *words)
    assert c.describe()["count"] == 0


def test_counts_are_exact(c):
    c.add(("big", "x", 2**24), ("negative", "x", -2))
    c.add(*[("big", "x", 1)] * 1000)
    assert c.norm("big") == pytest.approx(16_778_216, abs=1e-6)
    assert c.norm("negative") == pytest.approx(2)


def test_coordinates_that_look_alike_stay_apart(c):
    coordinates = [7, 2**32 + 7, 2**61 + 6, 2**64 - 1, "7"]
    c.add(*[(str(i), coordinate, 1) for i, coordinate in enumerate(coordinates)])
    distances = np.array(c.ask("distances", a=list("01234"))["values"])
    assert distances[~np.eye(5, dtype=bool)].min() > 1
    c.add(("e", "\u00e9", 1), ("e", "e\u0301", -1))
    assert c.norm("e") == 0


def test_a_huge_input_dim_costs_nothing(create):
    c = create(input_dim=2**40, input="sparse")
    c.add(("k", 2**40 - 1, 3))
    assert c.norm("k") == pytest.approx(3)


@pytest.mark.parametrize(
    "key",
    ["10.0.0.0/8", "a b", "100%", "a%2Fb", "why?", "#", "/", "a/", "x\ny\n", "\0", "é😀", "007"],
)
def test_any_text_is_a_key(api, c, key):
    c.add((key, "x", 1))
    assert ok(api.get(c.key_path(key)))["key"] == key
    assert ok(api.get(f"{c.path}/sketches"))["keys"] == [key]
    assert api.delete(c.key_path(key)).status_code == 204
    refused(api.get(c.key_path(key)), 404, "unknown_key")
    refused(api.delete(c.key_path(key)), 404, "unknown_key")


def test_a_repeat_gets_the_first_answer_and_applies_nothing(c):
    once = {"Idempotency-Key": "first"}
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: c.add(("k", "x", 2), headers=once), range(16)))
    assert answers == [{"applied": 1}] * 16
    assert c.norm("k") == pytest.approx(2)
    for other in ([update("k", "x", 3)], [{"key": "bad"}]):
        refused(c.post("updates", {"updates": other}, headers=once), 422, "idempotency_mismatch")
    assert c.norm("k") == pytest.approx(2)


def test_a_refused_request_does_not_use_up_its_key(c):
    once = {"Idempotency-Key": "k"}
    refused(c.post("updates", {"updates": [{"key": "k"}]}, headers=once), 422, "invalid_input")
    assert c.add(("k", "x", 1), headers=once) == {"applied": 1}


def test_a_repeat_is_answered_even_when_its_operand_has_gone(api, c):
    c.add(("source", "x", 2))
    merge = {"into": "sum", "from": "source", "mode": "add"}
    for _ in range(2):
        assert ok(c.post("merge", merge, headers={"Idempotency-Key": "m"})) == {"applied": 1}
        deletion = api.delete(c.key_path("source"), headers={"Idempotency-Key": "d"})
        assert deletion.status_code == 204
    assert c.norm("sum") == pytest.approx(2)


def test_no_read_sees_half_a_batch_and_no_write_is_lost(c):
    keys = [f"k{i}" for i in range(8)]
    c.add(*[(key, "x", 1) for key in keys])

    def work(i):
        if i % 2:
            return c.add(*[(key, "x", 1) for key in keys])
        assert not np.any(c.ask("distances", a=keys)["values"])
        assert not any(hit["value"] for hit in c.ask("search", query="k0")["results"])
        return None

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(work, range(300)))
    assert c.norm("k7") == pytest.approx(151)


def test_a_merge_into_itself_loses_no_racing_increment(c):
    c.add(("k", "x", 0))

    def work(i):
        return c.add(("k", "x", 1)) if i % 2 else c.ask("merge", into="k", **{"from": "k"})

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(200)))
    assert c.norm("k") == pytest.approx(100)


def test_one_large_batch_equals_many_small_ones(create):
    rng = np.random.default_rng(2)
    keys, indices = rng.integers(0, 500, 300_000).astype(str), rng.integers(0, 2**63, 300_000)
    whole, parts = create(), create()
    ok(whole.post("updates", content=arrow(key=keys, index=indices), headers=ARROW))
    for part in np.array_split(rng.permutation(len(keys)), 20):
        ok(parts.post("updates", content=arrow(key=keys[part], index=indices[part]), headers=ARROW))
    assert whole.sketches() == parts.sketches()


def test_batches_can_be_numbered_as_a_stream(api, c):
    def send(offset, count):
        params = {"stream_id": "day/1", "offset": offset}
        return c.post("updates", {"updates": [update("k", "x")] * count}, params=params)

    assert ok(send(0, 3)) == {"applied": 3, "skipped": 0, "committed": 3}
    assert ok(send(0, 3)) == {"applied": 0, "skipped": 3, "committed": 3}
    for offset in (2, 4):
        assert refused(send(offset, 2), 409, "offset_conflict")["committed"] == 3
    assert ok(api.get(f"{c.path}/streams/day%2F1")) == {"committed": 3}
    assert c.norm("k") == pytest.approx(3)


def test_broken_gzip_is_refused(c):
    body = gzip.compress(ndjson([update("k", "x")] * 50))
    for data in (body[:-5], b"plain text", body + b"trailing"):
        refused(c.post("updates", content=data, headers=NDJSON | {"Content-Encoding": "gzip"}), 400)
    refused(c.post("updates", content=body, headers=NDJSON | {"Content-Encoding": "br"}), 415)
    refused(c.post("updates", content=body, headers=NDJSON), 400, None, "Content-Encoding: gzip")
    assert c.describe()["count"] == 0


def test_a_repeated_query_parameter_is_refused(c):
    params = {"ignore_columns": ["y", "z"]}
    answer = c.post("vectors", content="key,x,y,z\na,1,2,3\n", headers=CSV, params=params)
    refused(answer, 422, None, "'ignore_columns' appears twice")


def test_the_options_that_a_refusal_names_settle_it(c):
    body = "host;word;n;note\na;x;1,234;hello\n"
    refused(c.post("updates", content=body, headers=CSV), 422, None, "feature_column")
    columns = {"key_column": "host", "feature_column": "word", "value_column": "n"}
    params = columns | {"ignore_columns": "*", "decimal": ","}
    assert ok(c.post("updates", content=body, headers=CSV, params=params)) == {"applied": 1}
    assert c.norm("a") == pytest.approx(1.234)
    assert set(Reading.model_fields) == set(BODY_OPTIONS)
