"""What a function of diagonal plus low rank adds to that function of the diagonal.

By Woodbury's formula each resolvent of D + BCBᵀ is E − EBMBᵀE, with E = (D − z)⁻¹ and a small M.
A sum of fifty has a numerical rank up to some thirty times B's, and is held in the memory of B.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.linalg import chunks, column_dots, occurring, pair_dots
from .._support.threads import own_threads, parallel_map
from .._support.types import EPS, Array, Matrix
from .base import Operator, Storage
from .bins import Bins, as_complex, as_real, real_part
from .explicit import stored
from .sparse_rows import SparseRows, has_sparse_rows

_FEW = 4  # entries in a column of the frame, whose pairs cost less than its complex products


def between_rows(
    shifts: Array, factor: Array, poles: Array, cores: Array, pairs: tuple[Array, Array]
) -> Array:
    """Some entries of Re Σ_j E_j B M_j Bᵀ E_j, few of which share a row."""
    first, second = pairs
    if not (first.size and (k := factor.shape[1])):
        return np.zeros(first.size)

    def both(d: Array) -> Array:
        return as_real(1 / ((d[:, :1] - poles) * (d[:, 1:] - poles)))

    d = np.column_stack([shifts[first], shifts[second]])
    if has_sparse_rows(factor, first):
        rows = SparseRows.of(factor[first], np.arange(first.size), d, other=factor[second])
        return rows.forms(both, real_part(cores))
    flat = real_part(cores).reshape(-1, k * k)
    down, across = np.triu_indices(k)
    halves = np.where(down == across, 0.5, 1.0) * flat[:, down * k + across]  # M is symmetric

    def entries(part: slice) -> Array:
        a, b = factor[first[part]].T.copy(), factor[second[part]].T.copy()
        products = np.empty((down.size, a.shape[1]))
        for i, start in enumerate(np.flatnonzero(down == across)):
            np.add(a[i] * b[i:], b[i] * a[i:], out=products[start : start + k - i])
        return column_dots(both(d[part]).T, halves @ products)

    return np.concatenate(parallel_map(entries, list(chunks(first.size, down.size, 2**22))))


@dataclass(frozen=True, eq=False)
class Resolvents(Operator):
    """Fᵀ Re Σ_j E_j B M_j Bᵀ E_j F, with E_j = diag(1 / (shifts − poles_j)) and a sparse frame F.

    The poles keep to the upper half-plane, and away from the shifts as bins.py requires.
    """

    shifts: Array
    factor: Array  # B
    poles: Array
    cores: Array  # M_j, complex symmetric
    frame: Matrix  # CSC
    _storage = Storage.FACTORED

    @property
    def n(self) -> int:
        return int(self.frame.shape[1])

    @cached_property
    def _bins(self) -> Bins:
        return self._binned(np.arange(self.shifts.size))

    def _binned(self, rows: Array) -> Bins:
        epsilon = float(np.abs(self.poles).min())
        return Bins.of(self.factor, rows, self.shifts, epsilon, 4 * EPS, 2 * self.poles.size)

    def _resolvent(self, d: Array) -> Array:
        return np.asarray(1 / (d[:, None] - self.poles))

    def _resolvents(self, d: Array) -> Array:
        return as_real(self._resolvent(d))

    @property
    def is_implicit(self) -> bool:
        return True

    @own_threads()
    def matmat(self, block: Array) -> Array:
        out = np.empty((self.n, block.shape[1]))
        for part in chunks(block.shape[1], 1, 128):
            seen = as_complex(self._bins.against(self._resolvents, self.frame @ block[:, part]))
            product = self._bins.times(self._resolvents, real_part(seen @ self.cores))
            out[:, part] = self.frame.T @ product
        return out

    def _diagonal(self, index: Array) -> Array:
        """Where the frame's columns have few entries each."""
        picked = self.frame[:, index]
        links = sp.triu(abs(picked) @ abs(picked).T, 1, format="coo")
        with own_threads():
            rows = occurring(self.shifts.size, picked.indices)
            sums: Bins | SparseRows
            if has_sparse_rows(self.factor, rows):
                sums = SparseRows.of(self.factor, rows, self.shifts)
            else:
                sums = self._bins if rows.size == self.shifts.size else self._binned(rows)
            forms = sums.forms(lambda d: as_real(self._resolvent(d) ** 2), real_part(self.cores))
            links.data = between_rows(
                self.shifts, self.factor, self.poles, self.cores, links.coords
            )
        return column_dots(picked, (sp.diags_array(forms) + 2 * links) @ picked)

    def entries(self, rows: Array, cols: Array) -> Array:
        out, reach = np.empty(rows.size), np.diff(self.frame.indptr)
        plain = (rows == cols) & (reach[rows] <= _FEW)
        if plain.any():
            out[plain] = self._diagonal(rows[plain])
        rows, cols = rows[~plain], cols[~plain]
        out[~plain] = self._by_rows(rows, cols)
        return out

    def _by_rows(self, rows: Array, cols: Array) -> Array:
        """Tile by tile, so that a row of EB serves all the entries that it has a part in."""
        out, step = np.empty(rows.size), max(2**22 // self.cores[:, 0].size, 1)
        down, across = (np.unique(index, return_inverse=True)[1] // step for index in (rows, cols))
        tile = down * (across.max(initial=0) + 1) + across
        order = np.argsort(tile, kind="stable")
        for here in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1) if rows.size else ():
            i, at_i = np.unique(rows[here], return_inverse=True)
            j, at_j = np.unique(cols[here], return_inverse=True)
            left = (self._rows(i).swapaxes(0, 1) @ self.cores).swapaxes(0, 1).reshape(i.size, -1)
            right = self._rows(j).conj().reshape(j.size, -1)
            out[here] = pair_dots(as_real(left), as_real(right), at_i, at_j)
        return out

    def _rows(self, index: Array) -> Array:
        """Rows of FᵀE_jB, as an array indexed by row, pole and column."""
        frame = self.frame[:, index]
        out = np.zeros((index.size, *self.cores.shape[:2]), complex)
        reach = np.diff(frame.indptr)
        first = frame.indptr[:-1][reach == 1]
        at, weights = frame.indices[first], frame.data[first, None]
        E = weights * self._resolvent(self.shifts[at])
        out[reach == 1] = E[..., None] * self.factor[at, None]
        for i in np.flatnonzero(reach > 1):
            own = slice(*frame.indptr[i : i + 2])
            at, weights = frame.indices[own], frame.data[own, None]
            E = weights * self._resolvent(self.shifts[at])
            out[i] = as_complex(as_real(E).T @ self.factor[at])
        return out

    def congruent(self, frame: Matrix) -> Operator:
        if sp.issparse(frame):
            moved = replace(self, frame=sp.csc_array(self.frame @ frame))
            if "_bins" in vars(self):  # which are large, and do not depend on the frame
                vars(moved).update(_bins=self._bins)
            return moved
        with own_threads():
            seen = as_complex(self._bins.against(self._resolvents, self.frame @ frame))
        return stored(np.sum(seen @ self.cores @ seen.mT, axis=0).real)

    def scaled(self, factor: float) -> Operator:
        return replace(self, cores=factor * self.cores)
