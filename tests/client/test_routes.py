"""The client's methods against a real server."""

import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import jlsketch
from jlsketch_service import Client, errors
from jlsketch_service.client import Neighbour, Sketch
from tests.client.fixtures import contents, some_updates
from tests.support.api import eventually


@pytest.fixture
def line(make):
    """Keys on one axis, where `sparse` gives distances exactly."""
    collection = make()
    collection.update([("a", "x", 1), ("b", "x", 3), ("c", "x", 7), ("far/d", "x", 15)])
    return collection


def test_the_server_plans_as_the_library_does(client):
    planned = client.plan(eps=np.float64(0.2), input_dim=np.int64(4096), dtype=np.float64, seed=7)
    assert planned.spec == jlsketch.plan(eps=0.2, input_dim=4096, dtype="float64", seed=7).spec


def test_a_collection_is_created_listed_and_deleted(client, line):
    info = line.info()
    assert (info.name, info.count, info.applied) == (line.name, 4, 4)
    assert info in client.collections()
    assert client.create(line.name, **info.spec).info() == info
    assert line.transform().fingerprint == info.fingerprint
    assert line.name in client.metrics()
    client.delete_collection(line.name)
    with pytest.raises(errors.UnknownCollection):
        line.info()


def test_the_server_s_errors_arrive_as_their_classes(client, line):
    line.update([("zero", "x", 0)])
    for kind, call in [
        (errors.SpecConflict, lambda: client.create(line.name, eps=0.3)),
        (errors.InvalidSpec, lambda: client.plan(epsilon=0.1)),
        (errors.UnknownKey, lambda: line.distance("a", "nobody")),
        (errors.UnknownKey, lambda: line.delete("nobody")),
        (errors.ZeroVector, lambda: line.distance("a", "zero", "cosine")),
        (errors.TooLarge, lambda: line.search_batch(["a", "b"], limit=10**6)),
        (errors.TooLarge, lambda: line.update([("a", "x"), ("k" * 2000, "x")])),
        (errors.UnknownCollection, lambda: client.delete_collection("nothing")),
        (errors.UnknownCollection, lambda: client.collection("..").info()),
        (errors.InvalidInput, lambda: line.distance("a", {"x": float("nan")})),
        (errors.InvalidInput, lambda: line.distance("a", {"x": object()})),
    ]:
        with pytest.raises(kind):
            call()
    assert line.distance("a").value == pytest.approx(1)


def test_every_form_of_operand_means_the_same_vector(make):
    collection = make()
    collection.update([("v", 2, 3.0), ("half", 2, 1.5), ("w", "dense", 2)])
    dense = np.array([0, 0, 3.0])
    for operand in (
        dense,
        dense.astype(np.int32)[None],
        [0, 0, 3],
        scipy.sparse.csr_array(dense[None]),
        scipy.sparse.coo_array(dense),
        {"sparse": {"indices": np.array([2]), "values": [3]}},
        {"combine": {"half": np.float32(2)}},
        collection.sketch("v"),
    ):
        assert collection.distance("v", operand).value < 1e-12
    for operand in ({"dense": 2}, ["dense", "dense"], {"features": {"dense": 2}}):
        assert collection.distance("w", operand).value < 1e-12


def test_queries_return_values_inside_their_intervals(line):
    found = line.distance("a", "c")
    assert found.low < 6 == pytest.approx(found.value)
    assert found.high > 6
    assert (found.confidence, found.guarantee) == (0.999, "calibrated")
    matrix = line.distances(["a", "b"], ["b", "c", {"x": 1}])
    np.testing.assert_allclose(matrix.values, [[2, 6, 0], [0, 4, 2]], atol=1e-12)
    assert (matrix.low <= matrix.values).all()
    assert line.distances(["a", "b"], metric="dot").values[0, 1] == pytest.approx(3)
    nearest = line.search("b", 2)
    assert [near.key for near in nearest] == ["a", "c"]
    assert isinstance(nearest[0], Neighbour)
    assert nearest.confidence == 0.999
    assert [near.key for near in line.search("b", radius=3)] == ["a"]
    assert [near.key for near in line.search("b", prefix="far/")] == ["far/d"]
    assert line.search_batch(["b", "c"], 2) == [nearest, line.search("c", 2)]
    top, rest = line.explain("a", "c", features=np.array(["y", "x"]))
    assert (top.name, top.value, rest.name) == ("x", -6, "y")
    assert line.explain({"sparse": {"indices": [5], "values": [2]}}, indices=range(9))[0][:2] == (
        5,
        2,
    )


def test_merge_decays_and_sums(line):
    line.merge("c", {"combine": {"c": 0.5}})
    line.merge("c", "b", "add")
    assert line.distance("c").value == pytest.approx(6.5)


def test_any_text_is_a_key_that_can_be_read_listed_and_deleted(make):
    collection = make()
    keys = [".", "..", "a/../b", "10.0.0.0/8", "/", "a b", "100%", "%2F", "?x#y", "é\n", "+"]
    collection.update([(key, "x", 1 + number) for number, key in enumerate(keys)])
    assert list(collection.keys()) == sorted(keys)
    assert list(collection.keys("a", after="a b")) == ["a/../b"]
    for number, key in enumerate(keys):
        assert np.linalg.norm(collection.sketch(key).values) == pytest.approx(1 + number)
        collection.delete(key)
    assert collection.info().count == 0


def test_keys_come_page_after_page(make):
    collection = make(output_dim=32)
    collection.update(key=np.arange(2500), index=0)
    assert list(collection.keys()) == sorted(map(str, range(2500)))


def test_embed_agrees_with_the_library_and_stores_nothing(make):
    collection = make(input_dim=300, output_dim=64)
    matrix = np.random.default_rng(0).normal(size=(5, 300)).astype(np.float32)
    expected = collection.transform().embed(matrix)
    np.testing.assert_array_equal(collection.embed(matrix), expected)
    np.testing.assert_allclose(collection.embed(matrix[2]), expected[2], atol=1e-5)
    assert collection.info().count == 0


def test_an_export_imports_into_a_collection_of_the_same_spec(make, line, tmp_path):
    line.export_to(path := tmp_path / "line.arrow")
    twin = make()
    assert twin.import_from(path) == 4
    assert contents(twin) == contents(line)
    twin.import_from(io.BytesIO(path.read_bytes()), "add")
    assert twin.distance("c").value == pytest.approx(14)
    with pytest.raises(errors.IncompatibleSketch):
        make(seed=2).import_from(path)


def test_a_stream_skips_what_it_has_and_names_a_bad_record(make):
    collection, whole, updates = make(), make(), some_updates(50)
    whole.update(updates)
    with pytest.raises(errors.InvalidInput, match=r"^record 30") as refusal:
        collection.stream([*updates[:30], ("a", "x", "many"), *updates[31:]], "log/1")
    assert refusal.value.details["committed"] == collection.committed("log/1") == 30
    with pytest.raises(errors.OffsetConflict):
        collection.stream(updates[40:], "log/1", offset=40)
    assert collection.stream(updates[10:], "log/1", offset=10) == 20
    assert contents(collection) == contents(whole)


def test_a_stream_s_records_can_be_queried_while_its_iterator_waits(make):
    collection = make()

    def slow():
        yield "a", "x"
        eventually(lambda: collection.info().count == 1)
        yield {"key": "b", "dense": np.ones(3)}
        raise KeyError("the source failed")

    with pytest.raises(KeyError):
        collection.stream(slow())
    assert list(collection.keys()) == ["a", "b"]


def test_a_local_handle_gives_the_same_sketches_and_sends_no_raw_data(make, proxy):
    remote, private = make(), make()
    with Client(proxy.url) as watched:
        local = watched.collection(private.name, local=True)
        for collection in (remote, local):
            assert collection.update([(k, f"secret{f}", v) for k, f, v in some_updates(300)]) == 300
            collection.set_vectors([{"secret": 9}, {"secret": 2}], ["k0", "k0"])
            collection.add_vectors(np.eye(2, 5), ["k1", "new"])
            collection.merge("merged", {"secret": 4})
        assert contents(private) == contents(remote)
        query = {"secret": 3}
        assert local.search(query) == remote.search(query)
        assert local.distance(query, "k0") == remote.distance(query, "k0")
        np.testing.assert_array_equal(local.embed([query]), remote.embed([query]))
        for send_raw in (lambda: local.stream([("a", "secret")]), lambda: local.ingest("-")):
            with pytest.raises(errors.InvalidInput, match="local handle"):
                send_raw()
    assert len(proxy.posts) == 6
    assert all(b"sketch" in post.body and b"secret" not in post.body for post in proxy.posts)


def test_a_matrix_of_sketches_is_a_batch_of_queries(line):
    sketches = Sketch(line.embed([{"x": 2.9}, {"x": 14}]), line.info().fingerprint)
    assert [found[0].key for found in line.search_batch(sketches)] == ["b", "far/d"]


def test_threads_share_a_client(make):
    collection = make()
    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(lambda _: collection.update([("a", "x")]), range(64))) == 64
    assert collection.distance("a").value == pytest.approx(64)


def test_the_client_loads_no_numba(server, line):
    script = (
        "import sys, numpy; from jlsketch_service import Client;"
        "c = Client(sys.argv[1]).collection(sys.argv[2]);"
        "c.update([('a', 'x')]); c.set_vectors(numpy.eye(2), ['p', 'q']); c.embed(numpy.eye(2));"
        "c.search('a'); print(sorted({'numba', 'scipy', 'fastapi'} & set(sys.modules)))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script, server.url, line.name])
    assert loaded.strip() == b"[]"
