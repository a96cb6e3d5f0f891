"""The loop for a large pattern: where to aim, when to look, and when to stop."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._core.driver import Outcome
from ..._core.infeasibility import Infeasible
from ..._core.monitor import Halt, Monitor, Status
from ..._core.problem import MARGIN
from ..._core.warm_start import WarmStart
from ..._spectrum.certify import Evidence
from ..._support.deadline import checking, checkpoint
from ..._support.threads import own_threads
from ..._support.types import TINY, Array
from .ascent import Ascent
from .cone import Cone
from .farkas import look_for_ray
from .problem import Program
from .projection import Response

METHOD = "dual-momentum"

ENTRY_BYTES = 300
"""Peak bytes for each entry of the triangle, besides R."""

_STEPS, _MAXITER = 20, 1000  # steps in one recorded iteration, and iterations
_SPENT = 0.5  # the share of the allowed gap that goes on aiming inside the cone
_TOO_WIDE = 0.7  # a share that the margin does not explain
_WIDEST_MARGIN = 0.01
_LOOK_AGAIN = 1.2  # at this many times the steps, as a look costs a share of all steps so far
_RECENTRE = 2 * _STEPS  # steps between moves of the anchor, while the gap is too wide
_PATIENCE = 160  # steps before variables of small scale get a second ascent
_UNNOTICED = 1e-7  # the most negative eigenvalue, as a correlation matrix, that needs no repair


@own_threads()
def solve(program: Program, rtol: float, warm: WarmStart, monitor: Monitor) -> Outcome:
    """`rtol` is the tolerance on the objective."""
    run = _Run(program, rtol, monitor)
    try:
        status, evidence = Status.CONVERGED, run.start(warm) or run.until_accepted()
    except Infeasible as proof:
        return Outcome.before_starting(program.problem, Status.INFEASIBLE, METHOD, proof.ray)
    except Halt as halt:
        status = halt.status
        with checking(lambda: None):  # X must end valid, whatever the time
            run.x, evidence = run.cone.repaired(run.x, hurried=status is Status.TIME_LIMIT)
    found = run.y, program.solution(run.x), program.objective(run.x), run.bound
    warm = WarmStart(run.y, multiplier=run.tracks[0].ascent.multiplier() if run.tracks else None)
    return Outcome(status, METHOD, *found, evidence, warm_start=warm, objective_rtol=rtol)


@dataclass
class _Track:
    ascent: Ascent
    due: float = 2 * _STEPS  # the age at which to look at it next


class _Run:
    """Holds the latest x, and the best bound with its multipliers."""

    def __init__(self, program: Program, rtol: float, monitor: Monitor) -> None:
        self._program, self._problem, self._monitor = program, program.problem, monitor
        self._rtol = rtol
        self.x = program.clip(program.target.copy())
        self.y, self.bound = np.zeros(program.problem.A.m), 0.0
        self.cone = Cone(program, self.x)
        self.tracks: list[_Track] = []

    def start(self, warm: WarmStart) -> Evidence | None:
        """Evidence, if the best X without the cone is PSD already."""
        program, problem = self._program, self._problem
        response = Response(program, 1 / program.stiffness)
        self.x = response.settle(program.target)
        self.cone = cone = Cone(program, self.x)
        self._raise_bound(np.zeros(self.x.size), response.y)
        promised = problem.psd_tolerance(abs(self.x[program.triangle.diagonal].sum()))
        tau = min(promised / cone.sizes(self.x).max(), MARGIN * problem.rtol, _UNNOTICED)
        least = cone.least(self.x)
        if least > -tau and self._is_close(self.x) and (evidence := cone.evidence(self.x, tau)):
            return evidence
        self._add_track(Ascent(program, cone.least_sizes, self.x), max(-least, 1e-6), warm)
        return None

    def _add_track(self, ascent: Ascent, negativity: float, warm: WarmStart) -> None:
        room = self._problem.memory - ENTRY_BYTES * self.x.size
        share = room / (1 + len(self.tracks)) / 1.5
        ascent.start(negativity, self.cone.ordering is None, warm.multiplier, share)
        self.tracks.append(_Track(ascent))

    def until_accepted(self) -> Evidence:
        program, problem, monitor = self._program, self._problem, self._monitor
        began = len(monitor.history)
        while True:
            monitor.check_limits(len(monitor.history) - began, _MAXITER)
            for track in self.tracks:
                self._advance(track.ascent)
            both = program.objective(self.x) + problem.offset, self.bound + problem.offset
            monitor.record(*program.misses(self.x), *both)
            for track in self.tracks[::-1]:
                if track.ascent.age >= track.due and (evidence := self._look_at(track)):
                    return evidence

    def _advance(self, ascent: Ascent) -> None:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for _ in range(_STEPS):
                checkpoint()
                ascent.step()
        if not np.abs(ascent.x).max() < 1e30 * self._problem.norm:
            raise Halt(Status.STALLED)
        self.x = ascent.x.copy()
        self._raise_bound(ascent.z, ascent.y)
        objective = self._program.objective(self.x)
        allowed = self._allowed(self.bound or objective)
        ascent.aim(_SPENT * allowed, _WIDEST_MARGIN)
        if ascent.age % _RECENTRE == 0 and objective - self.bound > _TOO_WIDE * allowed:
            ascent.recentre()

    def _raise_bound(self, z: Array, y: Array) -> None:
        most = 2 * self._program.objective(self.x) + TINY
        bound, multipliers = self._program.bound(z, y, most)
        if min(bound, most) >= self.bound:
            self.bound, self.y = min(bound, most), multipliers

    def _look_at(self, track: _Track) -> Evidence | None:
        program, ascent = self._program, track.ascent
        z, y, x = ascent.z, ascent.y, ascent.x
        # Far along a ray the bound is linear. Leaps then reach a proof long before steps would.
        here, beyond = (program.bound(t * z, t * y, program.objective(x))[0] for t in (1, 4))
        if 0 < 2 * here < beyond:
            look_for_ray(program, z, y)
            ascent.stretch(4)
            track.due = 2 * _STEPS
            return None
        track.due = _LOOK_AGAIN * ascent.age
        allowed = self._allowed(self.bound)
        is_near = abs(gap := program.objective(x) - self.bound) <= allowed
        if is_near and (evidence := self._accept(x)):
            return evidence
        ascent.widen()
        if is_near and ascent.age >= _PATIENCE and len(self.tracks) == 1:
            self._help_small_variables(x, allowed)
        if gap > _TOO_WIDE * allowed and ascent.age >= _PATIENCE:
            ascent.loosen()
        return None

    def _help_small_variables(self, x: Array, allowed: float) -> None:
        """An entry's weight goes with its variables' variances, and one of tiny weight is slow.

        It hardly matters to the bound, but X must be PSD there too. So a second ascent, in which
        no weight is tiny, looks for X while the first goes on with the bound.
        """
        program, sizes = self._program, self.cone.least_sizes
        deviations = program.triangle.outer(np.sqrt(sizes))
        anchor = self.cone.inward(program.clip(np.clip(x, -deviations, deviations)), allowed)
        weights = program.stiffness * deviations**2
        shares = program.stiffness * (anchor - program.target) ** 2
        least = 0.3 * self._rtol * (shares @ weights) / (shares.sum() + TINY)
        if weights[~program.fixed].min(initial=np.inf) < 0.1 * least:
            self._add_track(Ascent(program, sizes, anchor, least), 1.0, WarmStart())

    def _allowed(self, objective: float) -> float:
        return self._program.allowance(objective, 0.98 * self._rtol)

    def _is_close(self, x: Array) -> bool:
        gap, violation = self._program.objective(x) - self.bound, self._program.misses(x)[1]
        return abs(gap) <= self._allowed(self.bound) and violation <= self._problem.rtol / 2

    def _accept(self, x: Array) -> Evidence | None:
        """Spend what is left of the gap on moving x inwards; or if that upsets constraints, try
        as little as their tolerance absorbs."""
        program, cone, x = self._program, self.cone, self._settled(x)
        room = max(self.bound + self._allowed(self.bound) - program.objective(x), 0.0)
        moved = (cone.inward(x, share * room) for share in (1.4, 1.0, 0.6))
        families: list[Iterator[Array]] = [map(self._settled, moved)]
        if program.is_coupled:
            nudge = self._problem.rtol * cone.sizes(x)
            families.append(program.raised(x, share * nudge) for share in (0.25, 1e-3, 0.0))
        for family in families:
            candidate = next(filter(self._is_close, family), None)
            if candidate is not None and (evidence := cone.evidence(candidate)):
                self.x = candidate
                return evidence
        return None

    def _settled(self, x: Array) -> Array:
        program = self._program
        if program.misses(x)[1] <= self._problem.rtol / 100 and not program.lift.any():
            return x
        return Response(program, 1 / program.stiffness).settle(x)
