"""A damaged file is refused, or else loads as exactly what was saved."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import lowrank_sdls as sdls

from .test_storage import assert_whole, version_1_problem, version_2_result

pytestmark = pytest.mark.filterwarnings("ignore::lowrank_sdls.InputWarning")


def results():
    rng = np.random.default_rng(0)
    band = sp.diags_array([0.4, 1, 0.4], offsets=[-1, 0, 1], shape=(30, 30))
    yield sdls.solve(*version_1_problem())
    yield sdls.solve(band, sdls.Variance(rng.normal(size=30), equal=1.0), method="subspace")
    data = sdls.SampleCovariance(sp.random_array((8, 6), density=0.6, rng=rng))
    yield sdls.solve(data, sdls.Diagonal(equal=1), method="subspace")
    yield sdls.nearest_psd(pd.DataFrame(rng.normal(size=(3, 3))), asymmetry="keep")
    yield version_2_result()


@pytest.fixture(scope="module")
def solved():
    return list(results())


@pytest.fixture(params=range(5))
def saved(request, solved, tmp_path):
    result, path = solved[request.param], tmp_path / "result.npz"
    result.save(path)
    return result, path


def refused(path):
    try:
        return not sdls.load(path)
    except ValueError:
        return True


@pytest.mark.slow
def test_bytes_damaged_at_random(saved):
    (result, path), rng = saved, np.random.default_rng(0)
    whole, refusals = np.frombuffer(path.read_bytes(), np.uint8), 0
    for trial in range(400):
        raw, at = whole.copy(), rng.integers(whole.size)
        if trial % 4:
            raw[at] ^= 1 << rng.integers(8)
        else:
            raw = np.insert(
                np.delete(raw, slice(at, at + rng.integers(9))), at, [255] * (trial % 5)
            )
        path.write_bytes(raw.tobytes())
        if refused(path):
            refusals += 1
        else:  # the archive has fields that nothing reads, such as dates
            assert_whole(sdls.load(path), result)
    assert refusals > 300


DAMAGE = {
    "shorter": lambda a: a[1:],
    "another dimension": lambda a: a[None],
    "complex": lambda a: a + 0j,
    "text": lambda a: a.astype(str),
    "float32": lambda a: a.astype(np.float32),
    "NaN or out of range": lambda a: a * np.nan if a.dtype == float else a + 10**6,
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_each_member_is_checked(saved, damage):
    path = saved[1]
    members = dict(np.load(path))
    history = json.loads(members["header"].tobytes())["history"]  # of any length
    for name, array in members.items():
        if array.size and name not in ("header", history):
            np.savez(path, **members | {name: damage(array)})
            assert refused(path), name


def places(record):
    for key in range(len(record)) if isinstance(record, list) else record:
        yield record, key
        if isinstance(record[key], list | dict):
            yield from places(record[key])


@pytest.mark.slow
def test_a_header_that_is_wrong_anywhere_gives_no_other_error(saved):
    path = saved[1]
    members = dict(np.load(path))
    header, refusals = json.loads(members["header"].tobytes()), []
    for record, key in list(places(header)):
        before = record[key]
        for record[key] in (-1, "array_0", [[]]):
            np.savez(path, **members | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})
            refusals.append(refused(path))
            if not refusals[-1]:
                loaded = sdls.load(path)
                assert np.isfinite(loaded.X.toarray()).all() and "status" in repr(loaded)
        record[key] = before
    assert np.mean(refusals) > 0.8


def test_row_pointers_that_scipy_would_not_check(tmp_path):
    path = tmp_path / "result.npz"
    list(results())[1].save(path)
    members = dict(np.load(path))
    starts = members[json.loads(members["header"].tobytes())["base"]["matrix"]["parts"][2]]
    starts[[3, -1]] = 2**30, 0
    np.savez(path, **members)
    with pytest.raises(ValueError, match="pointers"):
        sdls.load(path)


def test_claims_of_a_huge_size_and_endless_nesting(saved):
    path = saved[1]
    members = dict(np.load(path))
    with zipfile.ZipFile(path, "a") as archive, archive.open("array_99.npy", "w") as member:
        claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(member, claim)
    with pytest.raises(ValueError, match="claims the shape"):
        sdls.load(path)
    np.savez_compressed(path, **members, bomb=np.zeros(10**7))
    with pytest.raises(ValueError, match="members claim"):
        sdls.load(path)
    np.savez(path, **members | {"header": np.frombuffer(b'{"a":' * 10**5, "u1")})
    assert refused(path)
