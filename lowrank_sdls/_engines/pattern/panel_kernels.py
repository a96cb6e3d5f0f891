"""The two passes over the nonzeros, compiled. `panels.py` has the same two in plain NumPy.

Row 0 of R's values is zero, and stands for any row that a panel lacks.
"""

from typing import Any

import numba

from ..._support.lanes import axpy, compiled, dot, load_panel, store
from ..._support.types import Array


@compiled
def sampled_product(
    starts: Array, cols: Array, slots: Array, left: Array, right: Array, out: Array, rows: Any
) -> None:
    for slot in slots:
        for i in range(*rows):
            if slot[i]:
                own = load_panel(left, slot[i])
                for k in range(starts[i], starts[i + 1]):
                    out[k] += dot(own, load_panel(right, slot[cols[k]]))


@compiled
def advance(
    starts: Array,
    cols: Array,
    data: Array,
    slots: Array,
    now: Array,
    velocity: Array,
    then: Array,
    steps: Array,
    momenta: Array,
    lookahead: float,
    sums: Array,
    rows: Any,
) -> None:
    zero, one, two = load_panel(now, 0), numba.uint64(1), numba.uint64(2)
    for slot in slots:
        for i in range(*rows):
            if not slot[i]:
                continue
            even = odd = zero  # two sums, to cover the latency of a multiply-add
            k, stop = numba.uint64(starts[i]), numba.uint64(starts[i + 1])
            while k + one < stop:
                even = axpy(data[k], load_panel(now, slot[cols[k]]), even)
                odd = axpy(data[k + one], load_panel(now, slot[cols[k + one]]), odd)
                k += two
            if k < stop:
                even = axpy(data[k], load_panel(now, slot[cols[k]]), even)
            push = axpy(-steps[i], axpy(1, even, odd), zero)
            old = load_panel(velocity, slot[i])
            new = axpy(momenta[i], old, push)
            store(velocity, slot[i], new)
            store(then, slot[i], axpy(lookahead, push, axpy(1, new, load_panel(now, slot[i]))))
            sums[0, i] += dot(old, old)
            sums[1, i] += dot(old, new)
            sums[2, i] += dot(new, new)
