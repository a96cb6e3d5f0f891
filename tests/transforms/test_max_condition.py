"""Raising the floor to meet a condition number."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import lowrank_sdls as sdls
from lowrank_sdls._engines import choose

from ..inputs.test_views import model


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"factors": 2}, {"keep_pattern": True}, {"floor": 0.5}])
@pytest.mark.parametrize("condition", [1.5, 30, 1e8])
def test_a_correlation_matrix_within_a_condition_number(condition, options):
    G = sp.diags_array([0.6, 0.9, 1, 0.9, 0.6], offsets=range(-2, 3), shape=(30, 30))
    X = sdls.nearest_correlation(G, max_condition=condition, **options).X.toarray()
    values = np.linalg.eigvalsh(X)
    assert values[-1] <= condition * values[0] and np.all(X.diagonal() == 1)
    assert options or values[-1] >= 0.997 * condition * values[0]
    assert values[0] >= options.get("floor", 0) - 1e-6


@pytest.mark.slow
def test_the_condition_number_of_a_large_model():
    G = model(1500, 3)
    values = np.linalg.eigvalsh(G.toarray())
    assert sdls.nearest_psd(G, max_condition=2 * values[-1] / values[0]).distance == 0
    result = sdls.nearest_psd(G, max_condition=1000)
    assert result.distance == pytest.approx(
        np.linalg.norm((values[-1] / 1000 - values).clip(0)), rel=0.02
    )
    assert 997 < np.linalg.cond(result.X.toarray()) <= 1000


def test_a_condition_number_that_the_variances_rule_out():
    with pytest.warns(sdls.ConvergenceWarning, match="No floor was found"):
        assert not sdls.nearest_covariance(np.diag([1.0, 100]), max_condition=50).success
    with pytest.raises(ValueError, match="max_condition must be between"):
        sdls.nearest_psd(np.eye(2), max_condition=0.5)


def test_a_floor_that_exhausts_the_method_counts_as_too_high(monkeypatch):
    follow = choose._follow

    def exhausted_at_first(*given):
        monkeypatch.undo()
        return replace(follow(*given), status=sdls.Status.MAX_ITERATIONS)

    monkeypatch.setattr(choose, "_follow", exhausted_at_first)
    result = sdls.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]], max_condition=30)
    assert result.success and 29.9 < np.linalg.cond(result.X.toarray()) <= 30
