"""The one list of solvers, routes and methods."""

from .._methods.alternating_projections import AlternatingProjections
from .._methods.bfgs_newton import BfgsNewton
from .._methods.bisection import Bisection
from .._methods.guarded_newton import GuardedNewton
from .._methods.newton import Newton
from .._methods.projected_gradient import ProjectedGradient
from .._methods.quasi_newton import QuasiNewton
from .._methods.smoothing_newton import SmoothingNewton
from .._pipeline.solver import Solver, Table
from .components.route import ComponentsRoute
from .dense import DenseRoute
from .entry_weights.solver import EntryWeights
from .inverse_weights import InverseWeights
from .matrix_free.route import PartialRoute, SubspaceRoute
from .matrix_free.subspace_method import Subspace
from .models.factors.solver import FittedFactors
from .models.loadings.solver import KeptLoadings
from .pattern.solver import KeptPattern
from .reduction import ReductionRoute
from .resolvent.route import ResolventRoute
from .update.solver import ModelUpdate

TABLE = Table(
    # The first that the options ask for is taken, and the last takes any call.
    solvers=(
        ModelUpdate,
        InverseWeights,
        KeptLoadings,
        FittedFactors,
        KeptPattern,
        EntryWeights,
        Solver,
    ),
    # Exact simplifications come first, and the last always offers a plan.
    routes=(
        ReductionRoute(),
        ComponentsRoute(),
        SubspaceRoute(),
        PartialRoute(),
        ResolventRoute(),
        DenseRoute(),
    ),
    methods={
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
    },
)
