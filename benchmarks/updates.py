"""`update_model` on equity models of 116 factors, and its forecasts of real stocks."""

import numpy as np

import lowrank_sdls as sdls

from .equity import capped_books, equity_model
from .measure import eigh_seconds, isolated, megabytes, seconds, solved
from .problems import REFERENCE


def _single_names(n, count, rng):
    ratios = 2 ** rng.uniform(-1, 1, count)
    return sdls.Diagonal(rng.choice(n, count, replace=False), equal=ratios, relative=True)


def _market_up(n, count, rng):
    market = sdls.Variance(sdls.Factor(0), equal=1.2, relative=True)
    return [market, sdls.Diagonal(equal=1, relative=True)]


JOBS = {
    "1,000 capped books": (20_000, 0.0, capped_books, 1000),
    "10,000 capped books": (100_000, 0.0, capped_books, 10_000),
    "1,000 capped books, in a large universe": (1_000_000, 0.0, capped_books, 1000),
    "5,000 single names' variances changed up to twofold": (100_000, 0.0, _single_names, 5000),
    "the same, linked": (20_000, 0.2, _single_names, 5000),
    "linked; the market's variance up a fifth, and every asset's kept": (
        20_000,
        0.2,
        _market_up,
        0,
    ),
}


def _run(name):
    (n, linked, make, count), rng = JOBS[name], np.random.default_rng(0)
    model, views = equity_model(n, rng, linked), make(n, count, rng)
    run = solved(lambda: sdls.update_model(model, views))
    return run._replace(value=run.value.nit)


def table():
    yield "views", "n", "steps", "time", "in `eigh`", "memory added"
    unit = isolated(eigh_seconds)
    for name, (n, *_) in JOBS.items():
        steps, time, _, added = isolated(_run, name)
        yield name, f"{n:,}", steps, seconds(time), f"{time / unit:.2g}", megabytes(added)


def forecast_table():
    yield "confidence", "long books", "hedged books", "single names", "least volatility"
    if not REFERENCE:
        return
    desk = REFERENCE.risk_desk
    for confidence in (0, 0.2, 1):
        losses = []
        for fold in range(desk.FOLDS):
            model, books, measured, future = desk.fold(fold)
            views = sdls.Variance(books, equal=measured, confidence=confidence)
            result = sdls.update_model(model, views)
            assert result.success, result.message
            losses.append(desk.losses(result.X, future, fold))
        *of_books, least = np.mean(losses, axis=0)
        yield confidence, *(f"{loss:.3f}" for loss in of_books), f"{least:.2%}"
