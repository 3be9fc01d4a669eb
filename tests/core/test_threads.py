import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jlsketch
from jlsketch.threads import run_chunks
from tests.core.cases import transform


@pytest.fixture(autouse=True)
def _restore_thread_count():
    count = jlsketch.thread_count()
    yield
    jlsketch.set_thread_count(count)


@pytest.mark.parametrize("n", [0, 1, 19, 20, 1001])
def test_chunks_cover_the_range_once(n):
    jlsketch.set_thread_count(3)
    chunks = []
    run_chunks(lambda start, stop: chunks.append(range(start, stop)), n, 10)
    assert sorted(i for chunk in chunks for i in chunk) == list(range(n))
    assert all(len(chunk) >= min(n, 10) for chunk in chunks)


def test_an_error_on_a_pool_thread_reaches_the_caller():
    jlsketch.set_thread_count(2)
    barrier, caller = threading.Barrier(2), threading.current_thread()

    def work(start, stop):
        barrier.wait(20)
        if threading.current_thread() is not caller:
            raise KeyError(start)

    with pytest.raises(KeyError):
        run_chunks(work, 2, 1)


def test_nested_calls_do_not_deadlock():
    jlsketch.set_thread_count(2)
    sizes = []
    run_chunks(lambda *_: run_chunks(lambda a, b: sizes.append(b - a), 8, 1), 8, 1)
    assert sum(sizes) == 64


@pytest.mark.parametrize("count", [0, True, 1.5])
def test_a_bad_thread_count_is_refused(count):
    with pytest.raises(jlsketch.InvalidInput, match="thread count"):
        jlsketch.set_thread_count(count)


def sketch_everything(t):
    rng = np.random.default_rng(0)
    rows = np.minimum(rng.integers(400, size=90_000, dtype=np.int32), 200)  # One row has half.
    points = rng.integers(700, size=len(rows), dtype=np.uint64)
    sums = np.zeros((201, t.output_dim), np.float32)
    t.accumulate(sums, rows, points, rng.standard_normal(len(rows)))
    return np.vstack([sums, t.embed(rng.standard_normal((1003, 700), np.float32))])


@pytest.mark.parametrize("name", ["sparse", "dks", "srht", "fast", "signs"])
def test_rounding_does_not_depend_on_the_number_of_threads(name):
    results = []
    for count in (1, 2, 5):
        jlsketch.set_thread_count(count)
        results.append(sketch_everything(transform(name)).tobytes())
    assert len(set(results)) == 1


def test_many_callers_at_once_all_get_their_own_answer():
    transforms = [transform(name, seed) for name in ("sparse", "srht", "fast") for seed in range(4)]
    with ThreadPoolExecutor(len(transforms)) as callers:
        together = list(callers.map(sketch_everything, transforms))
    assert all(map(np.array_equal, together, map(sketch_everything, transforms)))
