"""The one list of engines, and that of the methods which callers may name."""

from .._dual.dual_ascent import Method
from .._dual.methods.alternating_projections import AlternatingProjections
from .._dual.methods.bfgs_newton import BfgsNewton
from .._dual.methods.bisection import Bisection
from .._dual.methods.guarded_newton import GuardedNewton
from .._dual.methods.newton import Newton
from .._dual.methods.projected_gradient import ProjectedGradient
from .._dual.methods.quasi_newton import QuasiNewton
from .._dual.methods.smoothing_newton import SmoothingNewton
from .components.engine import ComponentsEngine
from .dense import DenseEngine
from .entry_weights.engine import EntryWeightsEngine
from .matrix_free.engine import PartialEngine, SubspaceEngine
from .matrix_free.subspace_method import Subspace
from .models.factors.engine import FactorsEngine
from .models.loadings.engine import LoadingsEngine
from .pattern.engine import PatternEngine
from .polynomial.engine import PolynomialEngine
from .reduction import ReductionEngine
from .resolvent.engine import ResolventEngine
from .task import Engine, Task

ENGINES: list[Engine] = [
    # Each of these is the only one for the option that asks for it.
    LoadingsEngine(),
    FactorsEngine(),
    PatternEngine(),
    EntryWeightsEngine(),
    # These compete. Exact simplifications come first, and the dense one always has a plan.
    ReductionEngine(),
    ComponentsEngine(),
    SubspaceEngine(),
    PartialEngine(),
    ResolventEngine(),
    DenseEngine(),
    # This one stands by, for when none of those fits.
    PolynomialEngine(),
]

METHODS = {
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


def check_method(task: Task) -> None:
    """Refuse a named method that does not apply, and name those that do."""
    if task.options.asks_polynomial and task.why_no_polynomial:
        raise ValueError(f"method='polynomial' does not apply: {task.why_no_polynomial}.")
    if (method := task.options.method) and (why := _objection(method, task)):
        names = [name for name, other in METHODS.items() if not _objection(other, task)]
        raise ValueError(
            f"method={method.name!r} does not apply: {why}. "
            f"These do: {', '.join(map(repr, ['auto', *names]))}."
        )


def _objection(method: Method, task: Task) -> str | None:
    options = task.options
    if options.form.keyword:
        return f"{options.form} has a method of its own"
    if options.entry_weights is not None and not isinstance(method, Newton):
        return "entry_weights are solved by Newton's method"
    if method.spectrum == "full" and options.eigensolver not in ("auto", "dense"):
        return f"it needs every eigenpair, which eigensolver={options.eigensolver!r} does not give"
    if task.problem.box.is_soft.any() and not method.takes_soft:
        return "it takes no confidence below 1"
    return method.objection(task.problem)
