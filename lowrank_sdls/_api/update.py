"""Updating a factor model in its own variables."""

from collections.abc import Callable, Iterable
from typing import Any

from .._dual.monitor import Step
from .._inputs.constraints import Constraint
from .._inputs.matrices.adjusted import AdjustedMatrix
from .._inputs.matrices.models import FactorModel
from .._inputs.options import Update
from .._inputs.prior import Prior
from .._inputs.reading.scalars import flag, in_range
from .results.result import Result
from .run import carry_out
from .solve import with_defaults
from .updating import updated, with_its_factors

_USUAL = Prior()
_USUAL_SHARE = 0.01  # by default, no volatility falls below a tenth of itself


def update_model(
    model: FactorModel | AdjustedMatrix,
    views: Constraint | Iterable[Constraint] = (),
    *,
    prior: Prior = _USUAL,
    keep_specific: bool = False,
    min_share: float | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
    max_memory: float | None = None,
    warm_start: Result | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
    rng: Any = None,
) -> Result:
    """Change a factor model as little as will make some views hold, and keep it a model.

    The parts of a model L F Lᵀ + S move on a logarithmic scale: the level of all variances, the
    factor covariance, single assets as a whole, and their specific risk. The answer has the least
    sum of squared logarithms, each over its spread in `prior`; `distance` is the root of that sum.

    So a shock to a book spreads through the factors, and one to a single name stays mostly its own.
    Views on books, sectors and factors leave the loadings as they are. A view on a few names may
    rescale their rows, and one on a pair of assets links their specific risk.

    The problem is not convex. `success` means that the views hold at a stationary point.

    Parameters
    ----------
    model : FactorModel, or the `X` of an earlier update
        F and S must be PSD. What has no variance in them keeps none.
    views : Constraint or iterable of them
        Those of `solve`. A `Factor` may stand in place of any portfolio.
    prior : Prior
        How far each part is expected to move.
    keep_specific : bool
        Move only the factor covariance.
    min_share : float, optional
        The factor covariance stays above min_share · F, and each specific variance keeps that share
        of itself. By default the share is 0.01, but an asset that is rescaled may fall further, as
        it does after a cash bid. `summary()` says when this binds.
    rtol, maxiter, time_limit, max_memory, warm_start, callback, progress, rng
        As for `solve`.

    Returns
    -------
    Result
        `X.to_factor_model()` has the three parts. X itself can be the next update's model.

    Examples
    --------
    Doubling the variance of one asset raises that of the other a little, through their factor:

    >>> from lowrank_sdls import Variance
    >>> model = FactorModel([[1.0], [1.0]], [0.5, 0.5])
    >>> update_model(model, Variance([1.0, 0.0], equal=2, relative=True)).X.toarray().round(2)
    array([[3.  , 1.43],
           [1.43, 1.61]])
    """
    given = locals()
    if in_range(min_share, "min_share", 0, 1) == 1:
        raise ValueError(f"min_share must be at least 0 and below 1, not {min_share!r}")
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a Prior, such as Prior(assets=0), not {prior!r}")
    share = _USUAL_SHARE if min_share is None else float(min_share)
    update = Update(prior, flag(keep_specific, "keep_specific"), share, min_share is not None)
    named = {key: given.get(key, default) for key, default in with_defaults({}).items()}
    named["update"] = update
    return carry_out(_read_model(model), views, named, 3, updated, with_its_factors)


def _read_model(model: Any) -> FactorModel:
    if isinstance(model, Result):
        raise TypeError("model is a Result. Pass its X.")
    found = model._as_model() if isinstance(model, AdjustedMatrix) else model
    if isinstance(found, FactorModel) and not found._operator.is_external:
        return found
    if isinstance(found, FactorModel):
        raise TypeError(
            "update_model needs the loadings in memory. Build the model from loadings.compute(), "
            "or call solve(model, views, weights='inverse')."
        )
    what = "an X that is not a factor model" if found is None else type(model).__name__
    raise TypeError(
        f"update_model needs a FactorModel, not {what}. For any PSD matrix, "
        "solve(G, views, weights='inverse') spreads a shock in the same way, and "
        "solve(G, factors=k).X is a model that can be updated."
    )
