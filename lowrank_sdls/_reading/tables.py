"""Square tables as `pandas.read_csv` leaves them.

A header is always text, while the first column is parsed, so one label can arrive as "101" and
as 101. Such rows and columns are matched. Anything less plain is refused, with its likely cause.
"""

import unicodedata
from typing import Any

import numpy as np

from .labels import Labels, import_pandas, listed, shown, unique_labels


def with_matching_axes(frame: Any, name: str) -> Any:
    """The frame with the same labels on its rows as on its columns, perhaps in another order."""
    rows, cols = frame.index, frame.columns
    if len(rows) != len(cols):
        raise ValueError(f"{name} must be square, and has shape {frame.shape}.{shape_hint(frame)}")
    if hint := _misplaced_labels(frame):
        raise ValueError(f"{name} has its labels among its values.{hint}")
    unique_labels(rows, name), unique_labels(cols, name)
    if rows.nlevels == cols.nlevels and (rows.equals(cols) or set(rows) == set(cols)):
        return frame
    if (found := _read_as(cols, rows)) is not None:
        return frame.set_axis(rows[found], axis=1)
    if _is_default(rows):
        return frame.set_axis(cols, axis=0)
    if _is_default(cols) or (_is_default(cols, first=1) and rows.inferred_type != "integer"):
        return frame.set_axis(rows, axis=1)
    ours, theirs = _texts(rows), _texts(cols)
    only_rows, only_cols = rows[~ours.isin(theirs)], cols[~theirs.isin(ours)]
    hint = "Rename them to agree, or pass .to_numpy() to go by position."
    if rows.nlevels == 1 and rows.hasnans:
        hint = "If a label such as 'NA' was read as missing, pass keep_default_na=False."
    raise ValueError(
        f"The row and column labels of {name} differ: only the rows have {listed(only_rows)}, and "
        f"only the columns have {listed(only_cols)}. {hint}"
    )


def shape_hint(frame: Any) -> str:
    """A sentence on why a table is not square, if its looks tell."""
    (height, width), headers = frame.shape, " ".join(map(str, [*frame.index.names, *frame.columns]))
    for separator in (";", "\t", "|"):
        if width <= 1 < height and separator in headers:
            return f" Its columns were not split; read it with sep={separator!r}."
    if hint := _misplaced_labels(frame):
        return hint
    empty = frame.isna().to_numpy()
    if empty.size and (empty.all(axis=0).any() or empty.all(axis=1).any()):
        return (
            " It has empty rows or columns; drop them with "
            ".dropna(how='all').dropna(how='all', axis=1)."
        )
    if width == height + 1 and _read_as(frame.columns[1:], _first_column(frame)) is not None:
        return " Its first column holds the row labels; read it with index_col=0."
    if width == height - 1 and frame.index.inferred_type == "floating":
        return " If its first column is data, read it without index_col."
    axes = {"rows": frame.index, "columns": frame.columns}
    for (side, longer), shorter in zip(axes.items(), reversed(axes.values()), strict=True):
        is_labelled = len(longer) > len(shorter) > 0 and not _is_default(shorter)
        if is_labelled and _texts(shorter).isin(_texts(longer)).all():
            return f" Only its {side} have {listed(longer[~_texts(longer).isin(_texts(shorter))])}."
    if width == height + 1 and frame.columns.inferred_type == "string":
        return (
            " If its first line is data, read it with header=None; if its first column holds the "
            "row labels, with index_col=0."
        )
    return ""


def _misplaced_labels(frame: Any) -> str:
    """A sentence, if one of the first rows or a later column repeats the labels of the table."""
    if all(dtype.kind in "biuf" for dtype in frame.dtypes) and frame.index.inferred_type != "mixed":
        return ""
    known = _texts(frame.index).append(_texts(frame.columns))

    def are_labels(cells: Any) -> bool:
        texts = _texts(cells)
        return bool(len(cells) > 1 and texts.is_unique and texts.isin(known).mean() > 0.6)

    for row in range(min(len(frame) - frame.shape[1], 5)):
        if are_labels(frame.iloc[row]):
            return f" Its header has {row + 2} lines; read it with header={row + 1}."
    for column in frame.columns[1:][[dtype.kind not in "biuf" for dtype in frame.dtypes[1:]]][-3:]:
        if frame.columns.is_unique and are_labels(frame[column]):
            return (
                f" The column {shown(column)} holds the row labels; read it with "
                f"index_col={shown(column)}, or use set_index."
            )
    return ""


def _first_column(frame: Any) -> Labels:
    return import_pandas().Index(frame.iloc[:, 0])


def _is_default(labels: Labels, first: int = 0) -> bool:
    """Whether these are the numbers that pandas gives to an axis without labels."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, first + np.arange(len(labels)))


def _texts(labels: Labels) -> Labels:
    def text(label: Any) -> str:
        if isinstance(label, tuple):
            return "\n".join(map(text, label))
        return unicodedata.normalize("NFC", str(label)).strip()

    return import_pandas().Index([text(label) for label in labels], dtype=object)


def _read_as(these: Labels, those: Labels) -> Any:
    """Where each of these labels stands among those, once both are read the same way; or None."""
    if len(these) != len(those):
        return None
    pandas, texts = import_pandas(), (_texts(these), _texts(those))
    readers = [lambda labels: labels, pandas.to_numeric, lambda labels: labels.str.casefold()]
    if {these.inferred_type, those.inferred_type} & {"datetime64", "datetime", "date"}:
        readers.append(lambda labels: pandas.to_datetime(labels, format="mixed", utc=True))
    for read in readers:
        try:
            first, second = map(read, texts)
        except (ValueError, TypeError, OverflowError):
            continue
        if first.is_unique and second.is_unique and np.all((at := second.get_indexer(first)) >= 0):
            return at
    return None
