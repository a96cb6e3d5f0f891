"""Gathering a cluster of near-zero eigenvalues, instead of computing each one.

A floor under a singular matrix leaves dozens or hundreds just below zero, with more just above.
One at a time they are hopeless, as no gap parts them. A Chebyshev filter brings out their whole
span together (Zhou, Saad, Tiago and Chelikowsky, 2006), in a number of products that depends only
on the cluster's width. They are then lifted clear of zero, by lifts.py.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from ..._operators import Factored, Operator, add
from ..._spectrum.eigensolvers import Search
from ..._spectrum.estimates import extreme_eigenvalues
from ..._spectrum.lanczos import lanczos_runs
from ..._spectrum.recurrences import Block, on_blocks
from ..._support.eigen import eigh
from ..._support.linalg import Columns, cross
from ..._support.orthonormal import orthonormalize
from ..._support.types import Array

SHALLOW = 3e-3
"""Of ‖W‖₂. A short probe does not see eigenvalues that are closer to zero."""

_SPIKED = 25  # top over shoulder; the degree then falls fourfold, for twice the cost of a step
_MOST_GAIN = 3e4  # on the least eigenvalue in one pass; float32 loses the others to more

# Tuned for the fewest products on singular Gram matrices and FFT fields. None affects a promise.
_LOOKS, _SETTLED = (80, 350), 1.8  # Lanczos steps
_SPREAD = 4
_FILTERS = (1.5, 50), (10, 30), (100, 100)
"""Each one's edge, as a multiple of the cluster's; and its gain on zero over what lies beyond."""
_SAMPLE, _SAMPLE_FILTER = 8, (1.5, 200)  # the vectors that show in which rows a cluster lies
_WORTH_SAMPLING = 64  # vectors in the whole filter
_LEFT_OUT, _MOST_ROWS = 5e-4, 6  # of the sample's squares; and rows for each vector


class Cluster(NamedTuple):
    """About `size` eigenvalues lie between `least` and `edge`, and none is above `top`.

    About twice as many lie above `shoulder`. Those within `resolution` of zero were not told apart.
    """

    least: float
    edge: float
    top: float
    size: int
    shoulder: float
    resolution: float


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
    return Cluster(min(least, 0.0), edge, 1.05 * top, size, float(shoulder), resolution)


def in_few_rows(operator: Operator, cluster: Cluster, search: Search) -> tuple[Array, float] | None:
    """The span and the edge of a cluster that a principal block holds, if there is such a block.

    Kept variances push down the diagonal of just the variables whose variance would have risen.
    Their block costs a product for each row, where the filter takes a hundred for each vector.
    """
    n, width = operator.n, _with_spare(cluster.size)
    if width < _WORTH_SAMPLING:
        return None
    sample = search.rng.standard_normal((n, _SAMPLE))
    sample = _filter(operator, sample, cluster, *_SAMPLE_FILTER, search)
    squares = np.sum(sample**2, axis=1)
    order = np.argsort(squares)
    rows = np.sort(order[np.cumsum(squares[order]) > _LEFT_OUT * squares.sum()])
    if rows.size > min(_MOST_ROWS * width, n // 3):
        return None
    units = sp.eye_array(n, format="csc")[:, rows]
    values, vectors = eigh(operator.project(Columns(n, (units,))))
    negative, inside = np.searchsorted(values, [0.0, cluster.edge]).tolist()
    if 2 * inside < cluster.size:
        return None  # the sample showed only the deepest
    # No filter has to part the cluster from the rest, so it may end soon after zero.
    edge = float(np.clip(values[: 3 * negative // 2 + 1][-1], cluster.resolution, cluster.edge))
    return units @ vectors[:, : _with_spare(int(np.sum(values < edge)))], edge


def by_filtering(operator: Operator, cluster: Cluster, search: Search) -> Array:
    """What a filter leaves of large eigenvalues weighs most in a residual. So shorter ones
    follow, with their edges further out."""
    width = min(_with_spare(cluster.size), operator.n)
    vectors: Array = search.rng.standard_normal((operator.n, width))
    stages = [(operator, cluster.top)] * len(_FILTERS)
    is_spiked = cluster.top > _SPIKED * cluster.shoulder and 8 * width < operator.n
    if is_spiked and not operator.is_sparse:  # where products cost more than tall factors do
        stages[:-1] = [_flattened(operator, 2 * cluster.size + 8, search)] * (len(stages) - 1)
    for (further, gain), (matrix, top) in zip(_FILTERS, stages, strict=True):
        vectors = _filter(matrix, vectors, cluster._replace(top=top), further, gain, search)
    return vectors


def _with_spare(count: int) -> int:
    return int(1.1 * count) + 8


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


def _filter(
    operator: Operator, block: Array, cluster: Cluster, further: float, gain: float, search: Search
) -> Array:
    """Orthonormal columns, with less of what lies `further` out than the cluster's edge."""
    operator, dtype = search.roughly(operator)
    edge = min(further * cluster.edge, cluster.top / 4)
    centre, radius = (cluster.top + edge) / 2, (cluster.top - edge) / 2
    degree = np.arccosh(gain) / np.arccosh(centre / radius)
    growth = degree * np.arccosh((centre - cluster.least) / radius)
    passes = int(growth / np.arccosh(_MOST_GAIN)) + 1
    for _ in range(passes):
        start: Array = block.astype(dtype)
        filtering = partial(_chebyshev, start, centre, radius, int(degree / passes) + 1)
        block = orthonormalize(np.hstack(on_blocks(filtering, operator, start), dtype=float))
    return block


def _chebyshev(
    start: Array, centre: float, radius: float, degree: int, block: Block, part: slice
) -> Array:
    before, now, product = (block.new(start[:, part]) for _ in range(3))
    for step in range(degree):
        block.multiply(now, product)
        block.combine(-centre / radius, now, 1 / radius, product)
        block.combine(2.0 if step else 1.0, product, -1.0 if step else 0.0, before)
        before, now = now, before
    return block.columns(now)
