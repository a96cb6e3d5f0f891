"""What `keep_pattern` can be combined with."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._operators import Diag, Operator
from .._types import Matrix
from .options import Options
from .standard_form import Setting
from .statement import Statement


def read_pattern(G: Operator, setting: Setting, options: Options) -> Matrix:
    """Where X may be nonzero: G's nonzeros, and the diagonal."""
    matrix = G.tosparse()
    if matrix is None:
        raise ValueError("keep_pattern needs a sparse G; pass scipy.sparse.csr_array(G)")
    dense_weights = setting.weighting is not None and not sp.issparse(setting.weighting.root)
    if dense_weights or options.entry_weights is not None or not isinstance(setting.floor, Diag):
        raise ValueError(
            "keep_pattern takes a scalar or vector as floor and a vector as weights. A matrix "
            "for either, or entry_weights, would not separate over the entries of the pattern."
        )
    if options.eigensolver not in ("auto", "dense"):
        raise ValueError("keep_pattern decomposes small dense blocks; leave eigensolver='auto'")
    return sp.csr_array((matrix != 0) + sp.eye_array(G.n, dtype=bool))


def on_pattern(statement: Statement, pattern: Matrix) -> Statement:
    """The statement without its bounds outside the pattern, which must allow zero."""
    for k, group in enumerate(statement.groups):
        if group.places is None:
            raise ValueError(
                f"keep_pattern supports Diagonal and Entries, and constraints[{k}] is "
                f"{group.kind}: it couples entries, so the problem would not separate."
            )
    part, box = statement.A.on_entries, statement.box
    if part is None:
        return statement
    _, rows, cols, _ = part.lone_terms()
    outside = ~pattern[rows, cols]
    if (wrong := np.flatnonzero(outside & ((box.lower > 0) | (box.upper < 0)))).size:
        raise ValueError(
            "keep_pattern holds entries outside G's pattern at zero, which contradicts "
            f"{statement.describe(wrong)}"
        )
    lower, upper = np.where(outside, -np.inf, box.lower), np.where(outside, np.inf, box.upper)
    return replace(statement, box=replace(box, lower=lower, upper=upper))
