"""The quick, seeded part of `make accuracy`."""

import numpy as np
import pytest
from scipy import stats

import jlsketch
from benchmarks.accuracy import calibrate, laws
from benchmarks.accuracy.inputs import hard_and_real
from benchmarks.accuracy.rates import UNBOUNDED, tally
from jlsketch.methods.base import Goal
from jlsketch.methods.tails import moment_bounds
from tests.core.cases import WORDS

FALSE_ALARM = 1e-5  # For one family of inputs.
TIGHT = [
    {"method": "sparse", "input_dim": UNBOUNDED},
    {"method": "dks", "input_dim": 1024},
    {"method": "srht", "input_dim": 1024},
    {"method": "fast", "input_dim": 1024},
    {"method": "wolff_l1", "input_dim": 1024},
    {"method": "gaussian", "input_dim": 256},
]


@pytest.mark.parametrize("words", TIGHT, ids=lambda words: words["method"])
def test_hard_inputs_miss_as_rarely_as_promised_and_a_scale_5_percent_off_would_show(words):
    spec = jlsketch.plan(delta=0.01, **words).spec
    inputs = hard_and_real(words["input_dim"], 16, real=False)
    assert tally(spec, inputs, range(100)).p_values(0.01).min() > FALSE_ALARM
    for gain in (0.95, 1.05):
        assert tally(spec, inputs, range(25), gain).p_values(0.01).min() < FALSE_ALARM


@pytest.mark.parametrize("name", [name for name in WORDS if name != "identity"])
def test_every_method_is_scaled_right_and_keeps_its_promise(name):
    spec = jlsketch.plan(**WORDS[name]).spec
    vectors = np.zeros((200, spec["input_dim"] or 64), np.float32)
    vectors[:, :64] = np.random.default_rng(0).choice([-1 / 8, 1 / 8], (200, 64))
    means, misses = [], []
    for seed in range(20):
        t = jlsketch.make_transform(**{**spec, "seed": seed})
        order = int(t.norm[1])  # The length is unbiased in this power.
        lengths = t.norm_factor * np.linalg.norm(t.embed(vectors), order, axis=1)
        means.append(np.mean(lengths**order))
        misses.append(np.sum(abs(lengths - 1) > t.eps))
    tolerance = stats.t.isf(1e-3, len(means) - 1) * stats.sem(means)
    assert abs(np.mean(means) - 1) < tolerance < 1.05**order - 1
    assert sum(misses) <= stats.binom.isf(1e-3, len(means) * len(vectors), t.delta)


def test_the_exact_law_agrees_with_the_real_hash_functions():
    spec = jlsketch.plan(eps=0.2, delta=0.1, input_dim=UNBOUNDED, method="sparse").spec
    counted = tally(spec, hard_and_real(UNBOUNDED, 64, real=False), range(150))
    blocks = spec["sizes"]["blocks"]
    for count in (3, 8, 32):
        family = counted.names.index(f"{count} random")
        law = laws.hashed_miss(count, spec["output_dim"] // blocks, blocks, 0.2)
        test = stats.binomtest(counted.misses[:, family].sum(), counted.trials[family], law)
        assert test.pvalue > 1e-3


@pytest.mark.parametrize("constant", calibrate.CONSTANTS[:-1], ids=lambda constant: constant.name)
def test_calibrated_constants_meet_a_goal_of_their_grid(constant):
    goals = [goal for goal in constant.goals if (goal.eps, goal.delta) == (0.1, 1e-3)]
    assert 0.1 < max(map(constant.miss, goals[:2])) / 1e-3 <= 1


def test_a_single_collision_among_many_coordinates_is_planned_for():
    assert calibrate.sparse_miss(Goal(0.05, 0.01)) <= 0.01


def test_moment_bounds_are_the_chi_square_moments():
    law = stats.chi2(40, loc=-1, scale=1 / 40)
    expected = [law.moment(order) / 0.3**order for order in (2, 4, 6)]
    assert moment_bounds(40, 0.3, 6) == pytest.approx(expected)
