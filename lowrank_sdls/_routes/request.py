"""What the caller asked of a route, beyond the problem itself."""

from dataclasses import dataclass
from typing import NamedTuple

from .._dual.count import Clearance
from .._methods import Method
from .._types import Array, Matrix


class EntryWeighting(NamedTuple):
    """Minimise ‖weights ∘ (X − target)‖; X = PXP if there is a projector P."""

    weights: Array
    target: Array
    projector: Matrix | None


@dataclass(frozen=True, eq=False)
class Request:
    method: Method | None = None  # None leaves the choice open
    eigensolver: str = "auto"
    pattern: Matrix | None = None  # CSR: where X may be nonzero
    objective_rtol: float | None = None  # on the splitting route, if looser than rtol
    entry_weighting: EntryWeighting | None = None
    start: Array | None = None
    vectors: Array | None = None
    clearance: Clearance | None = None
