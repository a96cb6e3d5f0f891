"""Constraints as the engines see them: one linear map A, and a box for its values."""

from .box import Box
from .linear_map import ConstraintMap
from .terms import Terms

__all__ = ["Box", "ConstraintMap", "Terms"]
