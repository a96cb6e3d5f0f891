"""The functions that callers call."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

from .._dual.dual_ascent import Method
from .._dual.monitor import Step
from .._inputs.constraint_set import as_list
from .._inputs.constraints import AS_IN_G, Constraint, Diagonal, Fixed
from .results.result import Result
from .run import carry_out


def solve(
    G: Any,
    constraints: Constraint | Iterable[Constraint] = (),
    *,
    floor: Any = 0.0,
    max_condition: float | None = None,
    weights: Any = None,
    entry_weights: Any = None,
    keep_pattern: bool = False,
    keep_loadings: bool = False,
    factors: int | None = None,
    rank: int | None = None,
    assume_psd: bool = False,
    asymmetry: Literal["error", "average", "keep", "lower", "upper"] = "error",
    method: str | Method = "auto",
    eigensolver: Literal["auto", "dense", "lanczos", "primme"] = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
    max_memory: float | None = None,
    warm_start: Result | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
    rng: Any = None,
) -> Result:
    """Find the matrix X ⪰ floor nearest to G that meets some linear constraints.

    Parameters
    ----------
    G : array_like, DataFrame, sparse array, LinearOperator, FactorModel or SampleCovariance
        The symmetric matrix to adjust. A SciPy or PyLops operator, or an earlier `result.X`,
        will do.
    constraints : Constraint or iterable of them
        `Variance`, `Volatility`, `Covariance`, `Beta`, `Correlation`, `LowRank`, `Trace`,
        `Diagonal`, `Entries` and `Linear`.
    floor : scalar, vector or matrix
        X − floor is PSD. A scalar stands for a multiple of I, and a vector for a diagonal.
        With `floor=0.25 * G`, no portfolio's variance falls below a quarter of what it was.
    max_condition : float, optional
        The floor is raised until X's condition number is at most this. The message names that
        floor, and the certificate is for it.
    weights : vector, positive definite matrix or "inverse", optional
        W, for the norm ‖W^½ (X − G) W^½‖_F. A vector keeps G's structure. "inverse" is G⁻¹, for a
        PSD G under low-rank constraints: a shock then spreads through the betas. An infinite weight
        on a zero variance counts as the median weight.
    entry_weights : matrix, optional
        H ≥ 0, for the norm ‖H ∘ (X − G)‖_F. Without a form for X, this is a dense computation.
        A vector of `weights` multiplies H by √(w_i w_j).
        G may be NaN where H is zero, and is then completed to the greatest determinant, or by the
        model that `factors` or `rank` fits.
    keep_pattern : bool
        For a sparse G: entries off the diagonal that are zero stay zero. For a `FactorModel`
        with a sparse part: the factors stay, and that part keeps its pattern and is made PSD.
    keep_loadings : bool
        For a `FactorModel`: X has the same loadings, a PSD factor covariance, and specific
        variances at the floor or above.
    factors : int, optional
        X is a model with this many factors, and specific variances at the floor or above.
    rank : int, optional
        X − floor has this rank at most. Like `factors`, this is not convex: `success` then
        promises a stationary point, and `certificate.gap` bounds how much better another can be.
        At most one of the last four options may be given.
    assume_psd : bool
        Skip the check that G ⪰ floor. If that is false, X may not be PSD.
    asymmetry : {"error", "average", "keep", "lower", "upper"}
        What to do if G is not symmetric: raise, use its symmetric part, let X keep its skew part,
        or mirror that triangle and ignore the other.
    method : str or settings object
        "auto", "subspace", "newton", "bfgs-newton", "smoothing-newton", "quasi-newton",
        "projected-gradient", "alternating-projections", "bisection" or "guarded-newton"; or
        `ProjectedGradient`, `QuasiNewton`, `Bisection` or `GuardedNewton`. "polynomial" gives X as
        a polynomial in G, which "auto" does only if no exact route fits.
    eigensolver : {"auto", "dense", "lanczos", "primme"}
        What finds the negative eigenpairs.
    rtol : float, optional
        The relative tolerance on each constraint, on the floor and on the objective: 1e-6 by
        default. The objective alone has a default of 1e-2 on the polynomial route, and under
        `keep_pattern` with n > 500.
    maxiter : int, optional
        The most iterations. By default, each method has a limit of its own.
    time_limit : float, optional
        In seconds. It is checked between products and decompositions.
    max_memory : float, optional
        In bytes; by default four fifths of what the machine or control group has. It also bounds
        `X.toarray()`.
    warm_start : Result, optional
        The result of a nearby problem. Variables and constraints are matched by label, and what
        cannot help is dropped.
    callback : callable, optional
        Receives a `Step` after each iteration, and may raise `StopIteration` to end the run.
    progress : bool
        Show a progress bar.
    rng : seed or numpy.random.Generator, optional
        For the random probes. None is a fixed seed, so that every run gives the same answer.

    Returns
    -------
    Result
        If `success` is false, it holds the last iterate, and a `ConvergenceWarning` is issued.

    Raises
    ------
    ValueError, TypeError
        For bad input, before any iteration.
    ProblemTooLargeError
        If no route fits in memory.

    Examples
    --------
    Halve the variance of an equally weighted portfolio:

    >>> import numpy as np
    >>> import lowrank_sdls as sdls
    >>> G, book = np.array([[4.0, 1.0], [1.0, 2.0]]), np.array([0.5, 0.5])
    >>> result = sdls.solve(G, [sdls.Variance(book, equal=0.5, relative=True)])
    >>> result.success, round(result.distance, 6)
    (True, 2.0)
    >>> result.X.toarray().round(6) + 0
    array([[3., 0.],
           [0., 1.]])
    """
    given = locals()
    return _solve(G, constraints, {name: given[name] for name in _DEFAULTS})


_DEFAULTS: dict[str, Any] = dict(solve.__kwdefaults__ or {})


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """Every keyword argument of `solve`, whose signature is the one list of them."""
    if unknown := [name for name in options if name not in _DEFAULTS]:
        raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(_DEFAULTS)}")
    return _DEFAULTS | options


def nearest_psd(G: Any, **options: Any) -> Result:
    """Find the positive semidefinite matrix nearest to G. The options are those of `solve`.

    Examples
    --------
    >>> nearest_psd([[1.0, 3.0], [3.0, 1.0]]).X.toarray().round(6)
    array([[2., 2.],
           [2., 2.]])
    """
    return _solve(G, options.pop("constraints", ()), options)


def nearest_correlation(G: Any, *, fixed: Any = None, **options: Any) -> Result:
    """Find the correlation matrix nearest to G. Its diagonal is exactly one.

    Parameters
    ----------
    G : matrix
        As for `solve`.
    fixed : (n, n) boolean array, sparse array or DataFrame, optional
        Entries of G to keep. One triangle is enough, and the diagonal is ignored.
    **options
        Those of `solve`. Any `constraints` come after the diagonal and `fixed`.

    Examples
    --------
    >>> result = nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    >>> result.X.toarray().round(4)
    array([[1.    , 0.7607, 0.1573],
           [0.7607, 1.    , 0.7607],
           [0.1573, 0.7607, 1.    ]])
    """
    constraints = _with_diagonal(1.0, fixed, options)
    named = with_defaults(options) | {"is_correlation": True}
    return carry_out(G, constraints, named, stacklevel=3)


def nearest_covariance(G: Any, *, fixed: Any = None, **options: Any) -> Result:
    """Find the PSD matrix nearest to G that has exactly G's diagonal.

    The arguments are those of `nearest_correlation`.

    Examples
    --------
    >>> nearest_covariance([[4.0, 3.0], [3.0, 1.0]]).X.toarray().round(6)
    array([[4., 2.],
           [2., 1.]])
    """
    return _solve(G, _with_diagonal(AS_IN_G, fixed, options), options)


def _with_diagonal(diagonal: Any, fixed: Any, options: dict[str, Any]) -> list[Constraint]:
    kept = [] if fixed is None else [Fixed(fixed)]
    return [Diagonal(equal=diagonal), *kept, *as_list(options.pop("constraints", ()))]


def _solve(G: Any, constraints: Any, options: dict[str, Any]) -> Result:
    return carry_out(G, constraints, with_defaults(options), stacklevel=4)
