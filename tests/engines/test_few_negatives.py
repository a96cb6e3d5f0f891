"""The main job: a large G with a few negative eigenvalues, whatever the rest of its spectrum."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lowrank_sdls as sdls
from lowrank_sdls._dual.methods import one_constraint
from lowrank_sdls._engines import dense
from lowrank_sdls._engines.matrix_free import engine as route
from lowrank_sdls._engines.matrix_free.count import CountCheck
from lowrank_sdls._spectrum.evidence import Evidence, Verdict

from ..problems.general import verdict
from ..problems.spectra import FORMS, SHAPES, as_operator, eigenvalues, matrix_for, spectrum_case

N, MEMORY = 3000, 1e8  # too little to form G
quietly = pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")


def with_negatives(bulk, negatives):
    return np.append(negatives, bulk[len(negatives) :])


def least_distance(values):
    return pytest.approx(np.linalg.norm(values.clip(max=0)), rel=1e-6)


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(s, marks=pytest.mark.slow) for s in range(12, 48))]
)
def test_slice_of_the_stress_run_on_spectra(seed):
    case = spectrum_case(seed)
    assert verdict(case, case.solve()) == "solved"


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape != "smooth"])
def test_every_spectrum_is_solved_and_counted_truly(shape, form):
    rng = np.random.default_rng(0)
    G = matrix_for(rng, form, values := eigenvalues(rng, N, shape, 4, 0.1))
    result, found = sdls.nearest_psd(G, max_memory=MEMORY), sdls.diagnose(G, max_memory=MEMORY)
    assert result.distance == least_distance(values)
    assert found.route == result.route == "subspace" and found.negative_eigenvalues <= 4


def test_huge_eigenvalues_cost_a_few_products_each():
    flat = with_negatives(np.linspace(0.2, 2, N), [-0.003])
    spiked = np.append(flat[:-8], np.geomspace(20, 1e5, 8))
    plain, hard = (sdls.nearest_psd(as_operator(v), max_memory=MEMORY) for v in (flat, spiked))
    assert hard.distance == least_distance(spiked)
    # They make the variances uneven, and it takes 64 products to estimate those.
    assert hard.nmatvec < plain.nmatvec + 64 + 8 * 7


def test_thousands_of_zeros_are_not_taken_for_negative():
    values = np.r_[50 / np.arange(1, 9), -0.2, -0.7, np.zeros(20_000)]
    result = sdls.nearest_psd(as_operator(values), max_memory=1e9)
    assert result.distance == least_distance(values) and result.nmatvec < 150


@pytest.mark.parametrize("form", FORMS)
def test_every_copy_of_an_eigenvalue_is_found_beside_a_spike(form):
    values = with_negatives(np.append(np.linspace(0.2, 2, N - 1), 5e3), [-0.03] * 40)
    result = sdls.nearest_psd(matrix_for(np.random.default_rng(0), form, values), method="subspace")
    assert result.distance == least_distance(values) and result.nit < 40


def test_a_refusal_states_a_count_that_is_true():
    values = np.r_[np.linspace(-1, -0.1, 900), np.zeros(5000), np.linspace(0, 3, 4100)]
    with pytest.raises(sdls.ProblemTooLargeError, match="At least") as refusal:
        sdls.nearest_psd(as_operator(values), method="subspace", max_memory=2e8)
    assert 2e8 / (96 * values.size) < int(str(refusal.value).split()[2].replace(",", "")) <= 900


def test_many_constraints_that_turn_nothing_negative_are_not_refused():
    """Each could turn one eigenvalue negative, and there is no room for so many."""
    G, U = as_operator(np.linspace(0.9, 1.1, 20_000)), sp.eye_array(20_000, 60, format="csc")
    result = sdls.solve(G, sdls.Variance(U, equal=0.9, relative=True), max_memory=8e7)
    assert result.distance == pytest.approx(0.1 * np.sqrt(60), rel=0.02)


def test_the_certificate_states_the_chance_of_a_miss():
    result = sdls.nearest_psd(
        as_operator(np.append(-0.1, np.linspace(0.1, 5, N))), max_memory=MEMORY
    )
    assert result.certificate.psd == "probed"
    assert "chance of a miss is below 1e-09" in result.certificate.evidence


def test_directions_that_the_audit_finds_are_used(monkeypatch):
    """The solve's own check is made to pass anything, and a warm start hides one eigenvector."""
    values = with_negatives(np.linspace(0.5, 1.5, N), [-1.0, 0.5])
    earlier = sdls.nearest_psd(aslinearoperator(sp.diags_array(values)), max_memory=MEMORY)
    values[1] = -0.5
    monkeypatch.setattr(CountCheck, "fully", lambda *_: Verdict(Evidence("probed", "nothing")))
    monkeypatch.setattr(route.SubspaceDual, "_is_unsettled", lambda *_: False)
    G = aslinearoperator(sp.diags_array(values))
    assert sdls.nearest_psd(G, warm_start=earlier, max_memory=MEMORY).distance == least_distance(
        values
    )


def test_a_small_operator_is_formed_once_that_is_cheaper_and_y_is_kept(monkeypatch):
    starts, solve = [], dense.solve_densely
    monkeypatch.setattr(
        dense, "solve_densely", lambda *args: starts.append(args[1]) or solve(*args)
    )
    values = with_negatives(np.linspace(0, 1, 600) ** 6, -1e-6 * np.arange(1, 31))
    view = sdls.Variance(np.random.default_rng(0).normal(size=600), equal=0.5, relative=True)
    result = sdls.solve(as_operator(values), view)
    twin = sdls.solve(as_operator(values) @ np.eye(600), view, method="newton")
    assert result.route == "dense" and result.nmatvec < 5 * 600 and starts[0] is not None
    assert result.distance == pytest.approx(twin.distance, rel=1e-6)


@pytest.mark.parametrize("error", ["float32", "noise", "differences"])
def test_noisy_products_get_tolerances_that_fit_them(error):
    values = np.r_[30 / np.arange(1, 11), -0.1, -0.3, np.zeros(N - 12)]
    exact, rng = as_operator(values), np.random.default_rng(0)

    def times(x):
        if error == "float32":
            return (exact @ x.astype(np.float32)).astype(np.float32)
        if error == "noise":
            return exact @ x + 1e-6 * np.linalg.norm(x, axis=0) * rng.normal(size=x.shape) / N**0.5
        ahead, behind = (exact @ (1 + step) + step**3 for step in (1e-4 * x, -1e-4 * x))
        return (ahead - behind) / 2e-4

    G, u = LinearOperator((N, N), times, times, times, float), exact @ rng.normal(size=N)
    view = sdls.Variance(u, equal=0.5, relative=True)
    result, twin = (sdls.solve(each, view, max_memory=MEMORY) for each in (G, exact))
    assert result.distance == pytest.approx(twin.distance, rel=1e-5) and result.nmatvec < 1000
    assert "noisy" not in twin.message and ("noisy" in result.message or error != "noise")


def graded_problem(seed):
    rng, n = np.random.default_rng(seed), 1200
    scale = 10 ** (-2 * rng.random(n))
    if seed % 2:
        G = sp.diags_array([0.45, 1, 0.45], offsets=[-1, 0, 1], shape=(n, n)) * np.outer(
            scale, scale
        )
        G = sp.csr_array(G) if seed % 4 == 1 else aslinearoperator(sp.csr_array(G))
    else:
        G = sdls.FactorModel(3 * scale * rng.normal(1, 0.3, n), scale**2 * rng.uniform(0.2, 2, n))
    u = rng.random(n) * (np.arange(n) < rng.choice([1, 10]))
    side, ratio = [("upper", 0.1), ("equal", 0.2), ("lower", 3.0)][seed % 3]
    return G, sdls.Variance(u, **{side: ratio}, relative=True)


@pytest.mark.parametrize("method", ["bisection", "guarded-newton"])
@pytest.mark.parametrize("seed", range(12))
def test_one_bound_on_a_graded_matrix_never_leaves_its_bracket(seed, method, monkeypatch):
    G, view = graded_problem(seed)
    brackets, make = [], one_constraint.Bracket
    monkeypatch.setattr(
        one_constraint, "Bracket", lambda *args: brackets.append(make(*args)) or brackets[-1]
    )
    result, twin = sdls.solve(G, view, method=method), sdls.solve(G, view)
    assert result.distance == pytest.approx(twin.distance, rel=2e-6)
    assert len(brackets) <= 2 and result.nit <= (45 if method == "bisection" else 12)


@quietly
@pytest.mark.parametrize(
    "method", ["subspace", "projected-gradient", "bisection", "guarded-newton"]
)
def test_a_run_that_is_cut_short_reports_true_figures(method):
    rng = np.random.default_rng(0)
    G, u = as_operator(eigenvalues(rng, 800, "decaying", 6, 1.0)), rng.normal(size=800)
    array, view = G @ np.eye(800), sdls.Variance(u, upper=0.01, relative=True)
    result, best = sdls.solve(G, view, method=method, maxiter=1), sdls.solve(array, view)
    X, proof = result.X.toarray(), result.certificate
    assert not result.success and proof.psd == "unverified" and result.nit == 1
    assert result.distance == pytest.approx(np.linalg.norm(X - array), rel=1e-8)
    assert proof.violation == pytest.approx(
        max(100 * (u @ X @ u) / (u @ array @ u) - 1, 0), abs=1e-8
    )
    assert proof.dual_bound <= best.certificate.objective


@pytest.mark.slow
def test_the_lanczos_run_keeps_to_the_memory_limit():
    n, limit = 100_000, 2.5e8
    values = with_negatives(np.append(np.linspace(0.02, 2, n - 1), 1e4), -np.linspace(0.1, 0.3, 6))
    G = aslinearoperator(sp.diags_array(values))
    tracemalloc.start()
    result = sdls.nearest_psd(G, max_memory=limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.distance == least_distance(values) and peak < limit
