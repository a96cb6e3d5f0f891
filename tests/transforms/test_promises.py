"""Random problems, judged from outside."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

from ..problems.everyday_use import user_case
from ..problems.general import FORMS, KINDS, LOW_RANK, random_case, stress_case, verdict
from ..problems.mixed import mixed_case
from ..reference import Twin, assert_promises, broken_at_own_scale, broken_promises
from ..reference_methods import broken_methods

seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**31)


@pytest.mark.slow
@seeded
@given(
    seeds,
    st.integers(1, 9),
    st.lists(st.sampled_from(KINDS), max_size=3),
    st.sampled_from(["auto", "subspace"]),
)
def test_agrees_with_cvxpy(seed, n, kinds, method):
    case = random_case(seed, n=n, kinds=kinds, spectrum="indefinite", twist="none")
    result = case.solve(method=method)
    optimum = case.twin.optimum_near(case.twin.objective(result.X.toarray()))
    assert_promises(case.twin, result, optimum=optimum)


@pytest.mark.slow
@seeded
@given(seeds, st.sampled_from([1e-12, 1e12]), st.sampled_from(["auto", "subspace"]))
def test_scaling_changes_only_the_scale(seed, unit, method):
    twin = random_case(
        seed, n=15, form="dense", spectrum="indefinite", twist="none", plain=True
    ).twin
    one, scaled = (
        sdls.solve(
            c * twin.G,
            sdls.Linear(twin.A, lower=c * twin.lower, upper=c * twin.upper),
            method=method,
        )
        for c in (1.0, unit)
    )
    assert scaled.distance == pytest.approx(unit * one.distance, rel=1e-6)
    assert_allclose(scaled.X.toarray() / unit, one.X.toarray(), atol=2e-3 * one.distance)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(2))
def test_automatic_route_where_dense_does_not_fit(form, seed):
    spectrum = ["singular", "repeated"][seed]
    case = random_case(
        seed, n=450, form=form, spectrum=spectrum, kinds=LOW_RANK, twist="none", plain=True
    )
    few_negatives = (form, spectrum) != ("blocks", "repeated")
    assert_promises(case.twin, case.solve(max_memory=1e7 if few_negatives else None))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 300, 100))
def test_slice_of_the_stress_run(first):
    cases = (stress_case(seed) for seed in range(first, first + 100))
    counts = Counter(verdict(case, case.solve()) for case in cases)
    assert set(counts) <= {"solved", "infeasible", "not converged"}
    assert counts["not converged"] <= 5


@pytest.mark.slow
@pytest.mark.parametrize(("spreads", "most"), [((0, 4, 8, 8), 3), ((12, 16, 24), 25)])
def test_slice_of_the_mixed_stress_run(spreads, most):
    cases = (mixed_case(seed, spreads) for seed in range(150))
    counts = Counter(verdict(case, case.solve()) for case in cases)
    assert set(counts) <= {"solved", "not converged"} and counts["not converged"] <= most


def test_an_earlier_answer_for_a_black_box_is_taken_as_it_stands(tmp_path):
    case = mixed_case(4206)
    result = case.solve()
    assert verdict(case, result) == "solved"
    result.save(tmp_path / "a.npz")
    assert np.array_equal(sdls.load(tmp_path / "a.npz", case.G).X.toarray(), result.X.toarray())


@pytest.mark.parametrize("seed", [701, 765, 2883, 5506, 5576, 8142])
def test_what_hides_near_the_tolerance(seed):
    """Eigenvalues within the tolerance that matter to a tiny objective; a floor near rounding;
    dependent targets that disagree by rounding; an iterate of zero under entry weights; the root of
    a hedged variable."""
    case = stress_case(seed)
    assert verdict(case, case.solve()) in ("solved", "not converged")


def test_factors_survive_a_variance_that_is_only_rounding():
    case = mixed_case(4345)
    assert verdict(case, case.solve()) == "solved"


def test_the_judge_can_fail():
    case = random_case(
        0, n=8, form="dense", spectrum="indefinite", kinds=["Diagonal"], twist="barely", plain=True
    )
    early = case.solve(method="alternating-projections", maxiter=3)
    assert any("constraint" in line for line in broken_promises(case.twin, early))
    unchanged = case.solve(method="subspace", time_limit=0)
    assert any("eigenvalue" in line for line in broken_promises(case.twin, unchanged))
    assert any(
        "objective" in line for line in broken_promises(case.twin, case.solve(), optimum=0.0)
    )


def test_the_judge_sees_small_variables_and_wrong_methods():
    G = np.diag([1e12, 1e-6, 1e-6])
    result, nothing = sdls.nearest_psd(G), np.empty(0)
    twin = Twin(G, nothing, nothing, nothing, floor=np.array([0, 0, 1.001e-6]))
    assert any("correlation" in line for line in broken_at_own_scale(twin, result, 1e-6, 1e-6))
    result.X.logdet = lambda: 0.01
    assert broken_methods(twin, result.X, 1e-6) == ["logdet() is off"]


def test_multipliers_reproduce_x():
    case = random_case(
        1, n=10, form="dense", kinds=KINDS, twist="none", spectrum="indefinite", plain=True
    )
    result = case.solve()
    W = case.twin.G - np.einsum("k,kij->ij", np.concatenate(result.multipliers), case.twin.A)
    values, vectors = np.linalg.eigh(W)
    assert_allclose(result.X.toarray(), vectors * values.clip(0) @ vectors.T, atol=1e-8)


@pytest.mark.parametrize("seed", range(24))
def test_order_and_slack_constraints_and_other_variables_change_nothing(seed):
    case = user_case(seed)
    assert verdict(case, case.solve()) == "solved"
