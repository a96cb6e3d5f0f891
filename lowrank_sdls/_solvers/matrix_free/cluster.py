"""Gathering a cluster of near-zero eigenvalues, instead of computing each one.

A floor under a singular matrix leaves dozens or hundreds just below zero, with more just above.
One at a time they are hopeless, as no gap parts them. A Chebyshev filter brings out their whole
span together (Zhou, Saad, Tiago and Chelikowsky, 2006), in a number of products that depends only
on the cluster's width. They are then lifted clear of zero, by lifts.py.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from ..._core.problem import Problem
from ..._operators import Factored, Operator, add
from ..._spectrum.eigensolvers import Search
from ..._spectrum.estimates import extreme_eigenvalues
from ..._spectrum.lanczos import lanczos_runs
from ..._spectrum.ldl import ShiftedSolver
from ..._spectrum.recurrences import Block, on_blocks
from ..._support.linalg import cross, times
from ..._support.orthonormal import orthonormalize
from ..._support.types import Array
from .count import KnownInertia
from .lifts import allows_lifts
from .schur import PartialPoint

SHALLOW = 3e-3
"""Of ‖W‖₂. A short probe does not see eigenvalues that are closer to zero."""

_LOOKS, _SETTLED = (80, 350), 1.8  # Lanczos steps
_FILTERS = (1.5, 50), (10, 30), (100, 100)
"""Each one's edge, as a multiple of the cluster's; and its gain on zero over what lies beyond."""
_SPIKED = 25  # top over shoulder; the degree then falls fourfold, for twice the cost of a step
_MOST_GAIN = 3e4  # on the least eigenvalue in one pass; float32 loses the others to more

# Tuned for the fewest products on the sparse problems in benchmarks/. None affects a promise.
_SPREAD = 4
_LEAST_CLUSTER = 3  # eigenvalues around zero
_FINE = 3e-9  # of ‖G‖₂
_INVERSE_STEPS = 3
_FIRST_LOOK = 6  # sweeps; y has settled by then, and the cluster with it


class Cluster(NamedTuple):
    """About `size` eigenvalues lie between `least` and `edge`, and none is above `top`.

    About twice as many lie above `shoulder`.
    """

    least: float
    edge: float
    top: float
    size: int
    shoulder: float


def find_cluster(operator: Operator, search: Search) -> Cluster | None:
    """The shallow negative eigenvalues, and those as far above zero or too close to tell apart."""
    operator, dtype = search.roughly(operator)
    for steps in _LOOKS:
        alpha, beta = lanczos_runs(operator, search.rng, min(steps, operator.n), dtype)
        rules = [eigh_tridiagonal(a, b[:-1]) for a, b in zip(alpha, beta, strict=True)]
        least, top = min(nodes[0] for nodes, _ in rules), max(nodes[-1] for nodes, _ in rules)
        halves = (
            eigvalsh_tridiagonal(a[: a.size // 2], b[: a.size // 2 - 1])
            for a, b in zip(alpha, beta, strict=True)
        )
        # Towards a cluster at zero, twice the steps would bring the least node four times nearer.
        if abs(least) > SHALLOW * top or 0 < min(nodes[0] for nodes in halves) < _SETTLED * least:
            return None
    resolution = top * (2.5 / steps) ** 2  # so that a node or two fall inside

    def count_below(level: float) -> int:
        """Each rule's cumulative weights straddle the true count (Chebyshev, Markov, Stieltjes)."""
        shares = [
            np.interp(level, nodes, np.cumsum(vectors[0] ** 2) - vectors[0] ** 2 / 2, left=0.0)
            for nodes, vectors in rules
        ]
        return round(operator.n * float(np.mean(shares)))

    edge = max(-least, resolution)
    if edge > 2 * resolution and count_below(edge) > _SPREAD * count_below(resolution):
        return None  # they are stragglers below the bulk, and no denser around zero than elsewhere
    size, levels = count_below(edge), np.geomspace(edge, top, 40)
    shoulder = next((x for x in levels if operator.n - count_below(x) <= 2 * size), top)
    return Cluster(min(least, 0.0), edge, 1.05 * top, size, float(shoulder))


def cluster_basis(operator: Operator, cluster: Cluster, search: Search) -> Array:
    """What a filter leaves of large eigenvalues weighs most in a residual. So shorter ones
    follow, with their edges further out."""
    width = min(int(1.1 * cluster.size) + 8, operator.n)
    vectors: Array = search.rng.standard_normal((operator.n, width))
    stages = [(operator, cluster.top)] * len(_FILTERS)
    is_spiked = cluster.top > _SPIKED * cluster.shoulder and 8 * width < operator.n
    if is_spiked and not operator.is_sparse:  # where products cost more than tall factors do
        stages[:-1] = [_flattened(operator, 2 * cluster.size + 8, search)] * (len(stages) - 1)
    for (further, gain), (matrix, top) in zip(_FILTERS, stages, strict=True):
        matrix, dtype = search.roughly(matrix)
        edge = min(further * cluster.edge, top / 4)
        centre, radius = (top + edge) / 2, (top - edge) / 2
        degree = np.arccosh(gain) / np.arccosh(centre / radius)
        growth = degree * np.arccosh((centre - cluster.least) / radius)
        passes = int(growth / np.arccosh(_MOST_GAIN)) + 1
        for _ in range(passes):
            start: Array = vectors.astype(dtype)
            filtering = partial(_filtered, start, centre, radius, int(degree / passes) + 1)
            vectors = orthonormalize(np.hstack(on_blocks(filtering, matrix, start), dtype=float))
    return vectors


def _flattened(operator: Operator, rank: int, search: Search) -> tuple[Operator, float]:
    """The operator with its largest eigenvalues lowered, and the largest that is left.

    A filter's degree goes as the root of that. What is taken off is a Nyström approximation, whose
    factors are products with the operator, and so all but orthogonal to a cluster at zero.
    """
    block = orthonormalize(operator.matmat(search.rng.standard_normal((operator.n, rank))))
    product = operator.matmat(block)
    values, rotation = np.linalg.eigh(cross(block, product))
    level = max(float(values[0]), SHALLOW * float(values[-1]))
    weights = -np.maximum(values - level, 0.0) / np.maximum(values, level) ** 2
    flat = add(
        operator, Factored.weighted(product @ rotation[:, weights < 0], weights[weights < 0])
    )
    return flat, 1.1 * extreme_eigenvalues(flat, search.rng, _LOOKS[0])[1]


def _filtered(
    start: Array, centre: float, radius: float, degree: int, block: Block, part: slice
) -> Array:
    before, now, product = (block.new(start[:, part]) for _ in range(3))
    for step in range(degree):
        block.multiply(now, product)
        block.combine(-centre / radius, now, 1 / radius, product)
        block.combine(2.0 if step else 1.0, product, -1.0 if step else 0.0, before)
        before, now = now, before
    return block.columns(now)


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
        self.edge = max(cluster.edge, self.edge or 0.0)
        return cluster_basis(rest, cluster, search)

    def gather_guards(self, point: PartialPoint, solver: ShiftedSolver) -> Array:
        """The cluster's positive side, by inverse iteration. A count has found the negative one."""
        problem, Q = self._problem, point.ritz.vectors
        guards = problem.rng.standard_normal((len(Q), min(Q.shape[1] // 2 + 8, len(Q) // 4 + 1)))
        for _ in range(_INVERSE_STEPS):
            guards = orthonormalize(solver.first.solve(guards), lambda x: times(Q, cross(Q, x)))
        values = np.linalg.eigvalsh(cross(guards, problem.shifted(point.y).matmat(guards)))
        self.edge = float(np.quantile(np.abs(values), 0.75)) if values.size else problem.rounding
        return guards
