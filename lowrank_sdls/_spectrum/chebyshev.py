"""Polynomials in the Chebyshev basis: their values, and their products with an operator.

The nodes are Chebyshev's of the first kind, from the top of the interval down. A cosine transform
takes coefficients to values there, and back.
"""

from typing import NamedTuple

import numpy as np

from .._operators import Operator
from .._support.deadline import checkpoint
from .._support.linalg import cross, times
from .._support.types import Array
from .recurrences import Block, on_blocks


class Interval(NamedTuple):
    low: float
    high: float

    @property
    def centre(self) -> float:
        return (self.high + self.low) / 2

    @property
    def radius(self) -> float:
        return (self.high - self.low) / 2

    def nodes(self, count: int) -> Array:
        angles = np.pi * (np.arange(count) + 0.5) / count
        return np.asarray(self.centre + self.radius * np.cos(angles))


def at_nodes(coefficients: Array, count: int) -> Array:
    """The polynomial's values at this many nodes."""
    from scipy.fft import dct  # kept off the package's import time

    return np.asarray((dct(coefficients, 3, count) + coefficients[0]) / 2)


def moments_of(weights: Array) -> Array:
    """Σ_i weights_i T_j(node_i), for each degree j."""
    from scipy.fft import dct

    return np.asarray(dct(weights) / 2)


def interpolant(values: Array) -> Array:
    """The coefficients of the polynomial that has these values at the nodes."""
    coefficients = moments_of(values) * (2 / values.size)
    coefficients[0] /= 2
    return coefficients


def off_span(basis: Array | None, block: Array) -> Array:
    """The part of a block that is orthogonal to an orthonormal basis."""
    return block if basis is None else block - times(basis, cross(basis, block))


def polynomial_times(
    A: Operator, interval: Interval, coefficients: Array, start: Array, basis: Array | None = None
) -> Array:
    """p(A) @ start, in the precision of `start`. With a `basis`, A acts only off its span.

    Outside the interval, p grows exponentially with its degree.
    """
    start, (centre, radius) = off_span(basis, start), (interval.centre, interval.radius)

    def run(block: Block, part: slice) -> Array:
        before, now, product, total = (block.new(start[:, part]) for _ in range(4))
        total *= coefficients[0]
        for degree, coefficient in enumerate(coefficients[1:], 1):
            checkpoint()
            block.multiply(now, product)
            twice, earlier = (1.0, 0.0) if degree == 1 else (2.0, -1.0)
            block.combine(twice / radius, product, earlier, before)
            block.combine(-twice * centre / radius, now, 1.0, before)
            before, now = now, before
            if coefficient:
                block.combine(coefficient, now, 1.0, total)
        return block.columns(total)

    return off_span(basis, np.hstack(on_blocks(run, A, start, basis)))
