"""Recognising the G of a saved result, when the caller passes it again."""

from typing import Any, NamedTuple

import numpy as np

from ..._dual.warm_start import signature
from ..._inputs.input_matrix import read_input_matrix
from ..._inputs.matrices.matrix import StructuredMatrix
from ..._inputs.reading.space import Space
from ..._operators import Operator
from ..._support.types import Array


class Origin(NamedTuple):
    triangle: str | None = None  # the one that was mirrored, if any
    signature: Array | None = None  # files before version 4 have none

    def recognised(self, G: Any, space: Space) -> Operator | None:
        """G as the solve read it, and in X's order; None if it is another matrix."""
        given = read_input_matrix(G, self.triangle or "average", gaps=lambda n: None)
        found = StructuredMatrix(given.operator, given.space.labels)._ordered_as(space, "G")
        return found if self.signature is None or has_signature(found, self.signature) else None


def has_signature(G: Operator, expected: Array) -> bool:
    """To the accuracy of G's products, which another processor sums in another order."""
    allowed = max(1e-10 * np.linalg.norm(expected), 4 * np.sqrt(G.n) * G.noise)
    return bool(np.linalg.norm(signature(G) - expected) <= allowed)
