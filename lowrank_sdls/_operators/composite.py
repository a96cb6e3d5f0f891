"""Operators made of others: sums, and a wrapper that reports each product."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._support.linalg import Columns, are_equal
from .._support.types import Array, Matrix
from .base import Congruent, Operator, Split, Storage
from .explicit import Dense, Diag, Sparse
from .factored import Factored


def add(*operators: Operator) -> Operator:
    """A flat sum, with its diagonal terms merged into one."""
    terms = [term for operator in operators for term in operator.terms()]
    diagonal = sum((t.values for t in terms if isinstance(t, Diag)), np.zeros(operators[0].n))
    others = [term for term in terms if not isinstance(term, Diag)]
    if diagonal.any() or not others:
        others.append(Diag(diagonal))
    return others[0] if len(others) == 1 else Sum(tuple(others))


def merged(*operators: Operator) -> Operator:
    """A sum with one stored matrix at most, so that chained updates do not deepen it."""
    terms = add(*operators).terms()
    explicit = [term for term in terms if isinstance(term, Dense | Sparse)]
    if len(explicit) < 2:
        return add(*operators)
    total = add(*explicit)
    matrix = total.tosparse()
    one = Dense(total.toarray()) if matrix is None else Sparse(matrix)
    return add(one, *(term for term in terms if term not in explicit))


def with_shared_factors(*operators: Operator) -> Operator:
    """A sum in which terms on equal factors have become one, as in G − cG."""
    terms: list[Operator] = []
    for term in add(*operators).terms():
        for i, earlier in enumerate(terms):
            own = earlier.inner if isinstance(earlier, Watched) else earlier
            if (
                isinstance(own, Factored)
                and isinstance(term, Factored)
                and are_equal(own.factor, term.factor)
            ):
                both = Factored(own.factor, own.core + term.core)
                terms[i] = replace(earlier, inner=both) if isinstance(earlier, Watched) else both
                break
        else:
            terms.append(term)
    return add(*terms)


@dataclass(frozen=True, eq=False)
class Sum(Operator):
    """A sum answers each question by asking its terms."""

    parts: tuple[Operator, ...]

    @property
    def n(self) -> int:
        return self.parts[0].n

    def matmat(self, block: Array) -> Array:
        out = self.parts[0].matmat(block)
        for part in self.parts[1:]:
            out += part.matmat(block)
        return out

    def entries(self, rows: Array, cols: Array) -> Array:
        return np.asarray(sum(part.entries(rows, cols) for part in self.parts))

    def diagonal(self) -> Array:
        return np.asarray(sum(part.diagonal() for part in self.parts))

    def add_to(self, out: Array) -> None:
        for part in self.parts:
            part.add_to(out)

    def assembled(self) -> Array:
        out = self.parts[0].assembled()
        for part in self.parts[1:]:
            part.add_to(out)
        return out

    def project(self, columns: Columns) -> Array:
        return np.asarray(sum(part.project(columns) for part in self.parts))

    def forms(self, frame: Matrix, rows: Array, cols: Array) -> Array:
        return np.asarray(sum(part.forms(frame, rows, cols) for part in self.parts))

    def congruent(self, frame: Matrix) -> Operator:
        return add(*(part.congruent(frame) for part in self.parts))

    def scaled(self, factor: float) -> Operator:
        return add(*(part.scaled(factor) for part in self.parts))

    def terms(self) -> tuple[Operator, ...]:
        return self.parts

    def negative_bound(self) -> int | None:
        bounds = [b for part in self.parts if (b := part.negative_bound()) is not None]
        return sum(bounds) if len(bounds) == len(self.parts) else None

    def split(self) -> Split | None:
        splits = [s for part in self.parts if (s := part.split()) is not None]
        if len(splits) < len(self.parts):
            return None
        return Split(
            np.asarray(sum(split.diagonal for split in splits)),
            tuple(factor for split in splits for factor in split.factors),
            tuple(core for split in splits for core in split.cores),
        )

    def rank(self) -> int | None:
        ranks = [rank for part in self.parts if (rank := part.rank()) is not None]
        return sum(ranks) if len(ranks) == len(self.parts) else None

    def tosparse(self) -> Matrix | None:
        matrices = [m for part in self.parts if (m := part.tosparse()) is not None]
        return sum(matrices[1:], matrices[0]) if len(matrices) == len(self.parts) else None

    def single(self) -> Operator | None:
        if self.is_external:
            return None
        parts = [s for part in self.parts if (s := part.single()) is not None]
        return Sum(tuple(parts)) if len(parts) == len(self.parts) else None

    @property
    def noise(self) -> float:
        return sum(part.noise for part in self.parts)

    @property
    def _storage(self) -> Storage:
        return max(part._storage for part in self.parts)


def watch(operator: Operator, report: Callable[[int], None]) -> Operator:
    """The same matrix, reporting the number of columns before each product.

    Every long loop multiplies by G, so this one hook both counts products and lets a time
    limit interrupt the innermost of them. One term stands for the sum, and the diagonal stays
    free to merge with others.
    """
    first, *rest = sorted(add(operator).terms(), key=lambda term: -term._storage)
    return add(Watched(first, report), *rest)


def unwatched(operator: Operator) -> Operator:
    """The same matrix without its reports, so that it may outlive the call."""
    match operator:
        case Watched(inner):
            return unwatched(inner)
        case Sum(parts):
            return add(*map(unwatched, parts))
        case Congruent(inner, frame):
            return Congruent(unwatched(inner), frame)
    return operator


@dataclass(frozen=True, eq=False)
class Watched(Operator):
    """Passes each question on, unless only products can answer it: those are reported."""

    inner: Operator
    report: Callable[[int], None]

    @property
    def n(self) -> int:
        return self.inner.n

    def matmat(self, block: Array) -> Array:
        self.report(block.shape[1])
        return self.inner.matmat(block)

    def entries(self, rows: Array, cols: Array) -> Array:
        if self.is_black_box:
            return super().entries(rows, cols)
        return self.inner.entries(rows, cols)

    def diagonal(self) -> Array:
        return super().diagonal() if self.is_black_box else self.inner.diagonal()

    def add_to(self, out: Array) -> None:
        return super().add_to(out) if self.is_external else self.inner.add_to(out)

    def assembled(self) -> Array:
        return super().assembled() if self.is_external else self.inner.assembled()

    def project(self, columns: Columns) -> Array:
        factored = self._storage <= Storage.FACTORED
        return self.inner.project(columns) if factored else super().project(columns)

    def forms(self, frame: Matrix, rows: Array, cols: Array) -> Array:
        if self.is_external:
            return super().forms(frame, rows, cols)
        return self.inner.forms(frame, rows, cols)

    def congruent(self, frame: Matrix) -> Operator:
        if self.is_external:
            return Congruent.of(self, frame)
        return Watched(self.inner.congruent(frame), self.report)

    def negative_bound(self) -> int | None:
        return self.inner.negative_bound()

    def split(self) -> Split | None:
        return self.inner.split()

    def rank(self) -> int | None:
        return self.inner.rank()

    def tosparse(self) -> Matrix | None:
        return self.inner.tosparse()

    def frobenius_norm(self) -> float | None:
        return self.inner.frobenius_norm()

    def single(self) -> Operator | None:
        single = self.inner.single()
        return None if single is None else Watched(single, self.report)

    @property
    def noise(self) -> float:
        return self.inner.noise

    @property
    def _storage(self) -> Storage:
        return self.inner._storage
