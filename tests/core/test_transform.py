"""What every method must do, whatever its stages."""

import doctest
import json
import pickle
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import jlsketch
from jlsketch import _transform
from jlsketch.planner import plans
from jlsketch.stages import randomness
from tests.core.cases import WORDS, counts, transform


@pytest.fixture(params=WORDS)
def t(request):
    return transform(request.param)


def test_dense_rows_sparse_rows_and_updates_give_the_same_bits(t):
    matrix = counts(t, 19)
    sums = np.zeros((19, t.output_dim))
    t.accumulate(sums, matrix.row, t.locate_indices(matrix.col), matrix.data)
    assert sums.any(axis=1).all()
    assert np.array_equal(t.sums(matrix.toarray()), sums)
    for given in (matrix, matrix.tocsr(), matrix.tocsc(), matrix.tolil(), matrix.toarray()):
        assert np.array_equal(t.embed(given), sums * t.scale)


def test_one_batch_equals_many_and_retraction_gives_exactly_zero(t):
    matrix = counts(t, 4, per_row=400)
    order = np.random.default_rng(1).permutation(matrix.nnz)
    rows, points, values = (
        matrix.row[order],
        t.locate_indices(matrix.col[order]),
        matrix.data[order],
    )
    sums = np.zeros((4, t.output_dim))
    for part in np.split(np.arange(matrix.nnz), [1, 2, 300]):
        t.accumulate(sums, rows[part], points[part], values[part])
    assert np.array_equal(sums, t.sums(matrix))
    t.accumulate(sums, rows, points, -values)
    assert not sums.any()


def test_float32_stays_float32(t):
    vectors = counts(t, 17).toarray()
    for given in (vectors.astype(np.float32), scipy.sparse.csr_array(vectors, dtype=np.float32)):
        sketches = t.embed(given)
        assert sketches.dtype == np.float32
        assert np.allclose(sketches, t.embed(vectors), atol=1e-4)


def test_columns_and_entries_are_those_of_the_matrix(t):
    vector = np.zeros(t.input_dim or 90)
    vector[[5, 89]] = 1, 2
    assert np.allclose(t.embed(vector), t.column(5) + 2 * t.column(89))
    assert t.entry(t.output_dim - 1, 5) == t.column(5)[-1]


def test_a_spec_is_small_and_rebuilds_the_matrix(t):
    text = json.dumps(t.spec)
    assert len(text) < 1024
    for twin in (jlsketch.make_transform(**json.loads(text)), pickle.loads(pickle.dumps(t))):
        randomness._cache.reset()
        assert (twin.fingerprint, twin.spec) == (t.fingerprint, t.spec)
        assert np.array_equal(twin.column(3), t.column(3))


def test_another_seed_is_another_matrix(t):
    other = jlsketch.make_transform(**{**t.spec, "seed": "8"})
    same = np.array_equal(other.embed(counts(t, 2)), t.embed(counts(t, 2)))
    assert same == (other.fingerprint == t.fingerprint) == (t.method == "identity")


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_named_with_its_row(t, bad):
    vectors = counts(t, 3).toarray()
    vectors[2, -1] = bad
    for given in (vectors, scipy.sparse.csr_array(vectors), scipy.sparse.csc_array(vectors)):
        with pytest.raises(jlsketch.InvalidInput, match=f"got {bad} in row 2"):
            t.embed(given)


def test_no_rows_give_no_sketches(t):
    shape = 0, t.input_dim or 5
    for given in (np.zeros(shape), scipy.sparse.csr_array(shape), scipy.sparse.coo_array(shape)):
        assert t.embed(given).shape == (0, t.output_dim)


@pytest.mark.parametrize("name", ["sparse", "srht", "fast", "signs", "identity"])
def test_layout_and_number_type_do_not_matter(name):
    t = transform(name)
    vectors = abs(counts(t, 40).toarray())
    read_only = vectors.copy()
    read_only.setflags(write=False)
    strided = np.repeat(vectors, 2, axis=1)[:, ::2]
    typed = (vectors.astype(dtype) for dtype in (np.uint8, np.int64, ">f8"))
    for given in (read_only, strided, np.asfortranarray(vectors), vectors.tolist(), *typed):
        assert np.array_equal(t.embed(given), t.embed(vectors))
    for given in (vectors[3], scipy.sparse.coo_array(vectors[3])):
        assert np.array_equal(t.embed(given), t.embed(vectors)[3])


def test_a_long_csr_row_between_empty_ones_is_embedded_whole():
    t = transform("sparse")
    vectors = np.zeros((5, 100_000))
    vectors[1], vectors[3, :20_000] = 1, 2
    assert np.array_equal(t.embed(scipy.sparse.csr_array(vectors)), t.embed(vectors))


def test_a_very_long_vector_of_integers_is_embedded_in_pieces():
    t = transform("sparse")
    vector = np.zeros(2**21 + 5, np.int8)
    vector[[0, 2**15, -1]] = 1, 2, 3
    assert np.array_equal(t.embed(vector), t.embed(scipy.sparse.coo_array(vector)))


def test_updates_to_a_few_of_very_many_rows_reach_just_those():
    t = jlsketch.make_transform(output_dim=16, delta=0.1, seed=0)
    rng = np.random.default_rng(0)
    touched = np.unique(rng.integers(300_000, size=3000))
    slots, points = rng.integers(len(touched), size=600_000), rng.integers(99, size=600_000)
    sums = np.zeros((300_000, 16))
    t.accumulate(sums, touched[slots].astype(np.int32), t.locate_indices(points))
    assert np.array_equal(
        sums[touched], t.sums(scipy.sparse.coo_array((np.ones(600_000), (slots, points))))
    )
    assert np.count_nonzero(sums) == np.count_nonzero(sums[touched])


def test_cells_are_the_entries_of_sparse_one_in_each_block():
    t = transform("sparse")
    rows, signs = t.cells(t.locate_indices(np.arange(300)))
    assert (rows // (t.output_dim // t.count_sketch_blocks) == range(t.count_sketch_blocks)).all()
    assert np.array_equal(np.take_along_axis(t.sums(np.eye(300)), rows, axis=1), signs)
    assert transform("dks").count_sketch_blocks is None


def test_distances_in_l1_are_scaled_and_angles_are_refused():
    t = jlsketch.make_transform(method="wolff_l1", input_dim=500, seed=0)
    a, b = t.embed(np.random.default_rng(0).standard_normal((2, 500)))
    assert t.distance(a, b).value == pytest.approx(np.sqrt(np.pi / 2) * abs(a - b).sum())
    with pytest.raises(jlsketch.UnsupportedMetric):
        t.distance(a, b, "cosine")


@pytest.mark.parametrize(
    ("method", "shape", "dtype"),
    [
        ("fast", (3000, 2**13), np.uint8),
        ("srht", (5, 2**21), np.int16),
        ("wolff", (2, 2**18), np.float64),
        ("signs", (2, 2**15), np.float64),
        ("sparse", (1, 2**23), np.int8),
    ],
)
def test_embedding_needs_under_64_mb(method, shape, dtype):
    t = jlsketch.make_transform(method=method, input_dim=shape[1])
    vectors = np.zeros(shape, dtype)
    t.warm_up()
    tracemalloc.start()
    sketches = t.embed(vectors)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - sketches.nbytes < 64e6


def test_the_cache_stays_bounded_and_eviction_changes_nothing(monkeypatch):
    first = transform("fast").column(1)
    monkeypatch.setattr(randomness, "CACHE_BYTES", 20_000)
    for seed in range(30):
        transform("srht", seed).column(1)
        assert 0 < randomness._cache.nbytes <= 20_000
    assert np.array_equal(transform("fast").column(1), first)


@pytest.mark.parametrize("module", [_transform, plans])
def test_docstring_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, bool(attempted)) == (0, True)


def test_the_manuals_examples_run():
    page = Path(__file__).parents[2] / "docs/library.md"
    examples = re.findall("```python(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    exec("".join(examples), {})
