"""What the duals that work through products share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._core.problem import Dual, Point, Problem
from ..._core.warm_start import ProbeRecord, WarmStart
from ..._spectrum.eigensolvers import Backend, Search
from ..._support.types import Array, fits_float32
from .cluster import SHALLOW
from .count import KnownInertia
from .schur import PartialPoint

_FLOAT32_SPREAD = 1e4  # of ‖G‖₂ over a typical variance; float32 then keeps three digits of that


class MatrixFreeDual(Dual):
    """`room` is the most negative eigenpairs that it may hold."""

    def __init__(
        self, problem: Problem, backend: Backend, room: int, probe: ProbeRecord | None = None
    ) -> None:
        self.problem, self.backend = problem, backend
        typical = abs(problem.trace) / problem.G.n
        single = fits_float32(problem.norm) and problem.norm < _FLOAT32_SPREAD * typical
        tau = problem.psd_tolerance(abs(problem.trace) or problem.norm)
        self.search = Search(problem.norm, tau, room, single, problem.rng)
        self.inertia = KnownInertia.of(problem, probe)
        self.spent: Callable[[], int] = lambda: 0

    def watch(self, recount: Callable[[], int], spent: Callable[[], int]) -> None:
        """`recount` counts the negative eigenvalues thoroughly, and `spent` the products."""
        self.search, self.spent = replace(self.search, recount=recount), spent

    @abstractmethod
    def remember(self, vectors: Array) -> None:
        """Start from these eigenvectors of a nearby problem."""

    def obstacle(self, point: Point | None) -> str:
        problem, many = self.problem, self.problem.too_many_vectors
        if not isinstance(point, PartialPoint):
            return f"The first step had not ended. {many}".strip()
        if problem.scaled_error(point) <= 1:
            cure = " If you know that G ⪰ floor, assume_psd=True spares most of that."
            return (
                "X had converged, and was being checked for further negative eigenvalues, which is "
                "slow where they cluster around zero." + cure * (problem.negatives is None)
            )
        depths = -point.ritz.values[: point.ritz.count]
        shallow = int(np.count_nonzero(depths < SHALLOW * problem.norm))
        cluster = (
            f" {shallow:,} lie close to zero, and those converge slowly. A floor above G's least "
            "eigenvalues makes more of them; a looser rtol needs them less exactly."
        )
        found = f"It was refining {depths.size:,} negative eigenvalues."
        return f"{found}{cluster * bool(shallow)} {many}".strip()

    def warm_start(self, point: Point) -> WarmStart:
        assert isinstance(point, PartialPoint)
        return WarmStart(point.y, point.ritz.vectors, self.inertia.probe)
