"""Symmetric operators: a block product, and questions about structure."""

from .base import Congruent, Operator, Split
from .composite import Sum, add, merged, watch, with_shared_factors
from .explicit import Dense, Diag, Sparse, is_zero
from .external import BlackBox, DataGram
from .factored import Factored, compress
from .resolvents import Resolvents

__all__ = [
    "BlackBox",
    "Congruent",
    "DataGram",
    "Dense",
    "Diag",
    "Factored",
    "Operator",
    "Resolvents",
    "Sparse",
    "Split",
    "Sum",
    "add",
    "compress",
    "is_zero",
    "merged",
    "watch",
    "with_shared_factors",
]
