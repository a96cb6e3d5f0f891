"""Finding the negative directions that the basis still lacks.

Short probes find a few in each sweep, the deepest first. A factorisation finds them all at once,
and takes over as soon as it costs no more than the products so far.
"""

import numpy as np

from ..._core.problem import Problem
from ..._operators import add
from ..._spectrum.certify import Evidence, by_factorising, factorable
from ..._spectrum.eigensolvers import SHORT_PROBE, Search, short_probe
from ..._spectrum.ldl import ShiftedSolver
from ..._support.types import Array
from .count import Candidate, KnownInertia, by_factors_of_g
from .schur import PartialPoint

# Tuned for the fewest products on the sparse problems in benchmarks/. None affects a promise.
_STARTS, _DENSE_STARTS = 4, 16  # of the first short probe; a dense product costs the same for both
_MOST_STARTS, _LONGER_PROBE = 128, 250


class Discovery:
    def __init__(
        self, problem: Problem, search: Search, inertia: KnownInertia, *, may_factorise: bool
    ) -> None:
        self._problem, self._search, self._inertia = problem, search, inertia
        self.may_factorise = may_factorise
        self.has_counted = False  # whether a factorisation has given all the directions
        self.starts = _DENSE_STARTS if problem.G.is_dense else _STARTS  # of the next probe
        self._steps = SHORT_PROBE
        self._unexplained = 0  # negative pairs that the constraints cannot have made, a sweep ago
        if problem.A.is_low_rank:
            self._factorise_g(0)

    def _factorise_g(self, spent: int) -> None:
        problem, tau = self._problem, self._search.tau
        is_wanted = self.may_factorise and self._inertia.solver is None
        if is_wanted and (found := factorable(problem.G, tau, problem.memory, spent)):
            self._inertia.solver = ShiftedSolver.of(*found, tau)
            self.may_factorise = self._inertia.solver is not None

    def by_factorising(self, point: PartialPoint, spent: int) -> Array | None:
        """Once only. Products count towards its cost if G seems to have negatives of its own."""
        if not self.may_factorise:
            return None
        problem, spent = self._problem, spent * bool(self._unexplained)
        candidate = Candidate(problem, point)
        if problem.A.is_low_rank:
            self._factorise_g(spent)
            verdict = by_factors_of_g(candidate, self._inertia)
            self.may_factorise &= self._inertia.solver is None
        elif factorable(problem.G, candidate.tau, problem.memory, spent):
            verdict = by_factorising(candidate.X, candidate.tau, problem.memory, spent)
            self.may_factorise = False
        else:
            return None
        if verdict is None:
            return None
        self.starts, self.has_counted = 0, True
        return np.empty((problem.G.n, 0)) if isinstance(verdict, Evidence) else verdict

    def by_probing(self, point: PartialPoint, *, is_first: bool) -> Array:
        """Several starts may find the same direction, so go by what the last ones added."""
        problem, found = self._problem, np.empty((self._problem.G.n, 0))
        if not self.starts:
            return found
        pushed = self._inertia.made_negative(point.y) if problem.A.is_low_rank else None
        unexplained = max(point.ritz.count - (pushed or 0), 0)
        wider = min(2 * (unexplained - self._unexplained), _MOST_STARTS)
        least = min(self.starts, 16) if self._steps > SHORT_PROBE else 0
        if (width := self.starts if is_first else max(wider, least)) > 0:
            X = add(problem.G, point.solution().correction)
            found = short_probe(X, width, self._search, self._steps)
        self.starts, self._unexplained = found.shape[1], unexplained
        return found

    def probe_deeper(self, starts: int = 0) -> None:
        """The short probes were too short."""
        self.starts, self._steps = max(self.starts, starts), _LONGER_PROBE
