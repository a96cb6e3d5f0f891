"""Both eigensolver back ends pass the same tests; probes and counts tell the truth."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lowrank_sdls as sdls
from lowrank_sdls._operators import BlackBox, Dense, Diag, Factored, add, watch
from lowrank_sdls._spectrum.backends import BACKENDS
from lowrank_sdls._spectrum.certify import Evidence, certify, negative_inertia, shows_negative
from lowrank_sdls._spectrum.eigensolvers import Search, TooManyNegatives, negative_part
from lowrank_sdls._spectrum.estimates import estimate_spectrum
from lowrank_sdls._spectrum.krylov import probe_from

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


def find(name, matrix, start=None, tolerance=1e-8, capacity=100):
    search = Search(2.0, 1e-7, capacity, False, np.random.default_rng(0))
    start = np.empty((N, 0)) if start is None else start
    return negative_part(BACKENDS[name], BlackBox(black_box(matrix)), start, tolerance, search)


@pytest.mark.parametrize("negatives", NEGATIVES.values(), ids=NEGATIVES)
def test_whole_negative_part(eigensolver, negatives):
    matrix = with_eigenvalues(np.append(negatives, np.linspace(0, 2, N - len(negatives))))
    ritz, finished = find(eigensolver, matrix)
    Q = ritz.vectors[:, : ritz.count]
    assert finished
    assert_allclose(ritz.values[: ritz.count], negatives, atol=1e-8)
    assert_allclose(matrix @ Q, Q * negatives, atol=1e-7)
    assert_allclose(Q.T @ Q, np.eye(len(negatives)), atol=1e-10)


def test_zero_matrix(eigensolver):
    ritz, finished = find(eigensolver, np.zeros((N, N)))
    assert finished and ritz.count == 0


@pytest.mark.slow
def test_says_when_it_could_not_finish(eigensolver):
    matrix = with_eigenvalues(np.append([-1.0, -0.5], np.linspace(0, 2, N - 2)))

    class Rounded:  # products good to 7 digits cannot give 12
        def __matmul__(self, block):
            return (matrix @ block).astype(np.float32).astype(float)

        shape = matrix.shape

    assert not find(eigensolver, Rounded(), tolerance=1e-12).finished
    with pytest.raises(TooManyNegatives):
        find(eigensolver, with_eigenvalues(np.linspace(-2, 2, N)), capacity=10)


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
    operator = Diag(values)
    hidden = BlackBox(
        type("Box", (), {"shape": (2000, 2000), "matmat": staticmethod(operator.matmat)})
    )
    verdict = certify(hidden, 1e-6, np.random.default_rng(seed), 0)
    if least:
        assert values @ verdict[:, 0] ** 2 < -1e-6
    else:
        assert verdict.level == "probed"


@pytest.mark.parametrize("excess", [-1e-5, 1e-5])
def test_proofs_by_inertia_and_cholesky(excess):
    rng = np.random.default_rng(0)
    d, u = rng.uniform(0.5, 2, N), rng.normal(size=(N, 1))
    model = add(Diag(d), Factored.weighted(u, -(1 + excess) / np.sum(u[:, 0] ** 2 / d)))
    for operator, word in ((model, "inertia"), (Dense(model.toarray()), "Cholesky")):
        verdict = certify(operator, 1e-9, rng, 1e9)
        if excess < 0:
            assert isinstance(verdict, Evidence) and word in verdict.how
        else:
            assert np.sum(verdict * operator.matmat(verdict)) < 0


def test_shifted_residuals_come_free():
    """Judging a run at a further shift takes the steps of a run at that shift."""
    values, start = np.linspace(0, 1, 3000) ** 2, np.random.default_rng(0).normal(size=(3000, 1))
    steps = []
    for shift, further in ((1e-3, 0.0), (1e-7, 1e-3 - 1e-7)):
        counted = []
        operator = watch(Diag(values), counted.append)
        assert probe_from(operator, shift, start, lambda _: 1e-3, 5000, further).clear
        steps.append(len(counted))
    assert steps[0] == pytest.approx(steps[1], abs=1)


def test_spectrum_estimate():
    rng = np.random.default_rng(0)
    found = estimate_spectrum(Diag(np.linspace(-1, 3, 20_000)), 1e-9, rng, 60)
    assert found.at_least <= 5000 and found.negatives == pytest.approx(5000, rel=0.1)
    assert estimate_spectrum(Diag(np.linspace(0, 1, 20_000) ** 4), 1e-9, rng, 60).negatives == 0


@pytest.mark.parametrize("least", [0.0, -1e-3])
def test_a_short_look_counts_where_rounding_blurs_only_the_zeros(least):
    """The eigenvalues are `least`, zero and one, from terms that cancel to five digits."""
    Q, products = np.linalg.qr(np.random.default_rng(0).normal(size=(N, 2)))[0], []
    terms = Factored.weighted(Q, 1e5), Factored.weighted(Q, np.array([least, 0.0]) - 1 - 1e5)
    X = watch(add(Diag(np.ones(N)), *terms), products.append)
    assert negative_inertia(X.split(), 0.0) is None
    assert shows_negative(X, np.ones(N), np.random.default_rng(1)) == (least < 0)
    assert sum(products) == (least < 0)
