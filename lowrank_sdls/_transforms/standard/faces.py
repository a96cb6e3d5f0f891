"""Restricting the problem to a face of the cone, if the constraints force null vectors on X.

Projecting G onto the face would spoil a pattern or a diagonal part. So under a form for X, some or
all of the null vectors are left to the engine.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import ConstraintMap
from ..._dual.face import Face
from ..._engines.pattern.null_space import on_few_rows
from ..._inputs.options import Options
from ..._operators import Operator, add
from ..._operators.norms import entrywise, frobenius
from ..._support.types import Array, Matrix

_VANISHED = 1e-12  # the share of its norm below which a projected constraint counts as zero
_MOST_FILL = 4e6  # entries that the null vectors may add to the pattern: a few seconds' work


class Restriction(NamedTuple):
    """G and the constraints in the standard variable, as the null vectors leave them."""

    G: Operator
    A: ConstraintMap
    diagonal: Array  # G's
    initial: Array  # A(G)
    norms: Array  # of the constraints; zero for one that vanishes on every X that is left
    sizes: Array  # of the variables
    change: Operator  # PGP − G
    offset: float = 0.0  # what that adds to the objective
    face: Face | None = None
    unremoved: Matrix | None = None  # null vectors that are left to the engine

    def on_face(self, null_vectors: list[Matrix], memory: float) -> "Restriction":
        face = Face.of(null_vectors, self.sizes, memory)
        change, offset = face.change(self.G)
        G, A = add(self.G, change), face.constraints(self.A)
        scale = sp.diags_array(np.sqrt(self.sizes / self.sizes.max()))
        is_live = A.congruent(scale).norms() > _VANISHED * self.A.congruent(scale).norms()
        diagonal, norms = self.diagonal + change.diagonal(), A.norms() * is_live
        return Restriction(G, A, diagonal, A.measure(G), norms, self.sizes, change, offset, face)

    @property
    def null_vectors(self) -> Matrix:
        """Those that are left, as a CSC array."""
        return sp.csc_array((self.G.n, 0)) if self.unremoved is None else self.unremoved


def restricted_to_face(
    problem: Restriction, null_vectors: list[Matrix], options: Options
) -> Restriction:
    H = options.entry_weights
    if options.form.is_model:
        face = Face.of(null_vectors, problem.sizes, options.memory)
        is_live = ~face.vanishing(problem.A, options.rng)
        return problem._replace(norms=problem.norms * is_live, unremoved=face.basis)
    if not options.form.is_pattern:
        problem = problem.on_face(null_vectors, options.memory)
        # With entry weights, the objective is measured from G itself and not from its projection.
        return problem if H is None else problem._replace(offset=0.0)
    coordinates, others = _coordinates_and_others(problem.sizes, null_vectors)
    if coordinates:
        problem = problem.on_face(coordinates, options.memory)
    if coordinates and H is not None:
        distance = frobenius(entrywise(H, problem.change), options.rtol)
        problem = problem._replace(offset=distance**2 / 2)
    return problem._replace(unremoved=others)


def _coordinates_and_others(sizes: Array, blocks: list[Matrix]) -> tuple[list[Matrix], Matrix]:
    """The null vectors that are coordinates, whose removal keeps a pattern; and the others."""
    vectors = sp.hstack([sp.csc_array((sizes.size, 0)), *map(sp.csc_array, blocks)], format="csc")
    vectors.eliminate_zeros()
    is_coordinate = np.diff(vectors.indptr) == 1
    coordinates = vectors[:, is_coordinate]
    others = sp.csc_array(sp.diags_array(1.0 * (abs(coordinates).sum(axis=1) == 0)) @ vectors)
    counts = np.diff(on_few_rows(others, np.sqrt(sizes)).indptr)
    order = np.argsort(counts)
    affordable = order[(counts[order] > 0) & (np.cumsum(counts[order] ** 2.0) <= _MOST_FILL)]
    return [coordinates] if is_coordinate.any() else [], others[:, affordable]
