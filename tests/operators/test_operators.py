"""One test puts every question to every operator, and checks it against the dense twin."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import lowrank_sdls as sdls
from lowrank_sdls._operators import (
    BlackBox,
    Dense,
    Diag,
    Factored,
    Resolvents,
    Sparse,
    add,
    compress,
    strips,
    watch,
)
from lowrank_sdls._operators.norms import frobenius
from lowrank_sdls._operators.rescaling import scaling_change
from lowrank_sdls._support import linalg
from lowrank_sdls._support.orthonormal import span
from lowrank_sdls._support.threads import own_threads

from ..problems.general import black_box, symmetric

N = 30


def operators():
    rng = np.random.default_rng(0)
    S, d, F, core = (
        symmetric(rng, N),
        rng.normal(size=N),
        rng.normal(size=(N, 4)),
        symmetric(rng, 4),
    )
    thin, data = S * (abs(S) > 1), sp.random_array((9, N), density=0.4, rng=rng)
    thin_F = F * (F > 0.5)
    yield "dense", Dense(S), S
    yield "sparse", Sparse(sp.csr_array(thin)), thin
    yield "diagonal", Diag(d), np.diag(d)
    yield "factored", Factored(F, core), F @ core @ F.T
    yield "sparse factor", Factored.weighted(sp.csc_array(thin_F), d[:4]), thin_F * d[:4] @ thin_F.T
    yield "sum", add(Diag(d), Factored(F, core)), np.diag(d) + F @ core @ F.T
    yield "black box", BlackBox(black_box(S)), S
    yield "scaled", BlackBox(black_box(S)).congruent(sp.diags_array(d)), S * np.outer(d, d)
    yield "rescaling", scaling_change(Dense(S), d), S * np.outer(d, d) - S
    poles, cores = np.array([1j, -2 + 3j]), np.array([core * (1 + 2j), core @ core * 1j])
    sums = sum(
        (F / np.c_[d - z]) @ M @ (F / np.c_[d - z]).T for z, M in zip(poles, cores, strict=True)
    )
    frame = sp.csc_array(np.diag(d) + thin * (np.arange(N) < 9))
    yield "resolvents", Resolvents(d, F, poles, cores, frame), frame.T @ sums.real @ frame
    covariance = np.cov(data.toarray(), rowvar=False)
    yield "data", sdls.SampleCovariance(data)._operator, covariance
    scaled = sdls.SampleCovariance(data)._operator.congruent(sp.diags_array(d))
    yield "scaled data", scaled, covariance * np.outer(d, d)


CASES = [pytest.param(operator, twin, id=name) for name, operator, twin in operators()]


@pytest.mark.parametrize("watched", [False, True])
@pytest.mark.parametrize(("operator", "twin"), CASES)
def test_every_question_matches_the_dense_twin(operator, twin, watched):
    rng = np.random.default_rng(1)
    operator = pickle.loads(pickle.dumps(operator)) if not operator.is_black_box else operator
    operator = watch(operator, lambda _: None) if watched else operator
    block, thin = (
        rng.normal(size=(N, 3)),
        sp.random_array((N, 5), density=0.2, rng=rng, format="csc"),
    )
    rows, cols = rng.integers(N, size=(2, 50))
    both = np.hstack([block, thin.toarray()])

    def check(actual, desired):
        assert_allclose(actual, desired, atol=1e-11)

    check(operator.matmat(block), twin @ block)
    check(operator.toarray(), twin)
    assert np.array_equal(operator.toarray(), operator.toarray().T)
    check(operator.diagonal(), np.diag(twin))
    check(operator.entries(rows, cols), twin[rows, cols])
    check(operator.project(linalg.Columns(N, (block, thin))), both.T @ twin @ both)
    check(operator.congruent(block).toarray(), block.T @ twin @ block)
    check(operator.congruent(thin).diagonal(), np.diag(thin.T @ twin @ thin))
    if (bound := operator.negative_bound()) is not None:
        assert np.sum(np.linalg.eigvalsh(twin) < -1e-10) <= bound
    if (norm := operator.frobenius_norm()) is not None:
        check(norm, np.linalg.norm(twin))
    if (split := operator.split()) is not None:
        B = split.columns.toarray()
        check(np.diag(split.diagonal) + B @ split.core @ B.T, twin)
    if (matrix := operator.tosparse()) is not None:
        check(matrix.toarray(), twin)
    if (single := operator.single()) is not None:
        product = single.matmat(block.astype(np.float32))
        assert product.dtype == np.float32
        assert_allclose(product, twin @ block, atol=1e-4)


@pytest.mark.parametrize(("operator", "twin"), CASES)
def test_structure_spares_products(operator, twin):
    counted = []
    watch(operator, counted.append).diagonal()
    assert sum(counted) == (N if operator.is_black_box else 0)


@pytest.mark.parametrize("cancelling", ["nothing", "diagonal", "factors"])
def test_norm_of_a_large_dense_sum_keeps_its_digits(cancelling):
    rng, n = np.random.default_rng(0), 1100
    S, d, F = symmetric(rng, n), rng.normal(size=n), rng.normal(size=(n, 3))
    if cancelling == "diagonal":
        S, d = S + 1e9 * np.eye(n), d - 1e9
    if cancelling == "factors":
        S, d = 1e-8 * S - F @ F.T, 1e-8 * d
    found = frobenius(add(Dense(S), Diag(d), Factored.weighted(F)), 1e-8)
    assert found == pytest.approx(np.linalg.norm(S + np.diag(d) + F @ F.T), rel=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_compiled_product_matches_scipy(dtype, index_type):
    rng = np.random.default_rng(0)
    matrix = sp.random_array((200, 200), density=0.03, rng=rng, format="csr", dtype=dtype)
    matrix.indices, matrix.indptr = (
        matrix.indices.astype(index_type),
        matrix.indptr.astype(index_type),
    )
    for width in (2, 8, 16, 17, 50):
        block = rng.normal(size=(200, width)).astype(dtype)
        with threadpool_limits(2), own_threads():
            product = strips.sparse_times(
                strips._kernel(block.dtype, np.uint16), strips.compact(matrix), block
            )
        assert_allclose(product, matrix @ block, atol=30 * np.finfo(dtype).eps)


@pytest.mark.parametrize("width", [1, 7, 40])
@own_threads()
def test_tall_products_that_threads_share(width):
    rng = np.random.default_rng(width)
    tall, block, weights = (
        rng.normal(size=(9001, 90)),
        rng.normal(size=(9001, width)),
        rng.random(9001),
    )
    assert_allclose(linalg.cross(tall, block), tall.T @ block, atol=1e-10)
    assert_allclose(linalg.cross(tall, tall, weights), tall.T * weights @ tall, atol=1e-10)
    assert_allclose(linalg.times(tall, block[:90]), tall @ block[:90], atol=1e-10)


@pytest.mark.parametrize("angle", [1, 1e-4, 1e-8, 1e-11, 0])
def test_span_reproduces_nearly_dependent_columns(angle):
    u, v, w = np.random.default_rng(0).normal(size=(3, 100))
    block = np.column_stack([u, 1e-9 * (u + angle * v), 1e9 * w, 0 * u])
    basis = span(block)
    assert basis.shape[1] == (3 if angle else 2)
    assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-13)
    lost = np.linalg.norm(block - basis @ (basis.T @ block), axis=0)
    assert np.all(lost <= 1e-13 * np.linalg.norm(block, axis=0))


def test_compression_finds_the_true_rank():
    F = np.random.default_rng(0).normal(size=(N, 5))
    factors, weights = compress(N, [Factored.weighted(F), Factored.weighted(F[:, :2], -1.0)])
    assert weights.size == 3
    assert_allclose(factors * weights @ factors.T, F[:, 2:] @ F[:, 2:].T, atol=1e-12)
