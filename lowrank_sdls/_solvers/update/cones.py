"""The blocks of a model, each of which is measured against itself.

A block B = RRᵀ becomes R T Rᵀ, and T is a variable in a PSD cone of its own. The blocks are the
factor covariance, and the groups of assets that S links. A large group can only be scaled, by one
number t. Its variable is t√size, so that the distance is Euclidean in all of them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._input.options import Options
from ..._operators import Dense, Diag, Operator, Sparse, merged
from ..._presolve.scales import variable_sizes
from ..._spectrum.check import Budget, check_psd
from ..._support.batches import Batches, flatten, stacked_eigh
from ..._support.caching import cached_property
from ..._support.limits import FORMABLE, LARGEST_GROUP
from ..._support.linalg import unit_vectors
from ..._support.types import EPS, Array, Matrix
from .joint import Joint

_NO_VARIANCE = 1e-11
"""An eigenvalue of a block's correlations that counts as zero, as a share of the largest. The
distance is accurate only to a rounding divided by the least that is kept."""


class Roots(NamedTuple):
    """For a stack of blocks: R, its left inverse, and whether each block is PSD."""

    forward: Array
    inverse: Array
    is_psd: Array

    @classmethod
    def of(cls, stack: Array) -> "Roots":
        variances = stack.diagonal(0, 1, 2)
        scale = np.sqrt(np.where(variances > 0, variances, np.abs(stack).max(axis=(1, 2))[:, None]))
        scale = np.where(scale > 0, scale, 1.0)[..., None]
        values, vectors = stacked_eigh(stack / scale / scale.mT)
        is_live = values > _NO_VARIANCE * values[:, -1:]
        lengths = np.sqrt(np.where(is_live, values, 1.0))[:, None]
        vectors = vectors * is_live[:, None] * (variances > 0)[..., None]
        is_psd = values[:, 0] >= -10 * _NO_VARIANCE * values[:, -1]
        return cls(scale * vectors * lengths, (vectors / scale / lengths).mT, is_psd)

    def whitened(self, stack: Array) -> Array:
        return np.asarray(self.inverse @ stack @ self.inverse.mT)

    def coloured(self, stack: Array) -> Array:
        product = self.forward @ stack @ self.forward.mT
        return np.asarray((product + product.mT) / 2)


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

    def batches(self, chosen: Array) -> Batches:
        return Batches.of_groups(self.label, chosen)

    def members(self, chosen: Array) -> Matrix:
        """A matrix with a row for each chosen group, and a one for each of its assets."""
        return sp.csr_array(unit_vectors(self.sizes.size, self.label))[np.flatnonzero(chosen)]


@dataclass(frozen=True, eq=False)
class Cones:
    """The variables of an update. The specific ones are a flat array, of the blocks in `layout`."""

    model: Joint
    common: Roots  # of the factor covariance, as a stack of one
    batches: Batches  # the assets of each small block
    roots: list[Roots]
    scaled: Matrix  # the members of each large group

    @classmethod
    def of(cls, model: Joint, moving: Array, options: Options) -> "Cones":
        """Only the blocks with an asset among `moving` are variables, but all must be PSD."""
        common, groups = Roots.of(model.covariance[None]), Groups.of(model.specific)
        if not common.is_psd[0]:
            raise ValueError(
                "update_model needs a positive semidefinite factor covariance, and this one is "
                "not. Build the model with nearest_psd(model.factor_covariance).X.toarray()."
            )
        is_small = groups.sizes <= LARGEST_GROUP
        if not _links_are_psd(model.specific, groups, is_small, options):
            raise ValueError(
                "update_model needs a positive semidefinite specific covariance, and the links in "
                "this one are too strong. Repair the model first, with "
                "nearest_covariance(model, keep_pattern=True)."
            )
        moves = np.bincount(groups.label[moving], minlength=groups.sizes.size) > 0
        batches, scaled = groups.batches(moves & is_small), groups.members(moves & ~is_small)
        return cls(model, common, batches, _roots(model.specific, batches), scaled)

    @cached_property
    def layout(self) -> Batches:
        """The small blocks, and then one of size one for each large group."""
        count = self.scaled.shape[0]
        sizes = [np.full(*batch.shape) for batch in self.batches.members] + [np.ones(count, int)]
        members, start = [], 0
        for each in filter(len, sizes):
            members.append(start + np.arange(each.sum()).reshape(each.size, -1))
            start += each.sum()
        return Batches(tuple(members))

    @cached_property
    def lengths(self) -> Array:
        """√size, for each large group."""
        return np.asarray(np.sqrt(self.scaled.sum(axis=1)))

    @property
    def origin(self) -> Array:
        """The diagonal of the variables in the model as it is. Their other entries are zero."""
        count = len(self.model.covariance) + sum(batch.size for batch in self.batches.members)
        return np.append(np.ones(count), self.lengths)

    def updated(self, change: Operator) -> Joint:
        """The model, after a change in the block-diagonal matrix of the variables."""
        k, specific = len(self.model.covariance), self.model.specific
        common = change.entries(*np.indices((k, k)).reshape(2, -1)).reshape(1, k, k)
        flat = change.entries(*(k + index for index in self.layout.positions()))
        stacks = zip(self.roots, self.batches.stacks(flat), strict=True)
        entries = flatten([roots.coloured(stack) for roots, stack in stacks])
        rows, cols = self.batches.positions()
        if isinstance(specific, Diag):
            specific = Diag(np.maximum(specific.values + np.bincount(rows, entries, specific.n), 0))
        else:
            S, growth = (
                sp.csr_array(specific.tosparse()),
                self.scaled.T @ (flat[rows.size :] / self.lengths),
            )
            S = S + sp.diags_array(growth) @ S + sp.csr_array((entries, (rows, cols)), S.shape)
            specific = Sparse(sp.csr_array(S - sp.diags_array(np.minimum(S.diagonal(), 0.0))))
        covariance = self.model.covariance + self.common.coloured(common)[0]
        return Joint(self.model.loadings, covariance, specific)

    def changes_to(self, other: Joint) -> list[tuple[Array, Array]]:
        """Another model less this one, as stacks of whitened blocks, each with its rounding."""
        moved, old = merged(other.specific, self.model.specific.negated()), self.model.specific
        positions, before = self.batches.positions(), self.model.covariance[None]
        stacks = zip(
            [self.common, *self.roots],
            [other.covariance[None] - before, *self.batches.stacks(moved.entries(*positions))],
            [before, *self.batches.stacks(old.entries(*positions))],
            strict=True,
        )
        out = []
        for roots, change, block in stacks:
            deviations = np.sqrt(np.abs(block.diagonal(0, 1, 2)) + np.abs(change.diagonal(0, 1, 2)))
            spread = np.abs(roots.inverse) @ deviations[..., None]
            out.append((roots.whitened(change), 8 * EPS * np.sum(spread**2, axis=(1, 2))))
        growth = (self.scaled @ moved.diagonal()) / (self.scaled @ old.diagonal())
        each = (self.scaled.T @ growth)[self.scaled.indices]
        return [*out, (each[:, None, None], 8 * EPS * (1 + np.abs(each)))]


def _roots(specific: Operator, batches: Batches) -> list[Roots]:
    return batches.map(Roots.of, specific.entries(*batches.positions()))


def _links_are_psd(specific: Operator, groups: Groups, is_small: Array, options: Options) -> bool:
    linked = _roots(specific, groups.batches(is_small & (groups.sizes > 1)))
    if not all(roots.is_psd.all() for roots in linked):
        return False
    if is_small.all():
        return True
    large = specific.congruent(unit_vectors(specific.n, np.flatnonzero(~is_small[groups.label])))
    sizes, tau = variable_sizes(large.diagonal()), options.rtol / 100
    large = Dense(large.toarray()) if large.n <= FORMABLE else large
    scaled = large.congruent(sp.diags_array(sizes**-0.5))
    return check_psd(scaled, tau, options.rng, Budget(options.memory)).is_psd
