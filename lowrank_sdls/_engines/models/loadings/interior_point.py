"""Iterates of a primal-dual interior-point method for given loadings.

The steps are Mehrotra's predictor and corrector, with the scaling of Nesterov and Todd. Each slack
keeps the weight in the barrier that it had at the start, which follows its variable's own scale.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._support.caching import cached_property
from ...._support.linalg import symmetrized
from ...._support.types import TINY, Array
from .coordinates import Coordinates, Pair
from .newton_system import NewtonSystem
from .orthonormal_loadings import positive_root

# Tuned for the fewest steps on the stress run and on factor models. None affects a promise.
_TO_THE_BOUNDARY = 0.99
_STEPS_BEFORE_CENTRING = 4.0  # in full steps
_SHORT_STEPS, _LEAST_TOTAL_LENGTH = 10, 0.3  # so many steps that add up to less make a restart
_FURTHER, _MOST_ROOM = 100.0, 1e5
_SHARE = 0.02  # of the rows' weight in the barrier

_EQUALITY_WEIGHT = 1e60  # the barrier's curvature for an equality
_HELD = 1e10  # and that of a d held at zero, which may have to give way to such an equality


class Sides(NamedTuple):
    """The finite bounds that are not equalities. A slack is sign · (bound − value)."""

    place: Array
    sign: Array
    bound: Array
    size: Array

    @classmethod
    def of(cls, space: Coordinates) -> "Sides":
        box = space.box
        low, high = (np.flatnonzero(np.isfinite(b) & ~box.equality) for b in (box.lower, box.upper))
        return cls(
            np.append(low, high),
            np.repeat([-1.0, 1.0], [low.size, high.size]),
            np.append(box.lower[low], box.upper[high]),
            np.append(box.lower_size[low], box.upper_size[high]),
        )

    def slacks(self, values: Array) -> Array:
        return np.asarray(self.sign * (self.bound - values[self.place]))


class Variables(NamedTuple):
    """An iterate, or a step. F and d are held both as they are and as changes from G's."""

    F: Array
    d: Array
    change_in_F: Array
    change_in_d: Array
    common: Array  # the diagonal of Q · change_in_F · Qᵀ
    Z: Array  # the multiplier of F ⪰ 0
    slacks: Array
    z: Array  # their multipliers
    y: Array  # the multiplier of each value; for an inequality, that follows from z

    def moved(self, step: "Variables", length: float) -> "Variables":
        return Variables(*(own + length * by for own, by in zip(self, step, strict=True)))


@dataclass(frozen=True, eq=False)
class Iterate:
    space: Coordinates
    at: Variables
    values: Array  # less what the soft bounds give way

    @cached_property
    def gradient(self) -> Pair:
        """Of the Lagrangian, before the multipliers of F ⪰ 0 and d ≥ 0."""
        at = self.at
        change = Pair(at.change_in_F, at.change_in_d)
        return self.space.gradient(change, at.common, *self.space.parted(at.y)[1:])

    @cached_property
    def objective(self) -> float:
        return self.space.objective(Pair(self.at.change_in_F, self.at.change_in_d), self.at.common)


class _Weights(NamedTuple):
    """In the barrier: of each slack, and of each eigenvalue of F."""

    sides: Array
    cone: float

    def mu(self, at: Variables) -> float:
        total = self.sides.sum() + self.cone * len(at.F) + TINY
        return float((at.slacks @ at.z + np.vdot(at.F, at.Z)) / total)


def iterates(
    space: Coordinates, start: Pair, y: Array, room: float, push: float
) -> Iterator[Iterate]:
    """From inside the cones by the share `room`, with multipliers of about the size `push`."""
    sides = Sides.of(space)
    at, weights = _inside(space, sides, start, y, room, push)
    mark, travelled = np.inf, 0.0  # the length of the steps since μ last halved
    lengths: list[float] = []
    while True:
        if (
            len(lengths) >= _SHORT_STEPS
            and sum(lengths[-_SHORT_STEPS:]) < _LEAST_TOTAL_LENGTH
            and room < _MOST_ROOM
        ):
            # Steps stay short while the start is small beside the solution, so start further in.
            room, lengths = max(_FURTHER * room, 1.0), []
            push = max(_FURTHER * push, float(np.abs(at.y).max(initial=0.0)))
            at, weights = _inside(space, sides, Pair(at.F, at.d), 0 * y, room, push)
            mark, travelled = np.inf, 0.0
        y = at.y * space.box.equality + np.bincount(sides.place, sides.sign * at.z, at.y.size)
        at = at._replace(y=y)
        values = space.values(Pair(at.F, at.d), space.common + at.common)
        yield (point := Iterate(space, at, space.box.relaxed(y, values)))
        if weights.mu(at) < mark / 2:
            mark, travelled = weights.mu(at), 0.0
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                step = _NewtonStep(point, sides)
                take = (
                    step.centring
                    if travelled > _STEPS_BEFORE_CENTRING
                    else step.predictor_corrector
                )
                by, length = take(weights)
                at, travelled = at.moved(by, length), travelled + length
                lengths.append(length)
        except (np.linalg.LinAlgError, FloatingPointError):  # rounding has reached the boundary
            return


def _inside(
    space: Coordinates, sides: Sides, start: Pair, y: Array, room: float, push: float
) -> tuple[Variables, _Weights]:
    origin, sizes = space.origin, space.program.sizes
    values, vectors = np.linalg.eigh(start.F)
    natural = (vectors.T @ space.on_factors(sizes) @ vectors).diagonal()
    values = np.maximum(values, 0.0) + room * natural
    F = symmetrized(vectors * values @ vectors.T)
    d = np.maximum(start.d, room * sizes) * ~space.program.tight
    common = space.on_rows(F - origin.F)
    slacks = sides.slacks(space.values(Pair(F, d), space.common + common))
    slacks = np.maximum(np.abs(slacks), room * sides.size)
    # Beside n rows, a few factors and couplings would have no say in the barrier, and block steps.
    own, is_coupling = np.minimum(slacks, sides.size), sides.place >= 2 * d.size
    own[is_coupling] *= max(_SHARE * d.size / max(is_coupling.sum(), 1), 1.0)
    weights = _Weights(own, max(natural.sum(), _SHARE * sizes.sum()) / max(len(F), 1))
    z = push * own / slacks + np.maximum(sides.sign * y[sides.place], 0.0)
    Z = symmetrized(vectors * (push * weights.cone / values) @ vectors.T)
    if y.any():  # the cones' multipliers that went with these
        change = Pair(start.F - origin.F, start.d - origin.d)
        N = space.gradient(change, space.on_rows(change.F), *space.parted(y)[1:])
        z += np.pad(np.maximum(N.d, 0.0), (0, y.size - d.size))[sides.place]
        Z += positive_root(N.F) @ positive_root(N.F).T
    return Variables(F, d, F - origin.F, d - origin.d, common, Z, slacks, z, y), weights


class _NewtonStep:
    def __init__(self, point: Iterate, sides: Sides) -> None:
        self._point, self._sides = point, sides
        space, at = point.space, point.at
        of_f, of_z = np.linalg.cholesky(at.F), np.linalg.cholesky(at.Z)
        left, self._spectrum, right = np.linalg.svd(of_z.T @ of_f)
        # F = R Λ Rᵀ and Z = S Λ Sᵀ, with S the inverse of Rᵀ.
        self._R, self._S = (M / np.sqrt(self._spectrum) for M in (of_f @ right.T, of_z @ left))
        self._equalities = _EQUALITY_WEIGHT * space.box.equality
        self._equalities[: at.d.size] *= (
            _HELD / _EQUALITY_WEIGHT / np.maximum(space.leverages, 1e-12) ** 2
        )
        curvature = self._equalities + np.bincount(sides.place, at.z / at.slacks, at.y.size)
        own = at.z / at.slacks
        self._is_active = (own > 1) & (2 * own > curvature[sides.place])
        self._system = NewtonSystem(space, curvature, self._R)

    def predictor_corrector(self, weights: _Weights) -> tuple[Variables, float]:
        """Mehrotra's step, and its length."""
        at, squares = self._point.at, self._spectrum**2
        first = self._direction(-at.slacks * at.z, -np.diag(squares))
        reach, mu = min(self._reach(first), 1.0), weights.mu(at)
        aim = mu * (weights.mu(at.moved(first, reach)) / (mu or 1.0)) ** 3
        second = symmetrized(self._S.T @ first.F @ self._S @ self._R.T @ first.Z @ self._R)
        for trust in (1.0, reach):  # the second-order term can mislead after a short predictor
            step = self._direction(
                aim * weights.sides - at.slacks * at.z - trust * first.slacks * first.z,
                np.diag(aim * weights.cone - squares) - trust * second,
            )
            if (length := min(_TO_THE_BOUNDARY * self._reach(step), 1.0)) > min(reach, 0.5):
                break
        return step, length

    def centring(self, weights: _Weights) -> tuple[Variables, float]:
        """A Newton step towards the central path, for when Mehrotra's steps cycle."""
        at, aim = self._point.at, 0.3 * weights.mu(self._point.at)
        on_cone = np.diag(aim * weights.cone - self._spectrum**2)
        step = self._direction(aim * weights.sides - at.slacks * at.z, on_cone)
        return step, min(0.7 * self._reach(step), 1.0)

    def _direction(self, on_sides: Array, on_cone: Array) -> Variables:
        """The Newton step that changes the products of slacks and multipliers by these amounts."""
        point, sides, S = self._point, self._sides, self._S
        space, at, box = point.space, point.at, point.space.box
        drift = sides.slacks(point.values) - at.slacks
        offsets = self._equalities * (box.clip(point.values) - point.values)
        per_side = sides.sign * (on_sides - at.z * drift) / at.slacks
        offsets -= np.bincount(sides.place, per_side, at.y.size)
        together = 2 * on_cone / np.add.outer(self._spectrum, self._spectrum)
        on_factors = point.gradient.F - at.Z - S @ together @ S.T
        residual = Pair(on_factors, point.gradient.d + at.y[: at.d.size])
        step, common, y = self._system.solve(residual, offsets)
        # Of a slack and its multiplier, the larger follows from a linear equation, and the smaller
        # from their product. The other way round would magnify the solve's error.
        slacks = drift - sides.sign * box.relaxed(y, space.values(step, common))[sides.place]
        z = (on_sides - at.z * slacks) / at.slacks
        left = y - np.bincount(sides.place, sides.sign * z, y.size)
        z += self._is_active * sides.sign * left[sides.place]
        slacks = np.where(self._is_active, (on_sides - at.slacks * z) / at.z, slacks)
        _, on_rows, on_couplings = space.parted(y)
        linear = point.gradient.F - at.Z + step.F + space.adjoint(step.d + on_rows, on_couplings).F
        Z = self._system.blended(linear, S @ together @ S.T, step.F)
        return Variables(*step, *step, common, Z, slacks, z, y)

    def _reach(self, step: Variables) -> float:
        """How far along the step the boundary is."""
        at, unit = self._point.at, 1 / np.sqrt(self._spectrum)
        cones = ((self._S * unit, step.F), (self._R * unit, step.Z))
        rates = [np.linalg.eigvalsh(M.T @ change @ M) for M, change in cones]
        rates += [step.slacks / at.slacks, step.z / at.z]
        return float(-1 / min(rate.min(initial=-1e-9) for rate in rates))
