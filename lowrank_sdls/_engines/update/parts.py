"""What may move in an update, and how its logarithms are laid out in one vector."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import ConstraintMap, Terms
from ..._inputs.prior import Prior
from ..._support.caching import cached_property
from ..._support.types import Array, Matrix
from .blocks import Blocks
from .joint import Joint
from .single_assets import Exposures
from .views import ViewMap


@dataclass(frozen=True, eq=False)
class Parts:
    """What may move, and the views that it has to meet. A state is c, then d, then the flat Hs."""

    blocks: Blocks
    A: ConstraintMap  # on the assets and factors
    rescaled: Array  # the assets that have a d
    prior: Prior
    floor: float  # log(min_share)
    bounds_assets: bool  # whether the floor applies after rescaling too
    keeps_specific: bool

    @cached_property
    def views(self) -> ViewMap:
        """Before any asset is rescaled."""
        return ViewMap.on(self.blocks, self.A, self.exposures.of(self.A))

    @cached_property
    def exposures(self) -> Exposures:
        return Exposures(self.A, self.blocks.model, self.rescaled)

    @cached_property
    def kept(self) -> Array:
        """The part of each value that lies outside the blocks."""
        model = self.blocks.model
        if not self.keeps_specific:
            return np.zeros(self.A.m)
        return self.A.measure(Joint(model.loadings, 0 * model.covariance, model.specific))

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The row and column of each entry of the flat Hs."""
        return self.blocks.whole.positions()

    @cached_property
    def diagonal(self) -> Array:
        return np.flatnonzero(np.equal(*self.entries))

    @cached_property
    def variances(self) -> Array:
        """The square of the prior's spread, for each eigenvalue."""
        counts, k = self.blocks.counts, len(self.blocks.model.covariance)
        spreads = np.where(np.arange(counts.size) < k, self.prior.factors, self.prior.specific)
        return np.asarray(spreads**2 / counts)

    @cached_property
    def precisions(self) -> Array:
        variances = self.variances
        return np.asarray(np.divide(1, variances, np.zeros(variances.size), where=variances > 0))

    @property
    def asset_spread(self) -> float:
        return self.prior.assets or 1.0

    @cached_property
    def spreads(self) -> Array:
        """For each number of a state."""
        of_assets = np.full(self.rescaled.size, self.asset_spread)
        return np.hstack([self.prior.level, of_assets, np.sqrt(self.variances)[self.entries[0]]])

    @cached_property
    def sees_rescaled(self) -> Array:
        """Whether each view involves an asset that has a d."""
        marks = np.bincount(self.rescaled, minlength=self.A.n)

        def seen(part: Terms) -> Array:
            of_vectors = marks if part.frame is None else marks @ (part.frame != 0)
            return np.asarray(
                abs(part.coefficients) @ (of_vectors[part.rows] + of_vectors[part.cols])
            )

        return self.A.total(seen) > 0 if self.rescaled.size else np.zeros(self.A.m, bool)

    def split(self, state: Array) -> tuple[float, Array, Array]:
        count = 1 + self.rescaled.size
        return float(state[0]), state[1:count], state[count:]

    def lowest_assets(self, d: Array) -> Matrix:
        """A matrix that gives each eigenvalue the least d in its block, unless that is zero."""
        members, shape = self.blocks.assets, (self.variances.size, d.size)
        if not (self.bounds_assets and d.size):
            return sp.csr_array(shape)
        rows = np.flatnonzero(np.diff(members.indptr))
        own, place = np.zeros(members.shape[1]), np.full(members.shape[1], -1)
        own[self.rescaled], place[self.rescaled] = d, np.arange(d.size)
        order = np.lexsort((own[members.indices], members.tocoo().row))
        lowest = place[members.indices[order[members.indptr[rows]]]]
        has_one = lowest >= 0
        return sp.csr_array((np.ones(has_one.sum()), (rows[has_one], lowest[has_one])), shape)
