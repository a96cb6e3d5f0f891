"""A row of an array as one value in vector registers, for compiled kernels.

Numba will not vectorise across a fixed width by itself, so these few operations are written in
LLVM's own terms. Importing this module imports Numba, which waits for a large problem.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

from .types import LINE_BYTES, PANEL_WIDTH


def compiled(function: Callable[..., None]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(nogil=True)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For a part that several kernels share."""
    return numba.njit(inline="always")(function)


class _Row(numba.types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Row({dtype}, {count})")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, row: _Row) -> None:
        number = manager.lookup(row.dtype).get_value_type()
        super().__init__(manager, row, ir.VectorType(number, row.count))


def _address(context: Any, builder: Any, row: _Row, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, context.get_value_type(row).as_pointer()), [index])


def _lanes(builder: Any, vector: Any, chosen: list[int]) -> Any:
    mask = ir.VectorType(ir.IntType(32), len(chosen))(chosen)
    return builder.shuffle_vector(vector, vector, mask)


def _loading(array: Any, count: int) -> Any:
    row = _Row(array.dtype, count)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, row, array, *arguments), align=4)

    return row(array, numba.intp), generate


@intrinsic  # type: ignore[untyped-decorator]
def load_line(_: Any, array: Any, index: Any) -> Any:
    """From a contiguous array whose rows each fill one cache line."""
    return _loading(array, 8 * LINE_BYTES // array.dtype.bitwidth)


@intrinsic  # type: ignore[untyped-decorator]
def load_panel(_: Any, array: Any, index: Any) -> Any:
    """From a contiguous array of `PANEL_WIDTH` columns."""
    return _loading(array, PANEL_WIDTH)


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, index: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, row, array, *arguments[:2]), align=4)

    return numba.void(array, numba.intp, row), generate


@intrinsic  # type: ignore[untyped-decorator]
def zeros_like(_: Any, row: Any) -> Any:
    return row(row), lambda context, *_: context.get_value_type(row)(None)


@intrinsic  # type: ignore[untyped-decorator]
def axpy(_: Any, a: Any, x: Any, y: Any) -> Any:
    """a·x + y, where a is a number or a row."""
    is_row = isinstance(a, _Row)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        a, x, y = arguments
        if not is_row:
            a = _lanes(builder, builder.insert_element(x, a, ir.IntType(32)(0)), [0] * x.type.count)
        return builder.fadd(builder.fmul(a, x, flags=["contract"]), y, flags=["contract"])

    return x(x if is_row else x.dtype, x, y), generate


@intrinsic  # type: ignore[untyped-decorator]
def dot(_: Any, x: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        terms = builder.fmul(*arguments)
        while (half := terms.type.count // 2) > 0:
            halves = (_lanes(builder, terms, list(range(s, s + half))) for s in (0, half))
            terms = builder.fadd(*halves)
        return builder.extract_element(terms, ir.IntType(32)(0))

    return x.dtype(x, y), generate
