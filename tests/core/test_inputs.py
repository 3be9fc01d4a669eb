"""Inputs that break similar systems, and inputs that must be refused."""

import tracemalloc
import unicodedata

import numpy as np
import pytest
import scipy.sparse

import jlsketch
from jlsketch.stages import locator
from jlsketch.stages.locator import pack_names
from tests.core.cases import transform

sparse, srht = transform("sparse"), transform("srht")


def locate(names):
    return sparse.locate_features(*pack_names([name.encode() for name in names]))


def test_one_update_in_2_to_the_40_dimensions_needs_memory_like_the_sketch():
    t = jlsketch.make_transform(input_dim=2**40, input="sparse")
    update = scipy.sparse.coo_array(([-2.0], ([0], [2**40 - 1])), (1, 2**40))
    t.warm_up()
    tracemalloc.start()
    sketch = t.embed(update)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * sketch.nbytes
    assert t.distance(sketch).value == pytest.approx(2)


def test_no_feature_vanishes():
    sums = sparse.sums(scipy.sparse.eye_array(10_000))
    assert ((sums**2).sum(axis=1) == sparse.count_sketch_blocks).all()


@pytest.mark.parametrize("name", ["sparse", "dks", "kmn_fast", "signs", "gaussian"])
def test_indices_that_agree_in_32_bits_or_modulo_the_prime_are_different_coordinates(name):
    t = transform(name)
    assert len({t.column(j).tobytes() for j in (7, 2**32 + 7, 2**61 + 6, 2**64 - 1)}) == 4


def test_counts_go_on_past_2_to_the_24():
    sums, row, point = np.zeros((1, sparse.output_dim)), np.zeros(1, np.int32), locate(["a"])
    for value in [2.0**24] + [1.0] * 1000:
        sparse.accumulate(sums, row, point, np.array([value]))
    assert set(abs(sums[0])) == {0, 16_778_216}


def test_near_neighbours_far_from_the_origin_keep_their_distance():
    a, b = sparse.embed(np.array([[1e6, 0], [1e6, 1]]))
    assert sparse.distance(a, b).value == pytest.approx(1, rel=1e-9)


def test_documents_may_be_dicts_or_lists_and_integers_are_their_text():
    a, b, c, empty = sparse.embed_features([{"b": 2, 42: 1.0}, ["b", "42", "b"], iter(["b"]), []])
    assert np.array_equal(a, b)
    assert not np.allclose(a - 2 * c, sparse.column(42))
    assert not empty.any()


def test_a_long_document_is_counted_whole():
    many, one = sparse.embed_features([["a"] * 70_000, ["a"]])
    assert np.allclose(many, 70_000 * one)


def test_names_that_differ_in_padding_or_order_are_different_coordinates():
    names = ["", "\0", "\0" * 7, "\0" * 8, "a", "a\0", "\0a", "1234567abcdefg", "abcdefg1234567"]
    assert len(set(locate(names).tolist())) == len(names)


def test_every_spelling_of_a_character_is_one_coordinate():
    characters = [chr(code) for code in range(0x30000) if not 0xD800 <= code < 0xE000]
    changed = [c for c in characters if not unicodedata.is_normalized("NFD", c)]
    changed += ["q\u0307\u0323", "\uac00\u11a8", "café au lait"]
    expected = locate(unicodedata.normalize("NFC", name) for name in changed)
    assert np.array_equal(locate(changed), expected)
    assert np.array_equal(locate(unicodedata.normalize("NFD", name) for name in changed), expected)


def test_names_that_cannot_need_normalising_never_become_python_text(monkeypatch):
    expected = locate(names := ["naïve", "слово", "単語", "한국어"])
    monkeypatch.setattr(locator, "unicodedata", None)
    assert np.array_equal(locate(names), expected)


def test_a_slice_of_arrows_layout_is_located_in_place():
    names = [f"word {i}" for i in range(140_000)] + ["e\u0301"]
    offsets, utf8 = pack_names([name.encode() for name in names])
    points = sparse.locate_features(offsets[5:], utf8)
    assert np.array_equal(points[[0, -2, -1]], locate(["word 5", "word 139999", "é"]))


def test_an_index_past_input_dim_is_named_with_its_position():
    with pytest.raises(jlsketch.InvalidInput, match="below input_dim 700, got 700") as error:
        srht.locate_indices(np.array([699, 700, 701], np.uint64))
    assert error.value.details == {"position": 1}


def csr_with(**parts):
    matrix = scipy.sparse.csr_array(np.eye(2, 700))
    for name, values in parts.items():
        setattr(matrix, name, np.array(values, np.int32))
    return matrix


def accumulate(sums=None, rows=(0,), points=(0,)):
    sums = np.zeros((2, srht.output_dim)) if sums is None else sums
    srht.accumulate(sums, np.array(rows), np.array(points, np.uint64))


REFUSALS = {
    "700 coordinates, got 699": lambda: srht.embed(np.ones(699)),
    r"got shape \(1, 1, 700\)": lambda: srht.embed(np.ones((1, 1, 700))),
    r"got shape \(\)": lambda: sparse.embed({"a": 1}),
    "ragged": lambda: sparse.embed([[1], [1, 2]]),
    "dtype complex": lambda: sparse.embed([1j]),
    "dtype <U1": lambda: sparse.embed(["1"]),
    "dtype object": lambda: sparse.embed([1, None]),
    "masked": lambda: sparse.embed(np.ma.masked_equal([1, 2], 2)),
    "must fit float32": lambda: srht.embed(np.full(700, 1e38, np.float32)),
    "must not be negative": lambda: srht.embed(csr_with(indices=[0, -1])),
    "got 900": lambda: srht.embed(csr_with(indices=[0, 900])),
    "indptr must rise": lambda: srht.embed(csr_with(indptr=[0, 5, 2])),
    "without input_dim": lambda: srht.embed_features([["a"]]),
    "split text": lambda: sparse.embed_features(["some text"]),
    "list of documents": lambda: sparse.embed_features({"a": 1}),
    "got float in document 1": lambda: sparse.embed_features([[], [1.5]]),
    "Unicode text": lambda: sparse.embed_features([["\ud800"]]),
    "got None in document 0": lambda: sparse.embed_features([{"a": None}]),
    "got True": lambda: sparse.embed_features([{"a": True}]),
    "not in row 1": lambda: sparse.embed_features([{}, {"a": 10**400}]),
    "must be UTF-8": lambda: sparse.locate_features(*pack_names([b"e\xcc\x81\xff"])),
    "offsets must rise": lambda: sparse.locate_features(np.array([0, 9]), np.zeros(3, np.uint8)),
    "integers from 0": lambda: sparse.locate_indices(np.array([-1])),
    "column must be from 0 to 699": lambda: srht.column(700),
    "row must be from 0": lambda: srht.entry(-1, 0),
    "rows must be from 0 to 1, got 2": lambda: accumulate(rows=[2]),
    "got -1": lambda: accumulate(rows=[-1]),
    "got 4294967296": lambda: accumulate(rows=[2**32]),
    "point must be below 700": lambda: accumulate(points=[700]),
    "1-D and alike": lambda: accumulate(rows=[0, 0]),
    "C-order": lambda: accumulate(np.zeros((2, srht.output_dim), order="F")),
    r"shape \(2, 3\)": lambda: accumulate(np.zeros((2, 3))),
    "only method 'sparse'": lambda: srht.cells(np.zeros(1, np.uint64)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(jlsketch.InvalidInput, match=message):
        REFUSALS[message]()
