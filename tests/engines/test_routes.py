"""The structured routes: when they are taken, and that they give the dense route's answer."""

import logging
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import lowrank_sdls as sdls
from lowrank_sdls._engines import dense, negatives
from lowrank_sdls._transforms.standard import form as standard_form

from ..problems.general import black_box, symmetric, with_spectrum


def assert_as_dense(result, G, constraints=(), **options):
    twin = sdls.solve(G, constraints, method="newton", **options)
    X = result.X.toarray()
    assert result.distance == pytest.approx(twin.distance, rel=1e-6)
    assert np.linalg.norm(X - twin.X.toarray()) <= 2e-3 * twin.distance
    assert np.linalg.eigvalsh(X)[0] >= np.min(options.get("floor", 0)) - 1e-6 * np.trace(X) / len(X)
    assert_allclose(result.summary().after, twin.summary().after, rtol=1e-2, atol=1e-3)


def shuffled_blocks(blocks, seed=0):
    G = sp.block_diag([sp.coo_array(block) for block in blocks], format="csr")
    order = np.random.default_rng(seed).permutation(G.shape[0])
    return sp.csr_array(G[order][:, order]), np.argsort(order)


def band(n, width, seed=0):
    rng = np.random.default_rng(seed)
    upper = sp.diags_array(
        [rng.uniform(-0.2, 0.7, n - k) for k in range(1, width + 1)], offsets=range(1, width + 1)
    )
    return sp.csr_array(upper + upper.T + sp.eye_array(n))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_scalar_plus_low_rank(form):
    rng = np.random.default_rng(0)
    G, U = sdls.SampleCovariance(form(rng.normal(size=(20, 500)))), rng.random((500, 3))
    constraints = [
        sdls.Trace(equal=G.trace()),
        sdls.Variance(U, equal=1.3 * np.sum(U * (G @ U), axis=0)),
        sdls.Entries(0, 1, lower=0.5),
    ]
    result = sdls.solve(G, constraints, floor=0.3)
    assert result.route == "scalar-plus-low-rank"
    assert_as_dense(result, G, constraints, floor=0.3)


def test_few_negative_eigenvalues_take_the_subspace_route():
    G = with_spectrum(np.random.default_rng(0), 600, "repeated")
    constraints = [
        sdls.Diagonal(equal=np.diag(G)),
        sdls.Entries(range(250), range(1, 251), lower=-0.01),
    ]
    result = sdls.solve(G, constraints)
    assert (result.route, result.certificate.evidence) == ("subspace", "a Cholesky factorisation")
    assert_as_dense(result, G, constraints)


def test_a_large_negative_part_falls_back_to_dense(monkeypatch):
    G = symmetric(np.random.default_rng(0), 450)
    monkeypatch.setattr(negatives, "count_negatives", lambda *_: negatives.Count(0, 1))
    result = sdls.nearest_psd(G)
    assert result.route == "dense" and "proved negative" in result.message
    assert result.distance == pytest.approx(np.linalg.norm(np.linalg.eigvalsh(G).clip(max=0)))


def test_an_engine_is_one_value_in_the_table(monkeypatch):
    """The example in docs/code.md, which `solve` and `diagnose` must both follow."""
    page = (Path(__file__).parents[2] / "docs/code.md").read_text("utf-8")
    names = {"__package__": "lowrank_sdls._engines", "__name__": "lowrank_sdls._engines.diagonal"}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1], names)
    engines = [names["DiagonalEngine"](), *standard_form.ENGINES]
    monkeypatch.setattr(standard_form, "ENGINES", engines)
    G = sp.diags_array(np.linspace(-1, 1, 501))
    result, found = sdls.nearest_psd(G), sdls.diagnose(G)
    assert result.route == found.route == "diagonal" and found.reason in result.message
    assert_allclose(result.X.diagonal(), G.diagonal().clip(0), atol=1e-15)


def test_a_long_dense_solve_is_announced(monkeypatch, caplog):
    monkeypatch.setattr(dense, "MINUTES_OF_DENSE", 400)
    with caplog.at_level(logging.WARNING, "lowrank_sdls"):
        sdls.nearest_psd(band(450, 3))
    assert "eigenvalues are negative" in caplog.text and "keep_pattern" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0, 0.01])
def test_tall_factor_model_is_compressed_and_stays_small(floor):
    rng, n = np.random.default_rng(0), 60_000
    model = sdls.FactorModel(rng.normal(0.05, 0.1, (n, 5)), 0.02 + rng.lognormal(-2, 1, n))
    books = sp.random_array((n, 12), density=0.002, rng=rng).toarray()
    constraint = sdls.Variance(
        books, equal=np.sum(books * (model @ books), 0) * np.linspace(0.3, 1.5, 12)
    )
    tracemalloc.start()
    result = sdls.solve(model, constraint, floor=floor)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.nit <= 2 and result.certificate.psd == "proved"
    assert peak < 4 * 8 * n * (5 + 12)
    assert result.distance == pytest.approx(
        sdls.solve(black_box(model), constraint, floor=floor).distance
    )


@pytest.mark.slow
def test_floor_above_some_specific_variances():
    rng, n = np.random.default_rng(0), 1200
    specific = np.where(np.arange(n) < 40, 0.0, rng.lognormal(-1, 1, n))
    model, u = sdls.FactorModel(rng.normal(0.5, 0.3, (n, 4)), specific), rng.random(n)
    constraint = sdls.Variance(u, equal=0.5 * u @ (model @ u))
    result = sdls.solve(model, constraint, floor=0.02)
    assert (result.route, result.certificate.psd) == ("subspace", "proved")
    assert_as_dense(result, model, constraint, floor=0.02)


@pytest.mark.slow
def test_components_of_every_kind():
    rng = np.random.default_rng(0)
    blocks = [symmetric(rng, size) for size in (1, 1, 2, 5, 5, 40, 210)]
    G, place = shuffled_blocks([*blocks, with_spectrum(rng, 420, "repeated")])
    u, v = np.zeros((2, G.shape[0]))
    u[place[2:7]], v[place[-30:]] = 1, 1  # u joins two blocks
    constraints = [
        sdls.Variance(np.column_stack([u, v]), equal=[1, 2]),
        sdls.Diagonal(place[:60], upper=0.5),
    ]
    result = sdls.solve(G, constraints, floor=0.01)
    assert result.route == "components"
    assert_as_dense(result, G, constraints, floor=0.01)
    assert sdls.diagnose(G, [sdls.Trace(equal=100)]).route != "components"


def test_contradiction_inside_a_component():
    G = sp.block_diag([sp.coo_array(np.eye(4) + 0.1)] * 150)
    cycle = sdls.Entries([8, 9, 10, 11], [9, 10, 11, 8], equal=[0.9, 0.9, 0.9, -0.9])
    with pytest.warns(sdls.ConvergenceWarning, match=r"X\[11, 8\]"):
        assert sdls.nearest_correlation(G, constraints=[cycle]).status.name == "INFEASIBLE"


@pytest.mark.slow
def test_block_diagonal_of_size_120000_is_exact():
    half = np.random.default_rng(0).normal(size=(20_000, 6, 6))
    values, vectors = np.linalg.eigh(half + half.mT)
    G, _ = shuffled_blocks(list(half + half.mT))
    exact, _ = shuffled_blocks(list(vectors * values.clip(0)[:, None] @ vectors.mT))
    assert abs(sdls.nearest_psd(G).X.tosparse() - exact).max() < 1e-12
    assert_array_equal(sdls.nearest_correlation(G).X.tosparse().diagonal(), 1)


@pytest.mark.slow
def test_hopeless_problems_are_refused_with_a_way_out():
    n = 10**6
    tridiagonal = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    with pytest.raises(sdls.ProblemTooLargeError, match=r"About 3\d\d,\d+ of.*keep_pattern"):
        sdls.nearest_correlation(tridiagonal)


@pytest.mark.slow
def test_diagnose():
    G = band(1500, 4)
    values, found = np.linalg.eigvalsh(G.toarray()), sdls.diagnose(G)
    assert found.least_eigenvalue == pytest.approx(values[0], rel=1e-3)
    assert found.negative_eigenvalues == pytest.approx(np.sum(values < 0), rel=0.15)
    assert (found.n, found.route, found.exact) == (1500, "dense", False)
    assert "sparse" in repr(found) and found.memory > 8 * 1500**2
    assert sdls.diagnose(G, max_memory=1e7).route == "polynomial"
    refused = sdls.diagnose(G, sdls.Diagonal(equal=1), max_memory=1e7)
    assert refused.route is None and "keep_pattern" in refused.reason
    assert sdls.diagnose(G, max_memory=2e7, keep_pattern=True).route == "pattern"


def test_the_margin_of_a_small_floor_does_not_spoil_the_reduction():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((30, 900)) * rng.lognormal(0, 0.5, 900)
    target = sdls.Variance(np.ones(900), equal=2.0, relative=True)
    floor = 16 * np.finfo(float).eps * 900 * data.var(axis=0).max() / 1e-6 * 2
    result = sdls.solve(sdls.SampleCovariance(data), target, floor=floor)
    twin = sdls.solve(np.cov(data.T), target, floor=floor, method="newton")
    assert result.route == "scalar-plus-low-rank"
    assert result.distance == pytest.approx(twin.distance, rel=1e-6)
    assert np.linalg.eigvalsh(result.X.toarray())[0] >= floor * (1 - 1e-6)
