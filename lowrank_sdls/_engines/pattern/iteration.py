"""The iteration for a large pattern: choose the PSD margin, schedule the PSD checks and stop."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._dual.driver import Iteration, Outcome
from ..._dual.monitor import Halt, Progress, Status
from ..._dual.problem import MARGIN
from ..._dual.warm_start import WarmStart
from ..._spectrum.evidence import Evidence
from ..._support.deadline import checkpoint
from ..._support.types import TINY, Array
from .ascent import Ascent
from .cone import Cone
from .farkas import look_for_proof
from .pattern_program import PatternProgram
from .preconditioned import PreconditionedAscent, pays
from .projection import Projection

_METHOD = "dual-momentum"

TRIANGLE_BYTES = 300
"""Peak bytes for each entry of the triangle, besides R."""

_STEPS, _MAXITER = 20, 1000  # steps in one recorded iteration, and iterations
_SPENT = 0.5  # the share of the allowed gap that goes on aiming inside the cone
_TOO_WIDE = 0.7  # a share that the margin does not explain
_WIDEST_MARGIN = 0.01  # of a variable's own variance
_RECENTRE = 2 * _STEPS  # steps between moves of the proximal centre, while the gap is too wide
_PATIENCE = 160  # steps before variables of small scale get a second ascent
_LEAST_DEPTH = 1e-6  # of the least eigenvalue, as far as the first R is concerned
_UNNOTICED = 1e-7  # the most negative eigenvalue, as a correlation matrix, that needs no repair


@dataclass
class _Track:
    ascent: Ascent
    due: float = 2 * _STEPS  # the age at which to look at it next


class PatternIteration(Iteration):
    """Holds the latest x, and the best bound with its multipliers. `rtol` is on the objective."""

    def __init__(self, program: PatternProgram, rtol: float, warm: WarmStart) -> None:
        self._program, self._problem = program, program.problem
        self.maxiter, self._rtol, self._warm = _MAXITER, rtol, warm
        self._evidence: Evidence | None = None
        self._x = self._first = program.clip(program.target.copy())
        self._y, self._bound = np.zeros(program.problem.A.m), 0.0
        self._cone = Cone(program, self._x)
        self._tracks: list[_Track] = []
        self._is_repaired = False  # whether the cone binds, so that the optimum is singular

    def _start(self) -> Evidence | None:
        """Evidence, if the best X without the cone is PSD already."""
        program, problem = self._program, self._problem
        projection = Projection(program, 1 / program.weights)
        self._x = self._first = projection.settle(program.target)
        self._cone = cone = Cone(program, self._x)
        self._raise_bound(np.zeros(self._x.size), projection.y)
        promised = problem.psd_tolerance(abs(self._x[program.triangle.diagonal].sum()))
        tau = min(promised / cone.sizes(self._x).max(), MARGIN * problem.rtol, _UNNOTICED)
        least, greatest = cone.extremes(self._x)
        if least > -tau and self._is_close(self._x) and (evidence := self._nearly_psd(tau)):
            return evidence
        self._is_repaired = True
        ascent, negativity = Ascent(program, cone.least_sizes, self._x), max(-least, _LEAST_DEPTH)
        if (ordering := cone.ordering) and pays(ordering, self._x.size, greatest / negativity):
            negativity = cone.depth(self._x, least)
            ascent = PreconditionedAscent(program, cone.least_sizes, self._x, ordering)
        self._add_track(ascent, negativity, self._warm)
        return None

    def _nearly_psd(self, tau: float) -> Evidence | None:
        """Evidence, if no eigenvalue is below −tau. The steps could not resolve one so shallow, so
        where a factorisation can tell, the diagonal takes it up. That need not be optimal."""
        program, cone, x = self._program, self._cone, self._x
        if cone.ordering is not None and (evidence := cone.evidence(x)):
            return evidence
        if not (evidence := cone.evidence(x, tau)) or cone.ordering is None:
            return evidence
        for share in 2 * tau * np.geomspace(1e-6, 1, 11):
            raised = program.raised(x, share * cone.sizes(x))
            if program.violation(raised) <= self._problem.rtol / 2 and (
                found := cone.evidence(raised)
            ):
                self._x, self._is_repaired = raised, True
                self._rtol = self._rtol if self._is_close(raised) else 1.0
                return found
        return evidence

    def _add_track(self, ascent: Ascent, negativity: float, warm: WarmStart) -> None:
        room = self._problem.memory - TRIANGLE_BYTES * self._x.size
        share = room / (1 + len(self._tracks)) / 1.5
        ascent.start(negativity, self._cone.ordering is None, warm.multiplier, share)
        self._tracks.append(_Track(ascent))

    def step(self) -> Progress | None:
        if not self._tracks:
            self._evidence = self._start()
            return None
        if not all(self._advance(track.ascent) for track in self._tracks):
            self._start_again()
        program, problem, x = self._program, self._problem, self._x
        values = problem.box.relaxed(program.with_soft_multipliers(x, self._y), program.values(x))
        bound = max(self._bound - program.penalty(x), 0.0)
        return problem.progress(values, program.misfit(x) + problem.offset, bound + problem.offset)

    def verdict(self) -> Status | None:
        for track in self._tracks[::-1]:
            if self._evidence is None and track.ascent.age >= track.due:
                self._evidence = self._look_at(track)
        return None if self._evidence is None else Status.CONVERGED

    def outcome(self, status: Status) -> Outcome:
        program, x, evidence = self._program, self._x, self._evidence
        if status is Status.INFEASIBLE:
            return Outcome.unsolved(self._problem, status, _METHOD)
        if evidence is None:  # X must end valid, however the run ended
            x, evidence = self._cone.repaired(x, quickly=status is Status.TIME_LIMIT)
        root = self._tracks[0].ascent.multiplier() if self._tracks else None
        return Outcome(
            status=status,
            method=_METHOD,
            y=program.with_soft_multipliers(x, self._y),
            solution=program.solution(x, singular=self._is_repaired),
            objective=program.misfit(x),
            bound=self._bound - program.penalty(x),
            objective_rtol=self._rtol,
            evidence=evidence,
            warm_start=WarmStart(self._y, multiplier=root),
        )

    def _start_again(self) -> None:
        """Plain steps adapt to each row, and so cope where preconditioned ones have failed."""
        if not isinstance(self._tracks[0].ascent, PreconditionedAscent):
            raise Halt(Status.STALLED)
        self._x, self._tracks = self._first, []
        negativity = max(-self._cone.extremes(self._x)[0], _LEAST_DEPTH)
        ascent = Ascent(self._program, self._cone.least_sizes, self._x)
        self._add_track(ascent, negativity, WarmStart())

    def _advance(self, ascent: Ascent) -> bool:
        """False if it has diverged, or taken too long."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for _ in range(_STEPS):
                checkpoint()
                ascent.step()
        if not np.abs(ascent.x).max() < 1e30 * self._problem.norm or ascent.has_failed:
            return False
        self._x = ascent.x.copy()
        self._raise_bound(*ascent.multipliers())
        objective = self._program.objective(self._x)
        allowed = self._allowed(self._bound or objective)
        ascent.aim(_SPENT * allowed, _WIDEST_MARGIN)
        if ascent.age % _RECENTRE == 0 and objective - self._bound > _TOO_WIDE * allowed:
            ascent.recentre()
        return True

    def _raise_bound(self, z: Array, y: Array) -> None:
        most = 2 * self._program.objective(self._x) + TINY
        bound, multipliers = self._program.bound(z, y, most)
        if min(bound, most) >= self._bound:
            self._bound, self._y = min(bound, most), multipliers

    def _look_at(self, track: _Track) -> Evidence | None:
        program, ascent = self._program, track.ascent
        (z, y), x = ascent.multipliers(), ascent.x
        # Far along a ray the bound is linear. Leaps then reach a proof long before steps would.
        here, beyond = (program.bound(t * z, t * y, program.objective(x))[0] for t in (1, 4))
        if 0 < 2 * here < beyond:
            look_for_proof(program, z, y)
            ascent.stretch(4)
            track.due = 2 * _STEPS
            return None
        track.due = ascent.look_again * ascent.age
        allowed = self._allowed(self._bound)
        is_near = abs(gap := program.objective(x) - self._bound) <= allowed
        if is_near and (evidence := self._accept(x, ascent.is_slack)):
            return evidence
        ascent.widen()
        if is_near and ascent.age >= _PATIENCE and len(self._tracks) == 1:
            self._help_small_variables(x)
        if gap > _TOO_WIDE * allowed and ascent.age >= _PATIENCE:
            ascent.loosen()
        return None

    def _help_small_variables(self, x: Array) -> None:
        """An entry's weight goes with its variables' variances, and one of tiny weight is slow.

        It hardly matters to the bound, but X must be PSD there too. So a second ascent, in which
        no weight is tiny, looks for X while the first goes on with the bound. It draws the entries
        that the first has hardly moved yet towards G's, so that they keep what they can.
        """
        program, sizes = self._program, self._cone.least_sizes
        deviations = program.triangle.outer(np.sqrt(sizes))
        centre = program.clip(np.clip(x, -deviations, deviations))
        weights = program.weights * deviations**2
        shares = program.weights * (centre - program.target) ** 2
        least = 0.3 * self._rtol * (shares @ weights) / (shares.sum() + TINY)
        if weights[~program.fixed].min(initial=np.inf) < 0.1 * least:
            first = program.clip(np.clip(self._first, -deviations, deviations))
            centre = np.where(weights < 0.1 * least, first, centre)
            self._add_track(Ascent(program, sizes, centre, least), 1.0, WarmStart())

    def _allowed(self, objective: float) -> float:
        misfit = objective - self._program.penalty(self._x)
        return self._program.allowance(misfit, 0.98 * self._rtol)

    def _is_close(self, x: Array) -> bool:
        gap, violation = self._program.objective(x) - self._bound, self._program.violation(x)
        return abs(gap) <= self._allowed(self._bound) and violation <= self._problem.rtol / 2

    def _accept(self, x: Array, is_slack: Array) -> Evidence | None:
        """Spend what is left of the gap on moving x inwards; or if that upsets constraints, try
        as little as their tolerance absorbs. Where the cone is slack, X needs neither."""
        program, cone, triangle = self._program, self._cone, self._program.triangle
        if not program.B.m:
            x = np.where(is_slack[triangle.rows] & is_slack[triangle.cols], self._first, x)
        x = self._settled(x)
        room = max(self._bound + self._allowed(self._bound) - program.objective(x), 0.0)
        most = _WIDEST_MARGIN * ~is_slack
        moved = (cone.inward(x, share * room, most) for share in (1.4, 1.0, 0.6))
        families: list[Iterator[Array]] = [map(self._settled, moved)]
        if program.is_coupled:
            nudge = self._problem.rtol * cone.sizes(x)
            families.append(program.raised(x, share * nudge) for share in (0.25, 1e-3, 0.0))
        for family in families:
            candidate = next(filter(self._is_close, family), None)
            if candidate is not None and (evidence := cone.evidence(candidate)):
                self._x = candidate
                return evidence
        return None

    def _settled(self, x: Array) -> Array:
        program = self._program
        if program.violation(x) <= self._problem.rtol / 100 and not program.deflation.any():
            return x
        return Projection(program, 1 / program.weights, program.box.hard).settle(x)
