"""How far each part of a factor model is expected to move."""

from dataclasses import dataclass

from .reading.scalars import in_range

_WIDEST = 100.0  # a spread of the logarithm beyond which exp overflows within a few spreads


@dataclass(frozen=True)
class Prior:
    """The typical change in the log variance of each part of a model, for `update_model`.

    A part with a wider spread takes more of a shock, and a spread of 0 fixes that part.

    Parameters
    ----------
    level : float
        Of all variances together.
    factors : float
        Of the factor covariance, along each of its directions.
    assets : float or None
        Of an asset as a whole, which rescales its loadings and its specific risk. None means 1 for
        the assets of narrow views, and 0 for the rest. A portfolio w is narrow if ‖w‖₁² / ‖w‖₂² is
        at most 10, as it is for up to ten equal weights.
    specific : float
        Of an asset's specific variance.

    Examples
    --------
    With the loadings and the level fixed, an asset without factor risk moves alone:

    >>> from lowrank_sdls import Diagonal, FactorModel, update_model
    >>> model, view = FactorModel([[0.0], [1.0]], [1.0, 1.0]), Diagonal([0], equal=4)
    >>> update_model(model, view, prior=Prior(level=0, assets=0)).X.diagonal().round(4)
    array([4., 2.])
    """

    level: float = 0.3
    factors: float = 0.3
    assets: float | None = None
    specific: float = 1.0

    def __post_init__(self) -> None:
        for name, spread in vars(self).items():
            if spread is None and name != "assets":
                raise TypeError(f"Prior's {name} must be a number, and 0 fixes that part")
            in_range(spread, f"Prior's {name}", 0, _WIDEST)
