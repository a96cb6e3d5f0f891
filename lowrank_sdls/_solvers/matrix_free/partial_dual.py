"""The dual by one eigensolve for each y, of the negative part alone."""

import numpy as np

from ..._core.problem import MARGIN, Point
from ..._spectrum.certify import Evidence
from ..._spectrum.eigensolvers import negative_part
from ..._support.types import EPS, TINY, Array
from .count import settle_count
from .dual import MatrixFreeDual
from .schur import PartialPoint, schur_point


class PartialDual(MatrixFreeDual):
    """One warm-started eigensolve for each y, only as accurate as the residual there needs."""

    _vectors: Array | None = None
    _accuracy = np.inf
    _count = 0
    _is_exact = False

    def remember(self, vectors: Array) -> None:
        self._vectors = vectors

    def use_full_accuracy(self) -> None:
        self._is_exact = True

    def at(self, y: Array) -> PartialPoint:
        problem = self.problem
        W, most = problem.shifted(y), self.inertia.most_negatives(y)
        start = self._first_vectors() if self._vectors is None else self._vectors
        accuracy = min(self._accuracy, 1e-2 * abs(problem.trace) / W.n or problem.norm)
        search = self.search.for_norm(float(np.abs(y).max(initial=0.0)))
        for _ in range(12):
            pushed = self.inertia.made_negative(y) if problem.A.is_low_rank else None
            guards = 1 if pushed is None else min(max(pushed - self._count, 0), 8)
            ritz, _ = negative_part(
                self.backend, W, start, accuracy, search, bound=most, guards=guards
            )
            point = schur_point(problem, y, ritz, self.search.tau)
            self._count = ritz.count
            start, wanted = ritz.vectors, self._wanted_accuracy(point)
            reached = float(ritz.errors[: ritz.count].max(initial=0.0))
            if reached <= 2 * wanted or accuracy <= wanted:
                break
            accuracy = wanted
        self._vectors, self._accuracy = start, wanted
        return point

    def _first_vectors(self) -> Array:
        frames = [np.asarray(f @ np.eye(f.shape[1])) for f in self.problem.A.frames]
        return np.hstack([np.empty((self.problem.G.n, 0)), *frames])

    def _wanted_accuracy(self, point: PartialPoint) -> float:
        """A residual norm that disturbs the gradient by a small part of its length."""
        problem, box, count = self.problem, self.problem.box, max(point.ritz.count, 1)
        allowance = problem.allowance(point.bound(box))
        active = box.active_size(point.y)[point.y != 0]
        shallowest = -point.ritz.values[: point.ritz.count][point.exact].max(initial=-np.inf)
        final = min(
            0.1 * MARGIN * problem.rtol * active.min(initial=np.inf),
            0.1 * allowance / max(np.abs(point.y).sum(), TINY),
            0.1 * np.sqrt(allowance / count),
            0.1 * np.sqrt(shallowest * np.sqrt(allowance / count)),
            0.1 * shallowest,
        )
        gradient = np.linalg.norm(box.ascent(point.y, point.values))
        rough = 0.0 if self._is_exact else 0.03 * gradient / np.sqrt(count)
        return float(max(final, rough, 4 * EPS * problem.norm))

    def verify(self, point: Point) -> Evidence | None:
        assert isinstance(point, PartialPoint)
        verdict = settle_count(point, self.inertia)
        if isinstance(verdict, Evidence):
            return verdict
        self._vectors = np.hstack([point.ritz.vectors, verdict])
        return None
