"""The JSON answers, for the OpenAPI document. Routes write them straight from arrays."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Guarantee = Literal["exact", "proven", "calibrated", "conditional"]


class Problem(BaseModel):
    """An RFC 9457 problem document. Some add members such as `line` or `committed`."""

    type: str
    title: str
    status: int
    code: str = Field(description="Stable; programs should branch on it.")
    detail: str = Field(description="The rule, the value received and the remedy.")


class Status(BaseModel):
    status: str


class Plan(BaseModel):
    spec: dict[str, Any] = Field(description="Fixes the matrix: `make_transform(**spec)`.")
    method: str
    output_dim: int
    eps: float
    delta: float
    guarantee: Guarantee
    random_bits: int
    lower_bound_dim: int
    bytes_per_key: int
    stages: list[dict[str, Any]]
    warnings: list[str]
    alternatives: list[dict[str, Any]]


class Collection(Plan):
    name: str
    fingerprint: str
    count: int = Field(description="The number of keys.")
    bytes: int = Field(description="`count` times `bytes_per_key`.")
    applied: int = Field(description="Records applied since the collection was made.")


class Collections(BaseModel):
    collections: list[Collection]
    damaged: list[str] = Field(description="Collections that failed their checks.")


class Applied(BaseModel):
    applied: int
    skipped: int | None = Field(None, description="With a stream: records that it already had.")
    committed: int | None = Field(None, description="With a stream: all its records so far.")


class Committed(BaseModel):
    committed: int
    bookmark: str | None = Field(None, description="If the stream's last write gave one.")


class Sketches(BaseModel):
    sketches: list[list[float]]
    fingerprint: str


class Sketch(BaseModel):
    key: str
    sketch: list[float]
    fingerprint: str


class Keys(BaseModel):
    keys: list[str]
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")


class _Interval(BaseModel):
    value: float
    low: float
    high: float


class _Confident(BaseModel):
    confidence: float = Field(description="The chance that one interval holds the true value.")
    guarantee: Guarantee


class Estimate(_Confident, _Interval):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "value": 9.9,
                    "low": 9.0,
                    "high": 11.0,
                    "confidence": 0.999,
                    "guarantee": "calibrated",
                }
            ]
        }
    )


class Estimates(_Confident):
    values: list[list[float]]
    low: list[list[float]]
    high: list[list[float]]


class Neighbour(_Interval):
    key: str


class Neighbours(_Confident):
    results: list[Neighbour]
    limit: int = Field(description="The limit that was in force.")


class NeighbourLists(_Confident):
    results: list[list[Neighbour]]
    limit: int = Field(description="The limit that was in force.")


class Coordinate(_Interval):
    feature: str | None = None
    index: int | str | None = Field(None, description="As it was given.")


class Explanation(_Confident):
    results: list[Coordinate]
