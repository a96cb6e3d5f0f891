"""Finding, all at once and roughly, a crowd of eigenvalues around zero.

A floor under a singular matrix leaves dozens or hundreds just below zero, with more just above.
One at a time they are hopeless, as no gap parts them. A Chebyshev filter brings out their whole
span together (Zhou, Saad, Tiago and Chelikowsky, 2006), in a number of products that depends only
on the crowd's width.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..._operators import Operator
from ..._spectrum.eigensolvers import Search
from ..._spectrum.lanczos import lanczos_runs
from ..._spectrum.recurrences import Block, on_blocks
from ..._support.orthonormal import orthonormalize
from ..._support.types import Array

SHALLOW = 3e-3
"""Of ‖W‖₂. A short probe does not see eigenvalues that are closer to zero."""

_LOOKS = 80, 350  # Lanczos steps
_GAIN = 1e3  # of a filter, on the eigenvalue zero over those beyond its edge
_MOST_GAIN = 3e4  # on the least eigenvalue in one pass; float32 loses the others to more


class Crowd(NamedTuple):
    """About `size` eigenvalues lie between `least` and `edge`, and none is above `top`."""

    least: float
    edge: float
    top: float
    size: int


def find_crowd(operator: Operator, search: Search) -> Crowd | None:
    """The shallow negative eigenvalues, and those as far above zero or too close to tell apart."""
    operator, dtype = search.roughly(operator)
    for steps in _LOOKS:
        alpha, beta = lanczos_runs(operator, search.rng, min(steps, operator.n), dtype)
        rules = [eigh_tridiagonal(a, b[:-1]) for a, b in zip(alpha, beta, strict=True)]
        least, top = min(nodes[0] for nodes, _ in rules), max(nodes[-1] for nodes, _ in rules)
        if abs(least) > SHALLOW * top:
            return None
    edge = max(-least, top * (2.5 / steps) ** 2)  # so that a node or two fall inside
    # Each rule's cumulative weights straddle the true count (Chebyshev, Markov, Stieltjes).
    shares = [
        np.interp(edge, nodes, np.cumsum(vectors[0] ** 2) - vectors[0] ** 2 / 2, left=0.0)
        for nodes, vectors in rules
    ]
    return Crowd(min(least, 0.0), edge, 1.05 * top, round(operator.n * float(np.mean(shares))))


def crowd_basis(operator: Operator, crowd: Crowd, search: Search) -> Array:
    """What a filter leaves of large eigenvalues weighs most in a residual. So a second one
    follows, with its edge a hundred times further out and a tenth of the degree."""
    operator, dtype = search.roughly(operator)
    width = min(int(1.1 * crowd.size) + 8, operator.n)
    vectors: Array = search.rng.standard_normal((operator.n, width))
    for edge in (crowd.edge, min(100 * crowd.edge, crowd.top / 4)):
        centre, radius = (crowd.top + edge) / 2, (crowd.top - edge) / 2
        degree = np.arccosh(_GAIN) / np.arccosh(centre / radius)
        passes = (
            int(degree * np.arccosh((centre - crowd.least) / radius) / np.arccosh(_MOST_GAIN)) + 1
        )
        for _ in range(passes):
            start: Array = vectors.astype(dtype)
            filtering = partial(_filtered, start, centre, radius, int(degree / passes) + 1)
            vectors = orthonormalize(np.hstack(on_blocks(filtering, operator, start), dtype=float))
    return vectors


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
