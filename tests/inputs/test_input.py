"""Bad input is refused with its cause; odd but valid input works; nothing is modified."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lowrank_sdls as sdls
from lowrank_sdls import Covariance, Diagonal, Entries, Linear, LowRank, Variance

G = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
u = np.ones(3)


def changed(array, place, value):
    array = np.array(array, dtype=np.result_type(array, value))
    array[place] = value
    return array


BAD_G = [
    (changed(G, (1, 2), np.nan), r"NaN at \[1, 2\]"),
    (sp.csr_array(changed(G, (2, 1), np.inf)), r"infinity at \[2, 1\]"),
    (np.ma.masked_equal(G, 0), r"NaN at \[0, 2\]"),
    (G + 0j, "complex"),
    (sp.csr_array(G * 1j), "complex"),
    (aslinearoperator(G + 0j), "complex"),
    (np.ones((3, 5)), r"square.*\(3, 5\).*SampleCovariance"),
    (np.ones(3), "square"),
    (np.empty((0, 0)), "at least one row"),
    ([[1, 2], [3]], "rectangular"),
    ([["a", "b"], ["c", "d"]], "real numbers"),
    (None, "NoneType"),
    (np.triu(G), "only its upper triangle"),
    (sp.csr_array(np.tril(G)), "only its lower triangle"),
    (changed(G, (0, 1), 1.001), r"G\[0, 1\] = 1.001 but G\[1, 0\] = 1.*asymmetry="),
    (aslinearoperator(changed(G, (0, 1), 1.001)), "not symmetric"),
    (LinearOperator((3, 3), lambda x: x * np.nan), "returned NaN"),
    (1e150 * G, "magnitude"),
]

BAD_CONSTRAINTS = [
    (lambda: Variance(u), "needs equal="),
    (lambda: Variance(u, equal=1, upper=2), "not both"),
    (lambda: Variance(np.ones((2, 3)), equal=1), r"\(2, 3\).*transpose would fit"),
    (lambda: Variance(np.ones(4), equal=1), "expected 3 rows"),
    (
        lambda: Variance(changed(u, 1, np.nan), equal=1),
        r"constraints\[0\].*vectors has NaN at \[1\]",
    ),
    (lambda: Variance(u, equal=[1, 2]), r"equal has shape \(2,\)"),
    (lambda: Variance(u, equal=np.inf), "infinity"),
    (lambda: Variance(u, upper=np.nan), "upper has NaN"),
    (lambda: Variance(u, lower=2, upper=1), "no value lies between"),
    (lambda: Variance(u, lower=np.inf), "no value lies between"),
    (lambda: Variance(np.eye(3), equal=[1, -1e-9, 1]), "Variance #1 cannot be -1e-09"),
    (lambda: Variance(0 * u, equal=1), "zero for every X"),
    (lambda: LowRank(np.eye(3), -u, lower=1), "never positive"),
    (lambda: Linear(G, upper=-1), "never negative"),
    (lambda: sdls.Trace(equal=-1), "never negative"),
    (lambda: LowRank(np.eye(3), [1, 2], equal=1), "weights has shape"),
    (lambda: Covariance(np.eye(3), np.eye(3)[:, :2], equal=0), "3 and 2"),
    (lambda: Diagonal([0, 3], equal=1), "3, out of range"),
    (lambda: Diagonal([0.5], equal=1), "integers"),
    (lambda: Diagonal(["a"], equal=1), "no labels"),
    (lambda: Entries([0, 1], [0, 1, 2], equal=1), "2 and 3"),
    (lambda: Linear([np.eye(2)], equal=1), r"matrices\[0\] has shape"),
    (lambda: (u, 1.0), "must be a constraint"),
]

BAD_OPTIONS = [
    ({"floor": np.nan}, "floor has NaN"),
    ({"floor": [1, 2]}, "floor has shape"),
    ({"floor": np.triu(G)}, "floor is not symmetric"),
    ({"floor": 1.5}, r"X\[0, 0\] cannot be 1: the floor alone gives 1.5"),
    ({"weights": [1, 0, 1]}, r"weights\[1\] is 0"),
    ({"weights": G - np.eye(3)}, "positive definite"),
    ({"entry_weights": G - 1}, r"negative.*\[0, 2\]"),
    ({"weights": "inverse", "entry_weights": G}, "only with a vector"),
    ({"fixed": G}, "boolean mask"),
    ({"fixed": np.eye(2, dtype=bool)}, "fixed has shape"),
    ({"method": "newtn"}, "'newton'"),
    ({"method": "bisection"}, "does not apply.*These do:.*'subspace'"),
    ({"method": "newton", "eigensolver": "lanczos"}, "every eigenpair.*'quasi-newton'"),
    ({"eigensolver": "arpack"}, "'lanczos'"),
    ({"asymmetry": True}, "'average'"),
    ({"rtol": 0}, "rtol"),
    ({"rtol": np.nan}, "rtol"),
    ({"maxiter": 2.5}, "maxiter must be an integer"),
    ({"time_limit": -1}, "time_limit"),
    ({"max_memory": "1GB"}, "max_memory"),
    ({"callback": 3}, "callable"),
    ({"warm_start": G}, "Result"),
    ({"rng": "seed"}, "rng"),
    ({"assume_psd": "no"}, "True or False"),
    ({"tol": 1e-3}, "unknown option 'tol'"),
    ({"keep_pattern": True}, "needs a sparse G"),
]

BAD_OBJECTS = [
    (lambda: sdls.FactorModel(np.ones((2, 3)), u), "transpose would fit"),
    (lambda: sdls.FactorModel(np.ones((3, 2)), [1, -1, 1]), r"negative at \[1\]"),
    (lambda: sdls.FactorModel(changed(G, (0, 1), np.nan), u), r"loadings has NaN at \[0, 1\]"),
    (lambda: sdls.FactorModel(G, u, np.eye(2)), "factor_covariance has shape"),
    (lambda: sdls.SampleCovariance([[1.0, 2.0]]), "ddof"),
    (lambda: sdls.SampleCovariance(u), "two dimensions"),
    (lambda: sdls.nearest_covariance(changed(G, (1, 1), -1)), r"X\[1, 1\] cannot be -1"),
    (lambda: sdls.ProjectedGradient(step=-1), "step"),
    (lambda: sdls.GuardedNewton(guard=1), "guard"),
    (lambda: sdls.Bisection(mean="harmonic"), "mean"),
    (lambda: sdls.QuasiNewton(memory=0), "memory"),
]


def refused(pattern):
    return pytest.raises((ValueError, TypeError), match=pattern)


@pytest.mark.parametrize(("bad", "pattern"), BAD_G)
def test_bad_matrix(bad, pattern):
    with refused(pattern):
        sdls.nearest_psd(bad)


@pytest.mark.parametrize(("make", "pattern"), BAD_CONSTRAINTS)
def test_bad_constraint(make, pattern):
    with refused(pattern):
        sdls.solve(G, [make()])


@pytest.mark.parametrize(("options", "pattern"), BAD_OPTIONS)
def test_bad_option(options, pattern):
    with refused(pattern):
        sdls.nearest_correlation(G, **options)


@pytest.mark.parametrize(("make", "pattern"), BAD_OBJECTS)
def test_bad_object(make, pattern):
    with refused(pattern):
        make()


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.tolist(),
        lambda a: a.astype(int),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(np.float32),
        np.asfortranarray,
        lambda a: a + 1e-16 * np.triu(np.ones(a.shape)),
        *(sp.coo_array, sp.csc_matrix, sp.dia_array, sp.lil_array, sp.dok_array, sp.bsr_array),
    ],
)
def test_every_form_of_array_gives_one_answer(convert):
    U = np.array([[1.0, 0], [1, 1], [0, 3]])
    result = sdls.solve(convert(G), Variance(convert(U), equal=[1, 2]))
    assert_allclose(result.X.toarray(), sdls.solve(G, Variance(U, equal=[1, 2])).X.toarray())


@pytest.mark.parametrize("method", ["auto", "subspace"])
def test_inputs_are_neither_modified_nor_kept(method):
    matrix, vectors, bounds, floor, weights = inputs = [G.copy(), np.eye(3), u / 2, u / 9, u + G[0]]
    messy = sp.csr_array(([1.0, 1, 2, 0, 2], [0, 0, 1, 0, 2], [0, 2, 4, 5]))  # unsorted, repeated
    originals = [array.copy() for array in (*inputs, messy.data, messy.indices)]
    for array in (*inputs, messy.data, messy.indices, messy.indptr):
        array.flags.writeable = False
    constraint = Variance(vectors, upper=bounds)
    results = [
        sdls.solve(given, constraint, floor=floor, weights=weights, method=method)
        for given in (matrix, messy, sdls.FactorModel(matrix, floor), sdls.SampleCovariance(matrix))
    ]
    before = [result.X.toarray() for result in results]
    for array, original in zip((*inputs, messy.data, messy.indices), originals, strict=True):
        assert_array_equal(array, original)
        array.flags.writeable = True
        array[...] = 0
    assert_array_equal([result.X.toarray() for result in results], before)


def test_pylops_block_product_is_kept():
    import pylops

    widths = []

    class Blocked(pylops.LinearOperator):
        def _matvec(self, x):
            raise AssertionError("multiplied column by column")

        def _matmat(self, X, pool=None):
            widths.append(X.shape[1])
            return np.linspace(-0.01, 5, 500)[:, None] * X

    operator = Blocked(dtype=float, shape=(500, 500))
    widths.clear()
    result = sdls.nearest_psd(operator)
    assert result.distance == pytest.approx(0.01) and max(widths) > 1
    assert result.nmatvec == sum(widths)


def test_sample_covariance_survives_a_large_mean():
    data = np.random.default_rng(0).normal(size=(20, 6))
    for form in (np.asarray, sp.csr_array):
        G = sdls.SampleCovariance(form(data + 1e7), ddof=0)
        assert_allclose(G @ np.eye(6), np.cov(data, rowvar=False, ddof=0), atol=1e-7)


@pytest.mark.slow
def test_too_large_is_refused_before_allocating():
    n = 200_000
    model = sdls.FactorModel(np.ones((n, 1)), np.linspace(1, 2, n))
    band = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    operator = sp.linalg.aslinearoperator(band)
    attempts = [
        lambda: sdls.nearest_psd(model, max_memory=1e9).X.toarray(),
        lambda: sdls.nearest_psd(model, method="newton", max_memory=1e9),
        lambda: sdls.nearest_psd(operator, method="subspace", max_memory=1e9),
        lambda: sdls.nearest_psd(model, entry_weights=sp.eye_array(n), max_memory=1e9),
    ]
    tracemalloc.start()
    try:
        for attempt in attempts:
            with pytest.raises(sdls.ProblemTooLargeError, match=r"B.*1 GB.*max_memory"):
                attempt()
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
    assert issubclass(sdls.ProblemTooLargeError, MemoryError)
