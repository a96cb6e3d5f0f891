"""The dual of a block-diagonal problem with many small blocks, all decomposed at once."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._dual.problem import Dual, Point, Problem, Solution, quadratic_part
from ..._dual.quadratic_model import Hessian
from ..._operators import Sparse
from ..._spectrum.contour import divided_differences
from ..._spectrum.evidence import BY_EIGENVALUES, Evidence
from ..._support.batches import Batches, flatten, positive_parts
from ..._support.eigen import is_graded
from ..._support.threads import parallel_map
from ..._support.types import EPS, Array

BLOCK_BYTES = 280
"""Peak bytes for each entry of a block."""


@dataclass(frozen=True, eq=False)
class BlockPoint(Point):
    dual: "BlockDual"
    flat: Array  # X
    spectra: list[tuple[Array, Array]]

    def hessian(self) -> Hessian:
        A, batches = self.dual.matrix, self.dual.batches
        vectors = [pair[1] for pair in self.spectra]
        omegas = [divided_differences(values, 0.0) for values, _ in self.spectra]

        def sandwich(job: tuple[Array, Array, Array]) -> Array:
            P, omega, H = job
            return np.asarray(P @ (omega * (P.mT @ H @ P)) @ P.mT)

        def times(h: Array) -> Array:
            jobs = list(zip(vectors, omegas, batches.stacks(A.T @ h), strict=True))
            return np.asarray(A @ flatten(parallel_map(sandwich, jobs)))

        estimate = [P**2 @ omega @ P.mT**2 for P, omega in zip(vectors, omegas, strict=True)]
        return Hessian.of(times, A.power(2) @ flatten(estimate))

    def solution(self) -> Solution:
        dual = self.dual
        change = sp.csr_array((self.flat - dual.flat, dual.positions), (dual.problem.G.n,) * 2)
        is_singular = any(values.min() <= 0 for values, _ in self.spectra)
        return Solution(Sparse((change + change.T) * 0.5), singular=is_singular)


class BlockDual(Dual):
    """`batches` partition the indices, and neither G nor any constraint crosses a block."""

    def __init__(self, problem: Problem, batches: Batches) -> None:
        self.problem, self.batches = problem, batches
        self.positions = rows, cols = batches.positions()
        self.flat = problem.G.entries(rows, cols)
        # Entry (i, j) lies at own[i] − rank[i] + rank[j], where own[i] is the place of (i, i).
        own, rank = np.empty((2, problem.G.n), np.intp)
        own[rows[rows == cols]] = np.flatnonzero(rows == cols)
        for batch in batches.members:
            rank[batch] = np.arange(batch.shape[1])
        self.matrix = sp.csr_array((problem.A.m, self.flat.size))
        for part in problem.A.written_out().parts:
            for i, j in ((part.rows, part.cols), (part.cols, part.rows)):
                halves = (np.full(i.size, 0.5), (np.arange(i.size), own[i] - rank[i] + rank[j]))
                self.matrix += part.coefficients @ sp.csr_array(halves, (i.size, self.flat.size))

    def at(self, y: Array) -> BlockPoint:
        pushed = self.matrix.T @ y
        parts = self.batches.map(_decompose, self.flat - pushed)
        flat = flatten([part[2] for part in parts])
        depths = flatten([np.minimum(part[0], 0.0) for part in parts])
        smooth, noise = quadratic_part(self.problem, y, self.matrix @ pushed, np.sum(depths**2))
        noise -= self.problem.rounding * depths.sum()
        spectra = [part[:2] for part in parts]
        return BlockPoint(y, self.matrix @ flat, smooth, noise, 0.0, self, flat, spectra)

    def verify(self, point: Point) -> Evidence:
        return BY_EIGENVALUES


def _decompose(stack: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues, eigenvectors and positive parts. A block that is PSD already is left alone."""
    values, vectors = np.linalg.eigh(stack)
    sizes = np.abs(stack.diagonal(0, 1, 2))
    indefinite = values[:, 0] < 8 * EPS * values[:, -1] * np.where(is_graded(sizes), 1, -1)
    stack[indefinite] = positive_parts(values[indefinite], vectors[indefinite])
    return values, vectors, stack
