"""pandas labels as JSON and back."""

import datetime
import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ...._inputs.reading.labels import Labels, import_pandas

_USE = "Use strings, numbers, dates, or tuples of them."


def encode_labels(index: Labels) -> dict[str, Any] | None:
    """A record that `decode_labels` is seen to turn back into equal labels."""
    if index is None:
        return None
    record = _encode_index(index)
    try:
        back = decode_labels(json.loads(json.dumps(record)))
        same = back.equals(index) or back.astype(object).equals(index.astype(object))
    except (TypeError, ValueError):
        same = False
    if not same:
        raise TypeError(f"Labels of type {index.dtype} cannot be saved. {_USE}")
    return record


def _encode_index(index: Labels) -> dict[str, Any]:
    pandas = import_pandas()
    if isinstance(index, pandas.MultiIndex):
        return {"levels": [_encode_index(index.get_level_values(i)) for i in range(index.nlevels)]}
    out = {"values": [_encode(label) for label in index], "name": _encode(index.name)}
    if isinstance(index, pandas.CategoricalIndex):
        return out | {"categories": _encode_index(index.categories), "ordered": bool(index.ordered)}
    return out | {"dtype": str(index.dtype)}


def decode_labels(record: dict[str, Any] | None) -> Labels:
    if record is None:
        return None
    pandas = import_pandas()
    if "levels" in record:
        return pandas.MultiIndex.from_arrays([decode_labels(level) for level in record["levels"]])
    values = [_decode(value) for value in record["values"]]
    if "categories" in record:
        dtype = pandas.CategoricalDtype(decode_labels(record["categories"]), record["ordered"])
    else:
        dtype = _dtype(record["dtype"], values)
    return pandas.Index(values, dtype=dtype, name=_decode(record["name"]), tupleize_cols=False)


def _dtype(name: str, values: list[Any]) -> Any:
    """The named type. A time zone whose name pandas cannot look up becomes a fixed offset."""
    pandas = import_pandas()
    if not (zoned := re.fullmatch(r"datetime64\[(\w+), (.+)\]", name)):
        return pandas.api.types.pandas_dtype(name)
    with suppress(TypeError, ValueError, LookupError, OSError):
        return pandas.DatetimeTZDtype(zoned[1], zoned[2])
    offsets = {value.utcoffset() for value in values if value is not pandas.NaT}
    zone = datetime.timezone(offsets.pop()) if len(offsets) == 1 else datetime.UTC
    return pandas.DatetimeTZDtype(zoned[1], zone)


def _encode(label: Any) -> Any:
    """JSON's own scalars as they are, and anything else as [kind, …]."""
    pandas = import_pandas()
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return ["tuple", *map(_encode, label)]
    if isinstance(label, datetime.datetime):
        return ["timestamp", label.isoformat()]
    if isinstance(label, datetime.date):
        return ["date", label.isoformat()]
    if isinstance(label, datetime.timedelta):
        return ["timedelta", pandas.Timedelta(label).value]
    if isinstance(label, pandas.Period):
        return ["period", label.ordinal, label.freqstr]
    raise TypeError(f"The label {label!r} cannot be saved. {_USE}")


def _decode(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    pandas, (kind, *parts) = import_pandas(), value
    readers: dict[str, Callable[[], Any]] = {
        "tuple": lambda: tuple(map(_decode, parts)),
        "timestamp": lambda: pandas.Timestamp(parts[0]),
        "date": lambda: datetime.date.fromisoformat(parts[0]),
        "timedelta": lambda: pandas.Timedelta(parts[0]),
        "period": lambda: pandas.Period(ordinal=parts[0], freq=parts[1]),
    }
    return readers[kind]()
