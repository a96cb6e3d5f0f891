"""What a solve returns."""

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from ..._dual.monitor import Status, Step
from ..._dual.warm_start import WarmStart
from ..._inputs.matrices.adjusted import AdjustedMatrix
from ..._inputs.reading.scalars import in_range
from ..._operators import Operator
from .certificate import Certificate
from .changes import Changes
from .movers import of_portfolios, of_variables
from .origin import Origin
from .report import Summary, plot_history
from .storage import record as storage


class ConvergenceWarning(UserWarning):
    """A solve ended without `success`.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     result = sdls.solve([[1.0]], [sdls.Trace(upper=1), sdls.Diagonal(lower=2)])
    >>> caught[0].category.__name__
    'ConvergenceWarning'
    """


class InputWarning(UserWarning):
    """The input looks misread, or the call would lose a part of it.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> import warnings
    >>> triangle = [[1.0, 0.0, 0.0], [0.5, 1.0, 0.0], [0.2, 0.4, 1.0]]
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     result = sdls.nearest_psd(triangle, asymmetry="keep")
    >>> caught[0].category.__name__
    'InputWarning'
    """


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve.

    It is frozen. If G can be pickled then so can this, for another process of the same release.

    Attributes
    ----------
    X : AdjustedMatrix
        The answer, or the last iterate, as a SciPy `LinearOperator`.
    distance : float
        ‖X − G‖ in the chosen norm.
    success : bool
        Whether X meets the constraints, the floor and the optimal distance, each to `rtol`.
        With `factors` or `rank`, a stationary point stands in for the optimum.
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
        positive on an upper bound and negative on a lower one, and infinite where none
        exists: for a variance held at zero, or a singular fixed block.
    history : tuple of Step
    certificate : Certificate

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> result = sdls.nearest_psd([[1.0, 3.0], [3.0, 1.0]])
    >>> result.success, result.route, round(result.distance, 6)
    (True, 'dense', 2.0)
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
    _warm_start: WarmStart = field(default_factory=WarmStart)
    _before: Operator | None = None  # G
    _origin: Origin = field(default_factory=Origin)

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

    def changes(self, portfolios: Any = None, *, top: int = 10) -> Changes:
        """The volatilities and correlations that moved most from G to X, which is never formed.

        Parameters
        ----------
        portfolios : vectors as for `Variance`, optional
            Compare these, in place of the variables and a model's factors.
        top : int
            How many of each.
        """
        if self._before is None:
            raise ValueError(
                "changes() needs G, which a file does not keep apart from X. Pass the same G that "
                "was solved on: load(path, G=G)"
            )
        top = in_range(top, "top", 1, kind=Integral)
        if portfolios is None:
            return of_variables(self._before, self.X, self._summary, top)
        return of_portfolios(self._before, self.X, portfolios, top)

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence history on Matplotlib axes, and return them."""
        return plot_history(self.history, f"{self.method}: {self.status.name}", ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically and without pickle; `load` reads it."""
        storage.write(path, vars(self))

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


def load(path: str | os.PathLike[str], G: Any = None) -> Result:
    """Read a result written by `Result.save`.

    Parameters
    ----------
    path : path
    G : optional
        A black-box operator or Dask-backed model is not stored, so pass it again. It is checked
        against a product saved with the result. Any other G is needed only for `changes()`, which
        raises if it fails that check.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, of another kind, or from a newer release.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> import tempfile
    >>> result = sdls.nearest_psd([[1.0, 3.0], [3.0, 1.0]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/result.npz")
    ...     sdls.load(f"{folder}/result.npz").distance == result.distance
    True
    """
    result = Result(**storage.read(path, G))
    with suppress(TypeError, ValueError):  # a G that does not fit is only of no use
        return replace(result, _before=result._origin.recognised(G, result.X._space))
    return result
