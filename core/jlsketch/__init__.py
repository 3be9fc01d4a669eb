"""Johnson-Lindenstrauss transforms that are stored as a seed.

`plan` sizes a transform and `make_transform` builds one. Names load on first use, so that
`import jlsketch.errors` does not load Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jlsketch.errors import (
    IncompatibleSketch,
    InvalidInput,
    InvalidSpec,
    JLSketchError,
    PlanTooLarge,
    UnsupportedMetric,
    ZeroVector,
)

if TYPE_CHECKING:
    from jlsketch._transform import Transform, make_transform, warm_up
    from jlsketch.metrics import Estimate
    from jlsketch.planner import Plan, plan
    from jlsketch.threads import set_thread_count, thread_count

_HOMES = {
    "Estimate": "metrics",
    "Plan": "planner",
    "Transform": "_transform",
    "make_transform": "_transform",
    "plan": "planner",
    "set_thread_count": "threads",
    "thread_count": "threads",
    "warm_up": "_transform",
}

__all__ = [
    "Estimate",
    "IncompatibleSketch",
    "InvalidInput",
    "InvalidSpec",
    "JLSketchError",
    "Plan",
    "PlanTooLarge",
    "Transform",
    "UnsupportedMetric",
    "ZeroVector",
    "make_transform",
    "plan",
    "set_thread_count",
    "thread_count",
    "warm_up",
]


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:  # A type checker would otherwise accept any name.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'jlsketch' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"jlsketch.{_HOMES[name]}"), name)
        return globals()[name]
