"""Over many seeds of the real transforms, intervals hold as often as they say."""

import numpy as np
import pytest
from scipy.stats import binom

import jlsketch
from jlsketch import explain, metrics
from tests.intervals.cases import load

SEEDS = 200
FALSE_ALARM = 1e-6
LOOSE = {"eps": 0.15, "delta": 0.01}  # Misses are then common enough to count.


def truths(a, b):
    dots = (a * b).sum(axis=1)
    units = [rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (a, b)]
    cosines = np.square(units[0] - units[1]).sum(axis=1) / 2
    return {"euclidean": np.linalg.norm(a - b, axis=1), "cosine": cosines, "dot": dots}


def assert_covers(misses, confidence):
    """`misses` is seeds × cases. Seeds are independent, so each case's count is binomial."""
    misses = np.array(misses)
    allowed = binom.isf(FALSE_ALARM / misses.shape[1], len(misses), 1 - confidence)
    assert misses.sum(axis=0).max() <= allowed
    # Cases of one seed depend on each other, so their mean is held to the law of a single one.
    assert misses.mean(axis=1).sum() <= binom.isf(1e-3, len(misses), 1 - confidence)


def measure(data, words, seeds=SEEDS, distortion=1.0):
    """For each metric and for `explain`: which intervals missed, and their confidence."""
    a, b = load(data)
    dense_a, dense_b = a.toarray(), b.toarray()
    exact, difference = truths(dense_a, dense_b), dense_a - dense_b
    spec = jlsketch.plan(input_dim=a.shape[1], dtype="float64", **words).spec
    misses, confidences = {name: [] for name in [*exact, "explain"]}, {}
    for seed in range(seeds):
        t = jlsketch.make_transform(**spec | {"seed": seed})
        left, right = t.embed(a) * distortion, t.embed(b) * distortion
        for metric in exact if t.norm == "l2" else ["euclidean"]:
            found = metrics.estimate_matrix(t, left, right, metric)
            low, high = found.low.diagonal(), found.high.diagonal()
            misses[metric].append((exact[metric] < low) | (exact[metric] > high))
            confidences[metric] = found.confidence
        if t.norm == "l2":
            missed = []
            for pair in range(0, len(left), 7):
                order = np.argsort(-np.abs(difference[pair]))
                indices = order[[0, 1, 20, -1]]
                points = t.locate_indices(indices.astype(np.uint64))
                found = explain.coordinates(t, left[pair], points, minus=right[pair])
                truth = difference[pair, indices]
                missed.extend((truth < found.low) | (truth > found.high))
            misses["explain"].append(missed)
            confidences["explain"] = found.confidence
    return {name: (misses[name], confidence) for name, confidence in confidences.items()}


@pytest.mark.parametrize("method", ["sparse", "srht"])
@pytest.mark.parametrize("data", ["hard", "fashion-mnist", "gcide"])
def test_intervals_cover_at_their_confidence(data, method):
    for misses, confidence in measure(data, LOOSE | {"method": method}).values():
        assert confidence >= 0.96 - 1e-12
        assert_covers(misses, confidence)


@pytest.mark.parametrize(
    "words",
    [
        {"method": "fast"},
        {"method": "gaussian"},
        {"method": "hashing", "eps": 0.25, "delta": 0.03},
        {"method": "wolff_l1", "eps": 0.3},
    ],
    ids=lambda words: words["method"],
)
def test_intervals_of_other_methods_cover_on_hard_inputs(words):
    for misses, confidence in measure("hard", LOOSE | words, seeds=60).values():
        assert_covers(misses, confidence)


@pytest.mark.parametrize(
    ("distortion", "names"), [(1.05, ["euclidean", "dot"]), (1.25, ["explain"])]
)
def test_a_wrong_scale_is_noticed(distortion, names):
    measured = measure("hard", {"method": "sparse", "eps": 0.05, "delta": 0.01}, 30, distortion)
    for name in names:
        with pytest.raises(AssertionError):
            assert_covers(*measured[name])


def test_conditional_hashing_explains_at_the_lower_confidence_that_it_has():
    vector, misses = np.r_[np.ones(2500), np.zeros(1500)], []
    indices = np.array([0, 1, 2499, 3000], np.uint64)
    for seed in range(SEEDS):
        t = jlsketch.make_transform(
            method="hashing", max_peakiness=0.02, eps=0.2, seed=seed, input_dim=4000
        )
        found = explain.coordinates(t, t.embed(vector), t.locate_indices(indices))
        misses.append((vector[indices] < found.low) | (vector[indices] > found.high))
    assert found.guarantee == "conditional"
    assert 0.9 < found.confidence < 1 - 3 * t.delta
    assert_covers(misses, found.confidence)


def test_n_points_covers_all_pairs_at_once():
    points = np.random.default_rng(1).standard_normal((60, 700))
    exact = np.linalg.norm(points[:, None] - points, axis=2)

    def some_pair_missed(seed, **words):
        t = jlsketch.make_transform(method="sparse", eps=0.2, delta=0.02, seed=seed, **words)
        sketches = t.embed(points)
        found = metrics.estimate_matrix(t, sketches, sketches)
        return [((exact < found.low) | (exact > found.high)).any()]

    assert_covers([some_pair_missed(seed, n_points=60) for seed in range(100)], 0.98)
    assert np.mean([some_pair_missed(seed) for seed in range(20)]) > 0.9
