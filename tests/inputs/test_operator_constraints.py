"""Constraints given as SciPy and PyLops operators, and PyLops as its users build it."""

import tracemalloc

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lowrank_sdls as sdls
from lowrank_sdls._operators.block_products import block_product

from ..problems.routes import band

N = 450
U, V = np.random.default_rng(0).normal(size=(2, N, 3))
G = band(N, 1.0, 0.4)


class Counting(LinearOperator):
    """Counts the columns that it is given, and the widest block."""

    def __init__(self, matrix):
        super().__init__(float, matrix.shape)
        self.matrix, self.columns, self.widest = matrix, 0, 0

    def _matmat(self, block):
        self.columns, self.widest = self.columns + block.shape[1], max(self.widest, block.shape[1])
        return self.matrix @ block


@pytest.mark.parametrize(
    "wrap", [aslinearoperator, pylops.MatrixMult, lambda A: pylops.MatrixMult(A.T).T]
)
@pytest.mark.parametrize(
    "make",
    [
        lambda wrap: sdls.Variance(wrap(U), equal=[0.1, 1, 2], relative=True),
        lambda wrap: sdls.Covariance(wrap(U), wrap(V), equal=600),
        lambda wrap: sdls.Correlation(wrap(U), wrap(V), equal=0.9),
        lambda wrap: sdls.LowRank(wrap(U), [1, -1, 2], equal=0),
        lambda wrap: sdls.Linear(wrap(U) @ wrap(U.T), equal=0.1, relative=True),
        lambda wrap: sdls.Linear(
            [wrap(U) @ wrap(V.T), sp.eye_array(N), wrap(V @ V.T)], equal=[90, N, 1000]
        ),
    ],
)
def test_each_form_agrees_with_its_dense_twin(make, wrap):
    twin, result = (sdls.solve(G, make(each)) for each in (np.asarray, wrap))
    assert result.distance == pytest.approx(twin.distance, rel=1e-6)
    assert_allclose(result.summary().before, twin.summary().before)


def test_models_as_matrices_are_aligned_and_go_in_updates():
    names = [f"T{i}" for i in range(N)]
    model, frame = sdls.FactorModel(pd.DataFrame(V, names), 1.0), pd.DataFrame(U, names)
    given = sdls.FactorModel(frame[::-1], 0.0)
    for solve in (sdls.solve, sdls.update_model):
        twin = solve(model, sdls.LowRank(frame, equal=2, relative=True))
        for matrix in (given, given.aspylops(), 1.0 * given.aspylops()):
            found = solve(model, sdls.Linear(matrix, equal=2, relative=True))
            assert found.distance == pytest.approx(twin.distance)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", ["bisection", "guarded-newton"])
def test_an_operator_of_rank_one(method, dtype):
    u = U[:, :1].astype(dtype)
    A = LinearOperator((N, N), lambda x: u @ (u.T @ x.astype(dtype)), dtype=dtype)
    result = sdls.solve(G, sdls.Linear([A], equal=0.1, relative=True), method=method)
    twin = sdls.solve(G, sdls.Variance(u, equal=0.1, relative=True))
    assert result.distance == pytest.approx(twin.distance, rel=1e-5)


def test_nothing_square_is_formed():
    n = 30_000
    tall = aslinearoperator(np.random.default_rng(1).normal(size=(n, 3)))
    big, vectors, matrix = Counting(band(n, 1.0, 0.4)), Counting(tall), Counting(tall @ tall.T)
    views = [
        sdls.Variance(vectors, upper=0.5, relative=True),
        sdls.Linear(matrix, equal=0.3, relative=True),
    ]
    tracemalloc.start()
    assert sdls.solve(big, views, max_memory=8 * n * 400).success
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert vectors.columns == 3 and matrix.columns < 80 and big.columns < 1000
    assert max(big.widest, matrix.widest) <= 16 and peak < 8 * n * 200


def test_refusals_are_quick_and_give_the_limit():
    n = 20_000
    flat = Counting(band(n, 1.0, 0.4))
    with pytest.raises(ValueError, match="rank 500 at most"):
        sdls.solve(sp.eye_array(n), sdls.Linear(flat, equal=1))
    assert flat.columns < 30
    with pytest.raises(ValueError, match="rank 500 at most"):
        sdls.solve(sp.eye_array(900), sdls.Linear(sdls.FactorModel(np.ones(900), 1.0), equal=1))
    with pytest.raises(sdls.ProblemTooLargeError, match="20,000 vectors"):
        sdls.solve(sp.eye_array(n), sdls.Variance(flat, equal=1), max_memory=1e9)
    with pytest.raises(ValueError, match="transpose"):
        sdls.solve(G, sdls.Variance(pylops.MatrixMult(U.T), equal=1))


def test_block_products_agree_with_pylops_and_take_no_columns():
    rng = np.random.default_rng(2)
    M, D = pylops.MatrixMult(rng.normal(size=(12, 12))), pylops.Diagonal(rng.normal(size=4), (3, 4))
    R, S = (
        pylops.Restriction((3, 4), [0, 3]),
        pylops.aslinearoperator(aslinearoperator(band(12, 2.0, 1.0))),
    )
    for op in (
        2 * M.H @ D - pylops.Identity(12),
        R @ S,
        pylops.VStack([M, R]).T,
        pylops.HStack([M, R.H]),
    ):
        for adjoint, plain in ((False, op), (True, op.H)):
            block = rng.normal(size=(plain.shape[1], 4))
            expected = np.column_stack([plain.matvec(column) for column in block.T])
            before = [(part.matvec_count, part.rmatvec_count) for part in (M, D, R)]
            assert_allclose(block_product(op, block, adjoint), expected)
            assert before == [(part.matvec_count, part.rmatvec_count) for part in (M, D, R)]


@pytest.mark.parametrize("real", [True, False])
def test_a_covariance_through_the_fft(real, tmp_path):
    F = pylops.signalprocessing.FFT2D((6, 8), real=real)
    waves = np.hypot(np.fft.fftfreq(6)[:, None], (np.fft.rfftfreq if real else np.fft.fftfreq)(8))
    B = F.H @ pylops.Diagonal(0.5 - waves) @ F
    result, image = sdls.nearest_psd(B), np.arange(48.0).reshape(6, 8)
    expected = (F.H @ pylops.Diagonal(np.maximum(0.5 - waves, 0)) @ F @ image).real
    result.save(tmp_path / "a.npz")
    for X in (
        result.X,
        sdls.load(tmp_path / "a.npz", G=B).X,
        sdls.nearest_psd(result.X.aspylops()).X,
    ):
        assert_allclose(X.aspylops() @ image, expected, atol=1e-10)
    with pytest.raises(TypeError, match="complex"):
        sdls.nearest_psd(pylops.signalprocessing.FFT(8))


def test_what_is_derived_from_aspylops_keeps_its_labels():
    names = list("abcd")
    model = sdls.FactorModel(pd.DataFrame(U[:4], names), 1.0)
    P, other = model.aspylops(), sdls.FactorModel(pd.DataFrame(U[:4], names)[::-1], 1.0).aspylops()
    w, A, eye = pd.Series([1.0, 2, 3, 4], names)[::-1], model.toarray(), pylops.Identity(4)
    for op, array in [
        (2 * P, 2 * A),
        (P * 2, 2 * A),
        (-P.H, -A),
        (P + other, 2 * A),
        (P - eye, A - np.eye(4)),
        (P @ other, A @ A),
        (P**2, A @ A),
    ]:
        assert isinstance(op, pylops.LinearOperator)
        assert_allclose((op @ w)[names], array @ w[names].to_numpy())
