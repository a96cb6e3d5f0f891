"""A repair so small that the central path would drown in rounding, as under a floor of 10⁻¹².

Let G₀ be G with its negative diagonal part taken away, and suppose that it is PSD. Magnify by t all
that parts the problem from G₀: that diagonal, and the bounds' distances from A(G₀). If X_t solves
the magnified problem, then G₀ + (X_t − G₀)/t is PSD and meets the true bounds. It is optimal but
for terms of third order, and the dual bound is lowered by those.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._dual.driver import Outcome
from ..._dual.problem import Problem
from ..._operators import Diag, add
from ..._support.types import EPS, Array

_RESOLVED = 1e-8  # of the average variance: the least floor that the path took in its usual steps


@dataclass(frozen=True, eq=False)
class Magnified:
    problem: Problem
    factor: float
    least: float  # of G₀'s positive eigenvalues, from below

    @classmethod
    def of(cls, problem: Problem) -> "Magnified | None":
        """None if that is needless, or does not apply."""
        if (split := problem.G.split()) is None or not (
            deficit := np.maximum(-split.diagonal, 0.0)
        ).any():
            return None
        at_anchor = problem.initial + problem.A.measure(Diag(deficit))
        size = max(deficit.max(), np.abs(problem.box.clip(at_anchor) - at_anchor).max(initial=0.0))
        if (factor := _RESOLVED * problem.trace / problem.G.n / size) <= 2:
            return None
        values = np.linalg.eigvals(split.core @ split.columns.gram()).real
        if values.min(initial=0.0) < -problem.rounding:
            return None
        positive = np.append(values, split.diagonal)

        def further(values: Array) -> Array:
            is_rounding = np.abs(values - at_anchor) <= 16 * EPS * np.abs(at_anchor)
            return np.where(is_rounding, values, at_anchor + factor * (values - at_anchor))

        box = replace(
            problem.box, lower=further(problem.box.lower), upper=further(problem.box.upper)
        )
        more = Diag((1 - factor) * deficit)
        initial, offset = problem.initial + problem.A.measure(more), factor**2 * problem.offset
        larger = replace(problem, G=add(problem.G, more), box=box, initial=initial, offset=offset)
        return cls(larger, factor, positive[positive > problem.rounding].min(initial=np.inf))

    def undone(self, outcome: Outcome) -> Outcome:
        t, solution = self.factor, outcome.solution
        third_order = (t - 1) * (2 * outcome.objective) ** 1.5 / self.least
        return replace(
            outcome,
            y=outcome.y / t,
            solution=solution._replace(correction=solution.correction.scaled(1 / t)),
            objective=outcome.objective / t**2,
            bound=max(outcome.bound - third_order, 0.0) / t**2,
            noise=outcome.noise / t,
        )
