"""The dual for the named methods, which ask for its value at each y in turn."""

from dataclasses import replace

import numpy as np

from ..._dual.problem import Point
from ..._spectrum.evidence import Evidence
from ..._support.types import Array
from .count import accurate_pairs
from .eigensolver import WARM_SWEEP
from .schur import PartialPoint, made_negative
from .subspace_dual import SubspaceDual

_SHARE = 0.1  # of the gradient's length, which its error may be
_MOST_SWEEPS = 100  # at one y; after these the method goes on with a rougher gradient


class PartialDual(SubspaceDual):
    """One basis serves every y, and grows only as far as the gradient there needs.

    An X whose pairs add δ to the duality gap is within √(2δ) of the exact one, and so is each of
    its constraint values.
    """

    _checked: tuple[Array, int, Evidence] | None = None  # a y, W's count there, and the evidence
    _may_lift = False  # a method's line search could not follow a dual that aims off

    def at(self, y: Array) -> PartialPoint:
        self.eigensolver.sweeps = min(self.eigensolver.sweeps, WARM_SWEEP)
        for _ in range(_MOST_SWEEPS):
            gap = self._gap_wanted(point := super().at(y))
            if point.gap <= gap or not self.enlarge(point, self.missed_directions(point), gap):
                return point
        return super().at(y)

    def settled(self, point: Point) -> Point:
        for _ in range(_MOST_SWEEPS):
            if self.verify(point) is not None:
                break
            point = self.at(point.y)
        return point

    def verify(self, point: Point) -> Evidence | None:
        """One check bounds the count at every y, by interlacing, and may spare all later ones."""
        assert isinstance(point, PartialPoint)
        if self._checked is not None:
            y, count, earlier = self._checked
            more = made_negative(self.problem, point.y - y)
            if (
                more is not None
                and accurate_pairs(point)[0].sum() == count + more == point.ritz.count
            ):
                return earlier
        evidence = super().verify(point)
        if evidence is not None and evidence.level != "unverified":
            self._checked = point.y, point.ritz.count, evidence
        return evidence

    def _gap_wanted(self, point: Point) -> float:
        problem = self.problem
        if problem.scaled_error(point) <= 1:
            return np.inf
        gradient = np.linalg.norm(problem.box.ascent(point.y, point.values))
        final = problem.allowance(point.objective) / 4
        is_feasible = problem.scaled_error(replace(point, gap=0.0)) <= 1
        return final if is_feasible else float((_SHARE * gradient) ** 2 / 2)
