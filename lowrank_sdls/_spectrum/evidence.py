"""What a check of positive semidefiniteness can find."""

from typing import NamedTuple

import numpy as np

from .._support.linalg import column_norms
from .._support.types import Array


class Evidence(NamedTuple):
    """Why X is taken to be PSD: `level` is "proved", "probed" or "unverified"."""

    level: str
    how: str
    slack: float | None = 0.0
    """How far below zero an eigenvalue may still be, beyond a rounding of ‖W‖₂. None means that X
    was built as a sum of squares, and is PSD at each variable's own scale."""


UNVERIFIED = Evidence("unverified", "the run ended before X was checked")
BY_EIGENVALUES = Evidence("proved", "dense eigenvalues", None)
BY_FORM = Evidence("proved", "its form, a sum of squares", None)
BY_FACTORISATION = Evidence("proved", "a sparse Cholesky factorisation")


class Verdict(NamedTuple):
    """Evidence that a matrix is PSD, or unit directions of negative curvature, or neither."""

    evidence: Evidence = Evidence("unverified", "the Lanczos probe reached its limit")
    directions: Array = np.empty((0, 0))
    steps: int = 0  # of the probe, if there was one

    @classmethod
    def negative(cls, directions: Array, steps: int = 0) -> "Verdict":
        evidence = Evidence("unverified", "it has a direction of negative curvature")
        return cls(evidence, np.asarray(directions / column_norms(directions), float), steps)

    @property
    def is_psd(self) -> bool:
        return self.evidence.level != "unverified"

    @property
    def is_negative(self) -> bool:
        return self.directions.size > 0

    @property
    def is_unknown(self) -> bool:
        return not (self.is_psd or self.is_negative)
