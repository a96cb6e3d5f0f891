"""The least move from G towards a valid target (Higham, Strabić and Šego, 2016)."""

import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np

from .._dual.monitor import Monitor, Status
from .._inputs.input_matrix import read_input_matrix
from .._inputs.matrices.adjusted import AdjustedMatrix
from .._inputs.matrices.shrinking import NotDefinite, Pencil
from .._inputs.misreading import misread
from .._inputs.options import DEFAULT_RTOL, read_matrix, read_rng
from .._inputs.reading.scalars import in_range, one_of
from .._inputs.reading.space import Space
from .._operators import Dense, Diag, Operator, Sparse, add, is_zero, merged
from .._operators.norms import frobenius
from .._support.caching import cached_property
from .._support.limits import FORMABLE
from .results.result import ConvergenceWarning, InputWarning


@dataclass(frozen=True, eq=False, repr=False)
class ShrinkResult:
    """What `shrink` returns.

    Attributes
    ----------
    X : AdjustedMatrix
        alpha · target + (1 − alpha) · G. It clears the floor even if `success` is false.
    alpha : float
    success : bool
        Whether alpha is within `rtol` of the least that clears the floor.
    message : str
    psd : {"proved", "probed"}
        By dense eigenvalues, or by Lanczos from a random start.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> result = sdls.shrink([[1.0, 2.0], [2.0, 1.0]])
    >>> result.success, round(result.alpha, 6)
    (True, 0.5)
    """

    X: AdjustedMatrix
    alpha: float
    success: bool
    message: str
    psd: str
    _move: Operator  # target − G

    @cached_property
    def distance(self) -> float:
        """‖X − G‖_F, on first use: for a black box it takes n products."""
        return self.alpha and self.alpha * frobenius(self._move, 1e-9)

    def __repr__(self) -> str:
        return f"ShrinkResult(alpha={self.alpha:.9g}, success={self.success}, psd={self.psd!r})"


def shrink(
    G: Any,
    target: Any = None,
    *,
    floor: Any = 0.0,
    asymmetry: Literal["error", "average", "lower", "upper"] = "error",
    rtol: float | None = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
    rng: Any = None,
) -> ShrinkResult:
    """Find the least alpha for which alpha · target + (1 − alpha) · G ⪰ floor.

    Entries that G and the target share stay as they are, zeros among them, and factors stay
    factors. It takes only products with G, at any n.

    Parameters
    ----------
    G : matrix
        As for `solve`.
    target : scalar, vector, matrix or model, optional
        G's diagonal by default. target − floor must be positive definite.
    floor, asymmetry, time_limit, rng
        As for `solve`.
    rtol : float, optional
        How far alpha may be above the least one; 1e-6 by default.
    maxiter : int, optional
        In products with G.

    Examples
    --------
    >>> result = shrink([[1.0, 2.0], [2.0, 1.0]])
    >>> round(result.alpha, 6), result.X.toarray().round(6).tolist()
    (0.5, [[1.0, 1.0], [1.0, 1.0]])
    """
    monitor = Monitor(
        in_range(maxiter, "maxiter", 0, kind=Integral), in_range(time_limit, "time_limit", 0)
    )
    rtol, rng = float(in_range(rtol, "rtol", 1e-15, 0.5) or DEFAULT_RTOL), read_rng(rng)
    given = read_input_matrix(
        G, one_of(asymmetry, "asymmetry", ("error", "average", "lower", "upper"))
    )
    for caution in (*given.cautions, *misread(given.operator, given.space)):
        warnings.warn(caution, InputWarning, stacklevel=2)
    G, space = given.operator, given.space
    T = Diag(G.diagonal()) if target is None else read_matrix(target, "target", space)
    low = read_matrix(floor, "floor", space)
    A, B = add(G, low.negated()), add(T, low.negated())
    try:
        pencil = Pencil(A, _definite(A, B, space, target is None, rng), is_zero(low))
        found = pencil.densely() if space.n <= FORMABLE else pencil.by_lanczos(rtol, monitor, rng)
    except NotDefinite:
        raise ValueError(
            "target does not clear the floor: target - floor must be positive definite. Lower the "
            "floor, or repair the target with nearest_psd and a higher floor."
        ) from None

    alpha, move = found.alpha, merged(T, G.negated())
    if all(isinstance(M, Dense | Sparse) for M in (G, T)):  # shared entries then stay exactly
        X = merged(G, move.scaled(alpha))
    else:
        X = merged(G.scaled(1 - alpha), T.scaled(alpha))
    diagonal = None
    if target is None or (not G.is_external and np.array_equal(G.diagonal(), T.diagonal())):
        diagonal = T.diagonal()
    success = found.status is Status.CONVERGED
    message = found.status.value
    if not success:
        message += " X clears the floor, but a smaller alpha may too."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    X, names = X if alpha else G, given.factor_labels
    labelled = AdjustedMatrix(
        X, (), space.labels, diagonal=diagonal, valid=True, factor_labels=names, dims=given.dims
    )
    return ShrinkResult(labelled, alpha, success, message, found.psd, move)


def _definite(
    A: Operator, B: Operator, space: Space, is_default: bool, rng: np.random.Generator
) -> Operator:
    """B, made definite on the variables that are zero in both A and B, which any alpha suits."""
    room = B.diagonal()
    if (room <= 0).any():
        probes = rng.standard_normal((space.n, 1))
        is_idle = (A.matmat(probes) == 0)[:, 0] & (B.matmat(probes) == 0)[:, 0]
        if (wrong := np.flatnonzero((room <= 0) & ~is_idle)).size:
            name = "G's diagonal, the default target," if is_default else "target"
            raise ValueError(
                f"{name} does not clear the floor: at [{space.name(wrong[0])}], the variance less "
                f"the floor is {room[wrong[0]]:g}. Lower the floor, or pass a target with larger "
                "variances."
            )
        return add(B, Diag(is_idle * (room.max() or 1.0)))
    return B
