"""The evidence that travels with an answer."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Certificate:
    """The evidence for an answer.

    Attributes
    ----------
    psd : {"proved", "probed", "unverified"}
        How X ⪰ floor was established: by construction, dense eigenvalues, a Cholesky factorisation
        or an inertia count; by Lanczos from a random start; or not at all.
    evidence : str
        The same in words, with the chance that a probe has missed an eigenvalue.
    objective : float
        ½ distance².
    dual_bound : float
        No matrix of the form asked for that meets the constraints has a smaller objective. On
        the polynomial route, this and the objective are estimates, and `evidence` gives the error.
    violation : float
        The worst constraint violation, measured on X itself, relative to that bound's size.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> result = sdls.nearest_psd([[1.0, 3.0], [3.0, 1.0]])
    >>> result.certificate.psd, round(result.certificate.objective, 6)
    ('proved', 2.0)
    """

    psd: str
    evidence: str
    objective: float
    dual_bound: float
    violation: float

    @property
    def gap(self) -> float:
        """How far the objective may be above the optimum, relative to itself."""
        return max(self.objective - self.dual_bound, 0.0) / (self.objective or 1.0)
