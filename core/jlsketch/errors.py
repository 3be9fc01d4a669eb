"""The exception tree. A message gives the rule, the value received and the remedy."""

from typing import Any


class JLSketchError(Exception):
    """Root of every error that jlsketch raises on purpose.

    `details` holds JSON-ready facts for programs, such as `line` or `committed`.
    """

    def __init__(self, message: str, **details: Any) -> None:
        super().__init__(message)
        self.details = details


class InvalidInput(JLSketchError, ValueError):
    """A vector, index, key, value or argument breaks a rule."""


class InvalidSpec(InvalidInput):
    """The settings do not describe a transform."""


class PlanTooLarge(InvalidSpec):
    """The settings describe a transform that is too large to run."""


class UnsupportedMetric(InvalidInput):
    """The method cannot estimate this quantity."""


class ZeroVector(InvalidInput):
    """A cosine was asked of a vector that has no direction."""


class IncompatibleSketch(JLSketchError, ValueError):
    """A sketch was made by another transform."""
