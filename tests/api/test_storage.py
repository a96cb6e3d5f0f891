"""Saving and loading."""

import datetime
import json
import os
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls

from ..problems.general import (
    FORMS,
    black_box,
    random_case,
    random_pattern_case,
    structured_route_first,
)

pytestmark = pytest.mark.filterwarnings("ignore::lowrank_sdls.InputWarning")

G = np.array([[1.0, 3.0], [3.0, 1.0]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.npz"


def assert_whole(loaded, result):
    assert_array_equal(loaded.X.toarray(), result.X.toarray())
    assert repr(loaded) == repr(result) and str(loaded.summary()) == str(result.summary())
    assert loaded.history == result.history and loaded.certificate == result.certificate
    for ours, theirs in zip(loaded.multipliers, result.multipliers, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("method", ["auto", "subspace"])
@pytest.mark.parametrize("kind", ["Variance", "Diagonal"])
@pytest.mark.parametrize("form", FORMS)
def test_round_trip(form, kind, method, path):
    case = random_case(1, n=15, form=form, spectrum="indefinite", kinds=[kind], twist="none")
    result = case.solve(method=method)
    if kind == "Diagonal":
        result = sdls.solve(case.G, sdls.Diagonal(equal=1), method=method)
    result.save(path)
    loaded = sdls.load(path, G=case.G if form in ("scipy", "pylops") else None)
    assert_whole(loaded, result)
    if kind == "Variance":
        assert case.solve(method=method, warm_start=loaded).nit <= 1


def test_round_trip_of_unusual_results(path):
    skewed = np.array([[1.0, 4.0], [2.0, 1.0]])
    with pytest.warns(sdls.ConvergenceWarning):
        failed = sdls.solve(G, [sdls.Trace(upper=1), sdls.Diagonal(lower=1)])
    operator = sp.linalg.aslinearoperator(skewed)
    results = [sdls.nearest_psd(given, asymmetry="keep") for given in (skewed, operator)]
    for result in (
        *results,
        failed,
        random_pattern_case(0).solve(),
        sdls.solve(G, sdls.Diagonal(0, equal=0)),
    ):
        result.save(path)
        assert_whole(sdls.load(path, G=operator), result)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["é", "b"], name="ticker"),
        pd.Index([7, 3]),
        pd.Index([1.5, "a"]),
        pd.date_range("2020-01-01", periods=2, tz="Europe/Paris"),
        pd.date_range("2020-01-01", periods=2, tz=datetime.timezone(datetime.timedelta(hours=2))),
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.to_timedelta([1, 30], unit="D"),
        pd.CategoricalIndex(["b", "a"], ["a", "b", "c"], ordered=True),
        pd.MultiIndex.from_tuples([("US", 1), ("EU", 2)], names=["region", "tenor"]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_labels_survive(index, path):
    result = sdls.nearest_correlation(pd.DataFrame(G / 4, index, index), fixed=G > 2)
    result.save(path)
    loaded = sdls.load(path)
    pd.testing.assert_frame_equal(loaded.X.to_frame(), result.X.to_frame(), check_freq=False)
    assert list(loaded.multipliers[1].index) == list(result.multipliers[1].index)


@pytest.mark.parametrize(
    "zone", [datetime.timezone(datetime.timedelta(hours=9), "Office"), "dateutil/Europe/Rome"]
)
def test_a_time_zone_that_pandas_cannot_name(zone, path):
    try:
        index = pd.date_range("2024-03-30", periods=3, tz=zone)
    except AttributeError:
        pytest.skip("pandas 2.2 cannot use this machine's zone files through dateutil")
    sdls.nearest_psd(pd.DataFrame(np.eye(3), index, index)).save(path)
    assert list(sdls.load(path).X.labels) == list(index)


def test_labels_that_would_not_load_are_not_saved(path):
    index = pd.interval_range(0, 2)
    with pytest.raises(TypeError, match="cannot be saved"):
        sdls.nearest_psd(pd.DataFrame(G, index, index)).save(path)
    assert not path.exists()


@pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
def test_saving_keeps_permissions_and_follows_symbolic_links(path):
    sdls.nearest_psd(G).save(path)
    path.chmod(0o640)
    os.symlink(path, other := path.with_name("é" * 127))  # as long as a name can be
    sdls.nearest_psd(np.eye(5)).save(other)
    assert sdls.load(path).X.shape == (5, 5) and path.stat().st_mode & 0o777 == 0o640
    assert other.samefile(path) and set(path.parent.iterdir()) == {path, other}


@pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
def test_a_backup_made_by_a_hard_link_stays_as_it_was(path):
    sdls.nearest_psd(G).save(path)
    os.link(path, backup := path.with_name("backup.npz"))
    sdls.nearest_psd(np.eye(5)).save(path)
    assert sdls.load(path).X.shape == (5, 5) and sdls.load(backup).X.shape == (2, 2)


def test_saving_where_modes_cannot_be_set(path):
    sdls.nearest_psd(G).save(path)
    with mock.patch.multiple(
        os,
        chmod=mock.Mock(side_effect=PermissionError),
        utime=mock.Mock(side_effect=PermissionError),
    ):
        sdls.nearest_psd(np.eye(5)).save(path)
    assert sdls.load(path).X.shape == (5, 5)


@pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
def test_a_write_protected_file_is_not_replaced():
    result, is_root = sdls.nearest_psd(G), os.geteuid() == 0
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "kept.npz"))
        before = path.read_bytes()
        path.chmod(0o444), path.parent.chmod(0o777)
        os.seteuid(65534 if is_root else os.geteuid())  # root may write to anything
        try:
            with pytest.raises(PermissionError):
                result.save(path)
        finally:
            os.seteuid(0 if is_root else os.geteuid())
        assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="needs /dev/fd")
def test_saving_to_an_open_descriptor():
    with tempfile.TemporaryFile() as file:
        sdls.nearest_psd(G).save(name := f"/dev/fd/{file.fileno()}")
        assert sdls.load(name).X.shape == (2, 2)


@pytest.mark.parametrize(
    ("given", "options"),
    [
        ([[1, 7], [3, 1]], {"asymmetry": "lower"}),
        ([[1, 3], [np.nan, 1]], {"asymmetry": "upper"}),
        ([[1, 2], [4, 1]], {"asymmetry": "average"}),
        (
            [[1, 2, np.nan], [2, 1, 0.5], [np.nan, 0.5, 1]],
            {"entry_weights": abs(np.subtract.outer(range(3), range(3))) < 2},
        ),
    ],
)
def test_changes_read_g_as_the_solve_did_and_refuse_another(given, options, path):
    result = sdls.nearest_correlation(given, **options)
    result.save(path)
    sdls.load(path).save(path)  # which has to hand on what it knows of G
    assert repr(sdls.load(path, G=given).changes()) == repr(result.changes())
    with pytest.raises(ValueError, match="same G"):
        sdls.load(path, G=1.001 * np.array(given)).changes()


def test_an_operator_in_float32_is_recognised_though_it_rounds_differently(path):
    A = np.float32(np.cov(np.random.default_rng(0).normal(size=(60, 90))))

    def summing(step, scale=1):
        def times(x):
            return scale * A[:, ::step] @ np.float32(x[::step])

        return LinearOperator(A.shape, times, dtype=np.float32)

    sdls.nearest_psd(summing(1), floor=0.5).save(path)
    assert sdls.load(path, G=summing(-1)).changes().exact
    with pytest.raises(ValueError, match="different G"):
        sdls.load(path, G=summing(1, 1.001))


def test_black_box_is_passed_again_and_checked(path):
    sdls.nearest_psd(black_box(G)).save(path)
    with pytest.raises(ValueError, match=r"load\(path, G=G\)"):
        sdls.load(path)
    with pytest.raises(ValueError, match="different G"):
        sdls.load(path, G=black_box(1.001 * G))


def test_files_that_cannot_be_read(path):
    sdls.nearest_psd(G).save(path)
    whole = path.read_bytes()
    with np.load(path) as file:
        arrays = dict(file)

    def refused(pattern):
        with pytest.raises(ValueError, match=pattern):
            sdls.load(path)

    for length in (10, len(whole) // 2, len(whole) - 5):
        path.write_bytes(whole[:length])
        refused("truncated or damaged")
    path.write_bytes(whole.replace(G.tobytes(), (2 * G).tobytes()))
    refused("truncated or damaged")
    for content in (b"", b"ticker,weight\n"):
        path.write_bytes(content)
        refused("not a result")
    np.savez(path, header=np.array([{}]), G=G)
    refused("not a result")
    header = json.loads(arrays["header"].tobytes()) | {"version": 5}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    refused("version 5.*Upgrade")


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    sdls.nearest_psd(G).save(path)
    before = path.read_bytes()

    def fail(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        sdls.nearest_psd(2 * G).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def version_1_problem():
    """What tests/data/version_1.npz holds the result of. Never write that file again."""
    loadings = pd.DataFrame({"market": [1.0, 0.8, 1.2, 0.5]}, list("abcd"))
    book = pd.DataFrame({"pair": {"a": 1.0, "c": -1.0}})
    constraints = [sdls.Variance(book, equal=0.02), sdls.Entries("b", "d", lower=0.45)]
    return sdls.FactorModel(loadings, [0.1, 0.2, 0.3, 0.4]), constraints


def test_version_1_file_still_opens():
    loaded, fresh = (
        sdls.load(Path(__file__).parents[1] / "data/version_1.npz"),
        sdls.solve(*version_1_problem()),
    )
    assert loaded.success and loaded.distance == pytest.approx(fresh.distance)
    assert_allclose(loaded.X.to_frame().loc[list("abcd")], fresh.X.toarray(), atol=1e-4)
    assert loaded.multipliers[0]["pair"] == pytest.approx(fresh.multipliers[0]["pair"], rel=1e-3)
    assert_array_equal(loaded.X.to_factor_model().specific_variance, [0.1, 0.2, 0.3, 0.4])
    assert sdls.solve(*version_1_problem(), method="subspace", warm_start=loaded).success


def version_2_result():
    """What tests/data/version_2.npz holds. Never write that file again."""
    G, (_, entry) = version_1_problem()
    constraints = [sdls.Variance({"a": 1.0, "c": -1.0}, equal=0.1), entry]
    with structured_route_first():
        return sdls.nearest_covariance(G, constraints=constraints, floor=0.005)


def test_version_2_file_still_opens():
    loaded, fresh = sdls.load(Path(__file__).parents[1] / "data/version_2.npz"), version_2_result()
    assert loaded.route == "diagonal-plus-low-rank" and loaded.success
    assert loaded.distance == pytest.approx(fresh.distance)
    assert_allclose(loaded.X.to_frame().loc[list("abcd")], fresh.X.toarray(), atol=1e-4)


def version_3_result():
    """What tests/data/version_3.npz holds. Never write that file again."""
    data = sdls.SampleCovariance(np.cos(np.arange(24.0) ** 2).reshape(6, 4), weights=range(1, 7))
    view = sdls.Variance(np.ones(4), equal=2, relative=True, confidence=0.5, name="desk")
    return sdls.solve(data, view)


def test_version_3_file_still_opens():
    loaded, fresh = sdls.load(Path(__file__).parents[1] / "data/version_3.npz"), version_3_result()
    assert "desk" in str(loaded.summary()) and loaded.summary().reached == pytest.approx([0.5])
    assert_allclose(loaded.X.toarray(), fresh.X.toarray(), atol=1e-6)


def version_4_result():
    """What tests/data/version_4.npz holds. Never write that file again."""
    return sdls.nearest_psd(np.tril(G), asymmetry="lower")


def test_version_4_file_still_opens():
    loaded = sdls.load(Path(__file__).parents[1] / "data/version_4.npz", G=np.tril(G))
    assert repr(loaded.changes()) == repr(version_4_result().changes())


def test_an_earlier_version_is_saved_again_whole(path):
    for version in (1, 2, 3):
        result = sdls.load(Path(__file__).parents[1] / f"data/version_{version}.npz")
        result.save(path)
        assert_whole(sdls.load(path), result)
