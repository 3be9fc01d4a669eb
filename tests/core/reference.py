"""docs/format.md in plain Python: no NumPy, and nothing from jlsketch.

A vector is a dict from points to values, and a stage is a function from one to another.
"""

import hashlib
import math
import unicodedata
from collections import defaultdict
from statistics import NormalDist

P = 2**61 - 1


def ceil_div(a, b):
    return -(-a // b)


def pad(length):
    return max(64, 1 << (length - 1).bit_length())


def sign(bits, place):
    return -1 if bits >> place & 1 else 1


def element(word):
    return word % 2**61 % P


def polynomial(words):
    def at(x):
        h = 0
        for word in words:
            h = (h * x + element(word)) % P
        return h

    return at


def tabulation(table):
    def at(x):
        derived = b""
        for w in range(4):
            word = 0
            for i, byte in enumerate(x.to_bytes(8, "little")):
                word ^= table[(256 * i + byte) * 4 + w]
            derived += word.to_bytes(8, "little")
        h = 0
        for j, byte in enumerate(derived):
            h ^= table[8192 + 256 * j + byte]
        return h

    return at


def normal(u):
    return round(NormalDist().inv_cdf((u + 0.5) / 2**32) * 2**16) / 2**16


def subset(words, m):
    places = {}
    for last, word in enumerate(words, m - len(words)):
        place = word * (last + 1) >> 64
        places[last if place in places else place] = word
    return places


def hadamard(values):
    if len(values) == 1:
        return values
    half = len(values) // 2
    pairs = list(zip(hadamard(values[:half]), hadamard(values[half:]), strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def by_columns(column):
    def apply(vector):
        image = defaultdict(int)
        for point, value in vector.items():
            for row, entry in column(point):
                image[row] += entry * value
        return image

    return apply


class Reference:
    def __init__(self, spec):
        self.spec, self.stream, self.used_words = spec, 0, 0
        self.stages, self.energy = [], 1
        self.length = spec["input_dim"]
        if self.length is None or self.length > P:
            self.r, self.s = map(element, self.draw(2))
        self.stream = 1
        self.build(spec["method"], spec["output_dim"], spec["sizes"])

    def fingerprint(self):
        spec = self.spec
        sizes = [
            name + "=" + (",".join(map(str, size)) if isinstance(size, list) else str(size))
            for name, size in sorted(spec["sizes"].items())
        ]
        lines = ["jlsketch/1", spec["method"], str(spec["input_dim"] or "")]
        lines += [str(spec["output_dim"]), spec["hash"] or "", " ".join(sizes)]
        if spec["method"] != "identity":
            word = "seed" if spec["raw_seed"] is None else "raw_seed"
            lines.append(f"{word}={spec[word]}")
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:32]

    def words(self, stream, part, count, raw_start):
        if self.spec["raw_seed"] is None:
            place = stream.to_bytes(8, "little") + part.to_bytes(8, "little")
            message = b"jlsketch/1" + place + self.spec["seed"].encode()
            data = hashlib.shake_256(message).digest(8 * count)
        else:
            data = bytes.fromhex(self.spec["raw_seed"][16 * raw_start : 16 * (raw_start + count)])
        return [int.from_bytes(data[i : i + 8], "little") for i in range(0, 8 * count, 8)]

    def draw(self, count, part=0):
        self.used_words += count
        return self.words(self.stream, part, count, self.used_words - count)

    def reserve(self, count, parts):
        """Parts that are read only when a column needs them."""
        stream, start = self.stream, self.used_words
        self.used_words += count * parts
        return lambda part: self.words(stream, part, count, start + part * count)

    def point(self, coordinate):
        if isinstance(coordinate, int):
            if coordinate < P:
                return coordinate
            upper, lower = divmod(coordinate, 2**32)
            return (self.r**2 + upper * self.r + lower + self.s) % P
        data = unicodedata.normalize("NFC", coordinate).encode()
        h = len(data) + 2
        for start in range(0, max(len(data), 1), 7):
            h = (h * self.r + int.from_bytes(data[start : start + 7], "little")) % P
        return (h + self.s) % P

    def sums(self, coordinates):
        vector = defaultdict(int)
        for coordinate, value in coordinates.items():
            vector[self.point(coordinate)] += value
        for stage in self.stages:
            vector = stage(vector)
        return [vector.get(row, 0) for row in range(self.spec["output_dim"])]

    def sketch(self, coordinates):
        rows = self.spec["output_dim"] if self.spec["method"] == "wolff_l1" else 1
        scale = 1 / math.sqrt(self.energy * rows)
        return [value * scale for value in self.sums(coordinates)]

    def add(self, stage, length, energy):
        self.stages.append(stage)
        self.length, self.energy, self.stream = length, self.energy * energy, self.stream + 1

    def scatter(self, k, s, n):
        blocks = [(b * k // s, (b + 1) * k // s - b * k // s) for b in range(s)]
        if self.spec["method"] == "dks":
            blocks = [(0, k)] * s
        width = (max(size for _, size in blocks) - 1).bit_length() + 4
        functions = ceil_div(s, 61 // width)
        share = ceil_div(s, functions)
        bits = min(61 // share, 33)
        if self.spec["hash"] == "tabulation":
            hashes = [tabulation(self.draw(16384))]
        else:
            words = self.draw(functions * n)
            hashes = [polynomial(words[i : i + n]) for i in range(0, len(words), n)]

        def column(x):
            for b, (first, size) in enumerate(blocks):
                field = (hashes[b // share](x) >> b % share * bits) % 2**bits
                yield first + ((field >> 1) * size >> bits - 1), sign(field, 0)

        self.add(by_columns(column), k, s)

    def rotation(self, m, rounds, n, more=0):
        """The rotation as a function that gives a list, and the words that follow its own."""
        each = n or m // 64
        words = self.draw(rounds * each + more)

        def rotate(vector):
            values = [vector.get(j, 0) for j in range(m)]
            for turn in range(rounds):
                bits, per_word = words[turn * each : (turn + 1) * each], 64
                if n:
                    bits, per_word = list(map(polynomial(bits), range(ceil_div(m, 56)))), 56
                signs = (sign(bits[j // per_word], j % per_word) for j in range(m))
                values = hadamard([s * value for s, value in zip(signs, values, strict=True)])
            return values

        return rotate, words[rounds * each :]

    def sample(self, m, rounds, k, n):
        rotate, words = self.rotation(m, rounds, n, more=n or k)
        picks = [polynomial(words)(i) % m for i in range(k)] if n else sorted(subset(words, m))

        def stage(vector):
            values = rotate(vector)
            return {i: values[pick] for i, pick in enumerate(picks)}

        self.add(stage, k, m**rounds * k / m)

    def rows(self, m, n, k, t, entries_of):
        rotate, _ = self.rotation(m, 1, n)
        parts = ceil_div(k, max(2**18 // t, 1))
        height = ceil_div(k, parts)
        entries = [
            (part * height + row, place, entry)
            for part in range(parts)
            for row, place, entry in entries_of(part + 1, height, m, t)
            if row < height
        ]

        def stage(vector):
            values, image = rotate(vector), defaultdict(int)
            for row, place, entry in entries:
                image[row] += entry * values[place]
            return image

        self.add(stage, k, k * t)

    def sign_rows(self, part, height, m, t):
        words = self.draw(height * t, part)
        for row in range(height):
            for place, word in subset(words[row * t : (row + 1) * t], m).items():
                yield row, place, sign(word, 0)

    def gaussian_rows(self, part, height, m, t):
        q, place = [(m - t) * 2**64 // m], -1
        while q[-1] >= 2**32:
            q.append(q[-1] ** 2 >> 64)
        for word in self.draw(height * t + 10 * math.isqrt(height * t) + 64, part):
            chance, place = 2**64 - 1, place + 1
            for b in reversed(range(len(q) - 1)):
                if (longer := chance * q[b] >> 64) > word | (2**32 - 1):
                    chance, place = longer, place + 2**b
            yield *divmod(place, m), normal(word % 2**32)

    def cut_entries(self, k, n, ternary=False):
        per_value = 12 if ternary else 56
        count = ceil_div(k, per_value)
        fits = self.length is not None and self.length * count <= P
        words = self.draw(n if fits else n + 1)
        h, step = polynomial(words[:n]), self.length if fits else element(words[n])

        def column(x):
            values = [h((x + w * step) % P) for w in range(count)]
            for i in range(k):
                value, place = values[i // per_value], i % per_value
                digit = value // 6**place % 6 if ternary else value >> place & 1
                yield i, {0: 1, 1: -1}.get(digit, 0)

        self.add(by_columns(column), k, k / 3 if ternary else k)

    def gaussian(self, k):
        part = self.reserve(ceil_div(k, 2), self.length or 1)

        def column(x):
            words = part(x)
            return ((i, normal((words[i // 2] >> i % 2 * 32) % 2**32)) for i in range(k))

        self.add(by_columns(column), k, k)

    def bits(self, k):
        each = ceil_div(k, 64)
        part = self.reserve(64 * each, self.length // 64)

        def column(x):
            words = part(x // 64)
            return ((i, sign(words[x % 64 * each + i // 64], i % 64)) for i in range(k))

        self.add(by_columns(column), k, k)

    def build(self, method, k, sizes):
        n, t = sizes.get("independence"), sizes.get("entries")
        m = sizes.get("length") or pad(self.length or 1)
        if method in ("sparse", "hashing", "dks"):
            self.scatter(k, sizes.get("blocks") or sizes.get("copies") or 1, n)
        elif method == "srht":
            self.sample(m, 2, k, None)
        elif method == "wolff_l1" and t == m:
            rotate, _ = self.rotation(m, 1, n)
            self.add(lambda vector: dict(enumerate(rotate(vector))), m, m)
            self.bits(k)
        elif method in ("fast", "wolff", "wolff_l1"):
            self.rows(m, n, k, t, self.gaussian_rows if method == "fast" else self.sign_rows)
        elif method == "gaussian":
            self.gaussian(k)
        elif method != "identity":
            for i, dim in enumerate(sizes.get("inner_dims", [])):
                self.cut_entries(dim, sizes["inner_independence"][i])
            for dim in sizes.get("hashed_dims", []):
                self.scatter(dim, 1, 4)
            for dim in sizes.get("sampled_dims", []):
                self.sample(pad(self.length), 1, dim, sizes["sample_independence"])
            self.cut_entries(k, n, ternary=method == "achlioptas")
