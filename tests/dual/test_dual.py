"""Constraints against their matrices, and each dual's derivatives against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lowrank_sdls._api.run import read_call
from lowrank_sdls._api.solve import with_defaults
from lowrank_sdls._dual import hessian
from lowrank_sdls._dual.dense_dual import DenseDual
from lowrank_sdls._dual.methods.projected_gradient import lipschitz
from lowrank_sdls._dual.warm_start import WarmStart
from lowrank_sdls._engines.matrix_free.partial_dual import PartialDual
from lowrank_sdls._operators import Dense
from lowrank_sdls._transforms.standard.form import standardize

from ..problems.general import KINDS, random_case, symmetric

MIXES = [[kind] for kind in KINDS] + [list(KINDS)]


def job_for(kinds, n=12):
    case = random_case(
        3, n=n, form="dense", spectrum="indefinite", kinds=kinds, twist="none", plain=True
    )
    return standardize(read_call(case.G, case.constraints, with_defaults({}))), case.twin


@pytest.mark.parametrize("kinds", MIXES, ids="+".join)
def test_constraint_map_matches_its_matrices(kinds):
    job, twin = job_for(kinds)
    A, rng = job.call.constraints.A, np.random.default_rng(0)
    X, y, (L, R) = symmetric(rng, 12), rng.normal(size=A.m), rng.normal(size=(2, 12, 3))
    combined = np.einsum("k,kij->ij", y, twin.A)
    for same in (A, A.low_rank_if_small()):
        assert_allclose(same.measure(Dense(X)), twin.values(X), atol=1e-11)
        assert_allclose(same.adjoint(y).toarray(), combined, atol=1e-11)
        assert_allclose(same.gram(y), twin.values(combined), atol=1e-9)
        assert_allclose(same.norms(), np.linalg.norm(twin.A, axis=(1, 2)))
        assert_allclose(same.measure_outer(L, R), twin.values(L @ R.T), atol=1e-11)
        assert_allclose(
            same.congruent(L).measure(Dense(X[:3, :3])), twin.values(L @ X[:3, :3] @ L.T)
        )


@pytest.mark.parametrize("form", ["explicit", "positive side", "negative side", "partial"])
@pytest.mark.parametrize("kinds", MIXES, ids="+".join)
def test_gradient_and_hessian(kinds, form, monkeypatch):
    problem = job_for(kinds, n=210 if form == "negative side" else 12)[0].problem
    if form != "explicit":
        monkeypatch.setattr(hessian, "_MOST_CONSTRAINTS", 0)
    dual = DenseDual(problem)
    y, h = np.random.default_rng(1).normal(0, 0.1, (2, problem.A.m))
    point, ahead, behind = dual.at(y), dual.at(y + 1e-5 * h), dual.at(y - 1e-5 * h)
    if form == "partial":
        point = PartialDual(problem, 100, WarmStart(y, point.eigenvectors)).at(y)
    assert_allclose(point.values @ h, (ahead.smooth - behind.smooth) / 2e-5, rtol=1e-5, atol=1e-8)
    assert_allclose(point.hessian().times(h), (behind.values - ahead.values) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("n", [6, 40])
def test_lipschitz_constant_is_the_gram_matrix_norm(n):
    problem = job_for(list(KINDS), n)[0].problem
    flat = np.array([problem.A.adjoint(unit).toarray().ravel() for unit in np.eye(problem.A.m)])
    assert lipschitz(problem) == pytest.approx(np.linalg.norm(flat, 2) ** 2, rel=1e-3)
