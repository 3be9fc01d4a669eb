"""Chances of a miss on the hard inputs under ideal randomness, computed rather than simulated.

Most invert a characteristic function, and are good to about 1e-13. None shares code with the
planner's own models, which they are here to check.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import stats
from scipy.linalg import hadamard
from scipy.special import betainc, betaincc, expm1, log1p

ENUMERATED_WIDTH = 16
TYPICAL_PATTERNS = 4
NODES = 512


def square_window(eps: float) -> tuple[float, float]:
    return (1 - eps) ** 2, (1 + eps) ** 2


def hashed_errors(
    count: int, rows: int, blocks: int, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """The law of the squared length's error for `count` equal coordinates, out to about ±`reach`.

    Each of `blocks` blocks hashes them into `rows` rows. Row loads are made independent Poisson
    numbers, and a Fourier transform picks out the case that they add up to `count`.
    """
    size = 2 * math.ceil(reach * blocks * count / 2) + 64
    turns = 2 * np.pi * np.arange(size // 2 + 1) / size
    nodes = 16 * math.isqrt(count) + 48
    spins, load = 2 * np.pi * np.arange(nodes)[:, None] / nodes, count / rows
    loads = np.arange(2, min(count, math.ceil(load + 10 * math.sqrt(load)) + 24) + 1)
    effects = np.zeros((len(loads), len(turns)), complex)
    for effect, m in zip(effects, loads, strict=True):
        plus = np.arange(m + 1)
        products = ((2 * plus - m) ** 2 - m) // 2
        effect += stats.binom.pmf(plus, m, 0.5) @ expm1(1j * products[:, None] * turns)
    free = load * expm1(1j * spins)
    collisions = (stats.poisson.pmf(loads, load) * np.exp(1j * spins * loads - free)) @ effects
    base, change = rows * free - 1j * spins * count, rows * log1p(collisions)
    with np.errstate(all="ignore"):
        small = np.exp(base) * expm1(change)
        excess = np.where(abs(change) < 1, small, np.exp(base + change) - np.exp(base))
        block = excess.sum(axis=0) / np.exp(base).sum().real
        chances = np.fft.irfft(np.nan_to_num(np.exp(blocks * log1p(block))).conj(), size)
    return np.fft.fftfreq(size, 1 / size) * 2 / (blocks * count), chances


def hashed_miss(count: int, rows: int, blocks: int, eps: float) -> float:
    low, high = square_window(eps)
    errors, chances = hashed_errors(count, rows, blocks, 3 * (high - 1))
    # An error that is exactly at the limit may round either way, so it counts as a miss.
    return float(chances[(errors < low - 1 + 1e-12) | (errors > high - 1 - 1e-12)].sum())


@cache
def spectra(width: int) -> list[tuple[float, np.ndarray]]:
    """(chance, sorted magnitudes) of H·D on `width` ones: the hard input for Hadamard methods.

    Up to 16, every sign pattern is counted. Beyond, one pattern stands for all those at its
    distance from a row of H, and a few random ones for the rest.
    """
    matrix = hadamard(width)
    if width <= ENUMERATED_WIDTH:
        signs = 1 - 2 * (np.arange(2**width)[:, None] >> np.arange(width) & 1)
        kinds, counts = np.unique(np.sort(abs(signs @ matrix)), axis=0, return_counts=True)
        return list(zip(counts / 2**width, kinds, strict=True))
    rng = np.random.default_rng(width)
    flips = range(width // 4)
    chances = [2 * width * math.comb(width, count) / 2**width for count in flips]
    patterns = [np.where(rng.permutation(width) < count, -1, 1) for count in flips]
    chances += [(1 - sum(chances)) / TYPICAL_PATTERNS] * TYPICAL_PATTERNS
    patterns += list(rng.choice([-1, 1], (TYPICAL_PATTERNS, width)))
    return [(p, np.sort(abs(signs @ matrix))) for p, signs in zip(chances, patterns, strict=True)]


def worst_rotated(miss: Callable[[np.ndarray], float], negligible: float) -> float:
    """The worst, over the hard input's width, of the mean of `miss(magnitudes)`."""
    return max(
        sum(p * miss(levels) if p > negligible else p for p, levels in spectra(2**power))
        for power in range(7)
    )


def _mean_miss(term: Callable[[np.ndarray], np.ndarray], n: int, low: float, high: float) -> float:
    """For a mean of `n` terms whose characteristic function, less 1, is `term`."""
    step = 2 * np.pi / (12 * (high - low))
    turns = (np.arange(NODES) + 0.5) * step
    mean = np.exp(n * log1p(term(turns / n)))
    window = (np.exp(-1j * turns * low) - np.exp(-1j * turns * high)) / turns
    return max(1 - float((window * mean).imag.sum()) * step / np.pi, 0.0)


def _coarsened(values: np.ndarray, chances: np.ndarray, size: int = 256) -> tuple[np.ndarray, ...]:
    """A law on fewer points, with the same mean and slightly more spread."""
    keep = chances > 1e-16
    values, chances = values[keep], chances[keep] / chances[keep].sum()
    if len(values) <= size:
        return values, chances
    grid = np.linspace(values.min(), values.max(), size)
    below, rest = np.divmod(values - grid[0], grid[1] - grid[0])
    upper, below = chances * rest / (grid[1] - grid[0]), below.astype(int)
    weights = np.bincount(below, chances - upper, size + 1) + np.bincount(
        below + 1, upper, size + 1
    )
    return grid, weights[:size]


def _thinned_sum(steps: np.ndarray, repeats: int, q: float, size: int, signed: bool) -> np.ndarray:
    """The law, modulo `size`, of a sum that takes each of the repeated steps with chance `q`."""
    values, counts = np.unique(steps, return_counts=True)
    turns = expm1(-2j * np.pi * np.outer(values, np.arange(size // 2 + 1)) / size)
    factors = 1 + q * (turns.real if signed else turns)
    return np.fft.irfft((factors ** (counts[:, None] * repeats)).prod(axis=0), size)


def gaussian_rows_miss(levels: np.ndarray, length: int, entries: int, k: int, eps: float) -> float:
    """`fast`: a row's square is chi-square times the sum of the squares that the row meets."""
    width = len(levels)
    unit = int(np.gcd.reduce(levels))
    steps = (levels // unit) ** 2
    size = 1 << int(2 * entries * steps.mean() + 40 * steps.max()).bit_length()
    chances = _thinned_sum(steps, length // width, entries / length, size, signed=False)
    variances, chances = _coarsened(np.arange(size) * unit**2 / (width * entries), chances)

    def term(turns: np.ndarray) -> np.ndarray:
        return expm1(-0.5 * log1p(-2j * np.outer(turns, variances))) @ chances

    return _mean_miss(term, k, *square_window(eps))


def l1_rows_miss(levels: np.ndarray, length: int, entries: int, k: int, eps: float) -> float:
    """`wolff_l1`. Rows that are not dense are taken to keep each entry independently."""
    spread = math.sqrt(len(levels) * entries)
    size = 1 << int(24 * spread).bit_length()
    chances = _thinned_sum(levels, length // len(levels), entries / length, size, signed=True)
    lengths = abs(np.fft.fftfreq(size, 1 / size)) / spread * math.sqrt(math.pi / 2)
    lengths, chances = _coarsened(lengths, chances)
    return _mean_miss(lambda t: expm1(1j * np.outer(t, lengths)) @ chances, k, 1 - eps, 1 + eps)


def sample_miss(levels: np.ndarray, size: int, error: float) -> float:
    """One round of H·D, then `size` coordinates with replacement."""
    squares = levels**2 / len(levels)
    if squares.min() == squares.max():
        return 0.0
    return _mean_miss(
        lambda t: expm1(1j * np.outer(t, squares)).mean(axis=1), size, 1 - error, 1 + error
    )


def unspread_miss(length: int, k: int, eps: float) -> float:
    """`srht`, estimated: a uniform vector's miss, plus that by the worst rare path.

    On that path, the first round gathers `width` ones into `length / width` coordinates, and the
    second puts a large share of the mass on `width` equal ones. The rest is taken as uniform.
    """
    low, high = (bound * k / length for bound in square_window(eps))

    def miss(taken: np.ndarray, among: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        a, b = np.maximum(taken, 1e-9) / 2, np.maximum(among - taken, 1e-9) / 2
        return betainc(a, b, np.clip(low, 0, 1)) + betaincc(a, b, np.clip(high, 0, 1))

    uniform = float(miss(np.array(k), length, np.array(low), np.array(high))) * (k < length)
    worst = 0.0
    for width in (2**power for power in range(1, 8) if 2**power < length):
        gathered, hits = length // width, np.arange(min(width, k) + 1)
        flips = np.arange(gathered // 2)[:, None]
        shares = np.minimum((1 - 2 * flips / gathered) ** 2, 1 - 1e-12)
        chances = 2 * gathered * stats.binom.pmf(flips, gathered, 0.5)
        rare = ((chances < 1e-2) & (chances > 1e-40)).ravel()
        shares, chances = shares[rare], chances[rare]
        bounds = ((bound - shares * hits / width) / (1 - shares) for bound in (low, high))
        misses = miss(k - hits, length - width, *bounds) * stats.hypergeom.pmf(
            hits, length, width, k
        )
        excess = float(chances.ravel() @ (misses.sum(axis=1) - uniform))
        worst = max(worst, min(2 * width / 2**width, 1) * excess)
    return uniform + worst
