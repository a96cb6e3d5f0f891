"""Routes: each pairs a dual with a method, perhaps after making the problem smaller."""

from .._core.method import Method
from .._methods.alternating_projections import AlternatingProjections
from .._methods.bfgs_newton import BfgsNewton
from .._methods.bisection import Bisection
from .._methods.guarded_newton import GuardedNewton
from .._methods.newton import Newton
from .._methods.projected_gradient import ProjectedGradient
from .._methods.quasi_newton import QuasiNewton
from .._methods.smoothing_newton import SmoothingNewton
from .._pipeline.solver import Route
from .components.route import ComponentsRoute
from .dense import DenseRoute
from .entry_weights.solver import EntryWeightsRoute
from .matrix_free.route import PartialRoute, SubspaceRoute
from .matrix_free.subspace_method import Subspace
from .models.solver import FittingRoute, LoadingsRoute
from .pattern.solver import PatternRoute
from .reduction import ReductionRoute
from .resolvent.route import StructuredRoute

ROUTES: tuple[Route, ...] = (
    PatternRoute(),
    LoadingsRoute(),
    FittingRoute(),
    EntryWeightsRoute(),
    ReductionRoute(),
    ComponentsRoute(),
    SubspaceRoute(),
    PartialRoute(),
    StructuredRoute(),
    DenseRoute(),
)
"""In order of preference. The first to offer a plan is taken, and the last always offers one."""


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
