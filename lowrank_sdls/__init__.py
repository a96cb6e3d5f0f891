"""The nearest positive semidefinite matrix under linear constraints, at large scale.

    minimise ½‖X − G‖²_F   subject to   X ⪰ floor,   lower_i ≤ ⟨A_i, X⟩ ≤ upper_i

Start with `solve`. The names listed here are the whole public interface.
"""

from ._front.adjusted import AdjustedMatrix
from ._front.conic import ConicResult, project_conic
from ._front.constraints import (
    Constraint,
    Covariance,
    Diagonal,
    Entries,
    Linear,
    LowRank,
    Trace,
    Variance,
)
from ._front.diagnose import Diagnosis, diagnose
from ._front.models import FactorModel, SampleCovariance
from ._front.result import Certificate, ConvergenceWarning, Result
from ._front.solve import nearest_correlation, nearest_covariance, nearest_psd, solve
from ._front.storage import load
from ._memory import ProblemTooLargeError
from ._methods import Bisection, GuardedNewton, ProjectedGradient, QuasiNewton
from ._methods.monitor import Status, Step

__version__ = "0.1.0"

__all__ = [
    "AdjustedMatrix",
    "Bisection",
    "Certificate",
    "ConicResult",
    "Constraint",
    "ConvergenceWarning",
    "Covariance",
    "Diagnosis",
    "Diagonal",
    "Entries",
    "FactorModel",
    "GuardedNewton",
    "Linear",
    "LowRank",
    "ProblemTooLargeError",
    "ProjectedGradient",
    "QuasiNewton",
    "Result",
    "SampleCovariance",
    "Status",
    "Step",
    "Trace",
    "Variance",
    "diagnose",
    "load",
    "nearest_correlation",
    "nearest_covariance",
    "nearest_psd",
    "project_conic",
    "solve",
]
