"""Large sparse problems: floors on a singular G, factorisations, and X's own methods."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import lowrank_sdls as sdls
from lowrank_sdls._engines.matrix_free import cluster
from lowrank_sdls._operators import Diag, Factored, Sparse, add
from lowrank_sdls._spectrum.basis import Basis
from lowrank_sdls._spectrum.check import Budget, check_psd
from lowrank_sdls._spectrum.krylov import conjugate_gradients
from lowrank_sdls._support.threads import own_threads

from ..problems.general import black_box, verdict
from ..problems.sparse import sparse_case, treated_as_large


def gram(n, seed=0):
    """Singular or nearly so, with eigenvalues clustering towards zero, and no sparse factor."""
    rng = np.random.default_rng(seed)
    Z = sp.random_array((n, n), density=10 / n, rng=rng, data_sampler=rng.standard_normal)
    return sp.csr_array(Z.T @ Z)


def smooth(n, condition):
    """A banded matrix with eigenvalues from 1 / condition to 1."""
    second = sp.diags_array([-0.25, 0.5, -0.25], offsets=[-1, 0, 1], shape=(n, n))
    return sp.csr_array(second @ second + sp.eye_array(n) / condition)


def views(G, count=6):
    U = np.random.default_rng(1).standard_normal((G.shape[0], count))
    return sdls.Variance(U, equal=np.sum(U * (G @ U), axis=0) * np.linspace(0.5, 1.5, count))


def assert_as_dense(result, G, constraint, floor):
    twin = sdls.solve(G @ np.eye(G.shape[0]), constraint, floor=floor, method="newton")
    X = result.X.toarray()
    assert result.distance == pytest.approx(twin.distance, rel=1e-6)
    assert np.linalg.eigvalsh(X)[0] >= floor * (1 - 1e-6) - 1e-13


def results_of(name, monkeypatch):
    """What one way of gathering a cluster returns, call by call."""
    results, gather = [], getattr(cluster.Clusters, name)

    def noted(*arguments):
        results.append(gather(*arguments))
        return results[-1]

    monkeypatch.setattr(cluster.Clusters, name, noted)
    return results


@pytest.mark.parametrize("seed", range(40))
def test_any_mixture_keeps_the_promises(seed):
    case = sparse_case(seed)
    assert verdict(case, case.solve()) in ("solved", "infeasible")


@pytest.mark.slow
@pytest.mark.parametrize("floor", [1e-5, 2e-4, 1e-2])
def test_floor_on_a_singular_matrix(floor, monkeypatch):
    G, filtered = gram(1200), results_of("gather", monkeypatch)
    with treated_as_large("strips"), threadpool_limits(2):
        result = sdls.solve(G, views(G), floor=floor, method="subspace")
    is_cluster = np.count_nonzero(np.linalg.eigvalsh(G.toarray()) < floor) > 3
    assert (any(V is not None for V in filtered) or not is_cluster) and result.nit <= 16
    assert_as_dense(result, G, views(G), floor)


@pytest.mark.slow
@pytest.mark.parametrize(("floor", "needs_filter"), [(1e-3, True), (1e-2, False)])
def test_floor_on_a_singular_operator(floor, needs_filter, monkeypatch):
    G, filtered = gram(1200), results_of("gather", monkeypatch)
    result = sdls.solve(black_box(G), views(G), floor=floor, method="subspace")
    assert any(V is not None for V in filtered) == needs_filter
    assert result.nmatvec < (25_000 if needs_filter else 10_000)
    assert_as_dense(result, G, views(G), floor)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["strips", "operator"])
@pytest.mark.parametrize("seed", range(2))
def test_kept_variances_that_push_a_cluster_below_zero(seed, form):
    G, sectors = gram(1200, seed), np.arange(1200)[:, None] % 8 == np.arange(8)
    wishes = [
        sdls.Variance(1.0 * sectors, equal=np.linspace(0.6, 2, 8), relative=True),
        sdls.Diagonal(equal=G.diagonal()),
    ]
    with treated_as_large("strips"), threadpool_limits(2):
        result = sdls.solve(G if form == "strips" else black_box(G), wishes, method="subspace")
    assert result.nit <= 22
    assert_as_dense(result, G, wishes, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("rise", [1.7, 1.8])
def test_a_cluster_in_one_region_comes_from_its_block(rise, monkeypatch):
    n, blocks = 1500, results_of("_in_few_rows", monkeypatch)
    G = 0.95 * np.exp(-np.abs(np.arange(n)[:, None] - np.arange(n)) / 12) + 0.05 * np.eye(n)
    region = 1.0 * (np.arange(n) < 150)
    wishes = [sdls.Variance(region, equal=rise, relative=True), sdls.Diagonal(equal=1.0)]
    with treated_as_large("strips"):
        result = sdls.solve(black_box(G), wishes, method="subspace")
    assert result.success and any(block is not None for block in blocks)
    assert_as_dense(result, G, wishes, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [False, True])
def test_a_wide_band_is_counted_at_once(keep):
    n, rng = 1500, np.random.default_rng(0)
    gaps = np.linalg.norm((places := rng.random((n, 2)))[:, None] - places, axis=2) / 0.2
    G = np.triu(0.8 * np.maximum(1 - gaps, 0) ** 4 * (1 + 4 * gaps), 1)
    G[(G > 0.3) & (rng.random(G.shape) < 0.003)] *= -1
    G = sp.csr_array(G + G.T + np.eye(n))
    wishes = [views(G), *[sdls.Diagonal(equal=1.0)] * keep]
    result = sdls.solve(G, wishes, method="subspace")
    assert result.certificate.psd == "proved" and result.nit <= 14
    assert_as_dense(result, G, wishes, 0.0)


def test_conditioning_costs_nothing_with_a_factorisation():
    easy, hard = (sdls.solve(G, views(G)) for G in (smooth(5000, 10), smooth(5000, 1e11)))
    assert easy.certificate.psd == hard.certificate.psd == "proved" and hard.route == "subspace"
    assert hard.nmatvec < 100  # it takes tens of thousands by products alone


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0, 1e-7])
def test_a_factorisation_finds_every_negative_eigenvalue(floor):
    G = smooth(1200, 1e11) - 1e-9 * sp.eye_array(1200)
    G -= sp.diags_array(1.0 * (np.arange(1200) % 200 == 7))
    result = sdls.solve(G, views(G), floor=floor, method="subspace")
    assert result.certificate.psd == "proved"
    assert_as_dense(result, G, views(G), floor)


def test_diagnose_counts_exactly_where_it_can_factorise():
    G = smooth(1500, 1e11) - 1e-4 * sp.eye_array(1500)
    assert sdls.diagnose(G).negative_eigenvalues == np.sum(np.linalg.eigvalsh(G.toarray()) < -2e-7)


def adjusted(kind):
    n, rng = 1600, np.random.default_rng(0)
    if kind == "blocks":
        half = rng.standard_normal((n // 8, 8, 8))
        return sdls.nearest_psd(sp.block_diag([*map(sp.coo_array, half + half.mT)]), floor=1e-3).X
    G = smooth(n, 1e11 if kind == "ill-conditioned" else 100)
    if kind == "indefinite":
        G -= sp.diags_array(1.0 * (np.arange(n) % 200 == 7))
    if kind == "graded":
        scale = sp.diags_array(10 ** rng.uniform(-3, 3, n))
        return sdls.FactorModel(scale @ rng.standard_normal((n, 3)), scale @ G @ scale)
    return sdls.solve(G, views(G), floor=1e-9 if kind == "ill-conditioned" else 1e-3).X


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "blocks", "indefinite", "ill-conditioned", "graded"])
def test_exact_operations_on_sparse_plus_low_rank(kind):
    X = adjusted(kind)
    scale = np.sqrt(X.diagonal())[:, None]
    twin, B = X.toarray() / scale / scale.T, np.random.default_rng(1).normal(size=(1600, 2))
    solved, R = X.solve(scale * B) * scale, X.root()
    assert (
        np.abs(twin @ solved - B).max() <= 1e-13 * np.abs(twin).sum(1).max() * np.abs(solved).max()
    )
    assert X.logdet() == pytest.approx(
        np.linalg.slogdet(twin)[1] + 2 * np.log(scale).sum(), abs=1e-4
    )
    assert_allclose(R @ (R.T @ (B / scale)) / scale, twin @ B, atol=1e-9)
    assert_allclose(X.sample(2, rng=3).T, R @ np.random.default_rng(3).normal(size=(2, 1600)).T)


def test_singular_blocks_have_a_root_and_no_inverse():
    half = np.random.default_rng(0).standard_normal((200, 8, 8))
    X = sdls.nearest_psd(sp.block_diag([*map(sp.coo_array, half + half.mT)])).X
    R, B = X.root(), np.random.default_rng(1).normal(size=(1600, 2))
    assert_allclose(R @ (R.T @ B), X @ B, atol=1e-8)
    with pytest.raises(LinAlgError, match="floor"):
        X.logdet()


@pytest.mark.slow
def test_logdet_is_estimated_only_when_asked():
    G = gram(1600) + sp.eye_array(1600) / 10
    X = sdls.solve(black_box(G), sdls.Variance(np.ones(1600), lower=3e4), assume_psd=True).X
    with pytest.raises(ValueError, match=r"logdet\(rtol=1e-2\)"):
        X.logdet()
    exact = np.linalg.slogdet(X.toarray())[1]
    for rtol in (5e-2, 1e-2):
        assert X.logdet(rtol=rtol) == pytest.approx(exact, rel=rtol)
    with pytest.raises(ValueError, match="Ask for rtol="):
        X.logdet(rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 16, 35])
def test_conjugate_gradients_on_strips(width, dtype):
    n, rng = 203, np.random.default_rng(0)
    factors = rng.standard_normal((n, 3)), sp.random_array((n, 4), density=0.1, rng=0, format="csc")
    A = add(Sparse(gram(n)), Diag(1 + rng.random(n)), *(Factored.weighted(F, 0.1) for F in factors))
    basis, shifts = np.linalg.qr(rng.standard_normal((n, 5)))[0], rng.random(width)
    P = np.eye(n) - basis @ basis.T
    rhs, goal = P @ rng.standard_normal((n, width)), 1e3 * np.finfo(dtype).eps
    given = (
        A.single() if dtype is np.float32 else A,
        rhs.astype(dtype),
        shifts,
        np.full(width, goal),
    )
    with treated_as_large("strips"), threadpool_limits(2), own_threads():
        solved = conjugate_gradients(*given, 500, basis=basis.astype(dtype))
    assert solved.converged.all()
    assert_allclose(P @ A.matmat(solved.columns) + shifts * solved.columns, rhs, atol=goal)


@pytest.mark.parametrize("least", [-3e-6, -0.3e-6])
@pytest.mark.parametrize("seed", range(3))
def test_a_probe_from_several_starts_resolves_tau(seed, least):
    deviations = sp.diags_array(np.random.default_rng(seed).lognormal(0, seed / 2, 400))
    G = sp.csr_array(deviations @ gram(400, seed) @ deviations)
    A = add(Sparse(G), Diag(np.full(400, least - np.linalg.eigvalsh(G.toarray())[0])))
    with treated_as_large("strips"), own_threads():
        verdict = check_psd(A, 1e-6, np.random.default_rng(seed), Budget(memory=0))
    assert verdict.is_psd == (least > -1e-6) == (not verdict.is_negative)


@pytest.mark.slow
def test_one_small_variance_costs_the_audit_only_a_short_probe():
    scale = np.where(np.arange(1500), 1, 1e-3)
    G = sp.csr_array(sp.diags_array(scale) @ gram(1500) @ sp.diags_array(scale))
    U = np.random.default_rng(1).standard_normal((1500, 6)) * scale[:, None]
    constraint = sdls.Variance(U, equal=np.linspace(0.5, 1.5, 6), relative=True)
    result = sdls.solve(G, constraint, assume_psd=True, method="subspace")
    X, deviations = result.X.toarray(), np.sqrt(G.diagonal())
    assert result.success and result.nmatvec < 1000  # a probe to rtol takes about 3,000
    assert np.linalg.eigvalsh(X)[0] >= -1e-6 * X.diagonal().mean()
    assert np.linalg.eigvalsh(X / deviations / deviations[:, None])[0] >= -1e-3


@pytest.mark.parametrize("miss", [0.0, 1e-9, 1e-4])
def test_a_basis_spans_dependent_columns(miss):
    rng = np.random.default_rng(0)
    industries = np.eye(6)[rng.integers(6, size=300)]
    market = 1 + miss * rng.standard_normal((300, 1))
    basis = Basis(Sparse(gram(300)), (market, sp.csc_array(industries)))
    V = basis.expand(np.eye(basis.size))
    assert basis.size == 6 + (miss > 0)
    assert_allclose(V.T @ V, np.eye(basis.size), atol=1e-13)
    assert_allclose(basis.inside(market), market, atol=1e-13, rtol=0)
