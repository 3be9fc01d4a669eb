"""The stage that keeps every coordinate."""

from dataclasses import dataclass
from typing import Any

from jlsketch.errors import InvalidInput
from jlsketch.kernels.types import Floats, Integers, Words
from jlsketch.kernels.updates import add_coordinates
from jlsketch.stages.base import MINIATURE_DIM, ColumnStage
from jlsketch.stages.randomness import Source


@dataclass(frozen=True)
class Identity(ColumnStage):
    output_dim: int

    energy = 1.0
    random_words = 0

    def cost(self, length: int) -> int:
        return length

    def describe(self) -> list[dict[str, Any]]:
        return [{"kind": "identity", "output_dim": self.output_dim}]

    def miniature(self) -> "Identity":
        return Identity(MINIATURE_DIM)

    def apply(self, source: Source, vectors: Floats, out: Floats) -> None:
        out[:] = vectors

    def add(
        self, source: Source, sums: Floats, rows: Integers, points: Words, values: Floats
    ) -> None:
        if (largest := int(points.max())) >= self.output_dim:
            raise InvalidInput(f"a point must be below {self.output_dim}, got {largest}")
        add_coordinates(sums, rows, points, values)
