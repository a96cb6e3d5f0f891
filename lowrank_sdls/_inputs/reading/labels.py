"""Recognising pandas, Dask and PyLops objects, and speaking of labels.

None of those is imported here unless the caller has handed over one of its objects.
"""

import sys
import unicodedata
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._support.types import Array

_DATES = "datetime64", "datetime", "date"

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


class Dims(NamedTuple):
    """The shape that a PyLops operator gives to a vector, and whether it flattens products."""

    shape: tuple[int, ...]
    forceflat: bool | None = None


def dims_of(G: Any) -> Dims | None:
    return Dims(tuple(map(int, G.dims)), G.forceflat) if is_pylops(G) else None


def is_operator(value: object) -> bool:
    return isinstance(value, LinearOperator) or is_pylops(value)


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("This needs pandas: pip install pandas") from error
    return pandas


def plain(label: object) -> object:
    """With Python's numbers in place of NumPy's, which a MultiIndex holds."""
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    return label.item() if isinstance(label, np.generic) else label


def shown(label: object) -> str:
    return repr(plain(label))


def listed(labels: Any, most: int = 5) -> str:
    names = ", ".join(shown(label) for label in labels[:most])
    return names if len(labels) <= most else f"{names} and {len(labels) - most:,} more"


def unique_labels(index: Any, name: str) -> Labels:
    if not index.is_unique:
        raise ValueError(
            f"{name} has duplicated labels: {listed(index[index.duplicated()].unique())}"
        )
    return index


def as_text(labels: Labels) -> Labels:
    """As a file would have them, but without the spaces around them."""

    def text(label: Any) -> str:
        if isinstance(label, tuple):
            return "\n".join(map(text, label))
        return unicodedata.normalize("NFC", str(label)).strip()

    return import_pandas().Index([text(label) for label in labels], dtype=object)


def are_dates(labels: Labels) -> bool:
    return import_pandas().api.types.infer_dtype(np.asarray(labels[:1])) in _DATES


def locate(ours: Labels, theirs: Labels) -> Array:
    """Where each of their labels stands among ours, which are unique; or −1.

    A label that is not there as it stands may match as text, or as an ISO 8601 date. Left to
    itself, pandas would guess each date's format alone, and read 01/02 and 13/02 in opposite ways.
    """
    pandas = import_pandas()
    if (
        ours.dtype == theirs.dtype
        and ours.nlevels == theirs.nlevels == 1
        and ours.dtype != "interval"
    ):
        found = ours.get_indexer(theirs)
    else:
        places = {label: i for i, label in enumerate(ours.tolist())}
        found = np.array([places.get(label, -1) for label in theirs.tolist()], np.intp)
    if found.min(initial=0) >= 0 or not len(ours):
        return np.asarray(found)
    lost = theirs[found < 0]
    levels = [_by_level(side) for side in (ours, lost)]
    if len(levels[0]) == len(levels[1]):
        keys = zip(*map(_comparable, *levels), strict=True)
        known, asked = (pandas.MultiIndex.from_arrays(side).to_flat_index() for side in keys)
        is_alone = ~known.duplicated(keep=False)
        found[found < 0] = np.append(np.flatnonzero(is_alone), -1)[
            known[is_alone].get_indexer(asked)
        ]
    return np.asarray(found)


def _by_level(labels: Labels) -> list[Labels]:
    return (
        [labels.get_level_values(k) for k in range(labels.nlevels)]
        if labels.nlevels > 1
        else [labels]
    )


def _comparable(*sides: Labels) -> list[Labels]:
    """Both as text. If either has dates, whatever is an ISO date is written in one way."""
    texts = [as_text(side) for side in sides]
    if not any(map(are_dates, sides)):
        return texts
    read = partial(import_pandas().to_datetime, format="ISO8601", errors="coerce", utc=True)
    return [text.where((dates := read(text)).isna(), as_text(dates)) for text in texts]


def row_labels(operator: Any, transposed: bool = False) -> Labels:
    """Those that an expression in SciPy's or PyLops' algebra takes from its labelled operators."""
    operator = getattr(operator, "_matrix", operator)  # if it came from `aspylops`
    if hasattr(operator, "labels"):
        return operator.labels
    kind, found = type(operator).__name__, None
    parts = [
        part
        for part in getattr(operator, "args", [getattr(operator, "Op", None)])
        if is_operator(part)
    ]
    transposed ^= "Adjoint" in kind or "Transposed" in kind
    for part in parts[::-1] if transposed else parts:
        labels = row_labels(part, transposed)
        if found is not None and labels is not None and not found.equals(labels):
            raise ValueError(
                "A sum of operators has rows in two orders, and would add them by position. Put "
                "one in the order of the other first, as with X.select(other.labels)."
            )
        found = labels if found is None else found
        if "Product" in kind and (found is not None or part.shape[0] != part.shape[1]):
            break
    return found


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
