"""What one solve hands on to the next."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._operators import BlackBox, Operator
from .._spectrum.evidence import Evidence
from .._spectrum.ldl import ShiftedSolver
from .._support.types import Array


def signature(G: Operator) -> Array:
    """One product, by which the same G is recognised later."""
    product = G.product if isinstance(G, BlackBox) else G.matmat
    return product(np.cos(np.arange(G.n, dtype=float) ** 2)[:, None])[:, 0]


class ProbeRecord(NamedTuple):
    """A probe found G + shift @ shift.T ⪰ −tau, for the G with this `signature`."""

    tau: float
    shift: Array
    signature: Array
    evidence: Evidence = Evidence(
        "probed", "an earlier Lanczos run, whose chance of a miss was below 0.001"
    )
    """The default is for a record from a file, which does not say."""


class Multiplier(NamedTuple):
    """A root of the cone's multiplier on a pattern, in panels, and each row's relative step."""

    members: Array  # panels × n, boolean
    rows: Array  # float32: the members' rows, panel after panel
    gains: Array

    def reordered(self, order: Array) -> "Multiplier":
        places = np.cumsum(self.members).reshape(self.members.shape) - 1
        members = self.members[:, order]
        return Multiplier(members, self.rows[places[:, order][members]], self.gains[order])


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Any part may be missing. A route uses those that it knows, and ignores the others."""

    y: Array | None = None
    vectors: Array | None = None  # the lowest eigenvectors of W(y)
    probe: ProbeRecord | None = None
    multiplier: Multiplier | None = None
    dominant: tuple[int, float] | None = None
    """How many of `vectors`, at the end, are G's largest eigenvectors instead; and a level that its
    other eigenvalues are below."""
    factors: tuple[ShiftedSolver, Array] | None = None
    """With G's signature. They are for the next round, and a result does not keep them."""

    def reordered(self, order: Array) -> "WarmStart":
        vectors = None if self.vectors is None else self.vectors[order]
        multiplier = self.multiplier and self.multiplier.reordered(order)
        return replace(self, vectors=vectors, multiplier=multiplier)

    def probe_of(self, G: Operator) -> ProbeRecord | None:
        """The probe's record, if it is of this very G."""
        same = self.probe is not None and np.array_equal(self.probe.signature, signature(G))
        return self.probe if same else None

    def solver_of(self, G: Operator, tau: float) -> ShiftedSolver | None:
        """The factors, if they are of this very G and tau."""
        if self.factors is None:
            return None
        solver, known = self.factors
        return solver if solver.tau == tau and np.array_equal(known, signature(G)) else None
