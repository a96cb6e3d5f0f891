"""Operators that reach into the caller's own objects: black boxes, and data left in place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.linalg import column_norms, dense, pair_dots
from .._support.memory import spare_entries
from .._support.types import EPS, Array
from .base import Operator, Split, Storage
from .block_products import block_product
from .factored import Factored, core_inertia


def multiply(source: Any, block: Array, name: str = "G", scale: Array | float = 1.0) -> Array:
    """One checked block product with a SciPy or PyLops operator, which sees columns times `scale`.

    A PyLops operator made of FFTs has a complex dtype, and is taken for real if its products are.
    """
    shape = source.shape[0], block.shape[1]
    if not block.shape[1]:
        return np.zeros(shape)
    product = block_product(source, np.multiply(block, scale, dtype=float, order="C"))
    if product.shape != shape:
        raise ValueError(
            f"{name} returned shape {product.shape} for a block of shape {block.shape}"
        )
    if not np.isfinite(product).all():
        row = np.argwhere(~np.isfinite(product))[0, 0]
        raise ValueError(f"{name} returned NaN or infinity in row {row} of a product")
    if np.iscomplexobj(product):
        rounding = np.sqrt(np.finfo(product.dtype).eps) * np.abs(product.real).max()
        if not hasattr(source, "dims") or np.abs(product.imag).max() > rounding:
            raise TypeError(f"{name} returned complex values; it must be real")
    # This is a copy too, as the operator may reuse its buffer.
    return np.asarray(np.divide(product.real, scale, dtype=float, order="C"))


@dataclass(frozen=True, eq=False)
class BlackBox(Operator):
    """An operator known by its products alone; with `average`, its symmetric part."""

    source: Any
    average: bool = False
    name: str = "G"
    measured_noise: float = 0.0

    @property
    def n(self) -> int:
        return int(self.source.shape[0])

    @property
    def noise(self) -> float:
        return self.measured_noise

    def matmat(self, block: Array) -> Array:
        """Differenced gradients are linear only for vectors of moderate length, so each column is
        scaled to about unit length. A power of two does not change an exact product."""
        return self.product(block, np.ldexp(1.0, -np.frexp(0.75 * column_norms(block))[1]))

    def product(self, block: Array, scale: Array | float = 1.0) -> Array:
        out = multiply(self.source, block, self.name, scale)
        return (out + multiply(self.source.H, block, self.name, scale)) / 2 if self.average else out


@dataclass(frozen=True, eq=False)
class DataGram(Operator):
    """(D − 1μᵀ)ᵀ C (D − 1μᵀ) for data D that is sparse or a Dask array, and stays so.

    Centring inside each of the two products loses digits in proportion to mean over spread.
    Subtracting μμᵀ afterwards would lose the square of that.
    """

    data: Any
    mean: Array
    core: Array | float  # a matrix, or a weight for all rows or for each
    variances: Array
    _storage = Storage.DATA

    @property
    def n(self) -> int:
        return int(self.data.shape[1])

    def matmat(self, block: Array) -> Array:
        scores = self.data @ block - self.mean @ block
        if not sp.issparse(self.data) and self.data.numblocks[1] > 1:
            scores = scores.persist()  # or Dask would hold every chunk until the second product
        scores = (
            self.core @ scores
            if np.ndim(self.core) == 2
            else scores * np.reshape(self.core, (-1, 1))
        )
        return np.asarray(self.data.T @ scores - self.mean[:, None] * scores.sum(axis=0))

    def diagonal(self) -> Array:
        return self.variances.copy()

    def entries(self, rows: Array, cols: Array) -> Array:
        out = self.variances[rows]
        off = rows != cols
        if sp.issparse(self.data):
            out[off] = self._centred_dots(rows[off], cols[off])
        else:
            out[off] = super().entries(rows[off], cols[off])
        return np.asarray(out)

    def _centred_dots(self, rows: Array, cols: Array) -> Array:
        """Inner products of centred columns, summed apart over their stored and absent entries."""
        data, mean = self.data, self.mean
        each = np.broadcast_to(self.core, data.shape[0])
        roots = np.repeat(np.sqrt(each), np.diff(data.indptr))
        centred, stored = (
            sp.csr_array((values, data.indices, data.indptr), data.shape).T
            for values in (roots * (data.data - mean[data.indices]), roots)
        )
        sums, counts = centred @ np.sqrt(each), stored @ np.sqrt(each)
        both = pair_dots(stored, stored, rows, cols)
        neither = each.sum() - counts[rows] - counts[cols] + both
        # Where no weight is left that difference is rounding, which a large mean magnifies.
        neither[neither < 8 * EPS * np.sqrt(each.size) * each.sum()] = 0.0
        out = pair_dots(centred, centred, rows, cols) + neither * mean[rows] * mean[cols]
        for i, j in ((rows, cols), (cols, rows)):
            out -= mean[j] * (sums[i] - pair_dots(centred, stored, i, j))
        return np.asarray(out)

    def scaled(self, factor: float) -> Operator:
        if factor <= 0:  # a saved weight is positive
            return super().scaled(factor)
        return replace(self, core=factor * self.core, variances=factor * self.variances)

    def negative_bound(self) -> int | None:
        return core_inertia(self.core) if np.ndim(self.core) == 2 else 0

    def split(self) -> Split | None:
        return None if self.rank() is None else self._centred

    def rank(self) -> int | None:
        samples = int(self.data.shape[0])
        most = min(self.n // 2, 8 * spare_entries(2**24) // self.n)
        small = samples <= most  # or a centred copy would not serve
        return samples if small and sp.issparse(self.data) else None

    @cached_property
    def _centred(self) -> Split:
        return Factored.weighted((dense(self.data) - self.mean).T, self.core).split()
