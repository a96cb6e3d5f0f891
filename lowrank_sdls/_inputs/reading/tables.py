"""Square tables as `pandas.read_csv` leaves them.

A header is always text, while the first column is parsed, so one label can arrive as "101" and
as 101. Such rows and columns are matched. Anything less plain is refused, with its likely cause.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from .labels import Labels, are_dates, as_text, import_pandas, listed, locate, shown, unique_labels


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
    ours, theirs = as_text(rows), as_text(cols)
    only_rows, only_cols = rows[~ours.isin(theirs)], cols[~theirs.isin(ours)]
    hint = date_hint(rows, cols) or "Rename them to agree, or pass .to_numpy() to go by position."
    if rows.nlevels == 1 and rows.hasnans:
        hint = "If a label such as 'NA' was read as missing, pass keep_default_na=False."
    raise ValueError(
        f"The row and column labels of {name} differ: only the rows have {listed(only_rows)}, and "
        f"only the columns have {listed(only_cols)}. {hint}"
    )


def separator_hint(frame: Any) -> str:
    headers = " ".join(map(str, [*frame.index.names, *frame.columns]))
    found = [separator for separator in (";", "\t", "|") if separator in headers]
    return f" Its columns were not split; read it with sep={found[0]!r}." if found else ""


def shape_hint(frame: Any) -> str:
    """A sentence on why a table is not square, if its looks tell."""
    height, width = frame.shape
    if hint := (width <= 1 < height and separator_hint(frame)) or _misplaced_labels(frame):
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
        if is_labelled and as_text(shorter).isin(as_text(longer)).all():
            return (
                f" Only its {side} have {listed(longer[~as_text(longer).isin(as_text(shorter))])}."
            )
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
    known = as_text(frame.index).append(as_text(frame.columns))

    def are_labels(cells: Any) -> bool:
        texts = as_text(cells)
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


def _read_as(these: Labels, those: Labels) -> Any:
    """Where each of these labels stands among those, once both are read the same way; or None."""
    if len(these) != len(those):
        return None
    texts = as_text(these), as_text(those)
    readers = import_pandas().to_numeric, lambda labels: labels.str.casefold()
    pairs = [(these, those)]
    for read in readers:
        with suppress(ValueError, TypeError, OverflowError):
            pairs.append((read(texts[0]), read(texts[1])))
    for first, second in pairs:
        if (
            second.is_unique
            and (at := locate(second, first)).min() >= 0
            and np.unique(at).size == at.size
        ):
            return at
    return None


def date_hint(*sides: Labels) -> str:
    """A sentence, if labels that failed to match are dates on one side and text on another."""
    if not any(map(are_dates, sides)) or not any(side.inferred_type == "string" for side in sides):
        return ""
    return (
        "Only ISO 8601 text, such as '2021-02-13', matches a date. Parse the other labels first, "
        "with pandas.to_datetime(labels, format=...)."
    )
