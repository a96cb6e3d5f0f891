"""Recognising pandas, Dask and PyLops objects, and speaking of labels.

None of those is imported here unless the caller has handed over one of its objects.
"""

import sys
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

Labels: TypeAlias = Any
"""A pandas Index, or None."""


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_dask(value: object) -> bool:
    dask = sys.modules.get("dask.array")
    return dask is not None and isinstance(value, dask.Array)


def is_pylops(value: object) -> bool:
    pylops = sys.modules.get("pylops")
    return pylops is not None and isinstance(value, pylops.LinearOperator)


def is_operator(value: object) -> bool:
    return isinstance(value, LinearOperator) or is_pylops(value)


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("This needs pandas: pip install pandas") from error
    return pandas


def shown(label: object) -> str:
    return repr(label.item() if isinstance(label, np.generic) else label)


def listed(labels: Any, most: int = 5) -> str:
    names = ", ".join(shown(label) for label in labels[:most])
    return names if len(labels) <= most else f"{names} and {len(labels) - most:,} more"


def unique_labels(index: Any, name: str) -> Labels:
    if not index.is_unique:
        raise ValueError(
            f"{name} has duplicated labels: {listed(index[index.duplicated()].unique())}"
        )
    return index


def depth(labels: Labels) -> int:
    """The number of levels, which plain tuples have too."""
    if labels.nlevels == 1 and len(labels) and isinstance(labels[0], tuple):
        return max(len(label) if isinstance(label, tuple) else 1 for label in labels)
    return int(labels.nlevels)


def has_integers(labels: Labels) -> bool:
    """Whether an integer could be one of these labels, whatever their dtype."""
    if labels.nlevels > 1 or labels.inferred_type == "string":
        return False
    values = np.asarray(labels)
    if values.dtype == object:
        return any(isinstance(value, Integral) and not isinstance(value, bool) for value in values)
    return values.dtype.kind in "iu" or (values.dtype.kind == "f" and not np.any(values % 1))
