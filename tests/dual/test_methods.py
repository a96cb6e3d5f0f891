"""Each method against the dense route, and against what its paper says of it."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

from ..problems.general import (
    KINDS,
    LOW_RANK,
    black_box,
    outer,
    random_case,
    random_entry_weights_case,
    random_matrix,
    verdict,
    with_spectrum,
)
from ..problems.papers import qi_sun, sun_bounded
from ..reference import Twin, assert_promises

forms = pytest.mark.parametrize("form", ["sparse", "factor", "scipy", "pylops"])
ROOT_FINDERS = [
    sdls.Bisection(),
    sdls.Bisection("arithmetic"),
    sdls.GuardedNewton(),
    sdls.GuardedNewton(0),
]


@pytest.mark.slow
@forms
@pytest.mark.parametrize("method", ["subspace", "projected-gradient", "quasi-newton"])
def test_matrix_free_methods_match_the_dense_route(method, form, eigensolver):
    case = random_case(
        5, n=90, form=form, spectrum="indefinite", kinds=LOW_RANK, twist="none", plain=True
    )
    result = case.solve(method=method, eigensolver=eigensolver)
    assert result.method == method and result.route != "dense"
    assert_promises(case.twin, result, optimum=case.solve().distance ** 2 / 2)


@pytest.mark.slow
@forms
@pytest.mark.parametrize("method", ["bisection", "guarded-newton"])
def test_root_finders_match_the_dense_route(method, form, eigensolver):
    rng = np.random.default_rng(0)
    (given, G), c = random_matrix(rng, 90, form, "indefinite"), rng.normal(size=(90, 1))
    b = 0.02 * (c.T @ G @ c)[0]
    result = sdls.solve(given, sdls.Variance(c, equal=b), method=method, eigensolver=eigensolver)
    assert result.nit > 0
    assert_promises(Twin(G, outer(c, c), b, b), result)


@pytest.mark.parametrize("method", ROOT_FINDERS, ids=repr)
@pytest.mark.parametrize("spectrum", ["definite", "repeated"])
def test_root_finders_with_bounds(method, spectrum):
    rng = np.random.default_rng(0)
    G, c = with_spectrum(rng, 20, spectrum), rng.normal(size=20)
    for low, high in [(0, 0.1), (2, 3), (0.5, 2), (0.95, 0.95), (1.01, np.inf), (0, 0)]:
        bounds = np.array([low, high]) * (c @ G @ c)
        for constraint in (
            sdls.Variance(c, lower=bounds[0], upper=bounds[1]),
            sdls.LowRank(c, [-1], lower=-bounds[1], upper=-bounds[0]),
        ):
            result = sdls.solve(G, constraint, method=method)
            assert result.distance == pytest.approx(sdls.solve(G, constraint).distance, rel=1e-6)
            if spectrum == "definite" and low > 0:  # W stays PSD, so the first guess is the root
                assert result.nit == 0


def test_guarded_newton_converges_quadratically():
    rng = np.random.default_rng(0)
    G, c = with_spectrum(rng, 100, "singular"), rng.normal(size=100)
    constraint = sdls.Variance(c, equal=0.01 * c @ G @ c)
    result = sdls.solve(
        black_box(G), constraint, method="guarded-newton", eigensolver="lanczos", rtol=1e-11
    )
    errors = np.array([step.violation for step in result.history])
    close = (errors[:-1] < 0.1) & (errors[:-1] > 1e-7)
    assert close.any() and np.all(errors[1:][close] < 2 * errors[:-1][close] ** 2 + 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "most"),
    [("guarded-newton", 15), ("bisection", 60), ("quasi-newton", 30), ("projected-gradient", 30)],
)
def test_black_box_of_size_100000(method, most):
    rng, n = np.random.default_rng(0), 100_000
    G = black_box(sdls.FactorModel(rng.normal(0, 0.01, (n, 3)), rng.uniform(0.5, 2, n)))
    c = rng.normal(size=n)
    b = 0.05 * c @ (G @ c)
    tracemalloc.start()
    result = sdls.solve(G, sdls.Variance(c, equal=b), method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < result.nit <= most and peak < 200e6
    assert c @ (result.X @ c) == pytest.approx(b, rel=1e-6)
    assert result.distance == pytest.approx(sdls.solve(G, sdls.Variance(c, equal=b)).distance)


@pytest.mark.parametrize("step", [1.0, "safe", "diminishing", lambda k: 1 + 1 / (k + 2)])
def test_step_rules(step):
    case = random_case(
        2, n=30, form="dense", spectrum="singular", kinds=LOW_RANK, twist="none", plain=True
    )
    assert_promises(case.twin, case.solve(method=sdls.ProjectedGradient(step=step)))


def test_a_step_too_long_is_reported():
    case = random_case(
        2, n=30, form="dense", spectrum="definite", kinds=LOW_RANK, twist="none", plain=True
    )
    assert case.solve(method=sdls.ProjectedGradient(step=50.0)).status.name == "STALLED"


def test_quasi_newton_goes_beyond_the_reach_of_function_values():
    case = random_case(
        4, n=20, form="dense", spectrum="indefinite", kinds=KINDS, twist="none", plain=True
    )
    assert_promises(case.twin, case.solve(method="quasi-newton", rtol=1e-11), rtol=1e-11)


@pytest.mark.parametrize(
    "method", ["newton", "bfgs-newton", "smoothing-newton", "alternating-projections"]
)
@pytest.mark.parametrize("seed", range(4))
def test_dense_methods(method, seed):
    case = random_case(seed, n=25, spectrum="indefinite", kinds=KINDS, twist="none")
    result = case.solve(method=method)
    assert result.method == method
    assert_promises(case.twin, result)


@pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")
def test_alternating_projections_is_the_gradient_method():
    """Theorem 5.1 of Malick (2004), with Higham's (2002) algorithm written out."""
    G = qi_sun("5.6", 12)
    Y, correction = G, 0
    for steps in range(6):
        values, vectors = np.linalg.eigh(Y - correction)
        X = vectors * values.clip(0) @ vectors.T
        correction, Y = X - (Y - correction), X + np.diag(1 - np.diag(X))
        for method in ("alternating-projections", sdls.ProjectedGradient(step=1.0)):
            result = sdls.nearest_correlation(G, method=method, maxiter=steps)
            assert_allclose(result.X.toarray(), X, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "alpha", "most"), [("5.5", 10, 11), ("5.6", 0, 7), ("5.7", 0, 11), ("5.8", 1, 11)]
)
def test_newton_steps_at_n_1000(example, alpha, most):
    result = sdls.nearest_correlation(qi_sun(example, 1000, alpha), method="newton")
    X = result.X.toarray()
    assert result.nit <= most and np.all(np.diag(X) == 1) and np.linalg.eigvalsh(X)[0] > -1e-11


@pytest.mark.slow
def test_smoothing_newton_steps_at_n_1000():
    result = sdls.solve(*sun_bounded(1000, 10, True), method="smoothing-newton")
    assert result.nit <= 15
    assert result.distance == pytest.approx(sdls.solve(*sun_bounded(1000, 10, True)).distance)


def test_mixed_precision_keeps_the_promises():
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(60, 1)) + rng.normal(size=(60, 650))
    G = np.corrcoef(returns, rowvar=False).round(1)
    result = sdls.nearest_correlation(G)
    X, y = result.X.toarray(), result.multipliers[0]
    spectrum = np.linalg.eigvalsh(G - np.diag(y)).clip(max=0)
    bound = spectrum @ spectrum / 2 - y @ y / 2
    assert result.route == "dense" and np.linalg.eigvalsh(X)[0] > -1e-12
    assert np.sum((X - G) ** 2) / 2 == pytest.approx(bound, rel=1e-6)


@pytest.mark.slow
def test_a_hundred_thousand_bounded_entries():
    G = qi_sun("5.6", 450)
    rows, cols = np.triu_indices(450, 1)
    result = sdls.nearest_correlation(
        G, constraints=[sdls.Entries(rows, cols, lower=-0.3, upper=0.3)]
    )
    X = result.X.toarray()
    assert np.abs(X[rows, cols]).max() == pytest.approx(0.3) and np.linalg.eigvalsh(X)[0] > -1e-10


@pytest.mark.slow
def test_entry_weights_report_a_runaway_variance():
    """With no weight on X[1, 1], the distance tends to zero only as that variance grows."""
    G, H = np.array([[0.0, 1.0], [1.0, 0.0]]), np.array([[1.0, 1.0], [1.0, 0.0]])
    with pytest.warns(sdls.ConvergenceWarning):
        assert not sdls.nearest_psd(G, entry_weights=H).success


@pytest.mark.parametrize("seed", range(10))
def test_entry_weights_agree_with_cvxpy(seed):
    case = random_entry_weights_case(seed)
    assert verdict(case, case.solve()) == "solved"


def test_entry_weights_complete_a_matrix():
    rng = np.random.default_rng(0)
    truth = np.corrcoef(rng.normal(size=(30, 60)))
    known = np.triu(rng.random((30, 30)) < 0.5)
    known = known | known.T
    X = sdls.nearest_correlation(np.where(known, truth, 0.9), entry_weights=known).X.toarray()
    assert_allclose(X[known], truth[known], atol=1e-9)
    assert np.linalg.eigvalsh(X)[0] > -1e-12


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.linalg.aslinearoperator])
def test_project_conic_agrees_with_cvxpy(form):
    import cvxpy as cp

    def onto_cones(x):
        """The orthant, times a second-order cone."""
        t, norm = x[5], np.linalg.norm(x[6:])
        height = max(t + norm, 0) / 2
        cone = x[5:] if norm <= t else np.append(height, height * x[6:] / norm)
        return np.append(x[:5].clip(0), cone)

    rng = np.random.default_rng(0)
    point, A = rng.normal(size=10), rng.normal(size=(3, 10)) * [[1e-3], [1], [1e3]]
    b = A @ onto_cones(np.append(rng.random(5), [3, 1, 1, 1, 1]))
    x = cp.Variable(10)
    cp.Problem(
        cp.Minimize(cp.sum_squares(x - point)), [A @ x == b, x[:5] >= 0, cp.SOC(x[5], x[6:])]
    ).solve()
    found = sdls.project_conic(point, onto_cones, form(A), b)
    assert found.success
    assert_allclose(found.x, x.value, atol=1e-4)
    assert_allclose(found.x, onto_cones(point - A.T @ found.multipliers), atol=1e-12)


def test_project_conic_reports_a_plane_that_misses():
    with pytest.warns(sdls.ConvergenceWarning, match="no point of the cone"):
        assert not sdls.project_conic([1.0, 2.0], lambda x: x.clip(0), [[1, 1]], [-1]).success
