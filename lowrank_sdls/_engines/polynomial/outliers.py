"""The part of the problem that is of low rank: the multipliers, and W's outlying eigenpairs.

Both come from one block Krylov space of G, which starts from the constraint vectors and a few
random ones. The problem restricted to that space gives y.

Outliers at either end would stretch the polynomial's interval, and a few deep ones would make the
objective too noisy to estimate. So Ritz pairs (Λ, V) with small residuals R are treated exactly,
and the polynomial acts only off their span. That leaves the dual bound valid, however rough they
are, and adds ‖R‖² to the objective.
"""

from dataclasses import dataclass

import numpy as np

from ..._dual.dense_dual import DenseDual, DensePoint
from ..._dual.dual_ascent import converge
from ..._dual.methods.newton import Newton
from ..._dual.problem import Problem
from ..._operators import Dense, Diag
from ..._spectrum.basis import Basis
from ..._spectrum.block_lanczos import lanczos_steps_on
from ..._spectrum.ritz import Ritz
from ..._support.linalg import column_norms
from ..._support.types import Array

STARTS = 2  # random vectors

# Tuned on `python -m benchmarks polynomials`. None affects a promise.
_FIRST_SIZE, _FIRST_DEPTH, _GROWTH = 24, 4, 1.5  # vectors, blocks, and from one look to the next
_MOST_FOR_TOP = 400  # vectors that are spent on lowering the degree
_TOP_EFFORT = 8  # and how many for each unit of √(greatest eigenvalue / depth of the least)
_DOMINANT = 0.05  # of the objective; an eigenvalue that adds more to it has to be an outlier
_BULK = 10  # a Ritz value that stands for more eigenvalues than this is no single one


@dataclass(frozen=True, eq=False)
class Outliers:
    point: DensePoint  # the optimum of the restricted problem
    ritz: Ritz  # the pairs of W that are treated exactly
    known: float  # the dual bound, but for the negative eigenvalues that are not among them
    span: Array  # Q, an orthonormal basis for the constraint vectors and forced null vectors
    product: Array  # WQ
    target: Array  # a square root B of QᵀXQ at that optimum: BᵀB meets the constraints


class KrylovSpace:
    """It may grow to `room` vectors."""

    def __init__(self, problem: Problem, room: int, start: Array | None) -> None:
        G, null = problem.G, problem.null_vectors
        self._problem, self._room, self._y = problem, min(room, G.n), start
        fixed = (*problem.A.frames, *([] if null is None else [null]))
        self._basis = Basis(G, fixed, keep_products=True)
        self._rank = self._basis.size
        self._starts = problem.rng.standard_normal((G.n, STARTS))
        self._basis.extend(self._starts)
        self._width = self._basis.size
        self._product_cost = G.nbytes / (8 * G.n) or _MOST_FOR_TOP  # in passes over one vector

    def outliers(self, share: float) -> Outliers:
        """Their residuals, and the error in y, each cost about this share of the objective."""
        size = max(_FIRST_SIZE, _FIRST_DEPTH * self._width, int(_GROWTH * self._basis.size))
        earlier = None
        while True:
            has_room = self._grow(size)
            point = self._restricted_optimum()
            objective, values = self._rough_objective(point), point.eigenvalues
            ritz = self._converged(point, share * objective)
            found = self._with(point, ritz)
            depth = -min(values[min(ritz.count, values.size - 1)], 0.0)
            is_settled = self._has_settled(found, earlier, share * objective)
            is_settled &= depth**2 / 2 <= _DOMINANT * objective
            worth = min(_MOST_FOR_TOP, self._product_cost / 4)
            is_costly = size < worth and (size / _TOP_EFFORT) ** 2 * depth < values[-1]
            if not has_room or (is_settled and not is_costly):
                return found
            size, earlier = int(_GROWTH * size), found.target

    def _grow(self, size: int) -> bool:
        """False if it can grow no further."""
        basis = self._basis
        assert basis.products is not None
        count = min(max(size, basis.size + self._width), self._room) - basis.size
        last, nothing = basis.products[:, -self._width :], Diag(np.zeros(basis.operator.n))
        has_grown = count > 0 and lanczos_steps_on(basis, nothing, last, count) > 0
        return has_grown and basis.size + self._width <= self._room

    def _restricted_optimum(self) -> DensePoint:
        problem, basis = self._problem, self._basis
        A = problem.A.seen_in(basis.size, basis.coordinates)
        dual = DenseDual(problem.in_basis(Dense(basis.projected), A))
        dual.final = False
        point = converge(Newton(), dual, self._y, 0.01)
        assert isinstance(point, DensePoint)
        self._y = point.y
        return point

    def _rough_objective(self, point: DensePoint) -> float:
        """The random starts' weight on a Ritz vector is the number of eigenvalues it stands for."""
        counts = np.mean((point.eigenvectors.T @ self._basis.coordinates(self._starts)) ** 2, 1)
        bulk = (counts * (counts > _BULK)) @ point.eigenvalues.clip(max=0) ** 2
        return point.objective + self._problem.offset + float(bulk) / 2

    def _pairs(self, point: DensePoint, chosen: Array) -> Ritz:
        basis, values, coordinates = self._basis, point.eigenvalues, point.eigenvectors[:, chosen]
        vectors = basis.expand(coordinates)
        product = basis.product(coordinates, vectors)
        product += self._problem.A.adjoint(-point.y).matmat(vectors)
        return Ritz.of(values[chosen], vectors, product, int(np.sum(values[chosen] < 0)))

    def _converged(self, point: DensePoint, allowed: float) -> Ritz:
        """The lowest pairs, and as many of the highest as save time, within `allowed` of ‖R‖²."""
        values, size = point.eigenvalues, point.eigenvalues.size
        order = np.arange(size)

        def within(index: Array) -> int:
            errors = np.cumsum(self._pairs(point, index).errors ** 2)
            return int(np.searchsorted(errors, allowed / 2, "right"))

        lowest = within(order[values < 0][: size // 3 + self._rank])
        tops = values[values > 0][::-1][: size // 3]
        tops = tops[: within(order[::-1][: tops.size]) + 1]
        costs = np.sqrt(tops) * (1 + 2 * np.arange(tops.size) / self._product_cost)
        highest = int(costs.argmin()) if costs.size and costs.min() < 0.9 * costs[0] else 0
        return self._pairs(point, np.append(order[:lowest], order[size - highest :]))

    def _with(self, point: DensePoint, ritz: Ritz) -> Outliers:
        basis, problem, values = self._basis, self._problem, point.eigenvalues
        left_out = values[ritz.count :].clip(max=0)
        known = point.bound(problem.box) - problem.box.penalty(point.y) - left_out @ left_out / 2
        span = basis.expand(coordinates := np.eye(basis.size, self._rank))
        product = basis.product(coordinates, span) + problem.A.adjoint(-point.y).matmat(span)
        root = point.eigenvectors[: self._rank] * np.sqrt(values.clip(0))
        target = np.asarray(np.linalg.qr(root.T, "r"))
        return Outliers(point, ritz, float(known), span, product, target)

    def _has_settled(self, found: Outliers, earlier: Array | None, allowed: float) -> bool:
        """Whether it would cost X little to have the `earlier` target instead."""
        if earlier is None or not self._rank:
            return not self._rank
        point = found.point
        root = point.eigenvectors * np.sqrt(point.eigenvalues.clip(0))
        directions, change = least_change(root[: self._rank].T, earlier)
        return float(np.sum(column_norms(root @ directions @ change) ** 2)) <= allowed


def least_change(half: Array, target: Array) -> tuple[Array, Array]:
    """U and D for which half + UD has the Gram matrix of `target`, and is nearest to `half`."""
    U, triangle = np.linalg.qr(half)
    left, _, right = np.linalg.svd(triangle @ target.T)  # Procrustes' rotation
    return U, left @ right @ target - triangle
