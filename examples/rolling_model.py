"""Roll a labelled risk model over twenty days, while stocks list and delist. Needs pandas.

Each day applies the desks' views to the vendor's model, starting from yesterday's answer, and
publishes a blend of the two.
"""

import numpy as np
import pandas as pd

import lowrank_sdls as sdls

rng = np.random.default_rng(0)
tickers, factors = (
    pd.Index([f"S{i:04}" for i in range(3200)]),
    ["Market", "Size", "Value", "Momentum"],
)
loadings = pd.DataFrame(rng.normal([1, 0, 0, 0], 0.4, (3200, 4)), tickers, factors)
specific = pd.Series(rng.lognormal(np.log(0.3), 0.3, 3200) ** 2, tickers)
volatilities, listed = np.array([0.16, 0.04, 0.05, 0.08]), tickers[:3000]
momentum = loadings["Momentum"].nlargest(100).index

result = None
for day in range(1, 21):
    new = tickers[2990 + 10 * day : 3000 + 10 * day]
    listed = listed.drop(rng.choice(listed, 8, replace=False)).append(new)
    volatilities *= rng.lognormal(0, 0.02, 4)
    model = sdls.FactorModel(loadings, specific, np.diag(volatilities**2)).select(listed)
    book = pd.Series(0.01 * momentum.isin(listed), momentum, name="winners")  # zero once delisted

    views = [
        sdls.Variance(book, equal=0.25**2, confidence=0.8, name="options desk"),
        sdls.Variance(book, equal=0.21**2, confidence=0.5, name="quant desk"),
        sdls.Correlation(
            sdls.Factor("Value"), sdls.Factor("Momentum"), upper=-0.3, hold_variances=False
        ),
    ]
    result = sdls.update_model(model, views, warm_start=result)
    published = 0.5 * model + 0.5 * result.X
    risk = np.sqrt((book * (published @ book)).sum())
    print(
        f"day {day:2}: {len(listed)} stocks, {result.nit:2} steps, the book's volatility {risk:.2%}"
    )
    assert result.success and list(published.factor_labels) == factors

print(result, result.summary(), result.changes(top=3), sep="\n\n")
