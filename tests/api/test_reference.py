"""Named problems and real data against independently computed and published answers."""

import json

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

from ..reference_data import variance_arguments

HIGHAM = "high02 tec03 bhwi01 mmb13 fing97 beyu11 tyda99r1 tyda99r2 tyda99r3 usgs13 bccd16"


def assert_correlation(result, G, distance):
    X = result.X.toarray()
    assert np.linalg.norm(X - G) == pytest.approx(distance, rel=1e-6)
    assert result.distance == pytest.approx(distance, rel=1e-6)
    assert np.all(np.diag(X) == 1) and np.array_equal(X, X.T)
    np.linalg.cholesky(X + 1e-9 * np.eye(len(X)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *(("boyd_xiao", {"seed": seed}) for seed in range(4)),
        ("boyd_xiao", {"n": 2000}),
        ("factor_stress", {"n": 2000}),
        ("factor_stress", {}),
        ("sector_stress", {}),
        ("kinship", {}),
    ],
)
def test_variance_problems(reference, name, arguments):
    problem = getattr(reference.problems, name)(**arguments)
    G, constraints = variance_arguments(problem)
    result = sdls.solve(G, constraints, assume_psd=arguments.get("seed", 0) > 0)
    key = f"{name}({', '.join(f'{k}={v}' for k, v in arguments.items())})"
    assert result.distance == pytest.approx(reference.expected[key], rel=1e-6)
    assert np.linalg.norm(result.X.factor_weights) == pytest.approx(result.distance, rel=1e-8)
    miss = np.sum(problem.vectors * (result.X @ problem.vectors), axis=0) / problem.targets - 1
    assert miss.max() <= 1e-6 and miss[~problem.is_upper].min() >= -1e-6
    if G.shape[0] <= 6000:
        X = result.X.toarray()
        np.linalg.cholesky(X + 1e-6 * X.diagonal().mean() * np.eye(len(X)))


@pytest.mark.slow
@pytest.mark.parametrize("name", HIGHAM.split())
def test_highams_matrices(reference, name):
    data = np.load(reference.data / "higham" / f"{name}.npz")
    G, key = data["G"], f"higham/{name}"
    assert_correlation(sdls.nearest_correlation(G), G, reference.expected[key])
    if "fixed" in data:
        result, mask = sdls.nearest_correlation(G, fixed=data["fixed"]), data["fixed"] != 0
        assert_correlation(result, G, reference.expected[f"{key} with fixed"])
        assert_allclose(result.X.toarray()[mask], G[mask], rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("n", [400, 1400])
def test_pairwise_correlations(reference, n):
    G = reference.problems.pairwise_correlation(n)
    assert_correlation(
        sdls.nearest_correlation(G), G, reference.expected[f"pairwise_correlation({n})"]
    )


@pytest.mark.parametrize("number", range(5))
def test_published_answers(reference, number):
    example = json.loads((reference.data / "published_results.json").read_text())[number]
    given, printed = example["input"], example["expected"]
    options = {"floor": given.get("alpha", 0), "fixed": given.get("fixed")}
    if "w" in given:
        options["weights"] = np.square(given["w"])
    if "H" in given:  # X is not unique then, but the distance is
        H = np.array(given["H"]) / np.max(given["H"])
        result = sdls.nearest_correlation(given["G"], entry_weights=H, **options)
        assert result.distance == pytest.approx(printed["norm"], abs=5e-5)
    else:
        X = sdls.nearest_correlation(given["G"], **options).X.toarray()
        assert_allclose(X, printed["X"], rtol=0, atol=0.5 * 10.0 ** -printed["decimals"])


@pytest.mark.slow
@pytest.mark.parametrize(("n", "method"), [(10**6, "auto"), (20_000, "subspace")])
def test_malick_block(reference, n, method):
    X = sdls.nearest_correlation(reference.problems.malick_block(n), method=method).X
    exact = sp.block_diag([np.ones((20, 20)), sp.eye_array(n - 20)], format="csr")
    block = np.random.default_rng(0).normal(size=(n, 2))
    assert_allclose(X @ block, exact @ block, atol=1e-9 if method == "auto" else 1e-4)


@pytest.mark.slow
def test_sector_stress_with_its_variances_kept(reference):
    G, constraints = variance_arguments(reference.problems.sector_stress())
    result = sdls.nearest_covariance(G, constraints=constraints)
    right = reference.expected["sector_stress(), keeping the variances"]
    assert result.route == "diagonal-plus-low-rank" and result.nit <= 15
    assert result.distance == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
def test_genotype_calibration(reference):
    data, floor, vectors, targets = reference.problems.genotype_calibration()
    G = sdls.SampleCovariance(data)
    result = sdls.solve(
        G, [sdls.Trace(equal=G.trace()), sdls.Variance(vectors, equal=targets)], floor=floor
    )
    assert result.distance == pytest.approx(reference.expected["genotype_calibration()"], rel=1e-6)
    assert_allclose(np.sum(vectors * (result.X @ vectors), axis=0), targets, rtol=1e-6)
    assert result.X.trace() == pytest.approx(data.var(axis=0, ddof=1).sum(), rel=1e-6)


@pytest.mark.slow
def test_banded_ld(reference):
    G = reference.problems.banded_ld()
    result = sdls.nearest_correlation(G, keep_pattern=True)
    X, optimum = result.X.tosparse(), 107.64
    assert optimum - 0.005 <= sp.linalg.norm(X - G) <= 1.01 * optimum
    assert result.certificate.dual_bound <= (optimum + 0.005) ** 2 / 2
    assert np.all(X.diagonal() == 1) and not ((X != 0) > (G != 0)).nnz
    bands = np.array([np.pad(X.diagonal(k), (0, k)) for k in range(51)])
    bands[0] += 1e-12
    scipy.linalg.cholesky_banded(bands, lower=True)


@pytest.mark.slow
def test_station_correlation(reference):
    G = reference.problems.station_correlation()
    result = sdls.nearest_correlation(G, keep_pattern=True)
    least, most = reference.expected[
        "station_correlation(), keeping the pattern (at least, at most)"
    ]
    assert least <= sp.linalg.norm(result.X.tosparse() - G) <= most / 0.99**0.5
    assert result.certificate.dual_bound <= most**2 / 2 and result.certificate.psd == "proved"
