"""The nearest positive semidefinite matrix under linear constraints, at large scale.

    minimise ½‖X − G‖²_F   subject to   X ⪰ floor,   lower_i ≤ ⟨A_i, X⟩ ≤ upper_i

Start with `solve`. The names listed here are the whole public interface.
"""

from ._api.conic import ConicResult, project_conic
from ._api.diagnose import Diagnosis, diagnose
from ._api.results.certificate import Certificate
from ._api.results.result import ConvergenceWarning, InputWarning, Result, load
from ._api.shrink import ShrinkResult, shrink
from ._api.solve import nearest_correlation, nearest_covariance, nearest_psd, solve
from ._api.update import update_model
from ._dual.methods.bisection import Bisection
from ._dual.methods.guarded_newton import GuardedNewton
from ._dual.methods.projected_gradient import ProjectedGradient
from ._dual.methods.quasi_newton import QuasiNewton
from ._dual.monitor import Status, Step
from ._inputs.beta import Beta
from ._inputs.constraints import (
    Constraint,
    Covariance,
    Diagonal,
    Entries,
    Linear,
    LowRank,
    Trace,
    Variance,
    Volatility,
)
from ._inputs.correlation import Correlation
from ._inputs.matrices.adjusted import AdjustedMatrix
from ._inputs.matrices.models import FactorModel, SampleCovariance
from ._inputs.prior import Prior
from ._inputs.reading.factor import Factor
from ._support.memory import ProblemTooLargeError

__version__ = "0.1.0"

__all__ = [
    "AdjustedMatrix",
    "Beta",
    "Bisection",
    "Certificate",
    "ConicResult",
    "Constraint",
    "ConvergenceWarning",
    "Correlation",
    "Covariance",
    "Diagnosis",
    "Diagonal",
    "Entries",
    "Factor",
    "FactorModel",
    "GuardedNewton",
    "InputWarning",
    "Linear",
    "LowRank",
    "Prior",
    "ProblemTooLargeError",
    "ProjectedGradient",
    "QuasiNewton",
    "Result",
    "SampleCovariance",
    "ShrinkResult",
    "Status",
    "Step",
    "Trace",
    "Variance",
    "Volatility",
    "diagnose",
    "load",
    "nearest_correlation",
    "nearest_covariance",
    "nearest_psd",
    "project_conic",
    "shrink",
    "solve",
    "update_model",
]
