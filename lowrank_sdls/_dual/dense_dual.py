"""The dual by a full eigendecomposition, of W or of its restriction to a subspace."""

from dataclasses import dataclass

import numpy as np

from .._operators import Factored, add
from .._spectrum.evidence import BY_EIGENVALUES, Evidence
from .._support.caching import cached_property
from .._support.eigen import eigh, graded_eigh
from .._support.types import EPS, Array, fits_float32
from .constraints import ConstraintMap
from .hessian import RotatedConstraints, spectral_hessian
from .problem import Dual, Point, Problem, Solution, quadratic_part
from .quadratic_model import Hessian
from .smoothed_dual import SmoothedDensePoint

_WORTH_SINGLE = 600  # the size from which float32 pays for its bookkeeping
_CHEAP_GRADED = 200  # up to this size the graded eigensolver costs little more than the usual
_EPS_SINGLE = float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False)
class DensePoint(Point):
    dual: "DenseDual"
    eigenvalues: Array
    eigenvectors: Array
    seen: RotatedConstraints

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.eigenvalues < 0))

    def hessian(self) -> Hessian:
        seen = self.seen.astype(np.float32) if self.dual.single_products else self.seen
        problem = self.dual.problem
        hessian = spectral_hessian(seen, self.eigenvalues, problem.A.gram, self.dual.complete)
        return hessian._replace(overlap=problem.overlap)

    def positive_part(self) -> Array:
        root = self.eigenvectors[:, self.count :] * np.sqrt(self.eigenvalues[self.count :])
        return np.asarray(root @ root.T)

    def solution(self) -> Solution:
        problem, count = self.dual.problem, self.count
        root = self.eigenvectors[:, :count] * np.sqrt(-self.eigenvalues[:count])
        correction = add(problem.A.adjoint(-self.y), Factored.weighted(root))
        return Solution(correction, self.positive_part(), count > 0)


class DenseDual(Dual):
    """With `inside` = (VᵀGV, A seen in V), the matrix multiplier is confined to the span of V.

    That is still a true dual, so it is concave and its value is a valid bound.

    With `mixed`, eigendecompositions are in float32 until the next step is expected to be the
    last or to reach float32's floor. Such a point is never certified.
    """

    def __init__(
        self,
        problem: Problem,
        inside: tuple[Array, ConstraintMap] | None = None,
        *,
        mixed: bool = False,
    ) -> None:
        self.problem = problem
        self.complete = inside is None
        self._G, self._A = inside or (problem.G.toarray(), problem.A)
        large = problem.G.n >= _WORTH_SINGLE and fits_float32(problem.norm)
        loses_digits = 1e3 * EPS * problem.spread > problem.rtol or problem.resolution < 1
        graded = self.complete and (loses_digits or problem.G.n <= _CHEAP_GRADED)
        self._sizes = problem.sizes if graded else None
        self.single_products = mixed and large and self.complete and self._sizes is None
        self._single = self.single_products and problem.A.m > 0
        self._scaled_error, self._noise = np.inf, 0.0  # of the latest point, and its eigenvalues
        self._dominant: tuple[Array, float] | None = None

    @cached_property
    def _square(self) -> float:
        return float(np.vdot(self._G, self._G))

    def at(self, y: Array) -> DensePoint:
        eigenvalues, eigenvectors = self._decompose(y)
        seen = RotatedConstraints.of(self._A, eigenvectors)
        count = int(np.count_nonzero(eigenvalues < 0))
        negative, positive = -eigenvalues[:count], eigenvalues[count:]
        gram_y = self.problem.A.gram(y)
        smooth, noise = quadratic_part(self.problem, y, gram_y, float(negative @ negative))
        # The positive side keeps a tiny variance accurate, and survives a huge y. But each
        # side's error grows with its size, which matters in float32.
        from_positive = self.complete and positive @ positive < negative @ negative
        if from_positive:
            smooth, noise = (self._square - positive @ positive) / 2, 8 * EPS * self._square
        if from_positive or (self.complete and not self._single):
            values = seen.measure(positive, slice(count, None))
            if self._sizes is not None:  # or the large rows' rounding would drown the small rows
                noise_of_rows = 8 * EPS * seen.magnitudes(positive, slice(count, None))
                values = self.problem.box.denoised(y, values, np.sqrt(len(self._G)) * noise_of_rows)
        else:
            values = self.problem.initial - gram_y + seen.measure(negative, slice(count))
        noise += self._noise * (positive if from_positive else negative).sum()
        point = DensePoint(y, values, smooth, noise, 0.0, self, eigenvalues, eigenvectors, seen)
        if self.single_products:
            self._review_precision(point)
        return point

    def smoothed(self, y: Array, mu: float) -> SmoothedDensePoint:
        self.use_full_accuracy()
        plain = self.at(y)
        spectrum = plain.eigenvalues, plain.eigenvectors
        return SmoothedDensePoint.of(self.problem, plain, spectrum, plain.seen, mu, self.complete)

    def _decompose(self, y: Array) -> tuple[Array, Array]:
        W = self._G.copy()
        self._A.adjoint(-y).add_to(W)
        if not self._single:
            if self._sizes is None:
                values, vectors = eigh(W)
            else:
                values, vectors = graded_eigh(W, np.maximum(self._sizes, np.abs(W.diagonal())))
            self._noise = 4 * EPS * float(np.abs(values).max(initial=0.0))
            return values, vectors
        removed = self._shrink_dominant(W)
        values, vectors = eigh(W.astype(np.float32))
        self._noise = 4 * _EPS_SINGLE * float(np.abs(values).max())
        values = values.astype(float)
        values[-1] += removed
        rest = float(np.abs(values[:-1]).max())
        self._dominant = (vectors[:, -1].astype(float), rest) if values[-1] > 3 * rest else None
        return values, vectors

    def _shrink_dominant(self, W: Array) -> float:
        """Lower a dominant eigenvalue (a market factor, say) in place, and return by how much.

        The error of float32 is relative to ‖W‖₂, so this buys about a digit.
        """
        if self._dominant is None:
            return 0.0
        vector, rest = self._dominant
        for _ in range(10):
            vector = W @ vector
            value = float(np.linalg.norm(vector))
            vector /= value
        removed = max(value - 1.5 * rest, 0.0)
        Factored.weighted(vector[:, None], -removed).add_to(W)
        return removed

    def _review_precision(self, point: DensePoint) -> None:
        scaled_error, before = self.problem.scaled_error(point), self._scaled_error
        rate = scaled_error / before if 0 < before < np.inf else 0.2
        residual = np.abs(self.problem.box.ascent(point.y, point.values)).max(initial=0.0)
        if scaled_error * rate**1.5 < 3 or residual < 2 * self._noise:
            self._single = False
        elif rate > 0.9 and not self._single:  # slow progress: rule out the Hessian as its cause
            self.single_products = False
        self._scaled_error = scaled_error

    def use_full_accuracy(self) -> None:
        self._single = self.single_products = False

    def verify(self, point: Point) -> Evidence | None:
        if isinstance(point, DensePoint) and point.eigenvectors.dtype == np.float32:
            self._single = False
            return None
        return BY_EIGENVALUES
