"""The arguments of one solve, read and checked."""

from dataclasses import dataclass

from .._core.monitor import Monitor
from .._input.constraint_set import ConstraintSet
from .._input.input_matrix import InputMatrix
from .._input.options import Options
from .._operators import Operator
from .._results.result import Result
from .._support.linalg import nbytes
from .._support.types import Array

_PER_VARIABLE, _PER_TERM = 100, 350  # as measured


@dataclass(frozen=True, eq=False)
class Call:
    given: InputMatrix
    G: Operator  # the same matrix, with its products counted
    diagonal: Array  # G's, or an estimate of it
    constraints: ConstraintSet
    options: Options
    monitor: Monitor
    earlier: Result | None

    @property
    def held(self) -> float:
        """Bytes that any solver needs, for copies of the input, the standard form and the audit."""
        parts = self.constraints.A.parts
        terms = sum(part.rows.size for part in parts)
        frames = sum(nbytes(part.frame) for part in parts if part.frame is not None)
        return float(self.given.copied + frames + _PER_VARIABLE * self.G.n + _PER_TERM * terms)
