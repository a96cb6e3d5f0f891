"""The arguments of one solve, read and checked."""

from dataclasses import dataclass
from typing import NamedTuple

from .._dual.monitor import Monitor
from .._dual.warm_start import WarmStart
from .._operators import Operator, Split
from .._support.linalg import nbytes
from .._support.types import Array
from .constraint_set import ConstraintSet
from .input_matrix import InputMatrix
from .options import Options

_PER_VARIABLE, _PER_TERM = 100, 350  # as measured


class Earlier(NamedTuple):
    """What an earlier answer hands on, in the order of this call's variables and constraints."""

    y: Array  # in the caller's scaling
    warm_start: WarmStart
    model: Split | None = None  # X, if it was asked to be a factor model


@dataclass(frozen=True, eq=False)
class Call:
    given: InputMatrix
    G: Operator  # the same matrix, with its products counted
    diagonal: Array  # G's, or an estimate of it
    constraints: ConstraintSet
    options: Options
    monitor: Monitor
    earlier: Earlier | None = None

    @property
    def held(self) -> float:
        """Bytes that any engine needs, for copies of the input, the standard form and the audit."""
        parts = self.constraints.A.parts
        terms = sum(part.rows.size for part in parts)
        frames = sum(nbytes(part.frame) for part in parts if part.frame is not None)
        return float(self.given.copied + frames + _PER_VARIABLE * self.G.n + _PER_TERM * terms)
