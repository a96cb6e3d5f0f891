"""Gathering a cluster of near-zero eigenvalues, instead of computing each one.

A floor under a singular matrix leaves dozens or hundreds just below zero, with more just above.
One at a time they are hopeless, as no gap parts them. A Chebyshev filter brings out their whole
span together (Zhou, Saad, Tiago and Chelikowsky, 2006), in a number of products that depends only
on the cluster's width. They are then lifted clear of zero, by lifts.py.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._dual.problem import Problem
from ..._operators import Factored, Operator, add
from ..._spectrum.chebyshev import Interval, polynomial_times
from ..._spectrum.quadrature import Quadrature
from ..._support.eigen import eigh
from ..._support.linalg import Columns
from ..._support.orthonormal import orthonormalize
from ..._support.types import Array
from ..negatives import capacity
from .eigensolver import Eigensolver
from .schur import PartialPoint

_MOST_GAIN = 3e4  # on the least eigenvalue in one pass; float32 loses the others to more

# Tuned for the fewest products on singular Gram matrices and FFT fields. None affects a promise.
_FIRST_LOOK, _LEAST_CLUSTER = 6, 3  # sweeps, by which y has settled; and eigenvalues
_SLOW = 3e-3  # of the flattened W's greatest eigenvalue; CG finds any deeper one in a few steps
_STEPS = 350  # of the quadrature that measures a cluster
_SPREAD = 4  # if the count grows by more than this across it, it is not a cluster
_MOST_COST = 100  # times the products so far
_FILTERS = (1.5, 50), (10, 30), (100, 100)
"""Each one's edge, as a multiple of the cluster's; and its gain on zero over what lies beyond. What
a filter leaves of large eigenvalues weighs most in a residual, so shorter ones follow the first."""
_SAMPLE, _SAMPLE_FILTER = 8, (1.5, 200)  # the vectors that show in which rows a cluster lies
_WORTH_SAMPLING = 64  # vectors in the whole filter
_LEFT_OUT, _MOST_ROWS = 5e-4, 6  # of the sample's squares; and rows for each vector


class Cluster(NamedTuple):
    """About `size` eigenvalues lie between `least` and `edge`, and none is above `top`. Those
    within `resolution` of zero were not told apart."""

    least: float
    edge: float
    top: float
    size: int
    resolution: float

    def filter(self, further: float, gain: float) -> tuple[float, float, float]:
        """The centre and radius of the interval that a filter damps, and its degree."""
        edge = min(further * self.edge, self.top / 4)
        centre, radius = (self.top + edge) / 2, (self.top - edge) / 2
        return centre, radius, float(np.arccosh(gain) / np.arccosh(centre / radius))


class Clusters:
    """Decides whether a cluster is worth gathering. Its size is only estimated, which may cost
    time but is never a reason to give up."""

    def __init__(self, problem: Problem, eigensolver: Eigensolver) -> None:
        self._problem, self._eigensolver, self._next_look = problem, eigensolver, _FIRST_LOOK
        self.edge: float | None = None  # the top of the cluster, once one is in the basis

    def gather(self, point: PartialPoint, spent: Callable[[], int]) -> Array | None:
        """Its span, if several shallow pairs that no constraint explains are slow to converge."""
        problem, eigensolver, ritz = self._problem, self._eigensolver, point.ritz
        run, values, Q = eigensolver.run, ritz.values[: ritz.count], ritz.vectors[:, : ritz.count]
        top = problem.norm if run.dominant is None else run.dominant.level
        slow = min(int(np.sum(values > -_SLOW * top)), point.unexplained)
        if self.edge or eigensolver.sweeps < self._next_look or slow < _LEAST_CLUSTER:
            return None
        self._next_look = 2 * eigensolver.sweeps + 2
        rest = run.flat(add(problem.A.adjoint(-point.y), Factored.weighted(Q, top / 4 - values)))
        rough = rest.single() if eigensolver.single else None
        operator, dtype = (rest, float) if rough is None else (rough, np.float32)
        cluster = _measured(Quadrature.of(operator, problem.rng, _STEPS, dtype))
        if cluster is None or cluster.size > 2 * capacity(problem):
            return None
        filtered = partial(_filter, operator, dtype, cluster)
        if (width := min(_with_spare(cluster.size), rest.n)) >= _WORTH_SAMPLING:
            sample = filtered(problem.rng.standard_normal((rest.n, _SAMPLE)), _SAMPLE_FILTER)
            if (found := self._in_few_rows(rest, sample, cluster)) is not None:
                return found
        if width * sum(cluster.filter(*each)[2] for each in _FILTERS) > _MOST_COST * spent():
            return None
        self.edge, start = cluster.edge, problem.rng.standard_normal((rest.n, width))
        return reduce(filtered, _FILTERS, start)

    def _in_few_rows(self, rest: Operator, sample: Array, cluster: Cluster) -> Array | None:
        """From a principal block, if the filtered `sample` shows that one holds the cluster.

        Kept variances push down the diagonal of just the variables whose variance would have risen.
        Their block costs a product for each row, where the filter takes a hundred for each vector.
        """
        squares = np.sum(sample**2, axis=1)
        order = np.argsort(squares)
        rows = np.sort(order[np.cumsum(squares[order]) > _LEFT_OUT * squares.sum()])
        if rows.size > min(_MOST_ROWS * _with_spare(cluster.size), rest.n // 3):
            return None
        units = sp.eye_array(rest.n, format="csc")[:, rows]
        values, vectors = eigh(rest.project(Columns(rest.n, (units,))))
        negative, inside = np.searchsorted(values, [0.0, cluster.edge]).tolist()
        if 2 * inside < cluster.size:
            return None  # the sample showed only the deepest
        # No filter has to part the cluster from the rest, so it may end soon after zero.
        last = values[: 3 * negative // 2 + 1][-1]
        self.edge = float(np.clip(last, cluster.resolution, cluster.edge))
        return np.asarray(units @ vectors[:, : _with_spare(int(np.sum(values < self.edge)))])


def _with_spare(count: int) -> int:
    return int(1.1 * count) + 8


def _measured(rules: Quadrature) -> Cluster | None:
    """The shallow negative eigenvalues, and those as far above zero or too close to tell apart."""
    least, top = rules.extent
    resolution = top * (2.5 / _STEPS) ** 2  # so that a node or two fall inside
    size = rules.estimate(edge := max(-least, resolution))
    if edge > 2 * resolution and size > _SPREAD * rules.estimate(resolution):
        return None  # they are stragglers below the bulk, and no denser around zero than elsewhere
    is_cluster = abs(least) <= _SLOW * top and size >= _LEAST_CLUSTER
    return Cluster(min(least, 0.0), edge, 1.05 * top, size, resolution) if is_cluster else None


def _filter(
    operator: Operator, dtype: type, cluster: Cluster, block: Array, stage: tuple[float, float]
) -> Array:
    """Orthonormal columns, with less of what lies beyond the cluster."""
    centre, radius, degree = cluster.filter(*stage)
    growth = degree * np.arccosh((centre - cluster.least) / radius)
    passes = int(growth / np.arccosh(_MOST_GAIN)) + 1
    damped = Interval(centre - radius, centre + radius)
    coefficients = np.append(np.zeros(int(degree / passes) + 1), 1.0)
    for _ in range(passes):
        filtered = polynomial_times(operator, damped, coefficients, block.astype(dtype))
        block = orthonormalize(filtered.astype(float))
    return block
