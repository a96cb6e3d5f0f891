"""A factor of a model, named where a portfolio could stand."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Factor:
    """Stands for a portfolio in the views of `update_model`: one whose return is the factor's.

    Parameters
    ----------
    key : label, position, or a list of them
        Integers are labels if any of the model's factor labels is one.

    Examples
    --------
    >>> from lowrank_sdls import FactorModel, Variance, update_model
    >>> model = FactorModel([[1.0], [2.0]], [0.5, 0.25])
    >>> X = update_model(model, Variance(Factor(0), equal=2)).X
    >>> X.to_factor_model().factor_covariance.round(6)
    array([[2.]])
    """

    key: Any


def as_factors(value: Any) -> list[Factor]:
    """The factors that a value stands for, if it is one or a list of them."""
    listed = list(value) if isinstance(value, list | tuple) else [value]
    factors = [item for item in listed if isinstance(item, Factor)]
    if 0 < len(factors) < len(listed):
        raise TypeError("A list cannot mix Factor with other things. Write two constraints.")
    return factors
