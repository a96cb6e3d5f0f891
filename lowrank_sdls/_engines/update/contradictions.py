"""A proof that some views cannot hold together.

While no asset is rescaled, the views are linear in the blocks' Ts, and the Ts range over a product
of cones. Projecting onto that set is a convex problem (Malick, 2001), whose dual runs off along a
proof if the set is empty. Rescaled assets are relaxed first: their covariances with each other and
with the factors may be any PSD matrix.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import Box, ConstraintMap
from ..._dual.methods.dense_solves import ray_of
from ..._dual.problem import Dual, Point, Problem, SmoothedPoint, Solution
from ..._dual.quadratic_model import Hessian
from ..._inputs.options import Options
from ..._operators import Diag
from ..._spectrum.contour import divided_differences, positive_side
from ..._spectrum.evidence import BY_FORM, Evidence
from ..._support.batches import flatten, positive_parts, stacked_eigh
from ..._support.irreducible import irreducible
from ..._support.linalg import dense, unit_vectors
from ..._support.types import EPS, Array
from .blocks import Blocks, Groups
from .curvature import view_hessian
from .joint import Joint
from .parts import Parts
from .single_assets import assets_in
from .views import ViewMap

_MOST_VIEWS, _MOST_RELAXED = 100, 300  # views and assets, with which a proof takes under a second

P = TypeVar("P", bound="ConePoint")


def contradictory(parts: Parts, box: Box, suspicion: Array, options: Options) -> Array | None:
    """As few views as are proved to contradict each other, if any are.

    The proof may be limited to the views of greatest `suspicion`.
    """
    box = box.hard.widened(np.array(options.rtol / 2))
    share, linear = (
        float(np.exp(parts.floor)),
        np.flatnonzero(box.is_bounded & ~parts.sees_rescaled),
    )
    found = _proof(parts.views.take(linear), box.shifted(-parts.kept).take(linear), share, options)
    if found is not None or not parts.rescaled.size:
        return None if found is None else linear[found]
    chosen = np.flatnonzero(box.is_bounded)
    chosen = chosen[np.argsort(-suspicion[chosen], kind="stable")[:_MOST_VIEWS]]
    if (views := _relaxed(parts, parts.A.take(chosen))) is None:
        return None
    found = _proof(views, box.take(chosen), 0.0, options)
    return None if found is None else chosen[found]


def _relaxed(parts: Parts, A: ConstraintMap) -> ViewMap | None:
    """The views on a model in which each asset that is rescaled or linked is a factor."""
    model, members = parts.blocks.model, parts.blocks.assets
    n, k = model.loadings.shape
    assets = assets_in(A, n)
    is_linked = (members.T @ (members.sum(axis=1) - 1) > 0)[assets]
    is_free = is_linked | np.isin(assets, parts.rescaled)
    if (free := np.flatnonzero(is_free)).size > _MOST_RELAXED:
        return None
    loadings = dense(model.loadings[assets]) * ~is_free[:, None]
    loadings = np.hstack([loadings, unit_vectors(assets.size, free).toarray()])
    variances = np.append(model.covariance.diagonal(), model.diagonal()[assets[free]])
    own = Diag(model.specific.diagonal()[assets] * ~is_free)
    relaxed = Joint(loadings, np.diag(variances.clip(0)), own)
    pick = unit_vectors(A.n, np.append(assets, n + np.arange(k)))
    pick = sp.hstack([pick, sp.csc_array((A.n, free.size))], format="csr")
    blocks = Blocks.of(relaxed, Groups.of(own), np.flatnonzero(~is_free))
    A = A.congruent(pick)
    return ViewMap.on(blocks, A, list(A.parts))


def _proof(views: ViewMap, box: Box, share: float, options: Options) -> Array | None:
    """Some of the views that no Ts above `share` times the identity meet, if there are any."""
    if not (live := np.flatnonzero(views.norms())).size:
        return None
    scale = 1 / views.norms()[live]
    views, identity = views.take(live).scaled(scale), np.eye(views.common.n)
    initial = views.values(identity, 1.0 * np.equal(*views.layout.positions()))
    box = box.take(live).scaled(scale).shifted(-share * initial)
    norm = max(np.abs(box.clip(initial)).max(), 1.0)
    G, limits = Diag(np.ones(views.n)), (options.rng, options.memory)
    problem = Problem(G, views, box, initial, options.rtol, norm, views.n, *limits)

    def contradictory_part(chosen: Array) -> Array | None:
        ray = ray_of(ConeDual(problem.with_only(chosen)))
        if ray is None:
            return None
        return np.asarray(chosen[np.argsort(np.abs(ray), kind="stable")[-np.count_nonzero(ray) :]])

    if (found := contradictory_part(np.arange(live.size))) is None:
        return None
    found = irreducible(found, contradictory_part) if found.size <= _MOST_VIEWS else found
    return np.asarray(live[found[::-1]])


@dataclass(frozen=True, eq=False)
class ConePoint(Point):
    views: ViewMap
    box: Box
    spectra: list[tuple[Array, Array]]  # of W: the factor block, and then each batch
    mu: float

    def hessian(self) -> Hessian:
        chosen = self.box.working_set(self.y, self.values)
        weights = [divided_differences(values, self.mu) for values, _ in self.spectra]
        vectors = [vectors for _, vectors in self.spectra]
        return view_hessian(self.views.take(chosen), vectors, weights)._replace(chosen=chosen)

    def solution(self) -> Solution:
        raise NotImplementedError("Only the multipliers of this problem are of use")


class SmoothedConePoint(ConePoint, SmoothedPoint):
    def drift(self) -> Array:
        slopes = [1 / np.sqrt(values**2 + 4 * self.mu) for values, _ in self.spectra]
        return self.views.of_flat(_composed(slopes, self.spectra))


class ConeDual(Dual):
    """The dual of projecting the identity: one eigendecomposition for each block."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.A, ViewMap)
        self.problem, self._views = problem, problem.A

    @property
    def cold_start(self) -> Array:
        return np.zeros(self._views.m)

    def at(self, y: Array) -> ConePoint:
        return self._evaluate(ConePoint, y, 0.0)

    def smoothed(self, y: Array, mu: float) -> SmoothedConePoint:
        return self._evaluate(SmoothedConePoint, y, mu)

    def _evaluate(self, kind: type[P], y: Array, mu: float) -> P:
        common, flat = self._views.pushed(y)
        stacks = [common[None], *self._views.layout.stacks(flat)]
        spectra = [stacked_eigh(np.eye(stack.shape[1]) - stack) for stack in stacks]
        kept = [positive_side(values, mu) if mu else values.clip(0) for values, _ in spectra]
        values = self._views.of_flat(_composed(kept, spectra))

        # The Lagrangian at X, which does not cancel as the usual formula does under a huge y.
        eigenvalues, phi = flatten([pair[0] for pair in spectra]), flatten(kept)
        objective = float(np.sum((phi - 1) ** 2)) / 2
        excess = positive_side(-np.abs(eigenvalues), mu) if mu else 0 * phi
        gap = float(excess @ (excess / 2 + np.maximum(-eigenvalues, 0.0)))
        barrier = gap - mu * float(np.log(phi).sum()) if mu else 0.0
        noise = 8 * EPS * (objective + np.abs(y) @ (np.abs(values) + phi.max()) + abs(barrier))
        smooth, own = objective + float(y @ values) - gap, (self._views, self.problem.box)
        return kind(y, values, smooth, noise, gap, *own, spectra, mu, barrier=barrier)

    def verify(self, point: Point) -> Evidence:
        return BY_FORM


def _composed(weights: list[Array], spectra: list[tuple[Array, Array]]) -> Array:
    """The flat blocks with these eigenvalues in place of W's."""
    return flatten([positive_parts(w, V) for w, (_, V) in zip(weights, spectra, strict=True)])
