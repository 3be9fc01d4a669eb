"""The kernels in other processes: on another processor, bounds-checked, forked, with no cache."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*arguments, **variables):
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env={**os.environ, **variables},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def test_kernels_match_their_twins_on_a_generic_processor_and_with_bounds_checked():
    plugins = "-p", "pytest_timeout", "-p", "no:cacheprovider"
    arguments = "-m", "pytest", "-q", "--noconftest", *plugins, "tests/core/test_kernels.py"
    settings = {"NUMBA_CPU_NAME": "generic"}, {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}

    def outcome(variables):
        return run(*arguments, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", **variables)

    with ThreadPoolExecutor(2) as both:  # Nearly all of their time is compilation.
        assert all(" passed" in output for output in both.map(outcome, settings))


def test_bounds_checking_covers_vector_loads():
    script = """
import numba, numpy as np
from jlsketch.kernels.vectors import load_word
try:
    numba.njit(lambda data: load_word(data, 1))(np.zeros(8, np.uint8))
except IndexError:
    print("caught")
"""
    assert run("-c", script, NUMBA_BOUNDSCHECK="1") == "caught"


def test_importing_the_errors_does_not_load_numba():
    assert run("-c", "import sys, jlsketch.errors; print('numba' in sys.modules)") == "False"


def test_a_kernel_with_nowhere_to_be_cached_still_runs():
    script = "from jlsketch.kernels.compiler import kernel; print(kernel(lambda x: x + 1)(41))"
    assert run("-c", script) == "42"


def test_the_cache_notices_a_changed_callee_in_another_file(tmp_path):
    header = "from jlsketch.kernels.compiler import helper, kernel\n"
    caller = "from jlsketch_callee import value\n@kernel\ndef answer(): return value()"
    (tmp_path / "jlsketch_caller.py").write_text(header + caller)
    script = "from jlsketch_caller import answer; print(answer(), len(answer.stats.cache_hits))"
    for value, expected in ((1, "1 0"), (1, "1 1"), (22, "22 0")):
        (tmp_path / "jlsketch_callee.py").write_text(
            f"{header}@helper\ndef value(): return {value}"
        )
        assert run("-c", script, PYTHONPATH=str(tmp_path)) == expected


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_forked_child_has_working_threads():
    script = """
import os, threading
from jlsketch.threads import run_chunks, set_thread_count
set_thread_count(2)
def meet():
    barrier = threading.Barrier(2)
    run_chunks(lambda start, stop: barrier.wait(20), 2, 1)
meet()
if os.fork() == 0:
    meet()
    os._exit(7)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert run("-c", script) == "7"


def test_after_warm_up_nothing_compiles():
    script = """
import numpy as np, scipy.sparse, jlsketch
from numba.core.dispatcher import Dispatcher
jlsketch.warm_up()
Dispatcher.compile = None
for words in ({}, {"input_dim": 3000}, {"input_dim": 5}):
    t = jlsketch.make_transform(**words)
    for dtype in (np.float32, np.float64):
        vectors = np.ones((300, t.input_dim or 9), dtype)
        vectors.setflags(write=False)
        for given in (vectors, vectors[0], vectors[::2], scipy.sparse.coo_array(vectors)):
            t.embed(given)
    if t.input_dim is None:
        t.embed_features([["a", "e\\u0301"]])
        t.column(2**64 - 1)
print("ready")
"""
    assert run("-c", script) == "ready"
