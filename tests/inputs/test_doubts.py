"""Views with a confidence or a name, and correlations whose variances are free."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

from ..engines.test_update import labelled
from ..problems.general import verdict
from ..problems.routes import band
from ..problems.soft import soft_case, soft_form_case

quietly = pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")
CALLS = {
    "plain": sdls.solve,
    "inverse": lambda *given: sdls.solve(*given, weights="inverse"),
    "update": sdls.update_model,
}


@pytest.mark.parametrize("seed", range(24))
def test_soft_views_against_cvxpy(seed):
    case = soft_case(seed)
    assert verdict(case, case.solve()) == "solved"


@pytest.mark.parametrize("n", [60, 3000])
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("confidence", [0.0, 0.3, 0.99])
def test_a_lone_view_goes_that_fraction_of_the_way(confidence, call, n):
    model, book = labelled(n)
    summary = CALLS[call](
        model, sdls.Variance(book, equal=2, relative=True, confidence=confidence)
    ).summary()
    near = 0.1 * min(confidence, 5 - 5 * confidence) if call == "update" else 0  # it is not linear
    went = [summary.after / summary.before - 1, summary.reached]
    assert_allclose(went, confidence, atol=near + 1e-6)
    assert list(summary.to_frame().columns[-2:]) == ["confidence", "reached"] and "reached" in repr(
        summary
    )


@pytest.mark.parametrize("seed", [*range(20), 307])
def test_soft_views_under_a_form_or_entry_weights(seed):
    case = soft_form_case(seed)
    assert verdict(case, case.solve()) == "solved"


@pytest.mark.slow
def test_entry_weights_whose_plain_start_ends_on_the_central_path():
    case = soft_form_case(330)
    assert verdict(case, case.solve()) in ("solved", "not converged")


@pytest.mark.parametrize("n", [60, 900])
@pytest.mark.parametrize("option", ["keep_pattern", "keep_loadings", "factors", "rank"])
@pytest.mark.parametrize("hedged", [False, True])
def test_a_lone_view_goes_about_that_fraction_under_a_form(option, hedged, n):
    """The step is small, as a large one could turn a weak factor towards the book."""
    model, rng = labelled(n, links=0)[0], np.random.default_rng(n)
    G = {"keep_pattern": band(n, 1.0, 0.3), "rank": sdls.FactorModel(model.loadings, 0.0)}
    book = rng.normal(0 if hedged else 1, 1, n) * (np.arange(n) < n // 3)
    view = sdls.Variance(book, equal=1.003, relative=True, confidence=0.4)
    form = {option: option.startswith("keep") or 3}
    assert sdls.solve(G.get(option, model), view, **form).summary().reached == pytest.approx(
        0.4, 0.15
    )


def test_a_lone_view_goes_that_fraction_under_entry_weights():
    model, H = labelled()[0], np.random.default_rng(0).uniform(100, 300, (60, 60))
    view = sdls.Variance(np.arange(60.0), equal=1.1, relative=True, confidence=0.4)
    summary = sdls.solve(model.toarray(), view, entry_weights=H + H.T).summary()
    assert summary.reached == pytest.approx(0.4, 1e-3)


@quietly
@pytest.mark.parametrize("call", CALLS)
def test_two_desks_that_disagree(call, tmp_path):
    model, book = labelled()
    desks = {"rates desk": 2, "equity desk": 3}
    hard = CALLS[call](
        model, [sdls.Variance(book, equal=v, relative=True, name=k) for k, v in desks.items()]
    )
    assert all(word in hard.message for word in (*desks, "confidence="))
    views = [
        sdls.Variance(book, equal=v, relative=True, name=k, confidence=0.5)
        for k, v in desks.items()
    ]
    CALLS[call](model, views).save(tmp_path / "a.npz")
    summary = sdls.load(tmp_path / "a.npz").summary()
    near = 0.06 if call == "update" else 1e-7
    assert_allclose(summary.after / summary.before, 2, near)  # the mean of 1, 2 and 3
    assert summary.to_frame().index[0].startswith("rates desk") and list(summary.confidence) == [
        0.5,
        0.5,
    ]


def test_where_confidence_does_not_apply():
    model, book = labelled(links=0)
    view = sdls.Variance(book, equal=2, relative=True, confidence=0.5, name="shock")
    with pytest.raises(ValueError, match="no confidence below 1"):
        sdls.solve(model, view, method="bisection")
    with pytest.raises(ValueError, match=r"'shock'.*between 0 and 1"):
        sdls.Variance(book, equal=1, confidence=70, name="shock")
    with pytest.raises(ValueError, match=r"shock.*'nobody'"):
        sdls.solve(model, sdls.Variance(pd.Series({"nobody": 1.0}), equal=1, name="shock"))


@pytest.mark.parametrize("call", CALLS)
def test_a_slack_free_correlation_leaves_contagion_alone(call):
    model, book = labelled()
    shock, pair = sdls.Variance(book, equal=3, relative=True), ("T3", "T40")
    alone = CALLS[call](model, shock)
    free = CALLS[call](model, [shock, sdls.Correlation(*pair, lower=-0.5, hold_variances=False)])
    held = CALLS[call](model, [shock, sdls.Correlation(*pair, lower=-0.5)])
    for result in (free, held):
        assert result.distance == pytest.approx(alone.distance)
        assert "stayed" not in repr(result.summary())


@pytest.mark.parametrize("call", [*CALLS, "loadings"])
@pytest.mark.parametrize("bound", [{"equal": 0.9}, {"lower": 0.8, "upper": 0.95}, {"upper": -0.2}])
def test_a_free_correlation_is_the_best_over_the_ratio_of_variances(bound, call):
    solve = CALLS.get(call) or (lambda *given: sdls.solve(*given, keep_loadings=True))
    model, eye = labelled(12, links=0)[0], np.eye(12)
    u, v, rho = eye[3] + eye[4], 3 * eye[7], next(iter(bound.values()))
    shock = sdls.Variance(eye[3], equal=1.5, relative=True)
    result = solve(model, [shock, sdls.Correlation(u, v, **bound, hold_variances=False)])
    between = np.c_[u, v].T @ result.X.toarray() @ np.c_[u, v]
    assert between[0, 1] / np.sqrt(between[0, 0] * between[1, 1]) == pytest.approx(rho, rel=1e-6)
    assert result.summary().after[1] == pytest.approx(rho, rel=1e-6)

    def at_ratio(log_t):
        t, signs = (
            np.exp(log_t),
            [1, -1, -4 * rho * np.exp(log_t) / 2, -4 * rho / np.exp(log_t) / 2],
        )
        tangent = sdls.LowRank(np.c_[u + v, u - v, u, v], signs, equal=0)
        return solve(
            model, [shock, tangent, sdls.LowRank(np.c_[u, v], [t, -1 / t], equal=0)]
        ).distance

    near = np.log(between[1, 1] / between[0, 0]) / 2
    best = scipy.optimize.minimize_scalar(
        at_ratio, bounds=(near - 0.3, near + 0.3), options={"xatol": 1e-3}
    )
    assert result.distance == pytest.approx(best.fun, rel=1e-4)


def test_a_doubted_variance_is_not_pinned_by_a_correlation():
    model, book = labelled()
    views = [
        sdls.Variance(book, equal=2, relative=True, confidence=0.5),
        sdls.Correlation(book, "T40", upper=0.6),
    ]
    summary = sdls.update_model(model, views).summary()
    assert summary.reached[0] > 0.2 and "'T40' stayed" in repr(summary)


@quietly
def test_free_correlations_that_cannot_hold_prove_nothing():
    views = sdls.Correlation([0, 0, 1], [1, 2, 2], equal=[0.9, 0.9, -0.9], hold_variances=False)
    result = sdls.solve(np.diag([1.0, 2, 3, 4]), views)
    assert result.status is sdls.Status.STALLED


@pytest.mark.parametrize("weights", [None, [1.0, 4.0, 1.0]])
def test_a_zero_variance_does_not_change_a_views_penalty(weights):
    """With X₀₀ = 0, the view is on X₁₁ alone. Its penalty still goes by its whole norm."""
    w = 1.0 if weights is None else weights[1]
    views = [sdls.Diagonal([0], equal=0), sdls.Variance([1.0, 1, 0], equal=4, confidence=0.5)]
    stay, go = w**2, 1 / (1 + 1 / w) ** 2
    X = sdls.solve(np.eye(3), views, weights=weights).X.toarray()
    assert X[1, 1] == pytest.approx((stay + 4 * go) / (stay + go), rel=1e-4)


def test_a_soft_cap_gives_way_to_max_condition():
    cap = sdls.Diagonal([1], upper=0.01, confidence=0.2)
    values = np.linalg.eigvalsh(sdls.solve(np.diag([8.0, 1]), cap, max_condition=4).X.toarray())
    assert values == pytest.approx([2, 8], rel=3e-3)


@pytest.mark.parametrize("method", ["quasi-newton", "bfgs-newton", "projected-gradient"])
@pytest.mark.parametrize("confidence", [0, 1e-9, 1e-5])
def test_gradient_methods_take_a_view_of_little_confidence(method, confidence):
    G, view = 1.5 * np.eye(4) - 0.5, sdls.Entries([0], [3], equal=0.9, confidence=confidence)
    found = sdls.nearest_correlation(G, constraints=view, method=method)
    assert found.distance == pytest.approx(sdls.nearest_correlation(G).distance, rel=1e-5)
