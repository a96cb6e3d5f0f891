"""The arguments of one solve, read and checked."""

from dataclasses import dataclass

from .._core.monitor import Monitor
from .._input.constraint_set import ConstraintSet
from .._input.input_matrix import InputMatrix
from .._input.options import Options
from .._operators import Operator
from .._results.result import Result
from .._support.types import Array


@dataclass(frozen=True, eq=False)
class Call:
    given: InputMatrix
    G: Operator  # the same matrix, with its products counted
    diagonal: Array  # G's, or an estimate of it
    constraints: ConstraintSet
    options: Options
    monitor: Monitor
    earlier: Result | None
