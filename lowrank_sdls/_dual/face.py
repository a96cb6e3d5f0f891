"""Confining X to the face of the cone on which given vectors are null.

With P the projector onto their complement, X = PXP. So G and each A_i can be replaced by PGP
and PA_iP, which changes the objective by the constant ½‖G − PGP‖².
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._operators import Factored, Operator, Sparse
from .._support.caching import cached_property
from .._support.eigen import graded_qr
from .._support.limits import DENSE_BYTES
from .._support.linalg import column_norms, cross, dense, symmetrized, unit_vectors
from .._support.memory import require
from .._support.orthonormal import orthonormalize
from .._support.types import Array, Matrix
from .constraints import ConstraintMap, Terms

_REMEDY = "Bound that variance by a small positive number instead of zero."


@dataclass(frozen=True, eq=False)
class Face:
    basis: Matrix  # orthonormal null vectors Z, CSC
    deviations: Array  # each variable's own scale
    memory: float

    @classmethod
    def of(cls, vectors: list[Matrix], sizes: Array, memory: float) -> "Face":
        """Vectors with disjoint supports are orthonormalised apart, so that Z stays sparse.

        Two that differ by less than √eps count as one, as when overlapping blocks share one.
        """
        given = sp.hstack([sp.csc_array(block) for block in vectors], format="csc")
        n, deviations = given.shape[0], np.sqrt(sizes)
        given = given[:, column_norms(given) > 0]
        group = connected_components(abs(given).T @ abs(given), directed=False)[1]
        members = np.bincount(group)
        alone = given[:, members[group] == 1]
        blocks = [sp.csc_array(alone * (1 / column_norms(alone)))]
        for one in np.flatnonzero(members > 1):
            block = given[:, group == one]
            rows = np.unique(block.indices)
            own = deviations[rows, None]  # independence is judged at each variable's own scale
            basis = graded_qr(orthonormalize(own * dense(block[rows])) / own)[0]
            blocks.append(unit_vectors(n, rows) @ sp.csc_array(basis))
        return cls(sp.hstack(blocks, format="csc"), deviations, memory)

    @cached_property
    def _fill(self) -> float:
        """A bound on the number of entries in ZZᵀ."""
        return min(float(np.sum(np.diff(self.basis.indptr) ** 2.0)), self.basis.shape[0] ** 2.0)

    @cached_property
    def projector(self) -> Matrix:
        what = "A zero variance together with constraints on entries"
        require(DENSE_BYTES * self._fill, self.memory, what, _REMEDY)
        Z = self.basis
        projector = sp.eye_array(Z.shape[0]) - Z @ Z.T
        projector = projector - Z @ (Z.T @ projector)  # 1 − z_i² cancels for a small variable
        projector = sp.coo_array(projector + projector.T) / 2
        ratio = self.deviations[projector.row] / self.deviations[projector.col]
        projector.data[np.abs(projector.data) < 1e-15 * np.minimum(ratio, 1 / ratio)] = 0.0
        projector.eliminate_zeros()
        return sp.csr_array(projector)

    def change(self, G: Operator) -> tuple[Operator, float]:
        """PGP − G, and half its squared norm."""
        n, count = self.basis.shape
        matrix = G.tosparse()
        if G.is_sparse and matrix is not None and self._fill <= 4 * count:
            change = self.projector @ matrix @ self.projector - matrix
            return Sparse(sp.csr_array(change + change.T) * 0.5), float(np.sum(change.data**2)) / 2
        require(
            48 * n * count, self.memory, f"Removing {count:,} directions of zero variance", _REMEDY
        )
        Z = dense(self.basis)
        product = G.matmat(Z)
        inside = symmetrized(Z.T @ product)
        product -= Z @ inside
        core = -np.block([[inside, np.eye(count)], [np.eye(count), np.zeros((count, count))]])
        size = float(np.sum(product**2) + np.sum(inside**2) / 2)
        return Factored(np.hstack([Z, product]), core), size

    def project(self, block: Matrix) -> Matrix:
        if sp.issparse(block) and self._fill <= block.shape[0]:
            return sp.csc_array(self.projector @ block)
        for _ in range(2):  # the second pass removes what cancellation left of the first
            block = dense(block) - self.basis @ cross(self.basis, block)
        return block

    def vanishing(self, A: ConstraintMap, rng: np.random.Generator) -> Array:
        """Which constraints are zero on the whole face, as some random vectors tell."""
        probes = self.deviations[:, None] * rng.standard_normal((A.n, 4))
        anywhere = A.congruent(sp.diags_array(self.deviations)).norms()
        return np.asarray(np.abs(A.measure_outer(self.project(probes))) <= 1e-13 * anywhere)

    def constraints(self, A: ConstraintMap) -> ConstraintMap:
        def each(part: Terms) -> Terms:
            if part.frame is None:
                return part.congruent(self.projector)
            return replace(part, frame=self.project(part.frame))

        if self._fill > 4 * self.basis.shape[1]:
            A = A.low_rank_if_small()
        return ConstraintMap.of(A.n, A.m, [each(part) for part in A.parts])
