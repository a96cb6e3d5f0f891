"""The Lanczos recurrence, for a matrix A or for a pencil (A, B) with B definite.

One run bounds the least eigenvalue from both sides. Its least Ritz value is an upper bound. For any
level below that, the run is also the probe of probe.py on A − level·B, whose least residual
follows from the tridiagonal matrix T alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._operators import Operator
from .._support.linalg import column_dots, column_norms
from .._support.types import EPS, TINY, Array
from .chebyshev import off_span
from .probe import miss_chance
from .recurrences import Block, on_blocks

_FIRST_LOOK, _LOOK_GROWTH = 10, 1.08  # steps; a run overshoots its goal by 8% at most


@dataclass(frozen=True, eq=False)
class Tridiagonal:
    diagonal: Array
    beside: Array  # with one entry more than the matrix has
    length: float  # of the Gaussian start

    def least(self) -> float:
        return float(eigvalsh_tridiagonal(self.diagonal, self.beside[:-1], "i", (0, 0))[0])

    def rules_out(self, level: float, chance: float | None = None) -> bool:
        """Whether an eigenvalue below `level` would have shown by now, but for a small chance."""
        goal = (self.length / (chance or miss_chance(self.diagonal.size))) ** 2
        total, square, pivot, coupling = 1.0, 1.0, 1.0, 0.0  # of the orthogonal polynomials
        for alpha, beta in zip(self.diagonal.tolist(), self.beside.tolist(), strict=True):
            if (pivot := alpha - level - coupling * (coupling / pivot)) <= 0:
                return False
            square = min(square * (pivot / beta) * (pivot / beta), goal) if beta else goal
            total, coupling = total + square, beta
        return total >= goal


def lanczos_steps(
    block: Block, start: Array, negligible: float, divide: Callable[[Array], Array] | None = None
) -> Iterator[tuple[Array, Array]]:
    """For each unit column of `start`, the next entries on and beside T's diagonal.

    `divide` applies B⁻¹. An entry that is `negligible` beside the others marks an invariant
    subspace, and is followed by zeros.
    """
    current, previous, product = (block.new(start) for _ in range(3))
    solved = current if divide is None else divide(current)
    beta, largest = np.zeros(start.shape[1]), TINY
    while True:
        block.multiply(solved, product)
        alpha = block.add_and_dot(-beta, previous, product, solved)
        squares = block.add_and_dot(-alpha, current, product, product)
        if divide is not None:
            squares = column_dots(product, solved := divide(product)).clip(0.0)
        beta = np.sqrt(squares)
        largest = max(largest, float(np.hypot(alpha, beta).max()))
        beta[beta < negligible * largest] = 0.0
        yield alpha, beta
        scale = 1 / np.where(beta > 0, beta, np.inf)
        block.combine(scale, product, 0.0, previous)
        previous, current = current, previous
        solved = current if divide is None else solved * scale


def lanczos_runs(
    operator: Operator,
    rng: np.random.Generator,
    steps: int,
    dtype: type,
    runs: int = 4,
    basis: Array | None = None,
) -> list[tuple[Array, Array]]:
    """The diagonal of each run's tridiagonal matrix, and the entries beside it. The runs keep off
    the span of any `basis`."""
    start: Array = off_span(basis, rng.standard_normal((operator.n, runs))).astype(dtype)
    start /= column_norms(start)
    negligible = float(np.finfo(dtype).eps ** 0.7)

    def run(block: Block, part: slice) -> Array:
        entries = islice(lanczos_steps(block, start[:, part], negligible), steps)
        return np.array(list(entries), float)

    alpha, beta = np.concatenate(on_blocks(run, operator, start, basis), axis=2).transpose(1, 2, 0)
    ends = (np.append(each[:-1], 0.0).argmin() + 1 for each in beta)  # at an invariant subspace
    return [(a[:end], b[: end - 1]) for a, b, end in zip(alpha, beta, ends, strict=True)]


def growing_runs(
    A: Operator, start: Array, divide: Callable[[Array], Array] | None = None
) -> Iterator[Tridiagonal]:
    """One run, at ever greater lengths. The n×1 `start` is a draw from N(0, B)."""
    length = float(np.sqrt(np.vdot(start, start if divide is None else divide(start))))
    entries, look = [], float(_FIRST_LOOK)
    for alpha, beta in lanczos_steps(Block(A), start / length, 4 * EPS, divide):
        entries.append((alpha[0], beta[0]))
        if len(entries) >= look or not beta[0]:
            look, (diagonal, beside) = _LOOK_GROWTH * len(entries), np.transpose(entries)
            yield Tridiagonal(diagonal, beside, length)
        if not beta[0]:
            return


def extreme_eigenvalues(
    operator: Operator, rng: np.random.Generator, steps: int
) -> tuple[float, float]:
    """The least and greatest Ritz values of one run of Lanczos."""
    ((alpha, beta),) = lanczos_runs(operator, rng, steps, float, 1)
    least, greatest = (eigvalsh_tridiagonal(alpha, beta, "i", (i, i))[0] for i in (0, beta.size))
    return float(least), float(greatest)
