"""Compiled passes over a strip: a tall block whose rows each fill one cache line.

SciPy's sparse product loads and stores the output row once for each nonzero, BLAS packs a narrow
operand before it multiplies, and NumPy makes a pass for each operation. Here a row stays in a
register until it is finished. An argument of one row holds a number for each column.
"""

from typing import Any

import numba

from .._support.lanes import axpy, compiled, inlined, load_line, store, zeros_like
from .._support.types import Array


@inlined
def _row_times(starts: Array, cols: Array, data: Array, strip: Array, i: int) -> Any:
    """Row i of S @ strip. Four sums cover the latency of a multiply-add."""
    one, two, three, four = numba.uint64(1), numba.uint64(2), numba.uint64(3), numba.uint64(4)
    a = b = c = d = zeros_like(load_line(strip, 0))
    k, stop = numba.uint64(starts[i]), numba.uint64(starts[i + 1])
    while k + three < stop:
        a = axpy(data[k], load_line(strip, cols[k]), a)
        b = axpy(data[k + one], load_line(strip, cols[k + one]), b)
        c = axpy(data[k + two], load_line(strip, cols[k + two]), c)
        d = axpy(data[k + three], load_line(strip, cols[k + three]), d)
        k += four
    while k < stop:
        a = axpy(data[k], load_line(strip, cols[k]), a)
        k += one
    return axpy(1, axpy(1, a, b), axpy(1, c, d))


@compiled
def sparse_rows(
    starts: Array, cols: Array, data: Array, strip: Array, out: Array, first: int, last: int
) -> None:
    """Some rows of out = S @ strip."""
    for i in range(first, last):
        store(out, i, _row_times(starts, cols, data, strip, i))


@compiled
def sweep(
    starts: Array, cols: Array, data: Array, inverse: Array, strip: Array, upwards: bool
) -> None:
    """strip = (D + S)⁻¹ strip, for a strict triangle S that is stored in the order of the sweep."""
    zero = zeros_like(load_line(strip, 0))
    for step in range(len(strip)):
        i = len(strip) - 1 - step if upwards else step
        rest = axpy(-1, _row_times(starts, cols, data, strip, step), load_line(strip, i))
        store(strip, i, axpy(inverse[i], rest, zero))


@compiled
def by_rows(a: Array, x: Array, b: Array, shifts: Array, y: Array, out: Array) -> None:
    """out = a·x + (b + shifts)·y, with a and b one number for each row."""
    of_columns = load_line(shifts, 0)
    for i in range(len(out)):
        row = load_line(y, i)
        total = axpy(b[i], row, axpy(of_columns, row, zeros_like(row)))
        store(out, i, axpy(a[i], load_line(x, i), total))


@compiled
def project(factor: Array, strip: Array, out: Array) -> None:
    """out += factor.T @ strip, four rows at a time."""
    n, k = factor.shape
    for i in range(0, n - 3, 4):
        a, b = load_line(strip, i), load_line(strip, i + 1)
        c, d = load_line(strip, i + 2), load_line(strip, i + 3)
        for j in range(k):
            total = axpy(factor[i + 1, j], b, axpy(factor[i, j], a, load_line(out, j)))
            store(out, j, axpy(factor[i + 3, j], d, axpy(factor[i + 2, j], c, total)))
    for i in range(n - n % 4, n):
        for j in range(k):
            store(out, j, axpy(factor[i, j], load_line(strip, i), load_line(out, j)))


@compiled
def expand(factor: Array, weights: Array, out: Array) -> None:
    """out += factor @ weights, four rows at a time."""
    n, k = factor.shape
    for i in range(0, n - 3, 4):
        a, b = load_line(out, i), load_line(out, i + 1)
        c, d = load_line(out, i + 2), load_line(out, i + 3)
        for j in range(k):
            row = load_line(weights, j)
            a, b = axpy(factor[i, j], row, a), axpy(factor[i + 1, j], row, b)
            c, d = axpy(factor[i + 2, j], row, c), axpy(factor[i + 3, j], row, d)
        store(out, i, a)
        store(out, i + 1, b)
        store(out, i + 2, c)
        store(out, i + 3, d)
    for i in range(n - n % 4, n):
        for j in range(k):
            store(out, i, axpy(factor[i, j], load_line(weights, j), load_line(out, i)))


@compiled
def combine(a: Array, x: Array, b: Array, y: Array, against: Array, dots: Array) -> None:
    """y = a·x + b·y; and the column dots of the new y with `against`."""
    of_x, of_y = load_line(a, 0), load_line(b, 0)
    zero = total = zeros_like(of_x)
    for i in range(len(y)):
        row = axpy(of_x, load_line(x, i), axpy(of_y, load_line(y, i), zero))
        store(y, i, row)
        total = axpy(row, load_line(against, i), total)
    store(dots, 0, total)
