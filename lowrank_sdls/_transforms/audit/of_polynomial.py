"""The draft and the audit of an X that is the floor plus the square of a polynomial."""

from dataclasses import dataclass, replace

from ..._dual.problem import Solution
from ..._operators import add
from ..._operators.composite import unwatched
from ..._spectrum.squared import Squared
from ..._support.caching import cached_property
from ..._support.limits import FORMABLE
from ..standard.form import StandardForm
from .draft import Draft
from .of_models import ModelAudit


def polynomial_draft(form: StandardForm, solution: Solution) -> Draft:
    square, floor = solution.square, form.floor
    assert isinstance(square, Squared)
    if form.weighting is not None:
        square = replace(square, frame=square.frame @ form.weighting.inverse_root)
    values = form.call.constraints.A.measure(add(square, floor.raised))
    X = add(replace(square, W=unwatched(square.W)), floor.raised)
    change = form.correction(solution)
    return Draft(X, (), change, values, singular=floor.is_zero, degree=solution.degree)


@dataclass(frozen=True, eq=False)
class PolynomialAudit(ModelAudit):
    """X is PSD by its form. The constraints are measured on it, and so is the distance if n is
    small. Otherwise that would take n products with X, and the engine's estimate stands."""

    def _clears_floor(self) -> bool:
        return True

    @property
    def _unmeasured(self) -> bool:
        return self.call.G.n > FORMABLE

    @cached_property
    def _engine_bound(self) -> float:
        return max(self.outcome.bound + self.form.problem.offset, 0.0)

    def _off_optimum(self) -> str | None:
        return None if self._unmeasured else super()._off_optimum()
