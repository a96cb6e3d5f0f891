"""Both eigensolvers pass the same tests; checks and counts tell the truth."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lowrank_sdls as sdls
from lowrank_sdls._operators import BlackBox, Dense, Diag, Factored, add, watch
from lowrank_sdls._spectrum.basis import Basis
from lowrank_sdls._spectrum.block_lanczos import LanczosRun, lanczos_steps_on, with_top_lowered
from lowrank_sdls._spectrum.check import Budget, check_psd
from lowrank_sdls._spectrum.inertia import negative_inertia
from lowrank_sdls._spectrum.quadrature import Quadrature

from ..problems.general import black_box

N = 300
NEGATIVES = {
    "none": [],
    "one": [-1.0],
    "repeated": [-1.0] * 10,
    "clustered": list(-1 + 1e-7 * np.arange(8)),
    "many": list(np.linspace(-2, -0.2, 40)),
}


def with_eigenvalues(values):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))[0]
    matrix = basis * values @ basis.T
    return (matrix + matrix.T) / 2


def hidden(values):
    """A black box with these eigenvalues, and unit vectors as its eigenvectors."""
    return BlackBox(black_box(sp.diags_array(values)))


@pytest.mark.parametrize("method", ["subspace", "projected-gradient"])
@pytest.mark.parametrize("negatives", NEGATIVES.values(), ids=NEGATIVES)
def test_whole_negative_part(eigensolver, negatives, method):
    matrix = with_eigenvalues(np.append(negatives, np.linspace(0, 2, N - len(negatives))))
    result = sdls.nearest_psd(black_box(matrix), method=method, eigensolver=eigensolver, rtol=1e-12)
    values, vectors = np.linalg.eigh(matrix)
    assert result.distance == pytest.approx(np.linalg.norm(negatives), rel=1e-11, abs=1e-13)
    assert_allclose(result.X.toarray(), vectors * values.clip(0) @ vectors.T, atol=1e-6)


def test_zero_matrix(eigensolver):
    result = sdls.nearest_psd(black_box(np.zeros((N, N))), eigensolver=eigensolver)
    assert result.success and result.distance == 0


@pytest.mark.parametrize("spike", [1.0, 1e8])
def test_a_lanczos_basis_stays_orthonormal_and_knows_its_products(spike):
    rng, values = (
        np.random.default_rng(0),
        np.append(spike * np.arange(1, 4), np.linspace(-1, 1, 997)),
    )
    basis = Basis(hidden(values), (rng.normal(size=(1000, 2)),), keep_products=True)
    for start in rng.normal(size=(2, 1000, 3)):
        assert lanczos_steps_on(basis, Diag(np.zeros(1000)), start, 90) == 90
        basis.restart(np.linalg.eigh(basis.projected)[1][:, :60])
    V = basis.expand(eye := np.eye(basis.size))
    assert_allclose(V.T @ V, eye, atol=1e-13)
    assert_allclose(basis.product(eye, V), values[:, None] * V, atol=1e-13 * spike)
    assert_allclose(basis.projected, V.T * values @ V, atol=1e-13 * spike)


@pytest.mark.parametrize("spikes", [0, 1, 7])
def test_the_dominant_pairs_are_the_spikes(spikes):
    rng, values = np.random.default_rng(0), np.linspace(0.1, 1, 3000)
    values[:spikes] = np.geomspace(1e5, 30, spikes)
    basis = Basis(hidden(values), keep_products=True)
    lanczos_steps_on(basis, Diag(np.zeros(3000)), rng.normal(size=(3000, 2)), 40)
    found = LanczosRun(basis, 400, 400).dominant
    assert (found is None) == (spikes == 0)
    assert not spikes or (found.vectors.shape[1] == spikes and 0.9 < found.level <= 1)


@pytest.mark.parametrize("seed", range(3))
def test_flattening_keeps_every_sign_however_rough_the_vectors(seed):
    A = with_eigenvalues(np.r_[1e4, 300, -1e-3, -2, np.linspace(1e-3, 1, 56)])
    V = np.linalg.qr(A @ np.random.default_rng(seed).normal(size=(60, 4)))[0]
    values = np.linalg.eigvalsh(with_top_lowered(Dense(A), V, A @ V, 1.0).toarray())
    assert np.count_nonzero(values < 0) == 2 and values[-1] < 3


def test_missing_primme_gives_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "primme", None)
    with pytest.raises(ImportError, match=r"pip install .*\[primme\]"):
        sdls.nearest_psd(np.eye(2), eigensolver="primme")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("least", [-3e-6, 0.0])
def test_probe_sees_one_eigenvalue_under_a_cluster_at_zero(least, seed):
    values = np.linspace(0, 1, 2000) ** 4
    values[0] = least
    verdict = check_psd(hidden(values), 1e-6, np.random.default_rng(seed), Budget(memory=0))
    if least:
        assert values @ verdict.directions[:, 0] ** 2 < -1e-6
    else:
        assert verdict.evidence.level == "probed" and "below 0.001" in verdict.evidence.how


@pytest.mark.parametrize("least", [-3e-6, 0.0])
@pytest.mark.parametrize("n", [600, 1200])
def test_a_long_probe_gives_way_to_forming_the_matrix(n, least):
    A, products = with_eigenvalues(np.append(least, np.linspace(0, 1, n - 1) ** 4)), []
    X = watch(BlackBox(black_box(A)), products.append)
    verdict = check_psd(X, 1e-6, np.random.default_rng(0), Budget(memory=1e9))
    assert sum(products) < 3 * n and verdict.is_psd == (least == 0)
    if least:
        assert np.all(np.sum(verdict.directions * (A @ verdict.directions), axis=0) < -1e-6)
    else:
        assert verdict.evidence.level == "proved"


def test_a_look_that_runs_out_says_neither():
    X = hidden(np.append(-1e-5, np.linspace(0, 1, 2000) ** 4))
    assert check_psd(X, 1e-6, np.random.default_rng(0), Budget(0, steps=20)).is_unknown


@pytest.mark.parametrize("excess", [-1e-5, 1e-5])
def test_proofs_by_inertia_and_cholesky(excess):
    rng = np.random.default_rng(0)
    d, u = rng.uniform(0.5, 2, N), rng.normal(size=(N, 1))
    model = add(Diag(d), Factored.weighted(u, -(1 + excess) / np.sum(u[:, 0] ** 2 / d)))
    for operator, word in ((model, "inertia"), (Dense(model.toarray()), "Cholesky")):
        evidence, directions, _ = check_psd(operator, 1e-9, rng, Budget(1e9))
        if excess < 0:
            assert evidence.level == "proved" and word in evidence.how
        else:
            assert np.sum(directions * operator.matmat(directions)) < 0


@pytest.mark.parametrize("steps", [30, 120])
@pytest.mark.parametrize("seed", range(5))
def test_quadrature_never_overstates_a_count(seed, steps):
    def at_least(values):
        return Quadrature.of(Diag(values), np.random.default_rng(seed), steps).at_least(-1e-9)

    assert 3500 < at_least(np.linspace(-1, 3, 20_000)) <= 5000
    assert at_least(np.linspace(0, 1, 20_000) ** 4) == 0
    assert at_least(np.r_[-1e-3, np.zeros(10_000), np.linspace(0, 1e3, 10_000)]) <= 1
    assert 1 <= at_least(np.r_[-1, -2, -3, np.linspace(0, 1, 20_000)]) <= 3


@pytest.mark.parametrize("least", [0.0, -1e-3])
def test_a_short_look_counts_where_rounding_blurs_only_the_zeros(least):
    """The eigenvalues are `least`, zero and one, from terms that cancel to five digits."""
    Q, products = np.linalg.qr(np.random.default_rng(0).normal(size=(N, 2)))[0], []
    terms = Factored.weighted(Q, 1e5), Factored.weighted(Q, np.array([least, 0.0]) - 1 - 1e5)
    X = watch(add(Diag(np.ones(N)), *terms), products.append)
    assert negative_inertia(X.split(), 0.0) is None
    verdict = check_psd(X, 0.0, np.random.default_rng(1), Budget(0, steps=32))
    assert verdict.is_negative == (least < 0) and not products
