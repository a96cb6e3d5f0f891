"""How many columns each row of R has: a first guess, and more wherever X stays indefinite."""

import numpy as np

from ..._dual.problem import Problem
from ..._support.deadline import checkpoint
from ..._support.linalg import column_dots
from ..._support.types import PANEL_WIDTH, Array, Matrix
from .panels import Motion, Panels
from .triangle import Triangle

_EXPANDER_PANELS = 4  # panels: what a random pattern of 16 neighbours needs
_GROWN, _TOUCHED = 50, 3  # growth of a row's square that calls for a panel, and that joins it


def first_members(triangle: Triangle, is_expander: bool) -> Array:
    """The rows of each panel. A row is about as wide as the densest cluster it touches is large.

    A neighbour counts only as far as its own degree goes, so that a star is not a cluster. In an
    expander graph the eigenvectors spread far, and even a row with few neighbours meets many.
    """
    degrees, whole = triangle.degrees, triangle.whole
    shared = np.minimum(degrees[triangle.rows], degrees[triangle.cols])
    local = triangle.matrix(shared * 1.0).sum(axis=1) / (degrees + 1)
    around = np.maximum.reduceat(local[whole.indices], whole.indptr[:-1])
    counts = np.ceil(around / PANEL_WIDTH + 0.5) * (degrees > 0)
    if is_expander:
        counts = np.maximum(counts, np.minimum(np.ceil(around / 4), _EXPANDER_PANELS))
    return np.asarray(counts > np.arange(max(counts.max(), 1))[:, None])


def random_start(
    members: Array, negativity: float, natural: Array, rng: np.random.Generator
) -> Panels:
    """Rows that are well below the size that they will grow to."""
    lengths = 0.3 * min(negativity, 1.0) * natural / np.maximum(members.sum(axis=0), 1)
    return _random(members, lengths, rng)


def growing_panel(
    X: Matrix, steps: Array, natural: Array, duration: int, problem: Problem
) -> Panels | None:
    """A panel along X's negative eigenvectors, if `duration` steps bring those out.

    Without friction, the iteration is Chebyshev's recurrence: it stays bounded if X is PSD, and
    otherwise grows exponentially along them. If R has had longer than that to follow them, it
    lacks the room.
    """
    live, ones = steps > 0, np.ones(steps.size)
    fresh = Motion(_random(live[None], steps, problem.rng).astype(X.dtype))
    for count in range(1, duration + 1):  # noqa: B007
        checkpoint()
        if np.any(fresh.advance(X, steps, ones, 0.0)[2] > 1e4 * steps):
            break
    rows, growth = fresh.position.values[1:], np.zeros(steps.size)
    growth[live] = column_dots(rows.T, rows.T) / steps[live]
    if (most := growth.max()) < _GROWN:
        return None
    members = live & ((growth > _TOUCHED) | (abs(X) @ (growth > _GROWN / 2) > 0))
    negativity = np.minimum((np.log(most) / (2 * count)) ** 2 / steps[members], 1.0)
    # Well below the size it will grow to: a larger panel would jolt the others, and cause more.
    scale = np.sqrt(0.3 * negativity * natural[members] / (steps[members] * most))
    return Panels.of(members[None], rows[members[live]] * scale[:, None], X.dtype)


def _random(members: Array, lengths: Array, rng: np.random.Generator) -> Panels:
    """Each panel has about `lengths` as its rows' squared norms."""
    deviations = np.sqrt(lengths / PANEL_WIDTH)[members.nonzero()[1], None]
    rows = rng.standard_normal((len(deviations), PANEL_WIDTH), np.float32)
    return Panels.of(members, rows * deviations, float)
