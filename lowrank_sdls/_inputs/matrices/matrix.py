"""The matrices that callers hold: a SciPy operator that can do more than multiply."""

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._operators import BlackBox, Dense, Operator, is_zero
from ..._operators.external import multiply
from ..._spectrum.squared import squared_and_rest
from ..._support.caching import cached_property
from ..._support.limits import DECOMPOSABLE, DECOMPOSABLE_DATA, DENSE_BYTES
from ..._support.linalg import Columns, chunks, dense, unit_vectors
from ..._support.memory import default_limit, require
from ..._support.types import Array, Matrix
from ..reading.labels import Labels, import_pandas, is_operator, is_pandas
from ..reading.scalars import in_range
from ..reading.space import in_step
from .arithmetic import Additive
from .iterative import PolynomialRoot, estimate_logdet, iterative_solve
from .of_polynomial import ShiftedSquare, SquaredRoot
from .roots import SINGULAR, Decomposition
from .sparse_roots import SparseDecomposition


def skew_entries(skew: Any, rows: Array, cols: Array) -> Array:
    if isinstance(skew, LinearOperator):
        wanted, place = np.unique(cols, return_inverse=True)
        skew, cols = skew @ unit_vectors(skew.shape[0], wanted).toarray(), place
    return dense(skew[rows, cols]) if rows.size else np.empty(0)


def _adjoint_of(H: Any) -> LinearOperator:
    """As SciPy's operator, with checked block products."""
    forward, back = (partial(_times, each) for each in (H.H, H))
    return LinearOperator(H.shape[::-1], forward, back, forward, float, back)


def _times(H: Any, x: Array) -> Array:
    return multiply(H, x.reshape(len(x), -1), "H")


class StructuredMatrix(Additive):
    """An n×n matrix held in structured form.

    `FactorModel`, `SampleCovariance` and `result.X` all have these methods. Wherever one takes
    a pandas object, that is aligned by label.
    """

    def __init__(
        self,
        operator: Operator,
        labels: Labels = None,
        *,
        skew: Any = None,
        memory: float | None = None,
    ) -> None:
        super().__init__(operator, labels, skew)
        self._memory = memory
        self._diagonal: Array | None = None  # exact, where the operator's is so only to rounding

    def _matmat(self, block: Array) -> Array:
        if np.iscomplexobj(block):
            return self._matmat(block.real) + 1j * self._matmat(block.imag)
        product = self._operator.matmat(block.astype(float, copy=False))
        return product if self._skew is None else np.asarray(product + self._skew @ block)

    def _adjoint(self) -> "StructuredMatrix":
        if self._skew is None:
            return self
        return StructuredMatrix(self._operator, self.labels, skew=-self._skew, memory=self._memory)

    _transpose = _adjoint

    def _with(
        self, operator: Operator, labels: Labels, other: Additive | None
    ) -> "StructuredMatrix":
        return StructuredMatrix(operator, labels, memory=self._memory)

    @property
    def _limit(self) -> float:
        return default_limit() if self._memory is None else self._memory

    def toarray(self) -> Array:
        """The n×n array. Raises `ProblemTooLargeError` if it would not fit."""
        n = self.shape[0]
        remedy = "Use X @ w, X.diagonal(), X.entries() or X.block(), which never form X."
        require(16 * n**2, self._limit, f"toarray() at n = {n:,}", remedy)
        array = self._operator.toarray()
        if self._diagonal is not None:
            np.fill_diagonal(array, self._diagonal)
        if self._skew is not None:
            skew = self._skew
            array += skew @ np.eye(n) if isinstance(skew, LinearOperator) else dense(skew)
        return array

    def tosparse(self) -> Matrix:
        """The CSR array, for a matrix that is sparse, such as a `keep_pattern` result."""
        matrix = self._operator.tosparse()
        if matrix is None:
            raise ValueError(
                "This matrix is not held sparse, as its correction fills it in. For a sparse G, "
                "keep_pattern=True gives the nearest sparse X, and shrink(G) a valid one more "
                "quickly. The sparse part of a factor model is "
                "X.to_factor_model().specific_variance."
            )
        if self._diagonal is not None:
            matrix = matrix - sp.diags_array(matrix.diagonal()) + sp.diags_array(self._diagonal)
        return sp.csr_array(matrix if self._skew is None else matrix + self._skew, copy=True)

    def to_frame(self) -> Any:
        """`toarray()` as a labelled DataFrame."""
        index = self._space.index
        return import_pandas().DataFrame(self.toarray(), index=index, columns=index, copy=False)

    def diagonal(self) -> Any:
        """The diagonal: a Series if there are labels. For a black box this takes n products."""
        values = self._operator.diagonal() if self._diagonal is None else self._diagonal
        return self._space.labelled(np.array(values))

    def trace(self) -> float:
        """The sum of the diagonal."""
        return float(self.diagonal().sum())

    def entries(self, rows: Any, cols: Any) -> Array:
        """X[rows[k], cols[k]] for each k, by position or label."""
        rows, cols = (
            self._space.positions(rows, "rows"),
            self._space.positions(in_step(rows, cols, "cols"), "cols"),
        )
        if rows.size != cols.size and 1 not in (rows.size, cols.size):
            raise ValueError(f"rows and cols differ in length: {rows.size} and {cols.size}")
        return self._entries(*map(np.array, np.broadcast_arrays(rows, cols)))

    def _entries(self, rows: Array, cols: Array) -> Array:
        values = self._operator.entries(rows, cols)
        if self._diagonal is not None:
            values = np.where(rows == cols, self._diagonal[rows], values)
        return values if self._skew is None else values + skew_entries(self._skew, rows, cols)

    def block(self, rows: Any, cols: Any = None) -> Any:
        """The submatrix on `rows` and `cols` (by default the same): a DataFrame if labelled."""
        rows = self._space.positions(rows, "rows")
        cols = rows if cols is None else self._space.positions(cols, "cols")
        require(16 * rows.size * cols.size, self._limit, "This block", "Ask for a smaller one.")
        out = np.empty((rows.size, cols.size))
        for part in chunks(cols.size, rows.size):
            across, down = np.meshgrid(cols[part], rows)
            out[:, part] = self._entries(down.ravel(), across.ravel()).reshape(down.shape)
        if self._skew is None and np.array_equal(rows, cols):
            out = (out + out.T) / 2
        if self.labels is None:
            return out
        return import_pandas().DataFrame(out, index=self.labels[rows], columns=self.labels[cols])

    def select(self, names: Any) -> "StructuredMatrix":
        """The submatrix on these labels or positions, held in the same structure.

        `names` may also be a mask, with one boolean for each variable.
        """
        if np.ndim(names) == 1 and np.size(names) and np.asarray(names).dtype == bool:
            if len(names) != self.shape[0]:
                raise ValueError(f"the mask has {len(names)} entries; expected {self.shape[0]}")
            index = np.flatnonzero(self._space.vector(names, "the mask"))
        else:
            index = self._space.positions(names, "names")
        if not index.size or np.unique(index).size < index.size:
            raise ValueError("names must have at least one variable, and none twice")
        pick = unit_vectors(self.shape[0], index)
        out = self._selected(pick, None if self.labels is None else self.labels[index])
        out._diagonal = None if self._diagonal is None else self._diagonal[index]
        return self._handing_on(out, pick)

    def transform(self, H: Any) -> "StructuredMatrix":
        """H X Hᵀ, which is the covariance of Hx if X is that of x.

        Parameters
        ----------
        H : (n,) array or Series; or (k, n) array, sparse array, DataFrame or operator
            A vector scales the variables, as from correlations to covariances. X keeps its
            structure and its exact methods, and a model stays a model. A matrix of up to 1,500 rows
            gives a dense result. A DataFrame's columns are matched by label, and its index labels
            the result.

        Examples
        --------
        >>> from lowrank_sdls import FactorModel
        >>> model = FactorModel([[1.0], [2.0]], [0.5, 0.25])
        >>> model.transform([2.0, 1.0]).specific_variance
        array([2.  , 0.25])
        >>> model.transform([[1.0, -1.0]]).toarray()
        array([[1.75]])
        """
        n = self.shape[0]
        if not is_operator(H) and np.ndim(H) < 2:
            scales = self._space.vector(H.toarray() if sp.issparse(H) else H, "H")
            out = self._scaled(frame := sp.diags_array(scales, format="csc"))
            out._singular, out._dims = self._singular, self._dims
            out._diagonal = None if self._diagonal is None else scales**2 * self._diagonal
            return self._handing_on(out, frame)
        shape = np.shape(H)
        if len(shape) != 2 or not shape[0] or (shape[1] != n and not is_pandas(H)):
            raise ValueError(f"H has shape {shape}; expected a column for each of {n} variables")
        if is_operator(H) and shape[0] > DECOMPOSABLE:
            frame, labels, inner = _adjoint_of(H), None, StructuredMatrix(self._operator)
            operator: Operator = BlackBox(frame.H @ inner @ frame, name="H")
        else:
            frame, labels = self._space.columns(H.T if hasattr(H, "T") else np.transpose(H), "H.T")
            if shape[0] <= DECOMPOSABLE:
                operator = Dense(self._operator.project(Columns(n, (frame,))))
            else:
                is_full = self._operator.is_dense or not sp.issparse(frame)
                remedy = "Pass H as a LinearOperator, or use fewer rows."
                require(16 * is_full * shape[0] * (n + shape[0]), self._limit, "H X H.T", remedy)
                operator = self._operator.congruent(frame)
        return self._handing_on(StructuredMatrix(operator, labels, memory=self._memory), frame)

    def _handing_on(self, out: "StructuredMatrix", frame: Any) -> "StructuredMatrix":
        """FᵀXF for the `frame` F, given its symmetric part."""
        out._valid = self._valid
        if isinstance(skew := self._skew, LinearOperator) or (
            skew is not None and is_operator(frame)
        ):
            frame = aslinearoperator(frame)
            out._skew = frame.H @ aslinearoperator(skew) @ frame
        elif skew is not None:
            out._skew = frame.T @ skew @ frame
        return out

    def _selected(self, pick: Matrix, labels: Labels) -> "StructuredMatrix":
        return self._with(self._operator.congruent(pick), labels, None)

    def _scaled(self, scaling: Matrix) -> "StructuredMatrix":
        return self._with(self._operator.congruent(scaling), self.labels, None)

    @property
    def _structure(self) -> Operator:
        """The operator in its most telling form, which need not be the fastest."""
        return self._operator

    @cached_property
    def _decomposition(self) -> Decomposition | SparseDecomposition | None:
        return self._decomposed(self._structure)

    @property
    def _for_root(self) -> Decomposition | SparseDecomposition | None:
        return self._decomposition

    def _decomposed(self, structure: Operator) -> Decomposition | SparseDecomposition | None:
        if self._skew is not None:
            raise ValueError("This needs a symmetric matrix, and asymmetry='keep' kept a skew part")
        n, operator, split = self.shape[0], self._operator, structure.split()
        if split is not None and split.columns.count < n:
            require(40 * n * split.columns.count, self._limit, "Decomposing X", "Raise max_memory.")
            return replace(Decomposition.of_split(split, self._valid), valid=self._valid)
        largest = DECOMPOSABLE_DATA if operator.is_data else DECOMPOSABLE
        if (n > largest and not operator.is_factorable) or DENSE_BYTES * n**2 > self._limit:
            return SparseDecomposition.of(structure, self._valid, self._limit)
        array = self.toarray()
        return replace(Decomposition.of_array(array, self._summands(array)), valid=self._valid)

    def _summands(self, array: Array) -> Array:
        """How large the terms were that added up to each variance."""
        return np.full(len(array), 1e-8 * np.abs(array.diagonal()).max())

    @cached_property
    def _without_variance(self) -> Array:
        """The variables that a valid matrix is known to leave without any."""
        if not self._valid or self._operator.is_black_box:
            return np.empty(0, int)
        return np.flatnonzero(self._operator.diagonal() == 0)

    def _require_regular(self) -> None:
        """Raise where that is known without a factorisation."""
        if (empty := self._without_variance).size:
            names = ", ".join(self._space.name(i) for i in empty[:5])
            raise LinAlgError(
                f"The matrix is singular, as it has no variance at [{names}]. Leave such variables "
                "out with select(), or give them some with nearest_psd and a floor."
            )
        if self._singular:
            raise LinAlgError(SINGULAR)

    def solve(self, b: Any, *, rtol: float = 1e-10) -> Any:
        """X⁻¹b, for a vector or for each column.

        This is exact wherever there is a factorisation. A large black box, or a sparse matrix
        that fills in, takes conjugate gradients, to a relative residual of `rtol`.
        A singular matrix raises `numpy.linalg.LinAlgError`.
        """
        self._require_regular()
        return self._by_label(lambda block: self._solved(block, rtol), b, "b")

    def _solved(self, block: Array, rtol: float) -> Array:
        if self._decomposition is not None:
            return self._solve_by(self._decomposition, block)
        shifted = ShiftedSquare.of(self._operator)
        return (iterative_solve if shifted is None else shifted.solve)(self._operator, block, rtol)

    def _solve_by(self, decomposition: Decomposition | SparseDecomposition, block: Array) -> Array:
        return decomposition.solve(block)

    def logdet(self, *, rtol: float | None = None) -> float:
        """The logarithm of the determinant.

        It is exact where `solve` is. Elsewhere it must be asked for with an `rtol`, and is a
        stochastic estimate whose relative error is below that with a probability of about 99%.
        """
        in_range(rtol, "rtol", 1e-15, 1)
        self._require_regular()
        if self._decomposition is not None:
            return self._logdet_by(self._decomposition, rtol)
        if rtol is None:
            raise ValueError(
                "An exact logdet() needs a factorisation, and this matrix has none that fits. "
                "logdet(rtol=1e-2) gives an estimate from products."
            )
        shifted = ShiftedSquare.of(self._operator)
        value = None if shifted is None else shifted.logdet(rtol)
        return estimate_logdet(self._operator, rtol) if value is None else value

    def _logdet_by(
        self, decomposition: Decomposition | SparseDecomposition, rtol: float | None
    ) -> float:
        return decomposition.logdet()

    def root(self, *, rtol: float = 1e-6) -> LinearOperator:
        """An operator R with R Rᵀ = X.

        Where `solve` is exact so is this. R is then diag(R.scale) + R.left @ R.right.T, where
        the last two are sparse if X has a sparse part and n is above 1,500. Otherwise R is a
        polynomial in X with ‖R Rᵀ − X‖₂ ≤ rtol ‖X‖₂.

        An X from the polynomial route has an exact root at any size, which takes half the products
        that X does. Above n = 1,500 that root may be wider than it is tall: a floor adds n columns.
        """
        if self._for_root is not None:
            return self._for_root.root(self.labels)
        if (found := squared_and_rest(self._operator)) and found[1].negative_bound() == 0:
            square, floor = found
            of_floor = None if is_zero(floor) else StructuredMatrix(floor).root(rtol=rtol)
            return SquaredRoot(square, of_floor, self.labels)
        if not 1e-10 <= rtol < 1:
            raise ValueError(f"rtol must be in [1e-10, 1), not {rtol!r}")
        return PolynomialRoot(self._operator, rtol, self._valid, self.labels)

    def sample(self, size: int, *, rng: Any = None) -> Array:
        """`size` draws from the normal distribution N(0, X), one in each row.

        `rng` is a seed or a Generator; with None, each call gives new draws.
        """
        if not isinstance(size, Integral) or size < 0:
            raise ValueError(f"size must be a nonnegative integer, not {size!r}")
        require(32 * size * self.shape[0], self._limit, f"{size:,} draws", "Draw in batches.")
        root = self.root()
        noise = np.random.default_rng(rng).standard_normal((size, root.shape[1]))
        return np.ascontiguousarray(root.matmat(noise.T).T)

    def aspylops(self) -> Any:
        """This matrix as a PyLops operator that keeps the block product, and G's `dims`."""
        from .pylops_adapter import PylopsMatrix  # importing PyLops takes about a second

        return PylopsMatrix(self, self._dims)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())  # from SciPy 1.18, that replaces a module it holds
        for cached in ("_decomposition", "_with_ridge"):
            state.pop(cached, None)
        return state
