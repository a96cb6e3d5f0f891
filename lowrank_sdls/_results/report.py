"""A result for people: the table of constraints, and the picture of convergence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.monitor import Step
from .._input.constraint_set import ConstraintSet
from .._input.statement import Group, describe
from .._reading.labels import import_pandas
from .._reading.space import Space
from .._support.types import EPS, Array

COLUMNS = ("before", "after", "lower", "upper", "multiplier", "binds")
_MOST_ROWS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """One row for each constrained value, in the order given. It prints as a table.

    Attributes
    ----------
    before, after : ndarray
        The value in G and in X. For a `Correlation`, these and the bounds are correlations.
    lower, upper, multiplier : ndarray
    binds : ndarray of bool
        Whether the value in X lies on a bound.
    """

    before: Array
    after: Array
    lower: Array
    upper: Array
    multiplier: Array
    binds: Array
    _groups: tuple[Group, ...]
    _space: Space

    @classmethod
    def of(cls, constraints: ConstraintSet, values: Array, y: Array, rtol: float) -> "Summary":
        box, statement, units = constraints.box, constraints.statement, constraints.units
        binds = values <= box.lower + rtol * box.lower_size
        binds |= values >= box.upper - rtol * box.upper_size
        before, after, lower, upper = (
            array + constraints.offset
            for array in (constraints.initial, values, box.lower, box.upper)
        )
        before, after = (own / statement.divisors(own) for own in (before, after))
        columns = before, after, lower / units, upper / units, y * units, binds
        before, after, lower, upper, y, binds = (column[: statement.count] for column in columns)
        return cls(before, after, lower, upper, y, binds, statement.stated, statement.space)

    def __len__(self) -> int:
        return len(self.before)

    def by_constraint(self, values: Array) -> tuple[Any, ...]:
        """Cut a column into one array, or labelled Series, for each constraint object."""
        pieces = np.split(values.copy(), np.cumsum([group.size for group in self._groups]))
        pairs = zip(self._groups, pieces, strict=False)
        return tuple(Space(group.size, group.names).labelled(piece) for group, piece in pairs)

    def to_frame(self) -> Any:
        """The table as a DataFrame."""
        index = describe(self._groups, self._space, range(len(self)))
        return import_pandas().DataFrame({key: getattr(self, key) for key in COLUMNS}, index=index)

    def __repr__(self) -> str:
        count = min(len(self), _MOST_ROWS)
        names = ["", *describe(self._groups, self._space, range(count))]
        cells = [[f"{key:>12}" for key in COLUMNS]]
        for i in range(count):
            figures = [f"{getattr(self, key)[i]:12.6g}" for key in COLUMNS[:-1]]
            cells.append([*figures, f"{'yes' if self.binds[i] else 'no':>12}"])
        width = max(map(len, names))
        lines = [
            " ".join([name.ljust(width), *row]) for name, row in zip(names, cells, strict=True)
        ]
        if count < len(self):
            lines.append(f"… and {len(self) - count:,} more rows; to_frame() has them all")
        return "\n".join(lines)


def plot_history(history: Sequence[Step], title: str, ax: Any) -> Any:
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError('plot() needs Matplotlib: pip install "lowrank-sdls[plot]"') from error
    if ax is None:
        ax = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")[1]
    steps = [step.nit for step in history]
    # An early X need not be PSD, so its own objective says little. Its bound is always valid.
    final = history[-1].objective if history else 0.0
    curves = {
        "relative gap to the final objective": [
            abs(final - step.dual_bound) / (final or 1.0) for step in history
        ],
        "worst relative violation": [step.violation for step in history],
    }
    for label, values in curves.items():
        ax.semilogy(steps, np.maximum(values, EPS), ".-" if len(steps) < 60 else "-", label=label)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel="iteration", title=title)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
