"""Which assets the views single out, and what rescaling those does to the views."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import ConstraintMap, Terms
from ..._support.linalg import column_dots, cross, dense, pair_dots
from ..._support.types import Array, Matrix
from .joint import Joint

NARROW = 10
"""A portfolio w is narrow if (Σ|w|)² / Σw² is at most this, as for so many equal weights."""


class SingleAssets(NamedTuple):
    """What each view says of single assets. Both are sparse, with a row for each view."""

    narrow: Matrix  # nonzero at the assets of its narrow portfolios
    pairs: Matrix  # nonzero at the two assets, if it is about their covariance and no others

    @classmethod
    def by(cls, A: ConstraintMap, n: int) -> "SingleAssets":
        narrow = pairs = sp.csr_array((A.m, n))
        counts = A.term_counts()
        for part in A.parts:
            # A sum of many terms, such as a trace, is broad whatever they are.
            terms = sp.csr_array(sp.diags_array(1.0 * (counts <= NARROW)) @ abs(part.coefficients))
            is_narrow, is_single = _kinds(part, n)
            for end in (part.rows, part.cols):
                narrow = narrow + _assets_of(part, terms, end, is_narrow[end], n)
                is_pair = is_single[part.rows] & is_single[part.cols] & (part.rows != part.cols)
                pairs = pairs + _assets_of(part, terms, end, is_pair, n)
        is_one_pair = np.diff(pairs.indptr) == 2
        return cls(narrow, sp.csr_array(sp.diags_array(1.0 * is_one_pair) @ pairs))


def _kinds(part: Terms, n: int) -> tuple[Array, Array]:
    """Whether each vector of the frame is a narrow portfolio, and whether it is a single asset."""
    if part.frame is None:
        return np.ones(part.n, bool), np.ones(part.n, bool)
    weights = abs(part.frame[:n])
    total, squares = weights.sum(axis=0), column_dots(weights, weights)
    is_narrow = (total**2 <= NARROW * (1 + 1e-9) * squares) & (total > 0)
    return is_narrow, is_narrow & ((part.frame != 0).sum(axis=0) == 1)


def _assets_of(part: Terms, terms: Matrix, end: Array, is_chosen: Array, n: int) -> Matrix:
    chosen = np.flatnonzero(is_chosen)
    return terms[:, chosen] @ abs(sp.csc_array(part.vectors(end[chosen]))[:n]).T


def assets_in(A: ConstraintMap, n: int) -> Array:
    """Those that some view involves."""
    is_used = np.zeros(A.n, bool)
    for part in A.parts:
        if part.frame is None:
            is_used[part.rows] = is_used[part.cols] = True
        else:
            is_used |= (part.frame != 0).sum(axis=1) > 0
    return np.flatnonzero(is_used[:n])


class Exposures:
    """The exposures of the views' portfolios to the factors, while a few assets are rescaled.

    They are the dearest part of a step, so what the other assets add to them is summed only once.
    """

    def __init__(self, A: ConstraintMap, model: Joint, rescaled: Array) -> None:
        others = sp.diags_array(1.0 - np.bincount(rescaled, minlength=A.n))
        self._rescaled, self._loadings = rescaled, model.loadings[rescaled]
        self._steady = [
            None if part.frame is None else model.exposures(others @ part.frame) for part in A.parts
        ]

    def of(self, A: ConstraintMap) -> list[Terms]:
        """The parts of the rescaled views, with each portfolio replaced by its exposures."""
        parts = list(A.parts)
        for i, (part, steady) in enumerate(zip(A.parts, self._steady, strict=True)):
            if part.frame is not None and steady is not None:
                frame = steady + cross(self._loadings, part.frame[self._rescaled])
                parts[i] = replace(part, n=len(frame), frame=frame)
        return parts


def exposures_in(part: Terms, columns: Array, model: Joint) -> Array:
    """Those of some vectors of a part, which may hold them already."""
    vectors = part.vectors(columns)
    return model.exposures(vectors) if part.n == model.n else dense(vectors)


def rescaling_slopes(A: ConstraintMap, exposed: list[Terms], model: Joint, assets: Array) -> Matrix:
    """The derivative of each view in the log variance of each of these assets: (A_i X)_jj."""
    n, slopes = model.specific.n, sp.csr_array((A.m, assets.size))
    betas = dense(model.loadings[assets] @ model.covariance)
    links = sp.csr_array(model.specific.tosparse())[assets]
    for part, seen in zip(A.parts, exposed, strict=True):
        sides = [(part.rows, part.cols), (part.cols, part.rows)][: 1 if part.is_diagonal else 2]
        for own, other in sides:
            held = sp.coo_array(part.vectors(own)[assets])
            used, place = np.unique(other[held.col], return_inverse=True)
            if not used.size:
                continue
            covariances = pair_dots(betas, exposures_in(seen, used, model).T, held.row, place)
            covariances += (links @ part.vectors(used)[:n])[held.row, place]
            entries = held.data * covariances / len(sides), (held.col, held.row)
            slopes = slopes + part.coefficients @ sp.csr_array(entries, held.shape[::-1])
    return slopes
