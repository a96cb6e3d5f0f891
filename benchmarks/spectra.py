"""The matrix-free core on spectra that are hard for it, as operators and as sparse matrices."""

import numpy as np

import lowrank_sdls as sdls
from tests.problems.spectra import FORMS, SHAPES, eigenvalues, matrix_for

from .measure import eigh_seconds, isolated, solved

N, NEGATIVES, DEPTH, VIEWS = 10_000, 20, 0.03, 3


def _one(shape, form, views, seed):
    rng = np.random.default_rng([seed, SHAPES.index(shape)])
    values = eigenvalues(rng, N, shape, NEGATIVES, DEPTH)
    G, U = matrix_for(rng, form, values), rng.standard_normal((N, views))
    wishes = [sdls.Variance(U, equal=np.linspace(0.3, 1.5, views), relative=True)] * bool(views)
    run = solved(lambda: sdls.solve(G, wishes, max_memory=2e9, time_limit=300))
    least = np.linalg.norm(values.clip(max=0))
    if not views and abs(run.value.distance - least) > 1e-5 * (least + values.mean()):
        raise RuntimeError(f"the distance is {run.value.distance}, and should be {least}")
    return run.value.nmatvec, run.seconds


def table(seed=0):
    """Each cell has the products, and the time in units of one `eigh` at n = 4,000."""
    unit, columns = eigh_seconds(), [(form, views) for form in FORMS for views in (0, VIEWS)]
    yield "spectrum", *(f"{form}, {views} targets" if views else form for form, views in columns)
    for shape in SHAPES:
        cells = (isolated(_one, shape, *column, seed) for column in columns)
        yield shape, *(f"{products:,}; {seconds / unit:.2f}" for products, seconds in cells)
