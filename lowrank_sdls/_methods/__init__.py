"""Ways to maximise the dual. Each yields points; the driver decides when to stop."""

from .alternating import AlternatingProjections
from .base import Method
from .bfgs_newton import BfgsNewton
from .gradient import ProjectedGradient
from .newton import Newton
from .one_constraint import Bisection, GuardedNewton
from .quasi_newton import QuasiNewton
from .smoothing import SmoothingNewton
from .subspace import Subspace

__all__ = [
    "METHODS",
    "Bisection",
    "GuardedNewton",
    "Method",
    "Newton",
    "ProjectedGradient",
    "QuasiNewton",
    "Subspace",
]

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Subspace(),
        ProjectedGradient(),
        Bisection(),
        GuardedNewton(),
        QuasiNewton(),
        Newton(),
        BfgsNewton(),
        SmoothingNewton(),
        AlternatingProjections(),
    )
}
