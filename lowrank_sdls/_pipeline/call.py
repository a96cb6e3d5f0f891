"""The arguments of one solve, read and checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.monitor import Monitor
from .._input.constraint_set import ConstraintSet, read_constraints
from .._input.input_matrix import InputMatrix, read_input_matrix
from .._input.options import Options, read_monitor, read_options
from .._operators import Operator, watch
from .._reading.scalars import one_of
from .._results.result import Result
from .._solvers.models.rules import check_model
from .._solvers.table import METHODS
from .._spectrum.estimates import rough_diagonal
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

    @classmethod
    def read(cls, G: Any, constraints: Any, named: Mapping[str, Any]) -> "Call":
        """`named` holds every keyword argument of `solve`."""
        monitor, earlier = read_monitor(named), named["warm_start"]
        if earlier is not None and not isinstance(earlier, Result):
            raise TypeError(f"warm_start must be a Result, not {type(earlier).__name__}")
        asymmetry = one_of(named["asymmetry"], "asymmetry", ("error", "average", "keep"))
        given = read_input_matrix(G, asymmetry, gaps=named["entry_weights"] is not None)
        options = read_options(named, given.space, METHODS)
        monitor.count(given.products)
        G = watch(given.operator, monitor.count)
        diagonal = rough_diagonal(G, options.rng)
        constraints = read_constraints(constraints, G, diagonal, given, options)
        if options.form.is_model:
            check_model(given, constraints, options)
        if given.missing is not None:
            _check_missing(given.missing, constraints, options)
        return cls(given, G, diagonal, constraints, options, monitor, earlier)


def _check_missing(missing: Array, constraints: ConstraintSet, options: Options) -> None:
    def first(where: Array) -> str:
        return ", ".join(constraints.space.name(i) for i in np.argwhere(where)[0])

    assert options.entry_weights is not None
    if not options.form.is_free:
        raise ValueError(
            f"G has NaN at [{first(missing)}], and {options.form} fills in no missing entries. "
            "Put a number there, or leave that option out."
        )
    if (weighted := missing & (options.entry_weights.toarray() > 0)).any():
        raise ValueError(
            f"G has NaN at [{first(weighted)}] or its mirror, where entry_weights is not zero. A "
            "missing entry must have zero weight."
        )
    if missing.diagonal().any() and constraints.fixed_diagonal is None:
        raise ValueError(
            f"G has NaN at [{first(np.diag(missing.diagonal()))}], and a missing variance leaves "
            "the determinant without a maximum. Put a number there, or fix the whole diagonal."
        )
