"""Every form of input gives the sketches that the library gives."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

from jlsketch_service import Client
from jlsketch_service.client import Sketch
from jlsketch_service.errors import IncompatibleSketch, InvalidInput
from tests.client.fixtures import contents

KEYS, FEATURES, VALUES = ["a", "b", "a"], ["x", "y", "z"], [2.0, -1.0, 3.0]
COLUMNS = {"key": KEYS, "feature": FEATURES, "value": VALUES}
TUPLES = list(zip(KEYS, FEATURES, VALUES, strict=True))
OWN_NAMES = {"key": "host", "feature": "path", "value": "bytes"}
LOG = pd.DataFrame({"host": KEYS, "path": FEATURES, "bytes": VALUES, "noon": [True] * 3})

UPDATE_FORMS = {
    "tuples": lambda c: c.update(TUPLES),
    "generator": lambda c: c.update(one for one in TUPLES),
    "dicts": lambda c: c.update(pd.DataFrame(COLUMNS).to_dict("records")),
    "numpy scalars": lambda c: c.update([(np.str_(k), f, np.float32(v)) for k, f, v in TUPLES]),
    "dict of columns": lambda c: c.update(COLUMNS),
    "lists": lambda c: c.update(**COLUMNS),
    "arrays": lambda c: c.update(**{role: np.array(cells) for role, cells in COLUMNS.items()}),
    "series": lambda c: c.update(key=LOG.host, feature=LOG.path, value=LOG.bytes),
    "pandas": lambda c: c.update(pd.DataFrame(COLUMNS, index=[7, 3, 5])),
    "pandas, own names": lambda c: c.update(LOG, **OWN_NAMES),
    "pandas, key as index": lambda c: c.update(LOG.set_index("host"), **OWN_NAMES),
    "pandas, value as index": lambda c: c.update(pd.DataFrame(COLUMNS).set_index("value")),
    "pandas, grouped": lambda c: c.update(
        LOG.groupby(["host", "path"])[["bytes"]].sum(), **OWN_NAMES
    ),
    "pandas, categories": lambda c: c.update(pd.DataFrame(COLUMNS).astype({"key": "category"})),
    "arrow table": lambda c: c.update(pa.table(COLUMNS)),
    "arrow batch": lambda c: c.update(pa.record_batch(COLUMNS)),
    "arrow reader": lambda c: c.update(pa.table(COLUMNS).to_reader(max_chunksize=1)),
    "scalars": lambda c: (
        c.update(key="a", feature=["x", "z"], value=[2, 3])
        + c.update(key="b", feature="y", value=-1)
    ),
    "vectors": lambda c: 1 + c.add_vectors({"a": {"x": 2, "z": 3}, "b": {"y": -1}}),
    "stream": lambda c: c.stream(iter(TUPLES)),
}

MATRIX = np.random.default_rng(0).integers(-3, 4, (3, 200)).astype(np.float64)
NAMES = ["p", "q", "r"]
VECTOR_FORMS = {
    "float64": (MATRIX, NAMES),
    "float32": (MATRIX.astype(np.float32), np.array(NAMES)),
    "int8 by columns": (np.asfortranarray(MATRIX, np.int8), pd.Index(NAMES)),
    "big-endian": (MATRIX.astype(">f8"), pa.array(NAMES)),
    "lists": (MATRIX.tolist(), iter(NAMES)),
    "generator": (lambda: iter(MATRIX), NAMES),
    "dict": (dict(zip(NAMES, MATRIX, strict=True)), None),
    "csr": (scipy.sparse.csr_array(MATRIX), NAMES),
    "coo matrix": (scipy.sparse.coo_matrix(MATRIX.astype(int)), NAMES),
    "sparse rows": (list(scipy.sparse.csr_array(MATRIX)), NAMES),
    "frame": (pd.DataFrame(MATRIX), NAMES),
    "frame with keys": (pd.DataFrame(MATRIX).assign(name=NAMES), "name"),
    "frame of lists": (pd.DataFrame({"key": NAMES, "embedding": list(MATRIX)}), None),
    "series of arrays": (pd.Series(list(MATRIX)), NAMES),
    "arrow table": (pa.table({"key": NAMES, "dense": MATRIX.tolist()}), None),
    "arrow column": (pa.array(MATRIX.tolist()), NAMES),
}


@pytest.mark.parametrize("form", UPDATE_FORMS)
def test_every_form_of_updates_gives_the_same_sketches(make, form):
    collection = make()
    assert UPDATE_FORMS[form](collection) == 3
    expected = collection.transform().embed_features([{"x": 2, "z": 3}, {"y": -1}])
    assert contents(collection) == dict(zip("ab", expected.tolist(), strict=True))


@pytest.mark.parametrize("form", VECTOR_FORMS)
def test_every_form_of_vectors_gives_the_same_sketches(make, form):
    collection = make(input_dim=200, output_dim=64, dtype="float64")
    vectors, keys = VECTOR_FORMS[form]
    assert collection.set_vectors(vectors() if callable(vectors) else vectors, keys) == 3
    stored = contents(collection)
    assert list(stored) == NAMES
    np.testing.assert_allclose(
        list(stored.values()), collection.transform().embed(MATRIX), atol=1e-9
    )


def test_set_replaces_and_add_adds(make):
    collection = make()
    collection.set_vectors([["x", "x"], ["x"]], ["a", "a"])
    assert collection.distance("a").value == pytest.approx(1)
    collection.add_vectors([["x", "x"], {"x": 4}], ["a", "a"])
    assert collection.distance("a").value == pytest.approx(7)
    collection.set_vectors({}, "a")
    assert collection.distance("a").value == 0


def test_indices_keep_all_64_bits_and_differ_from_features(make):
    collection, indices = make(), [7, 2**32 + 7, 2**64 - 1]
    collection.update(key="list", index=indices)
    collection.update(key="array", index=np.array(indices, np.uint64))
    collection.update([(9007199254740993, 7), (9007199254740992, "7")])
    stored = contents(collection)
    expected = sum(collection.transform().column(index) for index in indices)
    np.testing.assert_allclose(stored["list"], expected, atol=1e-12)
    assert stored["list"] == stored["array"]
    assert stored["9007199254740993"] != stored["9007199254740992"]


def test_ready_made_sketches_need_the_right_fingerprint(make):
    collection, other = make(), make(seed=2)
    t = collection.transform()
    sketches = Sketch(t.embed_features([{"x": 3}, {"x": 5}]), t.fingerprint)
    collection.set_vectors(sketches, ["a", "b"])
    assert collection.distance("a", "b").value == pytest.approx(2)
    with pytest.raises(IncompatibleSketch, match=r"^row 0"):
        other.set_vectors(sketches, ["a", "b"])


def _with_last(matrix, value):
    matrix = matrix.copy()
    matrix[-1, -1] = value
    return matrix


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda c: c.set_vectors(_with_last(MATRIX, np.nan), NAMES), "row 2, column 199"),
        (lambda c: c.set_vectors(scipy.sparse.csr_array(_with_last(MATRIX, 1e39)), NAMES), "row 2"),
        (lambda c: c.set_vectors(np.ma.masked_less(MATRIX, 0), NAMES), "masked"),
        (lambda c: c.set_vectors(MATRIX * 1j, NAMES), "real numbers"),
        (lambda c: c.set_vectors(MATRIX, NAMES[:2]), "3 and 2"),
        (lambda c: c.set_vectors(MATRIX, ["p", "q", ""]), r"keys\[2\]"),
        (lambda c: c.set_vectors(MATRIX), "need keys"),
        (lambda c: c.set_vectors(MATRIX, set(NAMES)), "in the order of the vectors"),
        (lambda c: c.set_vectors(MATRIX, "pqr"), "a list of keys"),
        (lambda c: c.add_vectors(MATRIX.tolist(), "pqr"), "a list of keys"),
        (lambda c: c.merge("m", ["p", "q"]), '"combine".*"features"'),
        (lambda c: c.merge("m", np.array(NAMES)), '"combine".*"features"'),
        (lambda c: c.set_vectors(pd.DataFrame(MATRIX)), "need keys"),
        (lambda c: c.set_vectors(pd.DataFrame(COLUMNS)), "send it with update"),
        (lambda c: c.update([*TUPLES, ("a", "x", float("inf"))]), "row 3"),
        (lambda c: c.update([*TUPLES, ("a", "x", True)]), "row 3"),
        (lambda c: c.update([*TUPLES, "abc"]), "a record is"),
        (lambda c: c.update(key=KEYS, feature=FEATURES, value=[1, 2, None]), "row 2"),
        (lambda c: c.update(key=KEYS, feature=FEATURES, value=[1.5, 2, "3"]), "row 2"),
        (lambda c: c.update(key=KEYS, feature=FEATURES, value=[1.5, 2, True]), "row 2"),
        (lambda c: c.update(key=KEYS, index=[1, 2, -3]), "row 2"),
        (lambda c: c.update(key=KEYS, feature=["x"]), "one length"),
        (lambda c: c.update(pd.DataFrame(COLUMNS).assign(value=[1, 2, np.nan])), "row 2"),
        (lambda c: c.update(pd.DataFrame(COLUMNS).assign(key=["a", 2, 3.5])), "one type"),
        (lambda c: c.update(pd.DataFrame(COLUMNS).astype({"value": "Sparse"})), "must be dense"),
        (lambda c: c.update(pd.DataFrame(COLUMNS).to_dict()), "a dict for 'key'"),
        (lambda c: c.update(key="a", feature={"x": 2}), "a dict for 'feature'"),
        (lambda c: c.update(LOG), "feature"),
        (lambda c: c.update("events.csv"), "ingest for a file"),
        (lambda c: c.update(MATRIX[:, :3]), "add_vectors for a matrix"),
    ],
)
def test_bad_data_in_memory_changes_nothing_even_in_many_requests(server, make, write, words):
    collection = make()
    with Client(server.url, batch_bytes=16) as small, pytest.raises(InvalidInput, match=words):
        write(small.collection(collection.name))
    assert collection.info().count == 0


def test_a_search_for_a_matrix_points_to_search_batch(make):
    collection = make()
    for matrix in (MATRIX, list(MATRIX), scipy.sparse.csr_array(MATRIX), Sketch(MATRIX, "f")):
        with pytest.raises(InvalidInput, match="search_batch"):
            collection.search(matrix)
    assert collection.search(MATRIX[:1]) == collection.search(list(MATRIX[0])) == []


def test_empty_input_is_no_error(make):
    collection = make()
    assert collection.update([]) == collection.update(pd.DataFrame(COLUMNS)[:0]) == 0
    assert collection.update(key=[], feature=[]) == collection.stream([]) == 0
    assert collection.set_vectors(MATRIX[:0], []) == 0
    assert collection.embed(MATRIX[:0]).shape == (0, collection.info().output_dim)
    assert collection.search_batch([]) == []
