"""Any list of constraints as one linear map, A(X)_i = ⟨A_i, X⟩."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._operators import Diag, Factored, Operator, add, compress
from ..._spectrum.inertia import negative_inertia
from ..._support.limits import SLOW_EIGENVALUES
from ..._support.linalg import occurring, unit_vectors
from ..._support.types import EPS, Array, Matrix
from .terms import Terms


@dataclass(frozen=True, eq=False)
class ConstraintMap:
    """The sum of `parts`, each of which has all m rows and fills only its own."""

    n: int
    m: int
    parts: tuple[Terms, ...]

    @classmethod
    def stack(cls, n: int, groups: Sequence["Terms | ConstraintMap"]) -> "ConstraintMap":
        """The constraints of all the groups, in order."""
        parts, m = [], 0
        for group in groups:
            own = (group,) if isinstance(group, Terms) else group.parts
            count = group.m
            parts += [(part, np.arange(m, m + count)) for part in own]
            m += count
        placed = [
            replace(part, n=n, coefficients=sp.csr_array(unit_vectors(m, at) @ part.coefficients))
            for part, at in parts
        ]
        return cls.of(n, m, placed)

    @classmethod
    def of(cls, n: int, m: int, parts: Sequence[Terms]) -> "ConstraintMap":
        """At most two parts: one on entries, one with a frame."""
        live = [part for part in parts if part.rows.size]
        kinds = [[p for p in live if p.frame is None], [p for p in live if p.frame is not None]]
        return cls(n, m, tuple(Terms.join(kind) for kind in kinds if kind))

    @property
    def on_entries(self) -> Terms | None:
        return next((part for part in self.parts if part.frame is None), None)

    @property
    def frames(self) -> tuple[Matrix, ...]:
        return tuple(part.frame for part in self.parts if part.frame is not None)

    @property
    def is_low_rank(self) -> bool:
        """Whether every A_i lives on the span of the frame."""
        return self.on_entries is None

    @property
    def rank(self) -> int:
        return sum(frame.shape[1] for frame in self.frames)

    def total(self, each: Callable[[Terms], Array]) -> Array:
        return sum(map(each, self.parts), np.zeros(self.m))

    def measure(self, operator: Operator) -> Array:
        return self.total(lambda part: part.measure(operator))

    def measure_outer(self, left: Array, right: Array | None = None) -> Array:
        """A(LLᵀ), or A(LRᵀ + RLᵀ) / 2."""

        def each(part: Terms) -> Array:
            seen = part.view(left)
            return part.measure_views(seen, seen if right is None else part.view(right))

        return self.total(each)

    def adjoint(self, y: Array) -> Operator:
        """Σ y_i A_i."""
        return add(Diag(np.zeros(self.n)), *(part.adjoint(y) for part in self.parts))

    def gram(self, y: Array) -> Array:
        """The Gram matrix ⟨A_i, A_j⟩ times y."""
        out = self.total(lambda part: part.gram(y))
        if len(self.parts) == 2:
            first, second = self.parts
            out += first.measure(second.adjoint(y)) + second.measure(first.adjoint(y))
        return out

    def norms(self) -> Array:
        return np.asarray(np.sqrt(self.total(Terms.squared_norms)))

    def signs(self) -> Array:
        """1 where A_i is plainly PSD, −1 where its negative is, and 0 elsewhere."""
        signed = self.total(lambda p: p.coefficients.sign() @ (1.0 * (p.rows == p.cols)))
        return np.where(np.abs(signed) == self.term_counts(), np.sign(signed), 0.0)

    def least_eigenvalue(self, y: Array) -> float:
        """Of A*(y), or −∞ if that is too large to tell."""
        entries = self.on_entries
        if entries is not None and not self.frames:
            if entries.is_diagonal:
                return float(self.adjoint(y).diagonal().min())
            low_rank = entries.low_rank()
            if low_rank.width > SLOW_EIGENVALUES:
                return -np.inf
            return float(np.linalg.eigvalsh(low_rank.core(y).toarray())[0])
        A = self.low_rank_if_small()
        if A.is_low_rank:
            terms = [Factored(part.frame, part.core(y)) for part in A.parts]
            return float(compress(A.n, terms)[1].min(initial=0.0))
        if A.n > SLOW_EIGENVALUES:
            split, level = A.adjoint(y).split(), 8 * EPS * float(np.abs(y) @ A.norms())
            is_psd = split is not None and split.diagonal.min() >= 0
            found = negative_inertia(split, level) if split is not None and is_psd else None
            return -level if found is not None and not found.size else -np.inf
        return float(np.linalg.eigvalsh(A.adjoint(y).toarray())[0])

    def term_counts(self) -> Array:
        return self.total(lambda part: np.diff(part.coefficients.indptr))

    def scaled(self, factors: Array) -> "ConstraintMap":
        def each(part: Terms) -> Terms:
            return replace(part, coefficients=sp.diags_array(factors) @ part.coefficients)

        return replace(self, parts=tuple(map(each, self.parts)))

    def take(self, index: Array) -> "ConstraintMap":
        return self.of(self.n, len(index), [part.take(index) for part in self.parts])

    def congruent(self, transform: Matrix) -> "ConstraintMap":
        """The map Y ↦ A(T Y Tᵀ)."""
        return self.of(transform.shape[1], self.m, [p.congruent(transform) for p in self.parts])

    def seen_in(self, size: int, coordinates: Callable[[Matrix | None], Array]) -> "ConstraintMap":
        """The map Y ↦ A(V Y Vᵀ), given each frame's coordinates in an orthonormal V."""
        parts = tuple(replace(p, n=size, frame=coordinates(p.frame)) for p in self.parts)
        return self.of(size, self.m, parts)

    def written_out(self) -> "ConstraintMap":
        """Every constraint as a sum over entries. The frame must be sparse."""
        return self.of(self.n, self.m, [part.written_out() for part in self.parts])

    def low_rank_if_small(self) -> "ConstraintMap":
        """Treat constraints on a few entries as the low-rank ones that they are."""
        entries = self.on_entries
        few = np.clip(self.n // 10, 200, 1500)
        if entries is None or occurring(self.n, entries.rows, entries.cols).size > few:
            return self
        return self.of(self.n, self.m, [part.low_rank() for part in self.parts])
