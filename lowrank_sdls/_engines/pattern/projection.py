"""The best X for a given multiplier Z, among those that meet the constraints."""

import numpy as np

from ..._dual.constraints import Box
from ..._dual.quadratic_model import model_step
from ..._support.deadline import checkpoint
from ..._support.types import Array
from .farkas import look_for_proof
from .pattern_program import PatternProgram

_DAMPING = 1e-13  # relative; it bounds y where constraints depend on each other
_CLIPPED = 1e-3  # the share of its weight that an entry on a bound keeps in Newton's system
_SETTLED = 1e-13  # a relative violation that is rounding
_MOST_STEPS = 60  # of Newton's method; they end a run that neither settles nor finds a proof


class Projection:
    """Minimises ½ Σ weight·(x − u)² within the bounds and with Bx in the box, for a u that moves.

    That is a small problem in the multipliers y of B. Each call takes one Newton step from the
    last y, which is exact unless an entry has met or left a bound.
    """

    def __init__(
        self, program: PatternProgram, inverse_weights: Array, box: Box | None = None
    ) -> None:
        self._box = box or program.box
        self._program, self._can_clip = program, not program.fixed[program.bounded].all()
        self._inverse = inverse_weights / program.triangle.copies
        self._sizes = np.minimum(program.box.lower_size, program.box.upper_size)
        self.y, self._miss = np.zeros(program.B.m), 0.0
        if self.y.size:
            self._shift = np.zeros(inverse_weights.size)  # what y takes off u
            self._linearise(~program.fixed)

    def _linearise(self, free: Array) -> None:
        self._gram = self._program.B.gram(self._inverse * free)
        diagonal = self._gram.diagonal
        self._damping = np.where(diagonal > 0, _DAMPING * diagonal, self._inverse.mean())

    @property
    def is_iterative(self) -> bool:
        """Whether the constraints are so many that a step takes CG, and is not exact."""
        return bool(self.y.size) and self._gram.matrix is None

    def note_bounds(self, x: Array) -> None:
        """Expect the entries of x that are on a bound to stay there."""
        program = self._program
        if self.y.size and self._can_clip:
            on_bound = (x <= program.lower) | (x >= program.upper)
            self._linearise(np.where(on_bound, _CLIPPED, 1.0) * ~program.fixed)

    def move_to(self, y: Array) -> None:
        self.y, self._shift = y, self._inverse * self._program.B.adjoint(y)

    def follow(self, u: Array) -> Array:
        """x, after one step. It takes over u."""
        program, box, y = self._program, self._box, self.y
        if not y.size:
            return program.clip(u)
        u -= self._shift
        x = program.clip(u.copy())
        values = box.denoised(y, program.B.times(x), _SETTLED * self._sizes)
        self._miss = float(np.max(np.abs(box.ascent(y, values)) / self._sizes))
        if not self._miss:
            return x
        to = model_step(self._gram, box, y, values, self._damping, 1e-2)
        move = self._inverse * program.B.adjoint(to - y)
        for _ in range(30):
            moved = program.clip(u - move)
            if not self._can_clip or self._gains(to, values, x, moved, u - move):
                break
            to, move = y + (to - y) / 3, move / 3
        self.y = to
        self._shift += move
        return moved

    def _gains(self, to: Array, values: Array, x: Array, moved: Array, u: Array) -> bool:
        """Whether the dual rises by a fair share of what its slope promised."""
        linear = self._box.rise(self.y, to, values)
        curved = ((moved - x) / self._inverse) @ (moved + x - 2 * u) / 2
        return bool(linear + curved >= 0.1 * linear)

    def settle(self, u: Array) -> Array:
        """x, to rounding. Raises `Infeasible` if the constraints contradict each other outright."""
        program, misses = self._program, [np.inf] * 4
        x = self.follow(u.copy())
        while self._miss and len(misses) < _MOST_STEPS:
            checkpoint()
            misses.append(self._miss)
            self.note_bounds(x)
            before, x = self.y, self.follow(u.copy())
            if self._miss > 0.9 * misses[-1]:
                look_for_proof(program, np.zeros(u.size), self.y - before)
            if 0.9 * misses[-4] < self._miss < program.problem.rtol / 100:
                break
        return x
