"""Without a floor, Cholesky accepts X; and a singular optimum is announced and never inverted."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import lowrank_sdls as sdls

from ..problems.forms import form_case
from ..problems.general import black_box, symmetric
from ..problems.mixed import mixed_case


def noisy(n, seed=0):
    return np.eye(n) + 0.4 * symmetric(np.random.default_rng(seed), n) * (1 - np.eye(n))


def band(n, beside=0.7):
    return sp.diags_array([beside, 1, beside], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def model(n):
    rng = np.random.default_rng(0)
    return sdls.FactorModel(rng.normal(0.5, 0.3, (n, 3)), rng.uniform(0.1, 0.5, n))


def path_laplacian(n):
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    return sp.csr_array(steps.T @ steps)


def squeeze(n):
    return sdls.Variance(np.cos(np.arange(n)) + 1, equal=0.001, relative=True)


STRESS = sdls.Entries([0], [1], equal=5.0)
OPERATOR = black_box(band(450, 0.4))
SINGULAR = {
    "dense": lambda: sdls.nearest_psd(noisy(40)),
    "unit diagonal": lambda: sdls.nearest_correlation(noisy(40)),
    "mixed units": lambda: sdls.nearest_covariance(
        noisy(9) * np.outer(*[np.logspace(-2, 2, 9)] * 2)
    ),
    "nothing left": lambda: sdls.nearest_psd(-np.eye(3)),
    "an empty row": lambda: sdls.nearest_psd(np.diag([1.0, 0.0, 2.0])),
    "short sample": lambda: sdls.nearest_correlation(np.corrcoef(noisy(30)[:, :5])),
    "subspace": lambda: sdls.solve(band(450, 0.4), STRESS, method="subspace"),
    "operator": lambda: sdls.solve(OPERATOR, STRESS),
    "model": lambda: sdls.solve(model(450), STRESS),
    "model, variances kept": lambda: sdls.nearest_covariance(model(450), constraints=squeeze(450)),
    "low rank": lambda: sdls.solve(sdls.SampleCovariance(noisy(450)[:9]), squeeze(450)),
    "blocks": lambda: sdls.nearest_correlation(sp.block_diag([sp.coo_array(noisy(15))] * 30)),
    "entry weights": lambda: sdls.nearest_correlation(noisy(12), entry_weights=abs(noisy(12, 1))),
    "small pattern": lambda: sdls.nearest_correlation(band(30), keep_pattern=True),
    "large pattern": lambda: sdls.nearest_correlation(band(1100), keep_pattern=True),
    "valid pattern": lambda: sdls.nearest_psd(path_laplacian(1100), keep_pattern=True),
    "pattern beside factors": lambda: sdls.nearest_covariance(
        sdls.FactorModel(np.ones(600), band(600)), keep_pattern=True
    ),
    "inverse weights": lambda: sdls.solve(np.eye(3), STRESS, weights="inverse"),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_optimum_has_a_cholesky_factor_but_no_inverse(name, tmp_path):
    result = SINGULAR[name]()
    result.save(tmp_path / "saved.npz")
    assert "singular" in result.message
    for X in (result.X, sdls.load(tmp_path / "saved.npz", G=OPERATOR).X):
        np.linalg.cholesky(X.toarray())
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            X.logdet()
        with pytest.raises(np.linalg.LinAlgError, match="floor"):
            X.solve(np.ones(X.shape[0]))


@pytest.mark.parametrize("seed", range(20))
def test_the_margin_is_of_rounding_size_and_keeps_a_unit_diagonal(seed):
    G = np.corrcoef(np.random.default_rng(seed).normal(size=(25, 6)))
    X = sdls.nearest_correlation(G).X.toarray()
    np.linalg.cholesky(X)
    assert_array_equal(X.diagonal(), 1.0)
    assert_allclose(X, G, rtol=0, atol=1e-12)


@pytest.mark.parametrize("least", [1.0, 1e-9, 1e-15])
def test_what_cholesky_accepts_comes_back_unchanged(least):
    G = np.array([[1.0, 1.0], [1.0, 1.0 + least]])
    result = sdls.nearest_psd(G)
    assert_array_equal(result.X.toarray(), G)
    assert ("singular" in result.message) == (least < 1e-12)


@pytest.mark.parametrize("options", [{"floor": 1e-3}, {"max_condition": 1e4}])
def test_the_advice_gives_an_inverse(options):
    result = sdls.nearest_correlation(noisy(40), **options)
    assert "singular" not in result.message
    assert result.X.logdet() == pytest.approx(np.linalg.slogdet(result.X.toarray())[1])


def test_a_forced_zero_stays_zero_and_no_floor_is_advised():
    result = sdls.solve(noisy(5), sdls.Diagonal([2], equal=0))
    assert not result.X.toarray()[2].any()
    assert "singular" in result.message and "floor" not in result.message


def test_a_factor_that_fills_the_only_null_vector_of_a_pattern():
    grid = sp.kronsum(path_laplacian(25), path_laplacian(24))
    G = sdls.FactorModel(np.ones(600), grid - 1e-4 * sp.eye_array(600))
    result = sdls.nearest_psd(G, keep_pattern=True)
    assert result.X.logdet() == pytest.approx(np.linalg.slogdet(result.X.toarray())[1])


def test_a_pattern_that_is_indefinite_below_the_tolerance_is_still_made_definite():
    result = sdls.nearest_psd(path_laplacian(1100) - 1e-9 * sp.eye_array(1100), keep_pattern=True)
    np.linalg.cholesky(result.X.toarray())
    assert 0 < result.distance < 1e-8 * 1100**0.5


def test_a_model_of_low_rank_says_so():
    result = sdls.nearest_correlation(noisy(8), rank=2)
    assert "singular" in result.message and not result.X.to_factor_model().specific_variance.any()


def test_logdet_under_a_floor_far_below_the_largest_eigenvalue():
    x = np.linspace(0, 1, 400)
    X = sdls.nearest_psd(np.exp(-(np.subtract.outer(x, x) ** 2)), floor=3e-11).X
    assert X.logdet() == pytest.approx(np.linalg.slogdet(X.toarray())[1], rel=1e-4)


@pytest.mark.parametrize("floor", [1e-10, 1e-12])
def test_a_tiny_floor_on_a_short_sample_takes_the_usual_steps(floor):
    data = np.random.default_rng(1).normal(size=(12, 900))
    G = sdls.SampleCovariance(data / data.std(axis=0, ddof=1))
    result = sdls.nearest_correlation(G, floor=floor, maxiter=25)
    assert result.route == "diagonal-plus-low-rank"
    assert np.linalg.eigvalsh(result.X.toarray())[0] > floor
    dense = sdls.nearest_correlation(G.toarray(), floor=1e-6)  # the distance is linear in the floor
    assert result.certificate.dual_bound <= (dense.distance * floor / 1e-6) ** 2 / 2
    assert result.distance < 1.1 * dense.distance / 1e-6 * (floor + 16 * 900 * 2.3e-16)


def test_a_margin_that_would_break_a_constraint_is_left_out_and_named():
    tiny = sdls.Variance(np.ones(40), equal=1e-8)
    result = sdls.solve(noisy(40), tiny)
    assert result.certificate.violation <= 1e-6 and "no room" in result.message


@pytest.mark.parametrize("seed", [21, 141, 181, 558, 732])
def test_the_margin_covers_an_x_that_is_psd_only_to_its_tolerance(seed):
    np.linalg.cholesky(mixed_case(seed).solve().X.toarray())


@pytest.mark.parametrize("seed", [1036, 1129])
def test_a_fit_that_leaves_a_variable_without_variance_is_singular(seed):
    assert "singular" in form_case(seed).solve().message


def test_a_valid_model_with_tiny_specific_variances_is_not_singular():
    model = sdls.FactorModel(np.ones((5, 1)), 1e-10)
    X = sdls.nearest_psd(model, keep_loadings=True).X
    assert X.logdet() == pytest.approx(np.log(5) + 4 * np.log(1e-10))
