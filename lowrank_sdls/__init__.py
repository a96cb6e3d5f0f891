"""The nearest positive semidefinite matrix under linear constraints, at large scale.

    minimise ½‖X − G‖²_F   subject to   X ⪰ floor,   lower_i ≤ ⟨A_i, X⟩ ≤ upper_i

Start with `solve`. The names listed here are the whole public interface.
"""

from ._api.conic import ConicResult, project_conic
from ._api.diagnose import Diagnosis, diagnose
from ._api.shrink import ShrinkResult, shrink
from ._api.solve import nearest_correlation, nearest_covariance, nearest_psd, solve
from ._api.update import update_model
from ._core.monitor import Status, Step
from ._input.beta import Beta
from ._input.constraints import (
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
from ._input.correlation import Correlation
from ._input.prior import Prior
from ._matrices.adjusted import AdjustedMatrix
from ._matrices.models import FactorModel, SampleCovariance
from ._methods.bisection import Bisection
from ._methods.guarded_newton import GuardedNewton
from ._methods.projected_gradient import ProjectedGradient
from ._methods.quasi_newton import QuasiNewton
from ._reading.factor import Factor
from ._results.certificate import Certificate
from ._results.result import ConvergenceWarning, InputWarning, Result, load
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
