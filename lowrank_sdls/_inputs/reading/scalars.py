"""Reading the caller's words, flags and single numbers."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def in_range(value: Any, name: str, low: float, high: float = math.inf, kind: type = Real) -> Any:
    """None, or a number with low ≤ value ≤ high."""
    if value is None:
        return None
    if not isinstance(value, kind) or isinstance(value, bool):
        raise TypeError(
            f"{name} must be {'an integer' if kind is Integral else 'a number'}, not {value!r}"
        )
    if not low <= value <= high:  # type: ignore[operator]
        limit = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {limit}, not {value!r}")
    return value
