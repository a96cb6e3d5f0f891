"""Block products with SciPy's and PyLops' operators.

Sums, products, stacks and adjoints are taken apart, and the plainest operators are applied
directly. Any other gets its own `matmat`, if it has one. If not, it is given one flat vector at a
time: the libraries' own loops pass n×1 columns, which many a `matvec` gets silently wrong.
"""

from functools import partial
from typing import Any

import numpy as np

from .._support.deadline import checkpoint
from .._support.linalg import unit_vectors
from .._support.types import Array


def block_product(op: Any, block: Array, adjoint: bool = False) -> Array:
    """op @ block, or opᴴ @ block. `@` itself would flatten a block that is shaped like `dims`."""
    kind = type(op).__name__ if type(op).__module__.startswith(("pylops.", "scipy.")) else ""
    times = partial(block_product, adjoint=adjoint)
    match kind:
        case "_SumLinearOperator":
            return np.asarray(times(op.args[0], block) + times(op.args[1], block))
        case "_ProductLinearOperator":
            outer, inner = op.args[::-1] if adjoint else op.args
            return times(outer, times(inner, block))
        case "_ScaledLinearOperator":
            return np.asarray(
                (np.conj(op.args[1]) if adjoint else op.args[1]) * times(op.args[0], block)
            )
        case "_PowerLinearOperator":
            for _ in range(op.args[1]):
                block = times(op.args[0], block)
            return block
        case "_AdjointLinearOperator":
            return block_product(op.args[0], block, not adjoint)
        case "_TransposedLinearOperator":
            return block_product(op.args[0], block.conj(), not adjoint).conj()
        case "LinearOperator" if hasattr(getattr(op, "Op", None), "rmatmat"):
            return times(op.Op, block)
        case "MatrixMult" if op.A.shape == op.shape:
            return np.asarray((op.A.T @ block.conj()).conj() if adjoint else op.A @ block)
        case "Diagonal":
            diagonal = np.broadcast_to(op.diag, op.dims).reshape(-1, 1)
            return np.asarray((diagonal.conj() if adjoint else diagonal) * block)
        case "Identity" if op.shape[0] == op.shape[1]:
            return block
        case "Restriction":
            kept = np.arange(op.shape[1]).reshape(op.dims).take(op.iava, op.axis).ravel()
            return np.asarray(unit_vectors(op.shape[1], kept) @ block if adjoint else block[kept])
        case "VStack" | "HStack" if (kind == "VStack") != adjoint:
            return np.vstack([times(part, block) for part in op.ops])
        case "VStack" | "HStack":
            edges = np.cumsum([part.shape[not adjoint] for part in op.ops])[:-1]
            return np.asarray(sum(map(times, op.ops, np.split(block, edges))))
    checkpoint()
    if _takes_blocks(op, "rmatmat" if adjoint else "matmat"):
        return np.asarray(op.rmatmat(block) if adjoint else op.matmat(block))
    columns = []
    for column in block.T:
        checkpoint()
        columns.append(np.array((op.rmatvec if adjoint else op.matvec)(column.copy())).ravel())
    return np.column_stack(columns)


def _takes_blocks(op: Any, method: str) -> bool:
    if hasattr(op, f"_CustomLinearOperator__{method}_impl"):  # SciPy made it from functions
        return getattr(op, f"_CustomLinearOperator__{method}_impl") is not None
    own = [vars(kind) for kind in type(op).__mro__ if not _is_base(kind)]
    names = method, f"_{method}", *["_adjoint"] * (method == "rmatmat")
    return any(name in members for members in own for name in names)


def _is_base(kind: type) -> bool:
    return kind.__name__ == "LinearOperator" and kind.__module__.startswith(("pylops.", "scipy."))
