"""Data that stays on a cluster."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

N = 1050  # up to 1,000, X is formed once to see that Cholesky accepts it


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def fetched(monkeypatch):
    """The sizes of all arrays that reach this process."""
    sizes, compute = [], da.Array.compute

    def recording(array, **options):
        sizes.append(array.size)
        return compute(array, **options)

    monkeypatch.setattr(da.Array, "compute", recording)
    return sizes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sending large graph")  # the test's own upload of its data
@pytest.mark.parametrize("kind", ["samples", "factors"])
def test_only_thin_blocks_reach_the_caller(client, fetched, kind, tmp_path):
    rng = np.random.default_rng(0)
    if kind == "samples":
        data = 5 + rng.normal(size=(8000, N))
        local, remote = (
            sdls.SampleCovariance(d) for d in (data, da.from_array(data, (4000, N)).persist())
        )
    else:
        data, specific = rng.normal(0, 0.05, (N, 60)), rng.uniform(1, 2, N)
        local, remote = (
            sdls.FactorModel(d, specific, np.eye(60) + 0.01)
            for d in (data, da.from_array(data, (250, 60)).persist())
        )
    U = rng.normal(size=(N, 2))
    constraint = sdls.Variance(U, equal=np.sum(U * (local @ U), axis=0) * [0.02, 1.5])
    result, twin = sdls.solve(remote, constraint), sdls.solve(local, constraint, method="newton")
    assert result.distance == pytest.approx(twin.distance, rel=1e-6)
    assert_allclose(result.X.diagonal(), twin.X.diagonal(), atol=1e-4)
    result.save(tmp_path / "remote.npz")
    assert_allclose(sdls.load(tmp_path / "remote.npz", G=remote).X @ U, result.X @ U)
    if kind == "factors":
        assert_allclose(result.X.to_factor_model() @ U, result.X @ U)
    assert 0 < max(fetched) <= 10 * N


@pytest.mark.slow
def test_nan_on_the_cluster_is_located(client):
    data = np.ones((6, 4))
    data[3, 2] = np.nan
    with pytest.raises(ValueError, match="column 2"):
        sdls.SampleCovariance(da.from_array(data, 3))
    with pytest.raises(ValueError, match="row 3"):
        sdls.FactorModel(da.from_array(data, 3), 1.0)


def test_sparse_chunks(client):
    data = sp.random_array((40, 12), density=0.3, rng=0).toarray()
    chunks = da.from_array(data, (20, 6)).map_blocks(sp.csr_matrix)
    assert_allclose(sdls.SampleCovariance(chunks).toarray(), np.cov(data.T), atol=1e-14)
    assert_allclose(sdls.FactorModel(chunks, 0.0).toarray(), data @ data.T, atol=1e-14)
    with pytest.raises(ValueError, match=r"sparse chunks.*Rechunk"):
        sdls.SampleCovariance(da.zeros((10**5, 10**4), chunks=-1).map_blocks(sp.csr_matrix))
