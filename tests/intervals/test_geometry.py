"""The derivations, with no chance in them: under any matrix that keeps the lengths which an
interval rests on, the interval holds, and under some such matrix it is nearly reached."""

from types import SimpleNamespace

import numpy as np
import pytest

from jlsketch import explain, metrics

ANGLES = [1e-7, 0.01, 0.4, 1.0, np.pi / 2, 2.5, np.pi - 1e-3]


def promise(eps, **more):
    facts = {"method": "any", "output_dim": 2, "norm": "l2", "norm_factor": 1.0, "scale": 1.0}
    facts |= {"pair_delta": 0.01, "guarantee": "proven", "dtype": np.dtype(np.float64)}
    return SimpleNamespace(eps=eps, **facts, **more)


def direction(angle):
    return np.array([np.cos(angle), np.sin(angle)])


def allowed_matrices(eps, angles, count=4000):
    """Maps of the plane under which each of these directions keeps its length, often barely."""
    rng = np.random.default_rng(0)
    x, y = direction(np.array(angles))
    terms = np.c_[x * x, 2 * x * y, y * y]  # A squared length is linear in the Gram matrix.
    squares = (1 + eps * np.clip(rng.uniform(-2, 2, (3, count)), -1, 1)) ** 2
    entries = np.linalg.solve(terms[:3], squares)
    kept = np.abs(np.sqrt(np.abs(terms @ entries)) - 1).max(axis=0) <= eps + 1e-14
    kept &= (entries[0] > 0) & (entries[0] * entries[2] > entries[1] ** 2 + 1e-9)
    grams = entries[[0, 1, 1, 2]].T[kept].reshape(-1, 2, 2)
    assert len(grams) > 300
    return np.linalg.cholesky(grams).transpose(0, 2, 1)


def check(truth, low, high, tight_to):
    assert (low <= truth + 1e-12 * abs(truth)).all()
    assert (high >= truth - 1e-12 * abs(truth)).all()
    assert ((truth - low) / (high - low)).min() < tight_to
    assert ((high - truth) / (high - low)).min() < tight_to


@pytest.mark.parametrize("eps", [0.01, 0.1, 0.3, 0.45, 0.9])
@pytest.mark.parametrize("angle", ANGLES)
def test_the_cosine_interval_follows_from_four_lengths(eps, angle):
    maps = allowed_matrices(eps, np.arange(4) * np.pi / 4)
    a, b = maps @ direction(angle / 2), maps @ direction(-angle / 2)
    units = [rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (a, b)]
    values = np.square(units[0] - units[1]).sum(axis=1) / 2
    low, high, confidence = metrics.bounds(promise(eps), "cosine", values, 1, 1)
    check(2 * np.sin(angle / 2) ** 2, low, high, tight_to=0.02 if eps <= 0.1 else 1)
    assert ((low >= 0) & (high <= 2)).all()
    assert confidence == pytest.approx(0.96)


@pytest.mark.parametrize("eps", [0.01, 0.1, 0.45, 0.9])
@pytest.mark.parametrize("angle", ANGLES[1:])
def test_the_dot_interval_follows_from_four_lengths(eps, angle):
    maps = allowed_matrices(eps, [0, np.pi / 2, angle / 2, -angle / 2], count=20_000)
    a, b = 1e6 * maps @ direction(angle / 2), 1e-3 * maps @ direction(-angle / 2)
    norms = np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)
    low, high, confidence = metrics.bounds(promise(eps), "dot", (a * b).sum(axis=1), *norms)
    check(1e3 * np.cos(angle), low, high, tight_to=0.02 if eps <= 0.1 else 1)
    assert confidence == pytest.approx(0.96)


@pytest.mark.parametrize("eps", [0.1, 0.6])
@pytest.mark.parametrize("angle", ANGLES[2:-1])
def test_a_coordinate_interval_follows_from_three_lengths(eps, angle):
    found = []
    for matrix in allowed_matrices(eps, [0, np.pi / 2, angle / 2], count=1500)[:300]:
        column = matrix @ direction(-angle / 2)
        t = promise(eps, count_sketch_blocks=None)
        t.accumulate = lambda sums, *_, column=column: np.copyto(sums, column)
        found.append(explain.coordinates(t, matrix @ direction(angle / 2) * 7, np.zeros(1, "u8")))
    low, high = np.array([(one.low[0], one.high[0]) for one in found]).T
    check(7 * np.cos(angle), low, high, tight_to=0.02 if eps <= 0.1 else 1)
    assert found[0].confidence == pytest.approx(0.97)
