"""The headline table: seven kinds of large covariance, each under five ordinary requests.

A kind gives (G, its variances). Variables that are neighbours in the order belong together, so a
sector is a run of consecutive ones.
"""

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls

from .equity import capped_books, equity_model
from .measure import eigh_seconds, isolated, measure, megabytes, seconds

SECTORS, STRESSED = 20, 100
PATIENCE = 10  # in units of the baseline; a job that takes longer is reported as unfinished


def _in_units(correlations, rng):
    scale = sp.diags_array(np.exp(rng.normal(0, 0.4, correlations.shape[0])))
    G = sp.csr_array(scale @ correlations @ scale)
    return (G + G.T) / 2, G.diagonal()


def _grid_correlations(n):
    """Triangular correlations along both axes of a grid 100 wide, and a nugget of a tenth."""
    lags = np.arange(-4, 5)
    along, across = (
        sp.diags_array(1 - np.abs(lags) / 5, offsets=lags, shape=(side, side))
        for side in (n // 100, 100)
    )
    return 0.9 * sp.kron(along, across, "csr") + 0.1 * sp.eye_array(n)


def grid(n, rng):
    return _in_units(_grid_correlations(n), rng)


def mistyped_grid(n, rng):
    above = sp.triu(_grid_correlations(n), 1, "csr")
    above.data[rng.choice(above.nnz, 60, replace=False)] *= -1
    return _in_units(above + above.T + sp.eye_array(n), rng)


def gram(n, rng):
    Z = sp.random_array((n, n), density=10 / n, rng=rng, data_sampler=rng.standard_normal)
    G = sp.csr_array(Z.T @ Z)
    return G, G.diagonal()


def model(n, rng, linked=0.0):
    G = equity_model(n, rng, linked)
    return G, G.diagonal()


def linked_model(n, rng):
    return model(n, rng, 0.2)


def returns(n, rng):
    G = sdls.SampleCovariance(equity_model(n, rng).sample(250, rng=rng))
    return G, G.diagonal()


def stationary(n, rng):
    """A periodic autoregressive series plus noise, of variance one, known only by its product."""
    memory, angles = rng.uniform(0.85, 0.95), 2 * np.pi * scipy.fft.rfftfreq(n)[:, None]
    power = 0.05 + 0.95 * (1 - memory**2) / (1 + memory**2 - 2 * memory * np.cos(angles))

    def matmat(block):
        return scipy.fft.irfft(power * scipy.fft.rfft(block.reshape(n, -1), axis=0), n, axis=0)

    return LinearOperator((n, n), matmat, matmat, matmat, float, matmat), np.ones(n)


def _sector_targets(n, rng):
    sectors = np.repeat(np.eye(SECTORS), n // SECTORS, axis=0)
    return sdls.Variance(sectors, equal=2 ** rng.uniform(-1, 1, SECTORS), relative=True)


def _crisis(variances, rng):
    names = rng.integers(variances.size - STRESSED) + np.arange(STRESSED)
    rows, cols = names[np.array(np.triu_indices(STRESSED, 1))]
    together = sdls.Entries(rows, cols, lower=np.sqrt(variances[rows] * variances[cols]) / 2)
    return [together, sdls.Diagonal(names, equal=variances[names])]


KINDS = {
    "sparse, on a grid": (grid, 20_000),
    "the same, 60 signs mistyped": (mistyped_grid, 10_000),
    "sparse ZᵀZ, singular": (gram, 10_000),
    "factor model": (model, 20_000),
    "the same, with linked assets": (linked_model, 20_000),
    "250 days of returns": (returns, 10_000),
    "an FFT operator": (stationary, 16_000),
}
# From the variances and a generator, to the constraints and the floor.
REQUESTS = {
    "sector targets": lambda d, rng: (_sector_targets(d.size, rng), 0.0),
    "and a floor": lambda d, rng: (_sector_targets(d.size, rng), np.median(d) / 1000),
    "and variances kept": lambda d, rng: (
        [_sector_targets(d.size, rng), sdls.Diagonal(equal=d)],
        0.0,
    ),
    "1,000 capped books": lambda d, rng: (capped_books(d.size, 1000, rng), 0.0),
    "crisis": lambda d, rng: (_crisis(d, rng), 0.0),
}


def _run(kind, request, seed, time_limit):
    (make, n), rng = KINDS[kind], np.random.default_rng(seed)
    G, variances = make(n, rng)
    constraints, floor = REQUESTS[request](variances, rng)
    run = measure(lambda: sdls.solve(G, constraints, floor=floor, time_limit=time_limit))
    return run._replace(value=run.value.success)


def table(seed=0):
    yield "G", "n", *REQUESTS, "peak memory"
    unit, ratios = isolated(eigh_seconds), []
    for kind, (_, n) in KINDS.items():
        runs = [isolated(_run, kind, request, seed, PATIENCE * unit) for request in REQUESTS]
        ratios += [run.seconds / unit for run in runs]
        cells = (f"{run.seconds / unit:.2g}" + ("" if run.value else ", failed") for run in runs)
        yield kind, f"{n:,}", *cells, megabytes(max(run.peak for run in runs))
    mean = np.exp(np.mean(np.log(ratios)))
    yield f"geometric mean {mean:.2g}; the unit took {seconds(unit)}", *[""] * (len(REQUESTS) + 2)
