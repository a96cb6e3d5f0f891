"""Compiled substitution, in place, with a unit lower triangle in CSC form."""

import numba

from .._support.types import Array

_compiled = numba.njit(nogil=True, cache=True, fastmath={"contract"})


@_compiled  # type: ignore[untyped-decorator]
def forward(starts: Array, rows: Array, entries: Array, block: Array) -> None:
    for j in range(len(block)):
        known = block[j]
        for place in range(starts[j], starts[j + 1]):
            if rows[place] != j:
                row, entry = block[rows[place]], entries[place]
                for c in range(row.size):
                    row[c] -= entry * known[c]


@_compiled  # type: ignore[untyped-decorator]
def backward(starts: Array, rows: Array, entries: Array, block: Array) -> None:
    for j in range(len(block) - 1, -1, -1):
        row = block[j]
        for place in range(starts[j], starts[j + 1]):
            if rows[place] != j:
                known, entry = block[rows[place]], entries[place]
                for c in range(row.size):
                    row[c] -= entry * known[c]
