"""The blocks of a model, each of which is measured against itself.

A block B = RRᵀ becomes R T Rᵀ, for a positive definite T that starts as the identity. The blocks
are the factor covariance, and the groups of assets that the specific covariance links. A large
group can only be scaled, so its T is one number.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._dual.scales import variable_sizes
from ..._inputs.options import Options
from ..._operators import Dense, Diag, Operator, Sparse
from ..._spectrum.check import Budget, check_psd
from ..._support.batches import Batches, flatten, stacked_eigh
from ..._support.caching import cached_property
from ..._support.limits import FORMABLE, LARGEST_GROUP
from ..._support.linalg import unit_vectors
from ..._support.types import Array, Matrix
from .joint import Joint

NO_VARIANCE = 1e-11
"""An eigenvalue of a block's correlations that counts as zero, as a share of the largest. It is
well above the rounding of a singular block."""


class Roots(NamedTuple):
    """A stack of blocks, their roots R, and each one's least eigenvalue as a correlation matrix."""

    blocks: Array
    roots: Array
    least: Array

    @classmethod
    def of(cls, stack: Array) -> "Roots":
        variances, largest = stack.diagonal(0, 1, 2), np.abs(stack).max(axis=(1, 2), initial=0.0)
        scale = np.sqrt(np.where(variances > 0, variances, largest[:, None]))
        scale = np.where(scale > 0, scale, 1.0)[..., None]
        values, vectors = stacked_eigh(stack / scale / scale.mT)
        lengths = np.sqrt(values * (values > NO_VARIANCE * values[:, -1:].clip(0)))
        roots = scale * vectors * lengths[:, None] * (variances > 0)[..., None]
        return cls(stack, roots, values.min(axis=1, initial=0.0))

    @property
    def are_psd(self) -> bool:
        return bool(np.all(self.least >= -10 * NO_VARIANCE * self.blocks.shape[1]))

    def coloured(self, stack: Array) -> Array:
        """R T Rᵀ. Where T is a multiple of the identity, the block keeps its digits and zeros."""
        product, first = self.roots @ stack @ self.roots.mT, stack[:, :1, :1]
        is_scaled = np.all(stack == first * np.eye(stack.shape[1]), axis=(1, 2), keepdims=True)
        return np.where(is_scaled, first * self.blocks, (product + product.mT) / 2)


class Groups(NamedTuple):
    """The connected components of the specific covariance."""

    label: Array
    sizes: Array

    @classmethod
    def of(cls, specific: Operator) -> "Groups":
        if isinstance(specific, Diag):
            return cls(np.arange(specific.n), np.ones(specific.n, int))
        label = connected_components(specific.tosparse() != 0, directed=False)[1]
        return cls(label, np.bincount(label))

    def linked(self, pairs: Array) -> "Groups":
        """With the 2×m pairs of assets linked too, wherever that leaves their group small."""
        if not pairs.size:
            return self
        count, ends = self.sizes.size, tuple(self.label[pairs])
        graph = sp.coo_array((np.ones(pairs.shape[1]), ends), (count, count))
        joined = connected_components(graph, directed=False)[1]
        is_small = np.bincount(joined, self.sizes)[joined] <= LARGEST_GROUP
        label = np.unique(np.where(is_small, joined, -1 - np.arange(count)), return_inverse=True)[1]
        return Groups(label[self.label], np.bincount(label[self.label]))

    def batches(self, chosen: Array) -> Batches:
        return Batches.of_groups(self.label, chosen)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The blocks that move on their own. Their Ts are one flat array, in the order of `whole`."""

    model: Joint
    common: Roots  # of the factor covariance, as a stack of one
    batches: Batches  # the assets of each small group
    roots: list[Roots]
    large: Matrix  # CSR: a row for each large group, with a one for each of its assets

    @classmethod
    def of(cls, model: Joint, groups: Groups, moving: Array) -> "Blocks":
        """The factor covariance, and the groups that have an asset among `moving`."""
        moves = np.bincount(groups.label[moving], minlength=groups.sizes.size) > 0
        is_small = groups.sizes <= LARGEST_GROUP
        batches = groups.batches(moves & is_small)
        members = sp.csr_array(unit_vectors(groups.sizes.size, groups.label))
        large = members[np.flatnonzero(moves & ~is_small)]
        common = Roots.of(model.covariance[None])
        return cls(model, common, batches, _roots(model.specific, batches), large)

    @cached_property
    def whole(self) -> Batches:
        """The factor block, the small groups, and then a block of size one for each large group."""
        shapes = [batch.shape for batch in self.batches.members]
        shapes += [(self.large.shape[0], 1)] * bool(self.large.shape[0])
        members, start = [], 0
        for count, size in [(1, len(self.model.covariance)), *shapes]:
            members.append(start + np.arange(count * size).reshape(count, size))
            start += count * size
        return Batches(tuple(members))

    @cached_property
    def layout(self) -> Batches:
        """The same without the factor block."""
        return Batches(
            tuple(batch - len(self.model.covariance) for batch in self.whole.members[1:])
        )

    @cached_property
    def counts(self) -> Array:
        """For each row of the Ts, how many variables it stands for."""
        small = len(self.model.covariance) + sum(batch.size for batch in self.batches.members)
        return np.append(np.ones(small), self.large.sum(axis=1))

    @cached_property
    def assets(self) -> Matrix:
        """A CSR array with a row for each row of the Ts, and a one for each asset in its block."""
        k, n = len(self.model.covariance), self.model.specific.n
        rows, cols = self.layout.positions()[0], self.batches.positions()[1]
        shape = self.counts.size - k - self.large.shape[0], n
        small = sp.csr_array((np.ones(cols.size), (rows[: cols.size], cols)), shape)
        return sp.vstack([sp.csr_array((k, n)), small, self.large], format="csr")

    def updated(self, flat: Array, others: float, scales: Array | None = None) -> Joint:
        """The model with these Ts, its other groups times `others`, and its assets rescaled."""
        (common, *stacks), old = self.whole.stacks(flat), self.model.specific
        entries = flatten([roots.coloured(T) for roots, T in zip(self.roots, stacks, strict=False)])
        rows, cols = self.batches.positions()
        factors = np.full(old.n, others)
        factors[rows] = 0.0
        factors[self.large.indices] = np.repeat(
            flat[flat.size - self.large.shape[0] :], np.diff(self.large.indptr)
        )
        specific: Operator
        if isinstance(old, Diag) and np.array_equal(rows, cols):
            specific = Diag(factors * old.values + np.bincount(rows, entries, old.n))
        else:
            blocks = sp.csr_array((entries, (rows, cols)), (old.n, old.n))
            specific = Sparse(sp.csr_array(sp.diags_array(factors) @ old.tosparse() + blocks))
        loadings = self.model.loadings
        if scales is not None:
            D = sp.diags_array(scales)
            loadings, specific = D @ loadings, specific.congruent(D)
        return Joint(loadings, self.common.coloured(common)[0], specific)


def _roots(specific: Operator, batches: Batches) -> list[Roots]:
    return batches.map(Roots.of, specific.entries(*batches.positions()))


def links_are_psd(specific: Operator, groups: Groups, options: Options) -> bool:
    is_small = groups.sizes <= LARGEST_GROUP
    linked = _roots(specific, groups.batches(is_small & (groups.sizes > 1)))
    if not all(roots.are_psd for roots in linked):
        return False
    if is_small.all():
        return True
    large = specific.congruent(unit_vectors(specific.n, np.flatnonzero(~is_small[groups.label])))
    sizes, tau = variable_sizes(large.diagonal()), options.rtol / 100
    large = Dense(large.toarray()) if large.n <= FORMABLE else large
    scaled = large.congruent(sp.diags_array(sizes**-0.5))
    return check_psd(scaled, tau, options.rng, Budget(options.memory)).is_psd
