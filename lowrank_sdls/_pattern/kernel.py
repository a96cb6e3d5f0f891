"""The two passes over the nonzeros, compiled. `panels.py` has the same two in plain NumPy.

A row of a panel is held in vector registers as one value, of a type defined here, since Numba
will not vectorise across a fixed width by itself. Row 0 is zero, and stands for any absent row.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

from .._operators.kernel import compiled
from .._support.types import PANEL_WIDTH, Array


class _Row(numba.types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"PanelRow({dtype})")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, row: _Row) -> None:
        number = manager.lookup(row.dtype).get_value_type()
        super().__init__(manager, row, ir.VectorType(number, PANEL_WIDTH))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    row = context.get_value_type(_Row(kind.dtype))
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, row.as_pointer()), [index])


def _lanes(builder: Any, vector: Any, chosen: list[int]) -> Any:
    mask = ir.VectorType(ir.IntType(32), len(chosen))(chosen)
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic  # type: ignore[untyped-decorator]
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return _Row(array.dtype)(array, numba.intp), generate


@intrinsic  # type: ignore[untyped-decorator]
def _store(_: Any, array: Any, index: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)

    return numba.void(array, numba.intp, row), generate


@intrinsic  # type: ignore[untyped-decorator]
def _axpy(_: Any, a: Any, x: Any, y: Any) -> Any:
    """a·x + y."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        a, x, y = arguments
        first = builder.insert_element(x, a, ir.IntType(32)(0))
        product = builder.fmul(_lanes(builder, first, [0] * PANEL_WIDTH), x, flags=["contract"])
        return builder.fadd(product, y, flags=["contract"])

    return x(x.dtype, x, y), generate


@intrinsic  # type: ignore[untyped-decorator]
def _dot(_: Any, x: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        terms = builder.fmul(*arguments)
        while (half := terms.type.count // 2) > 0:
            halves = (_lanes(builder, terms, list(range(s, s + half))) for s in (0, half))
            terms = builder.fadd(*halves)
        return builder.extract_element(terms, ir.IntType(32)(0))

    return x.dtype(x, y), generate


@compiled
def sample(
    starts: Array, cols: Array, slots: Array, left: Array, right: Array, out: Array, rows: Any
) -> None:
    for slot in slots:
        for i in range(*rows):
            if slot[i]:
                own = _load(left, slot[i])
                for k in range(starts[i], starts[i + 1]):
                    out[k] += _dot(own, _load(right, slot[cols[k]]))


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
    zero, one, two = _load(now, 0), numba.uint64(1), numba.uint64(2)
    for slot in slots:
        for i in range(*rows):
            if not slot[i]:
                continue
            even = odd = zero  # two sums, to cover the latency of a multiply-add
            k, stop = numba.uint64(starts[i]), numba.uint64(starts[i + 1])
            while k + one < stop:
                even = _axpy(data[k], _load(now, slot[cols[k]]), even)
                odd = _axpy(data[k + one], _load(now, slot[cols[k + one]]), odd)
                k += two
            if k < stop:
                even = _axpy(data[k], _load(now, slot[cols[k]]), even)
            push = _axpy(-steps[i], _axpy(1, even, odd), zero)
            old = _load(velocity, slot[i])
            new = _axpy(momenta[i], old, push)
            _store(velocity, slot[i], new)
            _store(then, slot[i], _axpy(lookahead, push, _axpy(1, new, _load(now, slot[i]))))
            sums[0, i] += _dot(old, old)
            sums[1, i] += _dot(old, new)
            sums[2, i] += _dot(new, new)
