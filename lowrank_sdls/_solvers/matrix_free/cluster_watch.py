"""When to look for a cluster around zero, and by which means to gather it."""

import numpy as np

from ..._core.problem import Problem
from ..._operators import Factored, add
from ..._spectrum.eigensolvers import Search
from ..._spectrum.ldl import ShiftedSolver
from ..._support.linalg import cross, times
from ..._support.orthonormal import orthonormalize
from ..._support.types import Array
from .cluster import SHALLOW, by_filtering, find_cluster, in_few_rows
from .count import KnownInertia
from .lifts import allows_lifts
from .schur import PartialPoint

# Tuned for the fewest products on the sparse problems in benchmarks/. None affects a promise.
_LEAST_CLUSTER = 3  # eigenvalues around zero
_FINE = 3e-9  # of ‖G‖₂
_INVERSE_STEPS = 3
_FIRST_LOOK = 6  # sweeps; y has settled by then, and the cluster with it


class ClusterWatch:
    """Whether there is a cluster, and where it ends."""

    def __init__(self, problem: Problem, search: Search) -> None:
        self._problem, self._search = problem, search
        self.edge: float | None = None  # the top of the cluster, if there is one
        self._next_look = _FIRST_LOOK

    def is_called_for(self, point: PartialPoint, inertia: KnownInertia, sweeps: int) -> bool:
        """Whether several shallow eigenvalues are negative that the constraints do not explain;
        or a floor has made τ so small that any near zero would be too hard for a probe."""
        norm, ritz = self._problem.norm, point.ritz
        if self.edge is not None or sweeps < self._next_look:
            return False
        pushed = inertia.made_negative(point.y) if self._problem.A.is_low_rank else 0
        unexplained = ritz.count - (pushed or 0)
        shallow = int(np.count_nonzero(ritz.values[: ritz.count] > -SHALLOW * norm))
        is_fine = inertia.needs_probe and self._search.tau < _FINE * norm
        return is_fine or min(unexplained, shallow) >= _LEAST_CLUSTER

    def may_look(self, sweeps: int) -> bool:
        """Whether this kind of problem allows lifts. The next look is put off either way."""
        self._next_look = 2 * sweeps + 2
        return allows_lifts(self._problem)

    def gather(self, point: PartialPoint) -> Array | None:
        """The span of a cluster that is not yet in hand, if there is one."""
        problem, search, ritz = self._problem, self._search, point.ritz
        known = point.exact.size if self.edge is None else ritz.values.size
        aside = Factored.weighted(ritz.vectors[:, :known], problem.norm / 4 - ritz.values[:known])
        rest = add(problem.shifted(point.y), aside)
        if (cluster := find_cluster(rest, search)) is None or cluster.size < _LEAST_CLUSTER:
            return None
        search.admit(cluster.size // 2)
        found = in_few_rows(rest, cluster, search)
        vectors, edge = found or (by_filtering(rest, cluster, search), cluster.edge)
        self.edge = max(edge, self.edge or 0.0)
        return vectors

    def gather_guards(self, point: PartialPoint, solver: ShiftedSolver) -> Array:
        """The cluster's positive side, by inverse iteration. A count has found the negative one."""
        problem, Q = self._problem, point.ritz.vectors
        guards = problem.rng.standard_normal((len(Q), min(Q.shape[1] // 2 + 8, len(Q) // 4 + 1)))
        for _ in range(_INVERSE_STEPS):
            guards = orthonormalize(solver.first.solve(guards), lambda x: times(Q, cross(Q, x)))
        values = np.linalg.eigvalsh(cross(guards, problem.shifted(point.y).matmat(guards)))
        self.edge = float(np.quantile(np.abs(values), 0.75)) if values.size else problem.rounding
        return guards
