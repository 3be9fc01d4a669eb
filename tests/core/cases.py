"""Small transforms that between them use every method and every kind of stage."""

import numpy as np
import scipy.sparse

import jlsketch

LOOSE = {"eps": 0.5, "delta": 0.1}
WORDS = {
    "sparse": {"method": "sparse"},
    "sparse, uneven blocks": {"method": "sparse", "output_dim": 101, "input_dim": 700},
    "hashing": {"method": "hashing", **LOOSE},
    "hashing, tabulation": {"method": "hashing", "hash": "tabulation", **LOOSE},
    "dks": {"method": "dks", "eps": 0.3, "delta": 0.01},
    "srht": {"method": "srht", "input_dim": 700, "eps": 0.3},
    "fast": {"method": "fast", "input_dim": 700, "eps": 0.3},
    "wolff": {"method": "wolff", "input_dim": 3000, **LOOSE},
    "wolff_l1, dense": {"method": "wolff_l1", "input_dim": 200, "eps": 0.2, "delta": 0.1},
    "wolff_l1, sparse": {"method": "wolff_l1", "input_dim": 5000, "eps": 0.9, "delta": 0.4},
    "kmn": {"method": "kmn", "eps": 0.9, "delta": 0.3},
    "kmn_sampler": {"method": "kmn_sampler", "input_dim": 8000, **LOOSE},
    "kmn_fast": {"method": "kmn_fast", **LOOSE},
    "signs": {"method": "signs", "eps": 0.3, "delta": 0.01},
    "achlioptas": {"method": "achlioptas", "input_dim": 700, **LOOSE},
    "gaussian": {"method": "gaussian", "eps": 0.3},
    "identity": {"method": "identity", "input_dim": 90},
}


def transform(name, seed=7):
    return jlsketch.make_transform(seed=seed, **WORDS[name])


def counts(t, rows, per_row=20, seed=0):
    """Small whole numbers, on which every order of addition gives the same sums."""
    rng = np.random.default_rng(seed)
    width, size = t.input_dim or 300, rows * per_row
    places = np.repeat(np.arange(rows), per_row), rng.integers(width, size=size)
    values = rng.integers(-5, 6, size).astype(float)
    return scipy.sparse.coo_array((values, places), (rows, width))
