"""Format 1 is frozen. If a test here fails, mend the code: never the pinned values."""

import json
import random
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import jlsketch
from jlsketch.methods import METHODS
from tests.core.cases import WORDS, transform
from tests.core.reference import P, Reference

PINNED = json.loads(Path(__file__).with_name("pinned.json").read_text(encoding="utf-8"))
every_pinned_case = pytest.mark.parametrize("case", PINNED, ids=lambda case: case["name"])


def coordinates_of(case):
    return {int(index): value for index, value in case["indices"].items()} | case["features"]


def sums_of(t, coordinates):
    sums = np.zeros((1, t.output_dim))
    for coordinate, value in coordinates.items():
        if isinstance(coordinate, str):
            utf8 = np.frombuffer(coordinate.encode(), np.uint8)
            point = t.locate_features(np.array([0, len(utf8)], np.int32), utf8)
        else:
            point = t.locate_indices(np.array([coordinate], np.uint64))
        t.accumulate(sums, np.zeros(1, np.int32), point, np.array([float(value)]))
    return sums[0].tolist()


def test_every_method_is_pinned():
    assert {case["spec"]["method"] for case in PINNED} == set(METHODS)


@every_pinned_case
def test_pinned_specs_give_pinned_sketches(case):
    t = jlsketch.make_transform(**case["spec"])
    assert t.spec == case["spec"]
    assert (t.fingerprint, t.scale) == (case["fingerprint"], case["scale"])
    assert sums_of(t, coordinates_of(case)) == case["sums"]


@every_pinned_case
def test_the_plain_implementation_gives_pinned_sketches(case):
    plain = Reference(case["spec"])
    assert plain.fingerprint() == case["fingerprint"]
    assert plain.sketch(coordinates_of(case)) == [value * case["scale"] for value in case["sums"]]


@pytest.mark.parametrize(
    "words",
    [
        {"method": "sparse", "input_dim": 5000, "eps": 0.03, "delta": 1e-9},
        {"method": "srht", "input_dim": 5000},
        {"method": "srht", "input_dim": 3, "eps": 0.5, "delta": 0.1},
        {"method": "fast", "input_dim": 10, "eps": 0.6, "delta": 0.4},
        {"method": "wolff", "input_dim": 5000, "eps": 0.25, "delta": 0.1},  # Two parts of rows.
    ],
    ids=str,
)
def test_the_plain_implementation_agrees_on_dense_and_sparse_input(words):
    t = jlsketch.make_transform(seed="größe", **words)
    rng, vector = np.random.default_rng(0), np.zeros(t.input_dim)
    vector[rng.integers(t.input_dim, size=20)] = rng.integers(1, 9, 20)
    expected = Reference(t.spec).sketch({j: x for j, x in enumerate(vector.tolist()) if x})
    assert t.embed(vector).tolist() == expected
    assert t.embed(scipy.sparse.csr_array(vector[None]))[0].tolist() == expected


@pytest.mark.parametrize("name", [name for name in WORDS if name != "gaussian"] + ["bounded"])
def test_a_raw_seed_is_used_as_it_stands_and_in_full(name):
    words = WORDS.get(name, {"method": "gaussian", "input_dim": 50, "eps": 0.4})
    bits = jlsketch.plan(**words).random_bits
    t = jlsketch.make_transform(raw_seed=random.Random(0).randbytes(bits // 8).hex(), **words)
    plain = Reference(t.spec)
    coordinates = {1: 2, 49: -1} if t.input_dim else {P + 1: 2, "x": -1}
    assert sums_of(t, coordinates) == plain.sums(coordinates)
    assert (64 * plain.used_words, plain.fingerprint()) == (bits, t.fingerprint)


def test_the_example_in_the_docs_is_a_real_spec():
    page = (Path(__file__).parents[2] / "docs/format.md").read_text(encoding="utf-8")
    spec = json.loads(re.search("```json(.*?)```", page, re.DOTALL)[1])
    assert spec == transform("sparse").spec
