"""What a solve returns."""

import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._dual.count import Clearance
from .._methods.monitor import Status, Step
from .._types import Array
from .adjusted import AdjustedMatrix
from .report import Summary, plot_history


class ConvergenceWarning(UserWarning):
    """A solve ended without `success`."""


@dataclass(frozen=True)
class Certificate:
    """The evidence for an answer.

    Attributes
    ----------
    psd : {"proved", "probed", "unverified"}
        How X ⪰ floor was established: by dense eigenvalues, a Cholesky factorisation or an
        inertia count; by Lanczos from a random start; or not at all.
    evidence : str
        The same in words.
    objective : float
        ½ distance².
    dual_bound : float
        No matrix that meets the constraints has a smaller objective.
    violation : float
        The worst constraint violation, measured on X itself, relative to that bound's size.
    """

    psd: str
    evidence: str
    objective: float
    dual_bound: float
    violation: float

    @property
    def gap(self) -> float:
        """How far the objective may be above the optimum, relative to itself."""
        return max(self.objective - self.dual_bound, 0.0) / (self.objective or 1.0)


class Restart(NamedTuple):
    """What a warm start reuses besides the multipliers."""

    vectors: Array | None = None
    clearance: Clearance | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve.

    Attributes
    ----------
    X : AdjustedMatrix
        The answer, or the last iterate, as a SciPy `LinearOperator`.
    distance : float
        ‖X − G‖ in the chosen norm.
    success : bool
        Whether X meets the constraints, the floor and the optimal distance, each to `rtol`.
    status : Status
    message : str
        Why the run ended, and what to do about it.
    method, route : str
        The iteration that ran, and the form in which it saw the problem.
    nit : int
        Iterations.
    nmatvec : int
        Columns multiplied by G.
    multipliers : tuple of ndarray or Series
        One for each constraint given, with X = (G − Σ y_i A_i)₊ in the plain problem. They are
        positive on an upper bound and negative on a lower one, and infinite for a variance
        held at zero.
    history : tuple of Step
    certificate : Certificate
    """

    X: AdjustedMatrix
    distance: float
    status: Status
    message: str
    method: str
    route: str
    nmatvec: int
    history: tuple[Step, ...]
    certificate: Certificate
    _summary: Summary
    _restart: Restart = field(default_factory=Restart)

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def nit(self) -> int:
        return len(self.history)

    @property
    def multipliers(self) -> tuple[Any, ...]:
        return self._summary.by_constraint(self._summary.multiplier)

    def summary(self) -> Summary:
        """Each constraint's value before and after, bounds, multiplier, and whether it binds."""
        return self._summary

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence history on Matplotlib axes, and return them."""
        return plot_history(self.history, f"{self.method}: {self.status.name}", ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically and without pickle; `load` reads it."""
        from .storage import save  # which needs this class

        save(self, path)

    def __repr__(self) -> str:
        proof, n = self.certificate, self.X.shape[0]
        lines = {
            "success": self.success,
            "status": self.status.name,
            "message": self.message,
            "X": f"{n:,} × {n:,} operator",
            "distance": f"{self.distance:.9g}",
            "method": self.method,
            "route": self.route,
            "nit": self.nit,
            "nmatvec": self.nmatvec,
            "psd": f"{proof.psd} ({proof.evidence})",
            "violation": f"{proof.violation:.1e}",
            "gap": f"{proof.gap:.1e}",
        }
        return "\n".join(f"{key:>9}: {value}" for key, value in lines.items())
