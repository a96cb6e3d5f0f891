"""Faults that an answer could hide, and failures that must name their cause."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import aslinearoperator

import lowrank_sdls as sdls
from lowrank_sdls._engines import choose
from lowrank_sdls._operators import Factored, add

from ..problems.routes import band

pytestmark = pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")


@pytest.mark.parametrize("form", ["model", "sparse", "operator", "dense", "samples"])
def test_a_planted_negative_eigenvalue_is_caught(form, monkeypatch):
    """The solver does not see one term of G, and reports success on the rest."""
    n, rng = 1500, np.random.default_rng(0)
    valid = {
        "model": sdls.FactorModel(rng.normal(size=(n, 5)), rng.uniform(0.5, 1, n)),
        "samples": sdls.SampleCovariance(rng.normal(size=(30, n))),
        "sparse": band(n, 1.0, 0.45),
        "operator": aslinearoperator(band(n, 1.0, 0.45)),
        "dense": band(n, 1.0, 0.45).toarray(),
    }[form]
    values, vectors = np.linalg.eigh(valid @ np.eye(n))
    flaw, follow = Factored.weighted(vectors[:, :1], -0.5 - values[0]), choose._follow

    def planted(*arguments):
        outcome = follow(*arguments)
        solution = outcome.solution._replace(
            correction=add(outcome.solution.correction, flaw), array=None
        )
        objective = (0.5 + values[0]) ** 2 / 2
        return replace(outcome, solution=solution, objective=objective, bound=objective)

    monkeypatch.setattr(choose, "_follow", planted)
    result = sdls.nearest_psd(valid)
    assert result.status is sdls.Status.UNVERIFIED and "not PSD" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("n", [700, 1600])
def test_logdet_and_solve_of_an_implicit_x(n):
    rng = np.random.default_rng(n)
    scale = np.exp(rng.uniform(-3, 3, n))
    G = sdls.SampleCovariance(rng.normal(size=(10, n)) * scale)
    view = sdls.Variance(rng.normal(size=n) / scale, equal=0.1, relative=True)
    X = sdls.nearest_covariance(G, constraints=view, floor=0.3 * G.diagonal().min()).X
    array, b = X.toarray(), scale * rng.normal(size=n)
    assert X._is_implicit and X.logdet() == pytest.approx(np.linalg.slogdet(array)[1], abs=1e-4)
    right = np.linalg.solve(array, b)
    assert np.linalg.norm(scale * (X.solve(b) - right)) < 1e-4 * np.linalg.norm(scale * right)


@pytest.mark.parametrize("n", [20, 1100])
@pytest.mark.parametrize("form", [{}, {"keep_loadings": True}, {"keep_pattern": True}])
def test_a_condition_limit_that_is_met_moves_nothing(form, n):
    rng = np.random.default_rng(1)
    G = sdls.FactorModel(rng.normal(size=(n, 2)), np.r_[0.0, rng.uniform(0.5, 1, n - 1)])
    limit = 1.002 * np.linalg.cond(G.toarray())
    result = sdls.nearest_covariance(G, max_condition=limit, **form)
    assert result.success and result.distance < 1e-9


@pytest.mark.parametrize("failing", [{0}, {1}, set(range(50))])
def test_a_failed_inner_solve_is_no_ceiling_on_the_floor(failing, monkeypatch):
    follow = choose._follow

    def flaky(plan, task, monitor):
        place = floors.setdefault(task.options.floor.diagonal()[0], len(floors))
        outcome = follow(plan, task, monitor)
        return replace(outcome, status=sdls.Status.STALLED) if place in failing else outcome

    G, floors = np.array([[1.0, 0.9, 0.2], [0.9, 1.0, -0.8], [0.2, -0.8, 1.0]]), {}
    right = sdls.nearest_correlation(G, max_condition=50)
    monkeypatch.setattr(choose, "_follow", flaky)
    result = sdls.nearest_correlation(G, max_condition=50)
    assert result.success == (len(failing) == 1) and "constraints allow" not in result.message
    assert not result.success or result.distance == pytest.approx(right.distance, rel=1e-3)


def test_the_message_says_when_the_objective_is_within_one_percent():
    assert "within 1%" in sdls.nearest_correlation(band(600, 1.0, 0.7), keep_pattern=True).message
    assert "within" not in sdls.nearest_correlation(band(12, 1.0, 0.7), keep_pattern=True).message


@pytest.mark.parametrize("width", [0.0, 0.05])
@pytest.mark.parametrize("seed", range(4))
def test_only_the_variables_at_fault_are_named(seed, width):
    rng, names = np.random.default_rng(seed), [f"v{i}" for i in range(12)]
    noise, guilty = (
        np.triu(rng.uniform(-0.04, 0.04, (12, 12)), 1),
        np.sort(rng.choice(12, 3, replace=False)),
    )
    G = noise + noise.T + np.eye(12)
    G[np.ix_(guilty, guilty)] = 1.7 * np.eye(3) - 0.7
    i, j = np.triu_indices(12, 1)
    bounds = sdls.Entries(i, j, lower=G[i, j] - width, upper=G[i, j] + width)
    message = sdls.nearest_correlation(pd.DataFrame(G, names, names), constraints=bounds).message
    assert [k for k, name in enumerate(names) if repr(name) in message] == list(guilty)
    assert message.index("Entries") < message.index("Diagonal")


def books_and_model(n=500):
    rng, names = np.random.default_rng(0), [f"T{i}" for i in range(n)]
    G = sdls.FactorModel(pd.DataFrame(rng.normal(size=(n, 2)), names), 1.0)
    return G, *(pd.Series(1.0, names[k::2], name=name) for k, name in enumerate(["odd", "even"]))


def test_the_view_comes_before_the_kept_variances():
    G, odd, _ = books_and_model()
    message = sdls.nearest_covariance(G, constraints=sdls.Variance(odd, equal=1e6)).message
    assert message.index("'odd'") < message.index("Diagonal")


def test_both_sides_are_named_and_the_floor_only_if_it_takes_part():
    G, odd, even = books_and_model()
    message = sdls.solve(G, sdls.Correlation(odd, even, equal=0.99), floor=0.5 * G).message
    assert "'odd' with 'even'" in message and "floor" in message
    alone = [
        sdls.Variance(pd.concat([odd, even], axis=1).fillna(0), upper=1, relative=True),
        sdls.Covariance(odd, even, lower=1e6),
    ]
    message = sdls.solve(G, alone, floor=0.5 * G).message
    assert "contradict" in message and "floor" not in message
    fixed = sdls.nearest_correlation([[1, 0.95], [0.95, 1]], fixed=np.ones((2, 2)), floor=0.1)
    assert fixed.status is sdls.Status.INFEASIBLE and "floor" in fixed.message
